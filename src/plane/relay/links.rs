//! The open links of one core, and writing to them.

use std::fmt::Display;

use rustc_hash::FxHashMap;

use super::Event;
use super::batch::FrameBatch;
use super::core::Core;
use super::link::{Link, LinkMail};
use super::open_link::OpenLink;
use super::stats::Cut;
use crate::plane::poller::Write;
use crate::plane::socket::{SocketWrite, some_or_end};

#[derive(Default)]
pub(super) struct Links {
    /// A link is not in here while it has its turn.
    pub open: FxHashMap<u64, Box<OpenLink>>,
    /// Has each link that is dirty, and perhaps others.
    dirty: Vec<u64>,
    /// Links whose mail this core has yet to announce.
    mailed: Vec<Link>,
    writes: Vec<Write>,
}

impl Links {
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
    /// share a system call.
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
                None => self.write(id),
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
    }

    /// Writes to one link until nothing is left or its socket is full.
    pub fn write(&mut self, id: u64) {
        let Some(open) = self.links.open.get_mut(&id) else { return };
        match open.outbox.flush(&open.socket) {
            Ok(()) if !open.outbox.is_blocked() => {}
            Ok(()) => self.poller.watch_writes(id),
            Err(cause) => self.close(id, cause),
        }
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
