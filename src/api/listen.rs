//! Binding a hub's addresses.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use crate::dial::Address;
use crate::error::{Error, Result};
use crate::plane::tcp_socket;
use crate::settings::Settings;

const BACKLOG: i32 = 4096;
/// The kernel frees a ring, and the sockets that it waits on, a moment after its process has died.
const PORT_WAIT: Duration = Duration::from_secs(1);

pub(super) fn bind(
    listen: &[String],
    settings: &Settings,
) -> Result<(Vec<SocketAddr>, Vec<TcpListener>)> {
    let mut wanted = listen.iter().map(|text| text.parse()).collect::<Result<Vec<Address>>>()?;
    if wanted.is_empty() {
        wanted.push(Address::default());
    }
    let several = wanted.len() > 1;
    let bound = wanted.iter().map(|address| {
        listen_on(address, several, settings.link.pace_loopback).map_err(|cause| {
            let message = format!("{cause}; choose another address with --listen");
            Error::io(format!("cannot listen on {address}"), message)
        })
    });
    bound.collect()
}

/// `[::]` alone takes IPv4 too. Beside other addresses it does not, so that they cannot collide.
fn listen_on(
    address: &Address,
    several: bool,
    paced: bool,
) -> io::Result<(SocketAddr, TcpListener)> {
    let found = address.resolve()?.into_iter().min_by_key(SocketAddr::is_ipv6);
    let address = found.ok_or_else(|| io::Error::other("the name has no address"))?;
    let socket = tcp_socket(address, paced)?;
    if address.is_ipv6() {
        socket.set_only_v6(several)?;
    }
    socket.set_reuse_address(true)?;
    let deadline = Instant::now() + PORT_WAIT;
    while let Err(cause) = socket.bind(&address.into()) {
        if cause.kind() != io::ErrorKind::AddrInUse || Instant::now() >= deadline {
            return Err(cause);
        }
        std::thread::sleep(PORT_WAIT / 50);
    }
    socket.listen(BACKLOG)?;
    let listener = TcpListener::from(socket);
    Ok((listener.local_addr()?, listener))
}
