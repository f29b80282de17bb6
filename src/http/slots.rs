//! The limit on a server's connections. When it is reached, a new connection displaces an old one,
//! so idle and slow peers cannot keep others out.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::identity::origin;

/// A connection has at least this long to make its request.
const GRACE: Duration = Duration::from_millis(50);

/// An extension of every request. Its connection counts against the limit while a clone lives, so
/// a handler that upgrades the connection should keep one.
#[derive(Clone)]
pub struct ConnectionSlot(Arc<SlotState>);

struct SlotState {
    origin: Option<IpAddr>,
    since: Instant,
    protected: AtomicBool,
    evicted: CancellationToken,
    _permit: OwnedSemaphorePermit,
}

impl ConnectionSlot {
    /// For a peer that has authenticated: no other connection will displace this one.
    pub fn protect(&self) {
        self.0.protected.store(true, Relaxed);
    }

    /// Runs `work` until it ends or the connection is displaced.
    pub async fn until_evicted(&self, work: impl Future<Output = ()>) {
        self.0.evicted.run_until_cancelled(work).await;
    }
}

pub(super) struct ConnectionLimiter {
    free: Arc<Semaphore>,
    slots: Vec<Weak<SlotState>>,
}

impl ConnectionLimiter {
    pub fn new(most: usize) -> Self {
        Self { free: Arc::new(Semaphore::new(most)), slots: Vec::new() }
    }

    /// Waits for as long as every slot is protected.
    pub async fn take(&mut self, peer: IpAddr) -> ConnectionSlot {
        let _permit = loop {
            let wait = if self.free.available_permits() == 0 { self.evict_one() } else { GRACE };
            if let Ok(Ok(permit)) = timeout(wait, self.free.clone().acquire_owned()).await {
                break permit;
            }
        };
        let (origin, since, (protected, evicted)) =
            (origin(peer), Instant::now(), Default::default());
        let state = Arc::new(SlotState { origin, since, protected, evicted, _permit });
        self.slots.retain(|it| it.strong_count() > 0);
        self.slots.push(Arc::downgrade(&state));
        ConnectionSlot(state)
    }

    /// Evicts the oldest connection of the address that has the most. Gives how long to wait for a
    /// slot before trying again.
    fn evict_one(&self) -> Duration {
        let open = self.slots.iter().filter_map(Weak::upgrade);
        let open: Vec<_> =
            open.filter(|it| !it.protected.load(Relaxed) && !it.evicted.is_cancelled()).collect();
        let held_by = |origin| open.iter().filter(|it| it.origin == origin).count();
        if let Some(oldest) = open.iter().max_by_key(|it| (held_by(it.origin), Reverse(it.since))) {
            match GRACE.checked_sub(oldest.since.elapsed()) {
                Some(left) => return left,
                None => oldest.evicted.cancel(),
            }
        }
        GRACE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_address_with_the_most_gives_way_and_a_protected_connection_never() {
        let (mut limiter, mut taken) = (ConnectionLimiter::new(4), Vec::new());
        for peer in ["192.0.2.1", "192.0.2.2", "192.0.2.2", "192.0.2.2"] {
            taken.push(limiter.take(peer.parse().unwrap()).await);
        }
        taken[1].protect();
        let oldest_unprotected = taken.remove(2);
        let leaves = async move { oldest_unprotected.until_evicted(std::future::pending()).await };
        tokio::join!(limiter.take("192.0.2.3".parse().unwrap()), leaves);
        assert!(taken.iter().all(|it| !it.0.evicted.is_cancelled()));
    }
}
