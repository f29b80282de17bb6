//! A message's MessagePack header, and which of its fields each type must and may have.
//!
//! Unknown fields are ignored, and nil stands for an absent one. A known field that comes twice
//! is refused: headers are forwarded as they came, and a receiver might read the other value.

use rmpv::ValueRef;
use rmpv::decode::{Error as DecodeError, read_value_ref_with_max_depth};

use super::Login;
use super::message::{Fault, Kind, status};

/// Maps and arrays within one another.
const MAX_LEVELS: usize = 32;
/// rmpv counts two for each level, and three for a string at the bottom.
const DEPTH: usize = 2 * MAX_LEVELS + 3;
const MAX_ROUTES: usize = 1024;
/// A longer request id is not repeated, for the answer's header would be too large.
const MAX_ECHOED_BYTES: usize = super::frame::MAX_HEADER_BYTES - 128;
const FIELDS: [&str; 6] = ["routing", "reqrep", "topic", "status", "auth", "keepalive"];

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Header {
    pub routing: Option<Vec<Route>>,
    pub reqrep: Option<ReqRep>,
    pub topic: Option<String>,
    pub status: Option<u16>,
    pub auth: Option<Login>,
    pub keepalive: Option<Keepalive>,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Route {
    pub client: u32,
    /// Only a REP may leave it out.
    pub path: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum ReqRep {
    Request(String),
    Correlation(String),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Keepalive {
    pub timestamp: u64,
    pub interval: Option<u32>,
}

/// The required fields, then the optional ones. The rest are forbidden.
fn rules(kind: Kind) -> (&'static [&'static str], &'static [&'static str]) {
    match kind {
        // The specification's table forbids `reqrep` here, but its handshake uses it.
        Kind::Join => (&[], &["auth", "reqrep"]),
        Kind::Request | Kind::Reply => (&["routing", "reqrep"], &["status"]),
        Kind::Notification => (&["routing"], &["status"]),
        Kind::Broadcast => (&[], &["status"]),
        Kind::Publication => (&["topic"], &["routing", "status"]),
        Kind::Subscribe | Kind::Unsubscribe => (&["topic"], &[]),
        Kind::Ping | Kind::Pong => (&["keepalive"], &[]),
    }
}

impl Header {
    pub fn to(client: u32, path: &str) -> Self {
        Self { routing: Some(vec![Route { client, path: Some(path.into()) }]), ..Self::default() }
    }

    pub fn on(topic: &str) -> Self {
        Self { topic: Some(topic.into()), ..Self::default() }
    }

    pub fn alive(timestamp: u64, interval: Option<u32>) -> Self {
        Self { keepalive: Some(Keepalive { timestamp, interval }), ..Self::default() }
    }

    pub fn routes(&self) -> &[Route] {
        self.routing.as_deref().unwrap_or_default()
    }

    pub fn timestamp(&self) -> u64 {
        self.keepalive.map_or(0, |it| it.timestamp)
    }

    /// Reads a header, and holds it to the rules of `kind`.
    pub fn decode(kind: Kind, bytes: &[u8]) -> Result<Self, Fault> {
        let value = parse(bytes)?;
        let found = fields(&value, FIELDS)
            .ok_or_else(|| Fault::bad("the header must be a map with each field at most once"))?;
        let (required, optional) = rules(kind);
        for (name, value) in FIELDS.iter().zip(found) {
            match (value.is_some(), required.contains(name)) {
                (false, true) => return Err(Fault::bad(format!("{} needs {name}", kind.name()))),
                (true, false) if !optional.contains(name) => {
                    return Err(Fault::bad(format!("{} must not have {name}", kind.name())));
                }
                _ => {}
            }
        }
        let [routing, reqrep, topic, code, auth, keepalive] = found;
        Ok(Self {
            routing: routing.map(|it| read_routing(kind, it)).transpose()?,
            reqrep: reqrep.map(|it| read_reqrep(kind, it)).transpose()?,
            topic: topic
                .map(|it| text(it).ok_or_else(|| Fault::bad("topic must be UTF-8 text")))
                .transpose()?,
            status: code
                .map(|it| number(it).ok_or_else(|| Fault::bad("status must be a code")))
                .transpose()?,
            auth: auth.map(read_auth).transpose()?,
            keepalive: keepalive.map(|it| read_keepalive(kind, it)).transpose()?,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let reqrep = self.reqrep.as_ref().map(|reqrep| {
            let (role, id) = match reqrep {
                ReqRep::Request(id) => ("request", id),
                ReqRep::Correlation(id) => ("correlation", id),
            };
            map([("type", Some(role.into())), ("id", Some(id.as_str().into()))])
        });
        let routing = self.routing.as_ref().map(|routes| {
            let entries = routes.iter().map(|Route { client, path }| {
                map([
                    ("client_id", Some((*client).into())),
                    ("path", path.as_deref().map(Into::into)),
                ])
            });
            ValueRef::Array(entries.collect())
        });
        let auth = self.auth.as_ref().map(|login| {
            map(login.fields().into_iter().map(|(name, text)| (name, Some(text.into()))))
        });
        let keepalive = self.keepalive.map(|Keepalive { timestamp, interval }| {
            map([("timestamp", Some(timestamp.into())), ("interval", interval.map(Into::into))])
        });
        let (topic, code) = (self.topic.as_deref().map(Into::into), self.status.map(Into::into));
        pack(FIELDS.into_iter().zip([routing, reqrep, topic, code, auth, keepalive]))
    }
}

/// The id of a request, even if the rest of its header breaks the rules.
pub(super) fn request_id(header: &[u8]) -> Option<String> {
    let value = parse(header).ok()?;
    let [reqrep] = fields(&value, ["reqrep"])?;
    let [id] = fields(reqrep?, ["id"])?;
    text(id?).filter(|id| id.len() <= MAX_ECHOED_BYTES)
}

/// One value that fills `bytes`. No bytes are an empty map.
pub(super) fn parse(mut bytes: &[u8]) -> Result<ValueRef<'_>, Fault> {
    if bytes.is_empty() {
        return Ok(ValueRef::Map(Vec::new()));
    }
    match read_value_ref_with_max_depth(&mut bytes, DEPTH) {
        Ok(value) if bytes.is_empty() => Ok(value),
        Err(DecodeError::DepthLimitExceeded) => {
            Err(Fault::bad(format!("the header nests more than {MAX_LEVELS} deep")))
        }
        _ => Err(Fault::bad("the header is not one MessagePack value")),
    }
}

/// The values of `names`. `None` if this is no map, or has one of them twice.
pub(super) fn fields<'v, 'a, const N: usize>(
    value: &'v ValueRef<'a>,
    names: [&str; N],
) -> Option<[Option<&'v ValueRef<'a>>; N]> {
    let ValueRef::Map(entries) = value else { return None };
    let mut found = [None; N];
    for (key, value) in entries {
        if let ValueRef::String(key) = key
            && let Some(at) = names.iter().position(|name| key.as_str() == Some(name))
            && found[at].replace(value).is_some()
        {
            return None;
        }
    }
    Some(found.map(|value| value.filter(|value| !matches!(value, ValueRef::Nil))))
}

pub(super) fn text(value: &ValueRef) -> Option<String> {
    if let ValueRef::String(text) = value { text.as_str().map(Into::into) } else { None }
}

fn number<T: TryFrom<u64>>(value: &ValueRef) -> Option<T> {
    value.as_u64()?.try_into().ok()
}

fn map<'a>(entries: impl IntoIterator<Item = (&'a str, Option<ValueRef<'a>>)>) -> ValueRef<'a> {
    let present = entries.into_iter().filter_map(|(name, value)| Some((name.into(), value?)));
    ValueRef::Map(present.collect())
}

/// A MessagePack map of the entries that have a value.
pub(super) fn pack<'a>(
    entries: impl IntoIterator<Item = (&'a str, Option<ValueRef<'a>>)>,
) -> Vec<u8> {
    let mut bytes = Vec::new();
    rmpv::encode::write_value_ref(&mut bytes, &map(entries)).expect("a Vec takes every write");
    bytes
}

fn read_routing(kind: Kind, value: &ValueRef) -> Result<Vec<Route>, Fault> {
    let invalid = |cause: String| Fault::new(status::BAD_ROUTING, cause);
    let most = if matches!(kind, Kind::Request | Kind::Reply) { 1 } else { MAX_ROUTES };
    let entries = value.as_array().filter(|entries| (1..=most).contains(&entries.len()));
    let entries = entries.ok_or_else(|| {
        let count = if most == 1 { "one entry".into() } else { format!("1 to {most} entries") };
        invalid(format!("the routing of {} must be an array of {count}", kind.name()))
    })?;
    let route = |entry| {
        let [client, path] = fields(entry, ["client_id", "path"])?;
        let path = if path.is_none() && kind == Kind::Reply { None } else { Some(text(path?)?) };
        Some(Route { client: number(client?)?, path })
    };
    let routes = entries.iter().map(route).collect::<Option<_>>();
    routes.ok_or_else(|| invalid("each routing entry needs a client_id and a path".into()))
}

fn read_reqrep(kind: Kind, value: &ValueRef) -> Result<ReqRep, Fault> {
    let (wanted, make): (_, fn(String) -> ReqRep) = match kind {
        Kind::Reply => ("correlation", ReqRep::Correlation),
        _ => ("request", ReqRep::Request),
    };
    let read = || {
        let [role, id] = fields(value, ["type", "id"])?;
        (text(role?)? == wanted).then_some(make(text(id?)?))
    };
    read().ok_or_else(|| {
        Fault::bad(format!("the reqrep of {} needs the type \"{wanted}\" and an id", kind.name()))
    })
}

fn read_auth(value: &ValueRef) -> Result<Login, Fault> {
    let read = || {
        let [role, token, name, password, key] =
            fields(value, ["type", "token", "username", "password", "api_key"])?;
        match text(role?)?.as_str() {
            "token" => Some(Login::Token(text(token?)?)),
            "basic" => Some(Login::Basic(text(name?)?, text(password?)?)),
            "api_key" => Some(Login::ApiKey(text(key?)?)),
            _ => None,
        }
    };
    let cause = "auth needs the type token, basic or api_key, and that type's fields";
    read().ok_or_else(|| Fault::new(status::BAD_AUTH, cause))
}

fn read_keepalive(kind: Kind, value: &ValueRef) -> Result<Keepalive, Fault> {
    let read = || {
        let [timestamp, interval] = fields(value, ["timestamp", "interval"])?;
        let interval = match interval {
            Some(interval) => Some(number(interval).filter(|_| kind == Kind::Ping)?),
            None => None,
        };
        Some(Keepalive { timestamp: number(timestamp?)?, interval })
    };
    read().ok_or_else(|| Fault::bad("keepalive needs a timestamp, and only a PING has an interval"))
}
