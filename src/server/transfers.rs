//! How many transfers a node serves at once, and for whom.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use rustix::process::{Resource, getrlimit};

use crate::settings::Settings;
use crate::wire::NodeId;
use crate::wire::file::{Code, Fault};

/// Any peer may take this many places, if the limit allows.
const OPEN_PLACES: usize = 64;
/// What a transfer holds open, and one for everything else.
const DESCRIPTORS_EACH: u64 = 6;

pub(super) struct Transfers {
    pub limit: usize,
    /// The places beyond these are kept for peers that have none, since slow ones hold theirs for long.
    shared: usize,
    total: Cell<usize>,
    by_peer: RefCell<HashMap<NodeId, usize>>,
}

/// One transfer's place, given up when dropped.
pub(super) struct TransferPermit<'a>(&'a Transfers, NodeId);

impl Transfers {
    /// The default limit is lowered to what the process has descriptors for, and half of it is kept.
    pub fn new(settings: &Settings) -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let possible = usize::try_from(descriptors / DESCRIPTORS_EACH).unwrap_or(usize::MAX);
        let limit = settings.file.max_concurrent;
        if settings.is_given("file.max_concurrent") {
            return Self::up_to(limit, limit);
        }
        let limit = limit.min(possible.max(OPEN_PLACES));
        Self::up_to(limit, (limit / 2).max(OPEN_PLACES))
    }

    fn up_to(limit: usize, shared: usize) -> Self {
        Self { limit, shared, total: Cell::new(0), by_peer: RefCell::default() }
    }

    pub fn admit(&self, peer: NodeId) -> Result<TransferPermit<'_>, Fault> {
        let mut by_peer = self.by_peer.borrow_mut();
        if self.total.get() >= if by_peer.contains_key(&peer) { self.shared } else { self.limit } {
            return Err(Fault::new(Code::TOO_MANY, "too many transfers (file.max_concurrent)"));
        }
        *by_peer.entry(peer).or_default() += 1;
        self.total.update(|total| total + 1);
        Ok(TransferPermit(self, peer))
    }
}

impl Drop for TransferPermit<'_> {
    fn drop(&mut self) {
        let Self(transfers, peer) = *self;
        let mut by_peer = transfers.by_peer.borrow_mut();
        if let Some(held @ 2..) = by_peer.remove(&peer) {
            by_peer.insert(peer, held - 1);
        }
        transfers.total.update(|total| total - 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_hundred_peers_that_each_want_four_places_all_get_one_and_so_does_the_next() {
        let transfers = Transfers::up_to(1024, 512);
        let take =
            |peer| (0..4).filter_map(|_| transfers.admit(NodeId(peer)).ok()).collect::<Vec<_>>();
        let held: Vec<_> = (0..501).map(take).collect();
        assert!(held[0].len() == 4 && held.iter().all(|places| !places.is_empty()));
        drop(held);
        assert!(transfers.total.get() == 0 && transfers.by_peer.borrow().is_empty());
    }

    #[test]
    fn a_limit_that_is_set_is_open_to_one_peer_and_holds_for_all() {
        let mut settings = Settings::default();
        settings.set("file.max_concurrent", "256").unwrap();
        let transfers = Transfers::new(&settings);
        let places: Vec<_> = (0..300).filter_map(|_| transfers.admit(NodeId(2)).ok()).collect();
        assert!(places.len() == 256 && transfers.admit(NodeId(3)).is_err());
    }
}
