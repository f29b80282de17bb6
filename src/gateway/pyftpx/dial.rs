//! Sending one file: a socket for each attempt, and as many attempts as it takes.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Instant;

use super::frame::{DATA_OVERHEAD, Frame, SAFE_DATAGRAM};
use super::messages::{Offer, SHA256};
use super::sender::Sender;
use super::socket::{Path, ReceiveBuffer, Socket};
use super::{PORT, TICK};
use crate::dial::{Backoff, index_zone};
use crate::gateway::OutgoingFile;
use crate::identity::random;
use crate::wire::file::{Code, Dir, Fault};
use crate::{Assurance, Phase, Transferred};

/// Sends `file` to `HOST[:PORT][/DIR]`, with at most `window` chunks in flight.
///
/// A busy receiver is waited for, and so is one that goes away after it has accepted.
pub fn send(file: &OutgoingFile, target: &str, window: Option<u32>) -> Result<Transferred, Fault> {
    let (authority, dir) = target.split_once('/').unwrap_or((target, ""));
    let authority =
        index_zone(authority).map_err(|it| Fault::new(Code::NOT_FOUND, it.to_string()))?;
    let (offer, addresses) = (offer_of(file, &Dir::parse(dir)?), file.resolve(&authority, PORT)?);
    let (mut backoff, mut advanced, mut reached) = (Backoff::default(), Instant::now(), None);
    let (mut index, mut told) = (0, false);
    loop {
        let mut attempt = Attempt::new(file, addresses[index], offer.clone(), window)?;
        let fault = match attempt.run() {
            Ok(assurance) => return Ok(file.transferred(attempt.sender.skipped(), assurance)),
            Err(fault) => fault,
        };
        if attempt.reached > reached {
            (reached, advanced) = (attempt.reached, Instant::now());
        }
        let phase = match reached {
            _ if fault.is_busy() => Phase::Waiting,
            Some(_) if fault.is_outage() => Phase::Reconnecting,
            None if fault.is_outage() && index + 1 < addresses.len() => {
                index += 1;
                continue;
            }
            _ => return Err(fault),
        };
        if advanced.elapsed() >= file.retry_limit() {
            return Err(fault);
        }
        if attempt.reached.is_some() || (fault.is_busy() && !std::mem::replace(&mut told, true)) {
            file.retrying(&fault);
        }
        let until = Instant::now() + backoff.pause();
        while Instant::now() < until {
            file.progress(phase, reached.unwrap_or(0))?;
            std::thread::sleep(TICK / 2);
        }
    }
}

fn offer_of(file: &OutgoingFile, dir: &Dir) -> Offer {
    let most = SAFE_DATAGRAM - DATA_OVERHEAD;
    Offer {
        name: file.name.as_str().into(),
        size: file.source.size(),
        chunk_bytes: file.chunk_bytes(most).min(most) as u16,
        chunks: 0,
        algorithm: SHA256.into(),
        digest: file.digest.parts().1.to_vec(),
        path: dir.parts().next().map(|_| format!("{}/{}", dir.as_str(), file.name.as_str())),
        mtime: file.source.attrs().mtime.0.try_into().ok(),
        resume: true,
    }
}

struct Attempt<'a> {
    file: &'a OutgoingFile<'a>,
    socket: Socket,
    path: Path,
    transfer: u64,
    sender: Sender,
    /// The most bytes known to have arrived, once the offer is accepted.
    reached: Option<u64>,
    /// A run of chunks as it is in the file, and as datagrams.
    run: Vec<u8>,
    datagrams: Vec<u8>,
}

impl<'a> Attempt<'a> {
    fn new(
        file: &'a OutgoingFile,
        peer: SocketAddr,
        offer: Offer,
        window: Option<u32>,
    ) -> Result<Self, Fault> {
        let connect = || {
            let any: IpAddr = if peer.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            let socket = UdpSocket::bind((any, 0))?;
            // The kernel then drops what others send, and tells us if nothing listens there.
            socket.connect(peer)?;
            Socket::new(socket)
        };
        let transfer = u64::from_be_bytes(random());
        Ok(Self {
            file,
            socket: connect().map_err(|error| unreachable(peer, &error))?,
            path: Path { peer, local: None },
            transfer,
            sender: Sender::new(Instant::now(), transfer, offer, window),
            reached: None,
            run: Vec::new(),
            datagrams: Vec::new(),
        })
    }

    fn run(&mut self) -> Result<Assurance, Fault> {
        let mut receive_buffer = ReceiveBuffer::new();
        loop {
            if let Err(fault) = self.drive(&mut receive_buffer) {
                // The receiver's final frame may be queued behind the error that says it has gone.
                let _ = self.read(&mut receive_buffer);
                self.sender.abort(fault);
            }
            if let Some(outcome) = self.sender.outcome().cloned() {
                let _ = self.send_control();
                return outcome;
            }
        }
    }

    fn drive(&mut self, receive_buffer: &mut ReceiveBuffer) -> Result<(), Fault> {
        self.send_control()?;
        let paused = self.file.pause(Instant::now());
        let more = paused.is_none() && self.send_chunks()?;
        if !more && self.sender.outcome().is_none() {
            let latest = Instant::now() + paused.map_or(TICK, |pause| pause.min(TICK));
            self.socket.wait(None, self.sender.deadline().min(latest));
        }
        self.read(receive_buffer)?;
        self.reached = self.reached.max(self.sender.arrived());
        let phase = match self.reached {
            None => Phase::Waiting,
            Some(done) if done == self.file.source.size() => Phase::Finishing,
            Some(_) => Phase::Moving,
        };
        self.file.progress(phase, self.reached.unwrap_or(0))
    }

    fn read(&mut self, receive_buffer: &mut ReceiveBuffer) -> Result<(), Fault> {
        let now = Instant::now();
        let read = self.socket.read(receive_buffer, |_, it| self.sender.handle_datagram(now, it));
        self.check_io_error(read)
    }

    fn send_control(&mut self) -> Result<(), Fault> {
        while let Some(datagram) = self.sender.poll_control(Instant::now()) {
            self.check_io_error(self.socket.write(self.path, &datagram, datagram.len()))?;
        }
        Ok(())
    }

    /// Sends one batch, and says whether there was any.
    fn send_chunks(&mut self) -> Result<bool, Fault> {
        let (now, chunk) = (Instant::now(), usize::from(self.sender.offer().chunk_bytes));
        let most = self.socket.batch(chunk + DATA_OVERHEAD).min(self.file.burst() / chunk).max(1);
        let mut batch: Vec<u32> = (0..most).map_while(|_| self.sender.poll_chunk(now)).collect();
        // Only the last datagram of a write may be short.
        batch.sort_unstable();
        self.datagrams.clear();
        for run in batch.chunk_by(|one, next| one + 1 == *next) {
            let offer = self.sender.offer();
            let (start, (last, length)) =
                (offer.extent(run[0]).0, offer.extent(run[run.len() - 1]));
            self.run.resize((last - start) as usize + length, 0);
            self.file.read(start, &mut self.run)?;
            for (&seq, chunk) in run.iter().zip(self.run.chunks(chunk)) {
                let offset_low = offer.extent(seq).0 as u32;
                Frame::Data { seq, offset_low, chunk }.encode(self.transfer, &mut self.datagrams);
            }
        }
        if !batch.is_empty() {
            self.check_io_error(self.socket.write(
                self.path,
                &self.datagrams,
                chunk + DATA_OVERHEAD,
            ))?;
        }
        Ok(!batch.is_empty())
    }

    /// Any error but these is a lost datagram, which the timers repair or report.
    fn check_io_error(&self, outcome: io::Result<()>) -> Result<(), Fault> {
        use ErrorKind::{ConnectionRefused, HostUnreachable, NetworkUnreachable, PermissionDenied};
        let fatal = [ConnectionRefused, HostUnreachable, NetworkUnreachable, PermissionDenied];
        match outcome {
            Err(error) if fatal.contains(&error.kind()) => Err(unreachable(self.path.peer, &error)),
            _ => Ok(()),
        }
    }
}

fn unreachable(peer: SocketAddr, error: &io::Error) -> Fault {
    Fault::new(Code::UNAVAILABLE, format!("no receiver at {peer}: {error}"))
}
