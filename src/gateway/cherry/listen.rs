//! Accepting connections, and joining each one's socket, receiver and file on a thread.

use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Instant;

use super::receiver::{Receiver, Step};
use super::socket::{Socket, TICK};
use crate::error::{Error, Result};
use crate::gateway::{FileAcceptor, IncomingFile, Offer, audit_refusal};
use crate::plane::runtime::spawn_thread;
use crate::wire::file::Fault;

const PROTOCOL: &str = "cherry";
/// Beyond one for each transfer: a desktop stays connected while its user chooses a file.
const SPARE_CONNECTIONS: usize = 64;

pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> Result<Self> {
        let failed = |cause| Error::io(format!("cannot listen on {address}"), cause);
        let socket = TcpListener::bind(address).map_err(failed)?;
        Ok(Self { address: socket.local_addr().map_err(failed)?, socket })
    }

    /// Accepts on a thread of its own, for as long as the process lives.
    pub fn start(self, acceptor: Arc<FileAcceptor>, any_file: bool) -> Result<()> {
        spawn_thread(PROTOCOL, move || self.accept(&acceptor, any_file)).map(drop)
    }

    fn accept(&self, acceptor: &Arc<FileAcceptor>, any_file: bool) {
        let (seats, most) = (Arc::new(()), acceptor.policy().max_transfers + SPARE_CONNECTIONS);
        loop {
            let Ok((stream, from)) = self.socket.accept() else {
                // Most likely out of descriptors, which passes as connections end.
                std::thread::sleep(TICK);
                continue;
            };
            let (peer, seat, acceptor) =
                (from.ip().to_canonical(), seats.clone(), acceptor.clone());
            if !acceptor.admits(peer) {
                tracing::info!(%peer, "turned {peer} away: it is not among the --allow addresses");
            } else if Arc::strong_count(&seats) - 1 > most {
                tracing::warn!(%peer, "turned {peer} away: {most} connections are open");
            } else if let Err(error) = spawn_thread(PROTOCOL, move || {
                serve(stream, peer, acceptor, any_file);
                drop(seat);
            }) {
                tracing::warn!(%peer, "turned {peer} away: {error}");
            }
        }
    }
}

fn serve(stream: TcpStream, peer: IpAddr, acceptor: Arc<FileAcceptor>, any_file: bool) {
    let Ok(socket) = Socket::new(stream) else { return };
    let receiver = Receiver::new(any_file, Instant::now());
    let mut connection = Connection { socket, peer, acceptor, receiver, incoming: None };
    let cause = connection.run();
    tracing::debug!("closed the connection of {peer}: {cause}");
    connection.socket.linger();
}

struct Connection {
    socket: Socket,
    peer: IpAddr,
    acceptor: Arc<FileAcceptor>,
    receiver: Receiver,
    incoming: Option<IncomingFile>,
}

impl Connection {
    /// Gives the cause of its end.
    fn run(&mut self) -> Fault {
        let _reply_guard = self.acceptor.reply_guard();
        loop {
            match self.receiver.poll() {
                Some(Step::Close(cause)) => return cause,
                Some(step) => self.execute(step),
                None => self.receive_items().unwrap_or_else(|fault| self.receiver.close(fault)),
            }
        }
    }

    fn receive_items(&mut self) -> Result<(), Fault> {
        self.acceptor.check_running()?;
        match self.socket.decoder.next()? {
            Some(item) => self.receiver.handle(item, Instant::now()),
            None => {
                self.socket.receive(TICK)?;
                self.receiver.handle_time(Instant::now());
            }
        }
        Ok(())
    }

    fn execute(&mut self, step: Step) {
        let Self { socket, peer, acceptor, receiver, incoming } = self;
        match step {
            Step::Say(message) => {
                if let Err(fault) = socket.send(&message.encode(), || acceptor.check_running()) {
                    receiver.handle_lost(fault);
                }
            }
            Step::Begin { path, size, digest } => {
                let (protocol, peer) = (PROTOCOL, *peer);
                let offer =
                    Offer { protocol, peer, path, size, digest, mtime: None, resumable: false };
                let begun = acceptor.begin(offer).map(|begun| *incoming = Some(begun));
                receiver.handle_begun(begun, Instant::now());
            }
            Step::Refused { name, cause } => audit_refusal(PROTOCOL, *peer, &name, &cause),
            Step::Write(bytes) => {
                let written = incoming.as_mut().expect("a file has begun").write(&bytes);
                receiver.handle_written(written, Instant::now());
            }
            Step::Finish => {
                let finished = incoming.take().expect("a file has begun").finish();
                receiver.handle_finished(finished, Instant::now());
            }
            Step::Abandon(cause) | Step::Close(cause) => {
                incoming.take().into_iter().for_each(|incoming| incoming.abandon(&cause));
            }
        }
    }
}
