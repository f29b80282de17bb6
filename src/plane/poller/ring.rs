//! The poller on io_uring.
//!
//! - A source has at most one operation for reading: a poll, or a multishot receive. To change it,
//!   the old one is cancelled, and its end is reported as [`Event::Readable`].
//! - A source's state changes when a completion is reported, not when it is collected. So it agrees
//!   with what the caller has seen.
//! - No buffer of the caller's is with the kernel between calls: received bytes are copied out as
//!   they are collected, and [`Ring::send_all`] waits for its own completions.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd};

use bytes::BytesMut;
use io_uring::types::Fd;
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use rustc_hash::FxHashMap;
use rustix::io::Errno;

use super::buffer_ring::{BUFFER_BYTES, BufferRing, GROUP};
use super::{Event, Source, Token, Write};
use crate::plane::arena::Arena;
use crate::settings::UringFeatures;

const SUBMISSIONS: u32 = 256;
/// The kernel also sizes by this the table in which it looks for an operation to cancel.
const COMPLETIONS: u32 = 8192;
/// Before Linux 5.12 a ring must fit in 64 KiB of locked memory.
const COMPLETIONS_ON_OLD_KERNELS: u32 = 1024;

/// The low two bits of an operation's user data. The others are its token, or a write's index.
const READ: u64 = 0;
const WRITABLE: u64 = 1;
const SEND: u64 = 2;
const CANCEL: u64 = 3;

const ENDED: i16 = libc::POLLRDHUP | libc::POLLHUP | libc::POLLERR;

pub struct Ring {
    ring: IoUring,
    features: UringFeatures,
    buffers: Option<BufferRing>,
    arena: Arena,
    sources: FxHashMap<Token, Watched>,
    /// Collected, and not yet reported.
    completions: VecDeque<Completion>,
    /// The results of the writes of one [`Self::send_all`], with their indexes.
    sent: Vec<(usize, i32)>,
    removed: Vec<Token>,
}

struct Watched {
    source: Source,
    reading: Option<Reading>,
    /// The operation for reading has been cancelled.
    cancelled: bool,
    awaits_room: bool,
    removed: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Reading {
    Poll,
    Receive,
}

struct Completion {
    user_data: u64,
    result: i32,
    more: bool,
    bytes: Option<BytesMut>,
}

impl Ring {
    pub fn new(allowed: UringFeatures) -> io::Result<Self> {
        // Deferred task work came with Linux 6.1, after multishot receives, and after the fixes
        // without which a multishot poll can lose an event. So it is the probe for all three.
        let mut builder = IoUring::builder();
        builder.setup_cqsize(COMPLETIONS).setup_single_issuer().setup_defer_taskrun();
        let deferring = builder.build(SUBMISSIONS).ok();
        let mut features = if deferring.is_some() { allowed } else { UringFeatures::default() };
        let ring = match deferring.filter(|_| features.defer_taskrun) {
            Some(ring) => ring,
            None => {
                IoUring::builder().setup_cqsize(COMPLETIONS_ON_OLD_KERNELS).build(SUBMISSIONS)?
            }
        };
        // Linux 5.7, which has all the other operations, and drops no completion.
        if !ring.params().is_feature_fast_poll() {
            return Err(io::ErrorKind::Unsupported.into());
        }
        // A sandbox may allow the set-up and refuse the rest.
        ring.submit()?;
        let buffers = features.multishot_recv.then(|| BufferRing::register(&ring).ok()).flatten();
        features.multishot_recv = buffers.is_some();
        Ok(Self {
            ring,
            features,
            buffers,
            arena: Arena::default(),
            sources: FxHashMap::default(),
            completions: VecDeque::new(),
            sent: Vec::new(),
            removed: Vec::new(),
        })
    }

    pub fn features(&self) -> UringFeatures {
        self.features
    }

    pub fn add(&mut self, token: Token, source: Source) -> io::Result<()> {
        if self.sources.contains_key(&token) {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        let watched =
            Watched { source, reading: None, cancelled: false, awaits_room: false, removed: false };
        self.sources.insert(token, watched);
        Ok(())
    }

    pub fn remove(&mut self, token: Token) {
        let Some(watched) = self.sources.get_mut(&token).filter(|it| !it.removed) else { return };
        watched.removed = true;
        if watched.awaits_room {
            self.cancel(token << 2 | WRITABLE);
        }
        self.cancel_reading(token);
        self.release_if_finished(token);
    }

    pub fn watch_reads(&mut self, token: Token, receive: bool) {
        let Some(watched) = self.sources.get_mut(&token).filter(|it| !it.removed) else { return };
        let receive = receive && self.features.multishot_recv;
        let wanted = if receive { Reading::Receive } else { Reading::Poll };
        match watched.reading {
            Some(reading) if reading == wanted => return,
            Some(_) => return self.cancel_reading(token),
            None => watched.reading = Some(wanted),
        }
        let (descriptor, mask) = (watched.descriptor(), (libc::POLLIN | libc::POLLRDHUP) as u32);
        let entry = match wanted {
            Reading::Receive => opcode::RecvMulti::new(descriptor, GROUP).build(),
            Reading::Poll => {
                opcode::PollAdd::new(descriptor, mask).multi(self.features.multishot_poll).build()
            }
        };
        // SAFETY: it uses no memory but the provided buffers, which `drop` frees only once every
        // receive has ended. `sources` keeps the descriptor open until its last completion.
        unsafe { self.push(&entry.user_data(token << 2 | READ)) };
    }

    pub fn stop_receiving(&mut self, token: Token) {
        if self.sources.get(&token).is_some_and(|it| it.reading == Some(Reading::Receive)) {
            self.cancel_reading(token);
        }
    }

    pub fn watch_writes(&mut self, token: Token) {
        let Some(watched) = self.sources.get_mut(&token).filter(|it| !it.removed) else { return };
        if !std::mem::replace(&mut watched.awaits_room, true) {
            let entry = opcode::PollAdd::new(watched.descriptor(), libc::POLLOUT as u32).build();
            // SAFETY: it uses no memory, and `sources` keeps the descriptor open until it completes.
            unsafe { self.push(&entry.user_data(token << 2 | WRITABLE)) };
        }
    }

    pub fn wait(&mut self, block: bool) {
        let has_events = !self.completions.is_empty() || !self.removed.is_empty();
        if !has_events || !self.ring.submission().is_empty() {
            self.enter(u32::from(block && !has_events));
        }
    }

    pub fn next_event(&mut self) -> Option<(Token, Event)> {
        while let Some(Completion { user_data, result, more, bytes }) = self.completions.pop_front()
        {
            let token = user_data >> 2;
            let watched = self.sources.get_mut(&token).expect("kept until its last completion");
            let event = match (user_data & 3, bytes) {
                (WRITABLE, _) => {
                    watched.awaits_room = false;
                    // Every poll reports a half-closed socket, at once and whatever it asks for.
                    if result == i32::from(libc::POLLRDHUP) && !watched.removed {
                        continue;
                    }
                    Event::Writable
                }
                (_, Some(bytes)) => {
                    if !more {
                        let end =
                            Completion { user_data, result: -libc::EAGAIN, more, bytes: None };
                        self.completions.push_front(end);
                    }
                    return Some((token, Event::Received(bytes)));
                }
                (_, None) => {
                    let polled = watched.reading == Some(Reading::Poll);
                    if result == -libc::EINVAL {
                        // The kernel is not what the probe took it for.
                        (self.features.multishot_poll, self.features.multishot_recv) =
                            (false, false);
                    }
                    if !more {
                        (watched.reading, watched.cancelled) = (None, false);
                    }
                    // Whatever has ended a receive, the caller's own read will meet it too.
                    Event::Readable {
                        ended: polled && result > 0 && result & i32::from(ENDED) != 0,
                    }
                }
            };
            if !watched.removed {
                return Some((token, event));
            }
            self.release_if_finished(token);
        }
        self.removed.pop().map(|token| (token, Event::Removed))
    }

    pub fn send_all(&mut self, writes: &mut [Write]) {
        if let [write] = writes {
            return self
                .sources
                .get(&write.token)
                .into_iter()
                .for_each(|it| write.send_to(&it.source));
        }
        // Should this call unwind, the kernel may still read them, so they must then be leaked.
        let held =
            std::mem::ManuallyDrop::new(Vec::from_iter(writes.iter().map(|it| it.bytes.clone())));
        let mut submitted = 0;
        for (index, (write, bytes)) in writes.iter().zip(held.iter()).enumerate() {
            let Some(watched) = self.sources.get(&write.token) else { continue };
            let count = u32::try_from(bytes.len()).unwrap_or(u32::MAX);
            let send = opcode::Send::new(watched.descriptor(), bytes.as_ptr(), count);
            let entry = send.flags(libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL).build();
            // SAFETY: `held` keeps the bytes, and `sources` the descriptor, until the loop below has
            // seen this complete.
            unsafe { self.push(&entry.user_data((index as u64) << 2 | SEND)) };
            submitted += 1;
        }
        while self.sent.len() < submitted {
            self.enter(1);
        }
        drop(std::mem::ManuallyDrop::into_inner(held));
        for (index, result) in self.sent.drain(..) {
            let failure = |_| Errno::from_raw_os_error(-result);
            writes[index].outcome = usize::try_from(result).map_err(failure);
        }
    }

    fn cancel_reading(&mut self, token: Token) {
        let Some(watched) = self.sources.get_mut(&token) else { return };
        if watched.reading.is_some() && !std::mem::replace(&mut watched.cancelled, true) {
            self.cancel(token << 2 | READ);
        }
    }

    /// Entries are carried out in order, so this cannot reach a later operation of the same name.
    fn cancel(&mut self, user_data: u64) {
        // SAFETY: it uses neither memory nor a descriptor.
        unsafe { self.push(&opcode::AsyncCancel::new(user_data).build().user_data(CANCEL)) };
    }

    fn release_if_finished(&mut self, token: Token) {
        if self.sources.get(&token).is_some_and(|it| it.reading.is_none() && !it.awaits_room) {
            self.sources.remove(&token);
            self.removed.push(token);
        }
    }

    /// # Safety
    ///
    /// Whatever the entry names must stay valid until its last completion.
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: as the caller has promised.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            self.enter(0);
        }
    }

    /// Submits what is queued, waits for `least` completions or a signal, and collects.
    fn enter(&mut self, least: u32) {
        let queued = self.ring.submission().len() as u32;
        let mut flags = EnterFlags::GETEVENTS;
        // Otherwise an idle hub is shown as waiting for its disk.
        flags.set(EnterFlags::NO_IOWAIT, self.ring.params().is_feature_no_iowait());
        let submitter = self.ring.submitter();
        // SAFETY: no argument points to memory, and `push` has vouched for the entries.
        let outcome =
            unsafe { submitter.enter::<libc::sigset_t>(queued, least, flags.bits(), None) };
        if let Err(cause) = outcome {
            // The last three mean that the kernel lacks memory, or that we must collect first.
            let passing = [libc::EINTR, libc::EAGAIN, libc::ENOMEM, libc::EBUSY];
            let passes = cause.raw_os_error().is_some_and(|code| passing.contains(&code));
            assert!(passes, "io_uring_enter has failed: {cause}");
        }
        let mut flooding = Vec::new();
        for entry in self.ring.completion() {
            let (user_data, result) = (entry.user_data(), entry.result());
            match user_data & 3 {
                CANCEL => continue,
                SEND => {
                    self.sent.push(((user_data >> 2) as usize, result));
                    continue;
                }
                _ => {}
            }
            let bytes = cqueue::buffer_select(entry.flags()).zip(self.buffers.as_mut());
            let bytes = bytes.map(|(id, buffers)| {
                let count = usize::try_from(result).unwrap_or(0);
                let room = self.arena.room(count);
                flooding.extend((count == BUFFER_BYTES).then_some(user_data >> 2));
                // SAFETY: both are from this completion, which is seen only here.
                unsafe { buffers.take(id, count, room) };
                room.split()
            });
            let (more, bytes) = (cqueue::more(entry.flags()), bytes.filter(|it| !it.is_empty()));
            self.completions.push_back(Completion { user_data, result, more, bytes });
        }
        // At once, since the ring may be entered often before the caller sees these bytes.
        flooding.into_iter().for_each(|token| self.stop_receiving(token));
    }
}

impl Watched {
    fn descriptor(&self) -> Fd {
        Fd(self.source.as_fd().as_raw_fd())
    }
}

impl Drop for Ring {
    /// Closing a ring does not wait for its operations, so they are ended first.
    fn drop(&mut self) {
        if std::thread::panicking() {
            // The ring may be the cause. It is never entered again, and its buffers are leaked.
            return;
        }
        Vec::from_iter(self.sources.keys().copied()).into_iter().for_each(|it| self.remove(it));
        while !self.sources.is_empty() {
            self.wait(true);
            while self.next_event().is_some() {}
        }
        if let Some(buffers) = self.buffers.take()
            && self.ring.submitter().unregister_buf_ring(GROUP).is_ok()
        {
            // SAFETY: it is unregistered, and every receive has had its last completion.
            unsafe { buffers.free() };
        }
    }
}
