//! Joining a hub: connect, enrol if the device is new, and log in. All of it blocks.

mod address;
mod exchange;

pub use address::Address;

use crate::error::{Error, ErrorKind, Result};
use crate::identity::{DeviceKey, StateDir, random};
use crate::plane::Transport;
use crate::wire::NodeId;
use crate::wire::auth::{self, Login, Register, Reply, code};
use crate::wire::envelope::OK;
use exchange::Exchange;

/// Draws of a temporary number. With half of a device's numbers in use, all fail once in 2^32.
const TEMPORARY_DRAWS: usize = 32;

/// Which number a link logs in under.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Number {
    /// The device's own, by which others find it. This replaces any other link that has it.
    Own,
    /// One that replaces no other link.
    Temporary,
}

/// A link that has logged in.
#[derive(Debug)]
pub struct Joined {
    pub transport: Transport,
    pub node: NodeId,
    pub hub: NodeId,
    /// The hub is a ringhaul hub, so it knows `find_node` and pages its lists.
    pub hub_is_ours: bool,
}

#[derive(Debug, Clone)]
pub struct Dialer {
    address: Address,
    name: String,
    key: DeviceKey,
    number: Number,
    pub pace_loopback: bool,
}

impl Dialer {
    pub fn new(address: Address, name: &str, state: &StateDir, number: Number) -> Result<Self> {
        if let Some(fault) = auth::name_fault(name) {
            return Err(Error::invalid(format!("cannot use the name {name:?}: {fault}")));
        }
        Ok(Self { address, name: name.into(), key: state.key(name)?, number, pace_loopback: false })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    /// An error of kind `Unreachable` may pass, so it is worth trying again.
    pub fn join(&self) -> Result<Joined> {
        let mut link = Exchange::connect(&self.address, self.pace_loopback)?;
        let (lookup, pubkey) = (self.name.clone(), self.key.public().encode());
        // The hub remembers the number, so the state folder holds only the key.
        let known = link.call(auth::LOGIN, &Login { lookup, pubkey, ..Login::default() })?;
        let device = match known.node_id {
            NodeId::NONE => self.enrol(&mut link)?,
            device => device,
        };
        let reply = self.expect_ok(self.log_in(&mut link, device, &known.challenge)?)?;
        Ok(Joined {
            transport: link.into_transport(),
            node: reply.node_id,
            hub: reply.hub_id,
            hub_is_ours: reply.app == auth::APP,
        })
    }

    fn enrol(&self, link: &mut Exchange) -> Result<NodeId> {
        let request = Register {
            device_id: self.name.clone(),
            display_name: self.name.clone(),
            pubkey: self.key.public().encode(),
            enrol_only: true,
            ..Register::default()
        };
        Ok(self.expect_ok(link.call(auth::REGISTER, &request)?)?.node_id)
    }

    fn log_in(&self, link: &mut Exchange, device: NodeId, challenge: &str) -> Result<Reply> {
        let mut draws = 0;
        loop {
            let node = match self.number {
                Number::Own => None,
                Number::Temporary => device.temporary(u32::from_ne_bytes(random())),
            };
            let login = self.key.login(&self.name, node.unwrap_or(device), challenge);
            let reply = link.call(auth::LOGIN, &login)?;
            draws += 1;
            if reply.code != code::TAKEN || draws == TEMPORARY_DRAWS {
                return Ok(reply);
            }
        }
    }

    fn expect_ok(&self, reply: Reply) -> Result<Reply> {
        if reply.code == OK {
            return Ok(reply);
        }
        let Self { address, name, .. } = self;
        let (cause, code) = (crate::wire::printable(&reply.msg), reply.code);
        let message = format!("the hub at {address} refused {name}: {cause} (code {code})");
        let passes = reply.retry || [code::TAKEN, code::INTERNAL].contains(&code);
        Err(Error::new(if passes { ErrorKind::Unreachable } else { ErrorKind::Denied }, message))
    }
}
