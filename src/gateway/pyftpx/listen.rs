//! The gateway: one thread for the socket and every receiver, and a writer for each open file.
//!
//! A transfer is its number together with its addresses, so no other address can disturb it.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, unbounded};
use rustix::event::{EventfdFlags, eventfd};

use super::messages::Offer;
use super::receiver::{Receiver, Step};
use super::socket::{Path, ReceiveBuffer, Socket};
use super::writer::{self, WriterEvent};
use super::{PROTOCOL, TICK, frame};
use crate::gateway::{FileAcceptor, ReplyGuard, audit_refusal};
use crate::pace::LogThrottle;
use crate::plane::runtime::spawn_thread;
use crate::wire::file::{Code, Fault, FilePath};
use crate::{Error, Result};

/// Transfers remembered beside those with a file open: just greeted, or just ended.
const SPARE_SESSIONS: usize = 1024;
/// Another protocol's server may answer each ABORT with an error of its own, for ever. So within
/// this time an address gets one answer to such datagrams, and only so many addresses get any.
const FOREIGN_INTERVAL: Duration = Duration::from_secs(5);
const MAX_FOREIGN: usize = 1024;
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

type Key = (Path, u64);
/// The number tells a writer from an earlier one under the same key.
type WriterMessage = (Key, u64, WriterEvent);

pub struct Listener {
    socket: Socket,
    pub address: SocketAddr,
}

impl Listener {
    pub fn bind(wanted: SocketAddr) -> Result<Self> {
        let bind = || {
            let socket = UdpSocket::bind(wanted)?;
            Ok(Self { address: socket.local_addr()?, socket: Socket::new(socket)? })
        };
        bind().map_err(|cause: std::io::Error| {
            Error::io(format!("cannot listen on {wanted}"), cause)
                .with_advice("try another --listen")
        })
    }

    /// Serves on a thread of its own, for as long as the process lives.
    pub fn start(self, acceptor: Arc<FileAcceptor>) -> Result<()> {
        let waker = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        let waker = Arc::new(waker.map_err(|cause| Error::io("cannot make an eventfd", cause))?);
        // Each message answers a step, and a receiver's backlog limits those.
        let (to_listener, messages) = unbounded();
        let mut sessions = Sessions {
            acceptor,
            to_listener,
            waker,
            window: self.socket.window(),
            all: HashMap::new(),
            touched: Vec::new(),
            writers: 0,
            warnings: LogThrottle::default(),
            foreign: (Instant::now(), HashSet::new()),
        };
        spawn_thread(PROTOCOL, move || sessions.serve(&self.socket, &messages)).map(drop)
    }
}

struct Session {
    receiver: Receiver,
    writer: Option<Writer>,
}

struct Writer {
    number: u64,
    path: FilePath,
    steps: Sender<Step>,
    thread: Option<JoinHandle<()>>,
    _reply_guard: ReplyGuard,
}

struct Sessions {
    acceptor: Arc<FileAcceptor>,
    to_listener: Sender<WriterMessage>,
    waker: Arc<OwnedFd>,
    window: u32,
    all: HashMap<Key, Session>,
    /// Those that may have something to send or to do.
    touched: Vec<Key>,
    writers: u64,
    warnings: LogThrottle,
    /// Since when, and to whom, a foreign datagram has been answered.
    foreign: (Instant, HashSet<SocketAddr>),
}

impl Sessions {
    fn serve(&mut self, socket: &Socket, messages: &crossbeam_channel::Receiver<WriterMessage>) {
        let (mut receive_buffer, mut sweep_at) = (ReceiveBuffer::new(), Instant::now());
        loop {
            if socket.wait(Some(self.waker.as_fd()), sweep_at) {
                let _ = rustix::io::read(&self.waker, &mut [0; 8]);
            }
            let now = Instant::now();
            // A socket that is not connected reports nothing here that lasts.
            let _ =
                socket.read(&mut receive_buffer, |path, it| self.handle_datagram(now, path, it));
            messages.try_iter().for_each(|message| self.handle_writer_message(now, message));
            if now >= sweep_at {
                self.touched.extend(self.all.keys());
                sweep_at = now + TICK;
            }
            while let Some(key) = self.touched.pop() {
                sweep_at = self.drive(now, socket, key).map_or(sweep_at, |at| at.min(sweep_at));
            }
        }
    }

    fn handle_datagram(&mut self, now: Instant, path: Path, datagram: &[u8]) {
        let Some(transfer) = frame::transfer_of(datagram) else { return };
        let key = (path, transfer);
        if let Some(session) = self.all.get_mut(&key) {
            session.receiver.handle_datagram(now, datagram);
        } else if self.admits(now, path.peer.ip())
            && (!frame::is_foreign(datagram) || self.answers_foreign(now, path.peer))
            && self.make_room()
        {
            let mut receiver = Receiver::new(now, transfer, self.window);
            receiver.handle_datagram(now, datagram);
            self.all.insert(key, Session { receiver, writer: None });
        }
        if self.touched.last() != Some(&key) {
            self.touched.push(key);
        }
    }

    fn admits(&mut self, now: Instant, peer: IpAddr) -> bool {
        let admitted = self.acceptor.admits(peer);
        if !admitted && self.warnings.allows((), now, WARNING_INTERVAL) {
            let peer = peer.to_canonical();
            tracing::info!("ignoring {peer}: it is not among the --allow addresses");
        }
        admitted
    }

    fn answers_foreign(&mut self, now: Instant, peer: SocketAddr) -> bool {
        if now >= self.foreign.0 + FOREIGN_INTERVAL {
            self.foreign = (now, HashSet::new());
        }
        self.foreign.1.len() < MAX_FOREIGN && self.foreign.1.insert(peer)
    }

    /// Whether one more transfer fits. A full table forgets the oldest that has no file open.
    fn make_room(&mut self) -> bool {
        if self.all.len() < self.acceptor.policy().max_transfers + SPARE_SESSIONS {
            return true;
        }
        let idle = self.all.iter().filter(|(_, session)| !session.receiver.is_active());
        let oldest = idle.min_by_key(|(_, session)| session.receiver.heard()).map(|(key, _)| *key);
        oldest.and_then(|key| self.all.remove(&key)).is_some()
    }

    fn handle_writer_message(&mut self, now: Instant, (key, number, event): WriterMessage) {
        let Some(Session { receiver, writer }) = self.all.get_mut(&key) else { return };
        match event {
            _ if writer.as_ref().is_none_or(|writer| writer.number != number) => return,
            WriterEvent::Opened { held, resumable } => receiver.handle_opened(held, resumable),
            WriterEvent::Written(bytes) => receiver.handle_written(now, bytes),
            WriterEvent::Checked { kept, digest } => receiver.handle_checked(kept, digest),
            WriterEvent::Failed(fault) => receiver.abort(fault),
        }
        self.touched.push(key);
    }

    /// Does what one receiver asks for, and gives its deadline.
    fn drive(&mut self, now: Instant, socket: &Socket, key: Key) -> Option<Instant> {
        let Session { receiver, writer } = self.all.get_mut(&key)?;
        if let Err(fault) = self.acceptor.check_running()
            && !receiver.is_committing()
        {
            receiver.abort(fault);
        }
        while let Some(datagram) = receiver.poll_transmit(now) {
            // One that cannot leave is one more lost datagram.
            let _ = socket.write(key.0, &datagram, datagram.len());
        }
        while let Some(step) = receiver.poll_step() {
            match (step, &*writer) {
                (Step::Open(offer), _) => return self.open(now, key, &offer),
                // A writer that has gone has said why.
                (step, Some(writer)) => drop(writer.steps.send(step)),
                (_, None) => {}
            }
        }
        if receiver.is_expired(now) {
            self.all.remove(&key);
            return None;
        }
        if !receiver.is_active() {
            *writer = None;
        }
        Some(receiver.deadline())
    }

    fn open(&mut self, now: Instant, key: Key, offer: &Offer) -> Option<Instant> {
        let started = self.start_writer(now, key, offer);
        let session = self.all.get_mut(&key)?;
        match started {
            Ok(writer) => session.writer = Some(writer),
            Err(fault) => {
                audit_refusal(PROTOCOL, key.0.peer.ip(), &offer.name, &fault);
                session.receiver.abort(fault);
            }
        }
        self.touched.push(key);
        Some(session.receiver.deadline())
    }

    fn start_writer(&mut self, now: Instant, key: Key, offer: &Offer) -> Result<Writer, Fault> {
        let offer = writer::translate(offer, key.0.peer.ip())?;
        // An offer that will be refused must not end another transfer first.
        self.acceptor.precheck(&offer)?;
        let (path, before) = (offer.path.clone(), self.take_over(now, &offer.path));
        self.writers += 1;
        let (number, (steps, queue)) = (self.writers, unbounded());
        let (acceptor, to_listener, waker) =
            (self.acceptor.clone(), self.to_listener.clone(), self.waker.clone());
        let thread = spawn_thread("pyftpx-writer", move || {
            drop(before.map(JoinHandle::join));
            writer::run(&acceptor, offer, &queue, |event| {
                let _ = to_listener.send((key, number, event));
                let _ = rustix::io::write(&waker, &1_u64.to_ne_bytes());
            });
        });
        let thread = thread.map_err(|error| Fault::new(Code::TOO_MANY, error.to_string()))?;
        Ok(Writer {
            number,
            path,
            steps,
            thread: Some(thread),
            _reply_guard: self.acceptor.reply_guard(),
        })
    }

    /// Ends an abandoned transfer of `path`, and gives its writer.
    fn take_over(&mut self, now: Instant, path: &FilePath) -> Option<JoinHandle<()>> {
        let (key, session) = self.all.iter_mut().find(|(_, session)| {
            session.writer.as_ref().is_some_and(|writer| writer.path == *path)
                && session.receiver.is_abandoned(now)
        })?;
        session.receiver.abort(Fault::new(Code::CANCELLED, "a newer transfer took the file over"));
        self.touched.push(*key);
        session.writer.as_mut()?.thread.take()
    }
}
