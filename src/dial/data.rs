//! Where and how a data connection is opened.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use super::{Address, connect, trust_for};
use crate::plane::Transport;
use crate::settings::Settings;

/// A transfer goes on meanwhile, and other addresses must be tried before the tickets expire.
pub const DATA_DIAL_LIMIT: Duration = Duration::from_secs(3);

/// One way to reach a hub.
#[derive(Debug, Clone, PartialEq)]
pub struct DataTarget {
    pub address: Address,
    /// Where a link to it has led, since a name may stand for several hubs.
    pub socket: Option<SocketAddr>,
    pub with_tls: bool,
}

impl DataTarget {
    /// Without TLS, since the data is encrypted already, and then with it if the hub has it.
    pub fn ways(address: &Address, socket: Option<SocketAddr>) -> impl Iterator<Item = Self> {
        let ways = [false, true].into_iter().filter(|with_tls| address.is_tls() || !with_tls);
        ways.map(move |with_tls| Self { address: address.clone(), socket, with_tls })
    }

    pub fn is_same_port(&self, other: &Self) -> bool {
        self.address.is_same_port(&other.address) && self.socket == other.socket
    }

    /// Opens the TCP connection.
    pub fn connect(
        &self,
        settings: &Settings,
        is_cancelled: impl Fn() -> bool,
    ) -> io::Result<Transport> {
        let sockets = self.socket.map_or_else(|| self.address.resolve(), |it| Ok(vec![it]))?;
        Transport::tcp(connect(
            &sockets,
            DATA_DIAL_LIMIT,
            settings.link.pace_loopback,
            is_cancelled,
        )?)
    }

    /// Adds TLS, if this way has it.
    pub fn secure(&self, transport: Transport, settings: &Settings) -> io::Result<Transport> {
        let trust = self.with_tls.then(|| trust_for(&self.address, settings));
        match trust.transpose().map_err(io::Error::other)?.flatten() {
            Some(trust) => transport.connect_tls(&trust, DATA_DIAL_LIMIT),
            None => Ok(transport),
        }
    }
}
