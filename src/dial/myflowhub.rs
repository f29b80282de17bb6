//! Logging in to a MyFlowHub hub, which knows neither look-ups nor temporary numbers.

use std::fs::File;
use std::time::Duration;

use super::auth_client::AuthClient;
use super::{Address, Dialer, Number};
use crate::error::Result;
use crate::wire::NodeId;
use crate::wire::auth::{self, Reply};
use crate::wire::envelope::OK;

/// Below another MyFlowHub hub, an unknown device's login is never answered.
const UNKNOWN_AFTER: Duration = Duration::from_secs(2);

/// A device that one command has to itself for as long as it keeps this.
#[derive(Debug)]
pub struct Slot {
    pub name: String,
    _lock: File,
}

impl Dialer {
    pub(super) fn join_myflowhub(
        &self,
        mut link: AuthClient,
        address: &Address,
    ) -> Result<(AuthClient, Reply)> {
        let slot = match self.number {
            Number::Own => None,
            Number::Temporary => {
                let (number, _lock) = self.state.lock_slot(&self.name)?;
                Some(Slot { name: format!("{}~{number}", self.name), _lock })
            }
        };
        let name = slot.as_ref().map_or(&self.name, |slot| &slot.name);
        let device = Self { name: name.clone(), first_key: self.key(), ..self.clone() };
        // Only a login that signs the number can be announced to the hubs above, and only a hub
        // that already knows the device puts its own number in `hub_id`. Hence a second login.
        let number = device.myflowhub_number(&mut link, address)?;
        let login = device.key().bound_login(name, number, "", &link.binding(false));
        let reply = device.expect_ok(link.call(auth::LOGIN, &login)?, address)?;
        link.slot = slot;
        Ok((link, reply))
    }

    /// A login comes first, since a ringhaul root refuses a known device's `register`.
    fn myflowhub_number(&self, link: &mut AuthClient, address: &Address) -> Result<NodeId> {
        let login = self.key().bound_login(&self.name, NodeId::NONE, "", &link.binding(false));
        match link.call_unless_silent(auth::LOGIN, &login, UNKNOWN_AFTER)? {
            Some(reply) if reply.code == OK => Ok(reply.node_id),
            _ => self.enrol(link, false, address),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::{TcpListener, TcpStream};

    use serde_json::{Value, json};

    use super::*;
    use crate::identity::StateDir;
    use crate::wire::Frame;
    use crate::wire::envelope::{self, Envelope};

    /// Serves one link as a MyFlowHub hub does, up to a login that signs its number.
    fn admit(mut link: TcpStream, registered: &mut Vec<Value>) {
        loop {
            let Frame { header, payload } = Frame::read_from(&mut link);
            let message = Envelope::parse(&payload).unwrap();
            let data: Value = message.data().unwrap();
            if message.action == auth::REGISTER {
                registered.push(data["device_id"].clone());
            }
            let reply = match registered.iter().position(|name| *name == data["device_id"]) {
                Some(index) => json!({"code": 1, "node_id": index + 2, "hub_id": 1}),
                None => json!({"code": if data["device_id"] == "" { 400 } else { 4001 }}),
            };
            let payload = envelope::encode(&envelope::response_to(&message.action), &reply);
            link.write_all(&Frame::new(header, payload).encode()).unwrap();
            if reply["code"] == 1 && data["node_id"] == reply["node_id"] {
                return;
            }
        }
    }

    #[test]
    fn commands_take_the_first_free_device_and_none_registers_twice() {
        let (folder, hub) =
            (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
        let state = StateDir::open(Some(folder.path().into())).unwrap();
        let address = hub.local_addr().unwrap().to_string();
        let serving = std::thread::spawn(move || {
            let mut registered = Vec::new();
            hub.incoming().take(4).for_each(|link| admit(link.unwrap(), &mut registered));
            registered
        });
        let join = |number| {
            Dialer::new(vec![address.parse()?], "pc", &state, number, &Default::default())?.join()
        };
        let [own, first, second] =
            [Number::Own, Number::Temporary, Number::Temporary].map(|it| join(it).unwrap());
        assert_eq!([own.node, first.node, second.node], [2, 3, 4].map(NodeId));
        drop(first);
        assert_eq!(join(Number::Temporary).unwrap().node, NodeId(3));
        assert_eq!(serving.join().unwrap(), ["pc", "pc~1", "pc~2"]);
    }
}
