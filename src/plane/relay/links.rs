//! The open links of one core, and writing to them.

use std::collections::VecDeque;
use std::fmt::Display;

use rustc_hash::FxHashMap;

use super::Event;
use super::batch::FrameBatch;
use super::coalescing::SEGMENT_BYTES;
use super::core::Core;
use super::link::{Link, LinkMail};
use super::open_link::OpenLink;
use super::outbox::Flushed;
use super::stats::Cut;
use crate::plane::poller::Write;
use crate::plane::socket::{SocketWrite, some_or_end};

/// What may wait for the end of a pass. Each large frame of it holds a pipe.
const UNFLUSHED_MAX_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Links {
    /// A link is not in here while it has its turn.
    pub open: FxHashMap<u64, Box<OpenLink>>,
    /// Has each link that is dirty, and perhaps others.
    dirty: Vec<u64>,
    /// Links whose mail this core has yet to announce.
    mailed: Vec<Link>,
    writes: Vec<Write>,
    /// Within a flush: those that have more to write.
    writers: VecDeque<u64>,
    unflushed_bytes: usize,
}

impl Links {
    pub fn must_flush(&self) -> bool {
        self.unflushed_bytes >= UNFLUSHED_MAX_BYTES
    }

    pub fn insert(&mut self, open: Box<OpenLink>) {
        self.dirty.extend(open.dirty.then(|| open.link.id()));
        self.open.insert(open.link.id(), open);
    }

    /// Calls `change` if the link is here, and notes that it may need a flush.
    pub fn update(&mut self, id: u64, change: impl FnOnce(&mut OpenLink)) {
        if let Some(open) = self.open.get_mut(&id) {
            let was_dirty = open.dirty;
            change(open);
            self.dirty.extend((open.dirty && !was_dirty).then_some(id));
        }
    }

    /// Queues a batch for its destination. It goes by that link's mail if the link is on another
    /// core, or if it would otherwise overtake that mail.
    pub fn dispatch(&mut self, batch: FrameBatch) {
        self.unflushed_bytes += batch.len();
        let to = batch.charge.destination();
        if let Some(open) = self.open.get_mut(&to.id()).filter(|_| !to.has_mail()) {
            let was_dirty = open.dirty;
            open.push(batch);
            self.dirty.extend((open.dirty && !was_dirty).then(|| open.link.id()));
        } else {
            let to = to.clone();
            if to.add_mail(LinkMail::Batch(batch)) {
                self.mailed.push(to);
            }
        }
    }
}

impl Core {
    /// Writes what has been dispatched since the last flush. Links that each have one short batch
    /// share a system call, and the others take turns.
    pub fn flush(&mut self) {
        self.links.mailed.drain(..).for_each(|link| link.announce_mail());
        let (mut dirty, mut writes) =
            (std::mem::take(&mut self.links.dirty), std::mem::take(&mut self.links.writes));
        for id in dirty.drain(..) {
            let Some(open) = self.links.open.get_mut(&id).filter(|it| it.dirty) else { continue };
            open.dirty = false;
            let polled = open.socket.is_unencrypted() && open.leaving_for.is_none();
            match open.outbox.only_piece().filter(|_| polled) {
                Some(bytes) => writes.push(Write::new(id, bytes.clone())),
                None => self.links.writers.push_back(id),
            }
        }
        self.poller.send_all(&mut writes);
        for Write { token: id, outcome, .. } in writes.drain(..) {
            let Some(open) = self.links.open.get_mut(&id) else { continue };
            match some_or_end(outcome) {
                Ok(count) if open.outbox.wrote_only_piece(count) => {}
                Ok(_) => self.poller.watch_writes(id),
                Err(cause) => self.close(id, cause),
            }
        }
        (self.links.dirty, self.links.writes) = (dirty, writes);
        self.links.unflushed_bytes = 0;
        while let Some(id) = self.links.writers.pop_front() {
            if self.write_some(id, true) {
                self.links.writers.push_back(id);
            }
        }
    }

    /// Writes to one link until nothing is left or its socket is full.
    pub fn write(&mut self, id: u64) {
        self.write_some(id, false);
    }

    /// The same, but `in_turns` a paced socket is spliced one segment. Says whether there is more.
    fn write_some(&mut self, id: u64, in_turns: bool) -> bool {
        let Some(open) = self.links.open.get_mut(&id) else { return false };
        let most = if in_turns && open.socket.is_paced() { SEGMENT_BYTES } else { usize::MAX };
        match open.outbox.flush(&open.socket, most) {
            Ok(Flushed::All) => {}
            Ok(Flushed::Some) => return true,
            Ok(Flushed::UntilFull) => self.poller.watch_writes(id),
            Err(cause) => self.close(id, cause),
        }
        false
    }

    pub fn close(&mut self, id: u64, cause: impl Display) {
        if let Some(open) = self.links.open.remove(&id) {
            self.poller.remove(id);
            let link = open.link.clone();
            drop(open);
            self.report_closed(link, cause);
        }
    }

    pub fn report_closed(&mut self, link: Link, cause: impl Display) {
        tracing::debug!("closed the link to {link}: {cause}");
        link.mark_closed();
        // Fails only when the hub is stopping.
        let _ = self.events.other.send(Event::Closed(link));
    }

    /// Closes a link that has broken a limit, and says so.
    pub fn cut(&mut self, link: &Link, reason: Cut, cause: &str) {
        let name = link.peer().map_or("the parent".into(), |peer| peer.to_string());
        tracing::warn!(peer = link.origin(), "closing the link to {name}: {cause}");
        self.stats().cuts[reason as usize].add(1);
        self.close(link.id(), cause);
    }
}
