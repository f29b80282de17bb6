//! The poller on epoll. A source is registered once, for the edges of both directions.

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;

use rustc_hash::FxHashMap;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::Errno;

use super::{Event, Source, Token, Write};

const EVENTS_PER_WAIT: usize = 256;

pub struct Epoll {
    descriptor: OwnedFd,
    sources: FxHashMap<Token, Source>,
    raw: Vec<epoll::Event>,
    events: VecDeque<(Token, Event)>,
}

impl Epoll {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            descriptor: epoll::create(CreateFlags::CLOEXEC)?,
            sources: FxHashMap::default(),
            raw: Vec::with_capacity(EVENTS_PER_WAIT),
            events: VecDeque::new(),
        })
    }

    pub fn add(&mut self, token: Token, source: Source) -> io::Result<()> {
        let flags = EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET;
        epoll::add(&self.descriptor, &source, EventData::new_u64(token), flags)?;
        self.sources.insert(token, source);
        Ok(())
    }

    pub fn remove(&mut self, token: Token) {
        if let Some(source) = self.sources.remove(&token) {
            // Fails only for a descriptor that is not registered.
            let _ = epoll::delete(&self.descriptor, &source);
            self.events.push_back((token, Event::Removed));
        }
    }

    pub fn wait(&mut self, block: bool) {
        let limit = (!block || !self.events.is_empty()).then_some(Timespec::default());
        let room = rustix::buffer::spare_capacity(&mut self.raw);
        match epoll::wait(&self.descriptor, room, limit.as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(cause) => panic!("epoll_wait has failed: {cause}"),
        }
        for epoll::Event { flags, data, .. } in self.raw.drain(..) {
            let broken = flags.intersects(EventFlags::HUP | EventFlags::ERR);
            let ended = broken || flags.contains(EventFlags::RDHUP);
            if ended || flags.contains(EventFlags::IN) {
                self.events.push_back((data.u64(), Event::Readable { ended }));
            }
            if broken || flags.contains(EventFlags::OUT) {
                self.events.push_back((data.u64(), Event::Writable));
            }
        }
    }

    pub fn next_event(&mut self) -> Option<(Token, Event)> {
        self.events.pop_front()
    }

    pub fn send_all(&mut self, writes: &mut [Write]) {
        for write in writes {
            if let Some(source) = self.sources.get(&write.token) {
                write.send_to(source);
            }
        }
    }
}
