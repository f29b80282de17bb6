//! The limit on what all the queues, and all messages that are still arriving, hold together.
//!
//! - A message counts once, however many receivers share it, until the last has been sent it.
//! - Beyond the limit, clients that hold more than an even share are dropped, the longest stuck
//!   first. By size alone, one large message would drop a client that keeps up.
//! - Nobody waits for a client to read.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use slab::Slab;

use super::outbox::{ENTRY_BYTES, Outbox};
use crate::threads::lock;

/// Bytes that count against the limit until this is dropped.
pub(super) struct Charge {
    used: Arc<AtomicUsize>,
    pub bytes: usize,
}

impl Charge {
    /// Another, against the same limit.
    pub fn of(&self, bytes: usize) -> Self {
        self.used.fetch_add(bytes, Relaxed);
        Self { used: self.used.clone(), bytes }
    }

    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            // In one step, or the old and the new would both count for a moment.
            self.used.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
            self.bytes = bytes;
        }
    }

    /// The same bytes, which count for as long as a clone of them lives.
    pub fn hold(&self, bytes: Bytes) -> Bytes {
        Bytes::from_owner(Held { _charge: self.of(bytes.len() + ENTRY_BYTES), bytes })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.used.fetch_sub(self.bytes, Relaxed);
    }
}

struct Held {
    bytes: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub(super) struct Budget {
    limit: usize,
    root: Charge,
    /// Of every connection: one that has left the router may still have a backlog.
    outboxes: Mutex<Slab<Arc<Outbox>>>,
}

/// An outbox that the budget knows of, until this is dropped.
pub(super) struct Account<'a> {
    pub outbox: Arc<Outbox>,
    budget: &'a Budget,
    key: usize,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self { limit, root: Charge { used: Arc::default(), bytes: 0 }, outboxes: Mutex::default() }
    }

    pub fn open(&self, queue_bytes: usize) -> Account<'_> {
        let outbox = Arc::new(Outbox::new(queue_bytes, self.root.of(0)));
        Account { key: lock(&self.outboxes).insert(outbox.clone()), outbox, budget: self }
    }

    pub fn hold(&self, bytes: Bytes) -> Bytes {
        self.root.hold(bytes)
    }

    fn is_spent(&self) -> bool {
        self.root.used.load(Relaxed) > self.limit
    }

    /// For after each read. It waits only for the tasks of the dropped to let go of their bytes.
    pub async fn make_room(&self) {
        while self.is_spent() && self.shed_one() {
            tokio::task::yield_now().await;
        }
    }

    fn shed_one(&self) -> bool {
        let outboxes = lock(&self.outboxes);
        let weighed = outboxes.iter().map(|(_, outbox)| (outbox.backlog(), outbox));
        // If nobody is above an even share, the excess is in messages that are not queued.
        let slowest = weighed
            .filter(|((bytes, _), _)| *bytes > self.limit / outboxes.len())
            .max_by_key(|((bytes, since), _)| (since.map(Reverse), *bytes));
        // Writers have gone on meanwhile, and may have made room.
        slowest.filter(|_| self.is_spent()).inspect(|(_, outbox)| outbox.shed()).is_some()
    }
}

impl Drop for Account<'_> {
    fn drop(&mut self) {
        // First, or another would be dropped for bytes that are about to go.
        self.outbox.discard();
        self.outbox.set_unfinished(0);
        lock(&self.budget.outboxes).remove(self.key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KIB: usize = 1 << 10;

    #[tokio::test]
    async fn a_shared_message_counts_once_and_the_largest_backlog_goes_first() {
        let budget = Budget::new(100 * KIB);
        let accounts = [(); 8].map(|()| budget.open(usize::MAX));
        let dropped = || accounts.each_ref().map(|it| u8::from(it.outbox.closed.is_cancelled()));
        let shared = budget.hold(vec![0; 60 * KIB].into());
        accounts.iter().for_each(|it| it.outbox.push(shared.clone()));
        accounts[2].outbox.push_own(vec![0; 20 * KIB].into());
        budget.make_room().await;
        assert_eq!(dropped(), [0; 8]);
        accounts[5].outbox.push_own(vec![0; 30 * KIB].into());
        budget.make_room().await;
        assert_eq!(dropped(), [0, 0, 0, 0, 0, 1, 0, 0]);
        drop((accounts, shared));
        assert_eq!(budget.root.used.load(Relaxed), 0);
    }

    #[tokio::test]
    async fn long_queues_count_even_if_they_share_every_message() {
        let budget = Budget::new(1024 * KIB);
        let accounts = [(); 16].map(|()| budget.open(usize::MAX));
        let shared = budget.hold(vec![0].into());
        (0..4096).for_each(|_| accounts.iter().for_each(|it| it.outbox.push(shared.clone())));
        assert!(budget.is_spent());
        budget.make_room().await;
        assert!(!budget.is_spent() && accounts.iter().any(|it| !it.outbox.closed.is_cancelled()));
    }
}
