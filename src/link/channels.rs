//! This link's encrypted channels: opening them, finding a packet's, and forgetting them.
//!
//! A channel carries the requests of the node that opened it, with their answers and sessions.
//! The hello and the reply travel in `node_info`, and the finish with the first requests.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};

use super::{Endpoint, Info, Link};
use crate::channel::{Accepting, Channel, Established, Opened, Rejected};
use crate::identity::{ProvenKeys, PublicKey, random};
use crate::transfer::{Compressor, SILENCE_LIMIT};
use crate::wire::NodeId;
use crate::wire::file::{Action, Base64, ChannelId, Code, EncryptedRequest, Fault, PacketHeader};
use crate::wire::management::{Introduction, NODE_INFO, Request};

/// Beyond these, the device that has the most loses its oldest.
const MAX_HALF_OPEN: usize = 1024;
const MAX_CHANNELS: usize = 4096;
/// rustls keeps a hello several times over.
const MAX_HELLO_BYTES: usize = 8 << 10;
/// How long a hello waits for its finish, and how long an idle channel is kept.
const HALF_OPEN_LIFE: Duration = SILENCE_LIMIT;
const IDLE_LIFE: Duration = Duration::from_secs(120);
/// The node that opened a channel stops using it after this part of those times.
const REUSE_DIVISOR: u32 = 3;
/// A request that a hub has held for longer is void, since its sender has given it up.
const MAX_REQUEST_DELAY: Duration = Duration::from_secs(60);

pub struct PeerChannel {
    pub id: ChannelId,
    pub keys: ProvenKeys,
    /// As the peer has named it, if it takes data connections.
    pub(super) data_hub: Option<NodeId>,
    /// Present if the peer takes compressed messages and data.
    pub(super) compressor: Option<Arc<Compressor>>,
    cipher: RefCell<Channel>,
    is_ours: bool,
    /// When the hello was sent, or came.
    opened_at: Instant,
    heard_at: Cell<Instant>,
    /// Of our own, until the peer has shown that it has this.
    finish: RefCell<Vec<u8>>,
    is_lost: Cell<bool>,
}

impl PeerChannel {
    fn new(
        (established, finish): (Established, Vec<u8>),
        opened_at: Instant,
    ) -> Option<(Rc<Self>, Info)> {
        let Established { channel, public_key, parameters } = established;
        let Introduction { items, former_keys } = serde_json::from_slice(&parameters).ok()?;
        let info = Info(items);
        let channel = Self {
            id: channel.id(),
            keys: ProvenKeys::new(&PublicKey::from_der(&public_key)?, &former_keys),
            data_hub: info.data_hub(),
            compressor: info.wants_compression().then(Arc::default),
            cipher: channel.into(),
            is_ours: !finish.is_empty(),
            opened_at,
            heard_at: Instant::now().into(),
            finish: finish.into(),
            is_lost: false.into(),
        };
        Some((channel.into(), info))
    }

    /// Whether we have opened it, and so are the one that calls.
    pub fn is_ours(&self) -> bool {
        self.is_ours
    }

    pub(super) fn cipher(&self) -> RefMut<'_, Channel> {
        self.cipher.borrow_mut()
    }

    /// Whether the peer can be expected to have it still.
    pub fn is_usable(&self) -> bool {
        let life = if self.finish.borrow().is_empty() { IDLE_LIFE } else { HALF_OPEN_LIFE };
        !self.is_lost.get() && self.heard_at.get().elapsed() < life / REUSE_DIVISOR
    }

    pub(super) fn mark_lost(&self) {
        self.is_lost.set(true);
    }

    /// The request in `payload` as hubs see it, and the number that its answers will quote.
    pub(super) fn wrap(&self, action: Action, target: NodeId, payload: &[u8]) -> (Bytes, u64) {
        let age = self.opened_at.elapsed().as_millis() as u64;
        let (packet, number) = self.cipher().encrypt(payload, age);
        let finish = self.finish.borrow().clone();
        (action.encode(&EncryptedRequest::new(action, target, finish, packet)), number)
    }

    pub fn decrypt(&self, packet: &mut BytesMut) -> Result<Opened, Rejected> {
        let opened = self.cipher().decrypt(packet)?;
        self.heard_at.set(Instant::now());
        self.finish.take();
        Ok(opened)
    }
}

type Table<T> = RefCell<HashMap<(NodeId, ChannelId), T>>;

#[derive(Default)]
pub struct Channels {
    open: Table<Rc<PeerChannel>>,
    half_open: Table<(Instant, Box<Accepting>)>,
}

/// Keeps `table` below `limit`. An entry without an `idle_since` is in use, and stays.
fn make_room<T>(table: &Table<T>, limit: usize, idle_since: impl Fn(&T) -> Option<Instant>) {
    let mut table = table.borrow_mut();
    if table.len() < limit {
        return;
    }
    let mut held = HashMap::<NodeId, usize>::new();
    table.keys().for_each(|(node, _)| *held.entry(node.device()).or_default() += 1);
    let idle = table.iter().filter_map(|(key, entry)| Some((*key, idle_since(entry)?)));
    let rank = |(key, since): &((NodeId, _), _)| (held[&key.0.device()], std::cmp::Reverse(*since));
    if let Some((oldest, _)) = idle.max_by_key(rank) {
        table.remove(&oldest);
    }
}

fn idle_since(channel: &Rc<PeerChannel>) -> Option<Instant> {
    (Rc::strong_count(channel) == 1).then(|| channel.heard_at.get())
}

impl Channels {
    fn insert(&self, node: NodeId, channel: &Rc<PeerChannel>) {
        make_room(&self.open, MAX_CHANNELS, idle_since);
        self.open.borrow_mut().insert((node, channel.id), channel.clone());
    }

    pub fn expire(&self, now: Instant) {
        self.half_open.borrow_mut().retain(|_, (since, _)| now < *since + HALF_OPEN_LIFE);
        let is_kept = |it: &Rc<PeerChannel>| idle_since(it).is_none_or(|at| now < at + IDLE_LIFE);
        self.open.borrow_mut().retain(|_, channel| {
            // Its caller counts from our last answer, and a long request is silent meanwhile.
            if !channel.is_ours && idle_since(channel).is_none() {
                channel.heard_at.set(now);
            }
            is_kept(channel)
        });
    }

    /// Of the channels in `ids`, drops those that are half open. Gives the other ends of those that
    /// were opened with `keys`, whatever number their holder had then.
    pub(super) fn of_holder(
        &self,
        keys: &ProvenKeys,
        ids: &HashSet<u64>,
    ) -> HashMap<u64, Endpoint> {
        self.half_open.borrow_mut().retain(|(_, id), _| !ids.contains(&id.0));
        let open = self.open.borrow();
        let found = open
            .iter()
            .filter(|((_, id), it)| ids.contains(&id.0) && keys.has_held(&it.keys.current));
        found
            .map(|((node, id), it)| (id.0, Endpoint { node: *node, channel: Some(it.clone()) }))
            .collect()
    }

    /// The one that a packet from `source` says it is for.
    pub fn find(&self, source: NodeId, packet: &[u8]) -> Option<Rc<PeerChannel>> {
        self.open.borrow().get(&(source, PacketHeader::parse(packet)?.channel)).cloned()
    }

    /// Gives the request's sender and payload, and its number. One that has come before is `None`.
    pub fn unwrap(
        &self,
        source: NodeId,
        request: &EncryptedRequest,
    ) -> Result<Option<(Endpoint, Bytes, u64)>, Fault> {
        let lost = |cause: &str| Fault::new(Code::UNAVAILABLE, cause);
        let altered = || lost("the request was altered on the way, by a hub or a faulty link");
        let mut packet = BytesMut::from(&request.packet.0[..]);
        let id = PacketHeader::parse(&packet).ok_or_else(altered)?.channel;
        let half_open = self.half_open.borrow_mut().remove(&(source, id));
        if let Some((since, accepting)) = half_open {
            let established = accepting.finish(&request.finish.0).map_err(|_| altered())?;
            let opened = PeerChannel::new((established, Vec::new()), since);
            self.insert(source, &opened.ok_or_else(altered)?.0);
        }
        let channel = self.find(source, &packet).filter(|channel| !channel.is_ours);
        let channel =
            channel.ok_or_else(|| lost("the node no longer has the encrypted channel"))?;
        let Opened { number, reference: age } = match channel.decrypt(&mut packet) {
            Err(Rejected::Replayed) => return Ok(None),
            opened => opened.map_err(|_| altered())?,
        };
        if channel.opened_at.elapsed().saturating_sub(Duration::from_millis(age))
            > MAX_REQUEST_DELAY
        {
            return Err(lost("the request was held up on the way for too long"));
        }
        Ok(Some((Endpoint { node: source, channel: Some(channel) }, packet.freeze(), number)))
    }
}

impl Link {
    fn introduction(&self, info: &Info) -> Vec<u8> {
        let (items, former_keys) = (info.0.clone(), self.keys.borrow().former.clone());
        serde_json::to_vec(&Introduction { items, former_keys }).expect("it has only string keys")
    }

    /// Asks a node about itself, and opens a channel if it can. Whose key that has is yet to be
    /// checked.
    pub async fn greet(&self, node: NodeId, limit: Duration) -> Result<(Info, Endpoint), Fault> {
        let (opened_at, ours) = (Instant::now(), self.introduction(&self.own_info.as_caller()));
        let cannot = |error| Fault::new(Code::INTERNAL, format!("cannot encrypt: {error}"));
        let (connecting, hello) = self.keys.borrow().credentials.connect(ours).map_err(cannot)?;
        let request = Request { hello: Base64(hello), ..Request::default() };
        let response = self.manage(node, NODE_INFO, &request, limit).await?;
        if response.reply.0.is_empty() {
            return Ok((Info(response.items), Endpoint::unencrypted(node)));
        }
        let opened = connecting.finish(&response.reply.0).ok();
        let opened = opened.and_then(|established| PeerChannel::new(established, opened_at));
        let is_new = |id| !self.channels.open.borrow().contains_key(&(node, id));
        let (channel, info) = opened
            .filter(|(channel, info)| info.node() == Some(node) && is_new(channel.id))
            .ok_or_else(altered_handshake)?;
        self.channels.insert(node, &channel);
        Ok((info, Endpoint { node, channel: Some(channel) }))
    }

    /// The reply to another node's hello.
    pub fn accept_hello(&self, source: NodeId, hello: &[u8]) -> Result<Vec<u8>, Fault> {
        let (id, ours) =
            (ChannelId(u64::from_ne_bytes(random())), self.introduction(&self.own_info));
        if hello.len() > MAX_HELLO_BYTES {
            return Err(Fault::new(Code::TOO_LARGE, "the handshake is too long"));
        }
        let accepted = self.keys.borrow().credentials.accept(hello, id, &ours);
        let (accepting, reply) = accepted.map_err(|_| altered_handshake())?;
        let half_open = &self.channels.half_open;
        make_room(half_open, MAX_HALF_OPEN, |(since, _)| Some(*since));
        half_open.borrow_mut().insert((source, id), (Instant::now(), accepting.into()));
        Ok(reply)
    }
}

fn altered_handshake() -> Fault {
    Fault::new(Code::UNAVAILABLE, "the handshake was altered on the way, by a hub or a faulty link")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::channel::invariants::new_credentials;

    #[test]
    fn the_device_with_the_most_entries_loses_its_oldest_idle_one() {
        let (table, start) = (Table::default(), Instant::now());
        let greedy = |slot| NodeId(3).temporary(slot).unwrap();
        for (age, node) in (0..).zip([NodeId(2), greedy(0), greedy(1), greedy(2), greedy(3)]) {
            make_room(&table, 4, |since: &Option<Instant>| *since);
            let since = (node != greedy(0)).then(|| start + Duration::from_secs(age));
            table.borrow_mut().insert((node, ChannelId(0)), since);
        }
        let mut kept: Vec<_> = table.borrow().keys().map(|key| key.0).collect();
        kept.sort();
        assert_eq!(kept, [NodeId(2), greedy(0), greedy(2), greedy(3)]);
    }

    /// A channel of which the far end has yet to see the finish, and whose hello came at `since`.
    fn half_open(since: Instant) -> (Rc<PeerChannel>, Channels) {
        let (credentials, far, id) = (new_credentials(), Channels::default(), ChannelId(4));
        let (connecting, hello) = credentials.connect(b"{}".into()).unwrap();
        let (accepting, reply) = credentials.accept(&hello, id, b"{}").unwrap();
        far.half_open.borrow_mut().insert((NodeId(2), id), (since, accepting.into()));
        (PeerChannel::new(connecting.finish(&reply).unwrap(), Instant::now()).unwrap().0, far)
    }

    fn deliver(near: &PeerChannel, far: &Channels) -> Result<bool, String> {
        let wrapped = near.wrap(Action::Read, NodeId(3), &Action::Read.encode(&0)).0;
        let request = crate::wire::file::Control::decode(&wrapped[1..]).unwrap().data().unwrap();
        far.unwrap(NodeId(2), &request).map(|it| it.is_some()).map_err(|it| it.cause)
    }

    #[test]
    fn a_hello_and_an_idle_channel_expire_and_a_request_that_was_held_is_void() {
        let now = Instant::now();
        let (near, far) = half_open(now);
        far.expire(now + HALF_OPEN_LIFE);
        assert!(deliver(&near, &far).unwrap_err().contains("no longer has"));

        let (near, far) = half_open(now);
        assert_eq!(deliver(&near, &far), Ok(true));
        far.expire(now + HALF_OPEN_LIFE);
        assert_eq!(deliver(&near, &far), Ok(true));
        far.expire(Instant::now() + IDLE_LIFE);
        assert!(deliver(&near, &far).unwrap_err().contains("no longer has"));

        let (near, far) = half_open(now - 2 * MAX_REQUEST_DELAY);
        assert!(deliver(&near, &far).unwrap_err().contains("held up"));
    }
}
