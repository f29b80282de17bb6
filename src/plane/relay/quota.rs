//! How many links a hub takes.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use crate::identity::origin;
use crate::settings::LimitSettings;
use crate::threads::lock;

/// This many links beyond a limit are kept just long enough to be told why. More are closed unread.
const MAX_REFUSED_LINKS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkLimit {
    Links,
    LinksPerAddress,
}

/// One connection's place in the [`LinkCounts`], from its accept until this is dropped.
pub(super) struct LinkSlot {
    counts: Arc<Mutex<LinkCounts>>,
    peer: SocketAddr,
    exceeded: Option<LinkLimit>,
}

impl LinkSlot {
    /// Fails for a connection that is too far beyond a limit to be told so.
    pub fn take(counts: &Arc<Mutex<LinkCounts>>, peer: SocketAddr) -> Result<Self, LinkLimit> {
        let exceeded = lock(counts).enter(peer.ip())?;
        Ok(Self { counts: counts.clone(), peer, exceeded })
    }

    pub fn peer(&self) -> SocketAddr {
        self.peer
    }

    /// The limit that the connection passed when it was accepted.
    pub fn exceeded(&self) -> Option<LinkLimit> {
        self.exceeded
    }
}

impl Drop for LinkSlot {
    fn drop(&mut self) {
        lock(&self.counts).leave(self.peer.ip());
    }
}

/// The connections that have been accepted and are still open.
#[derive(Default)]
pub(super) struct LinkCounts {
    pub limit: LimitSettings,
    all: usize,
    by_origin: HashMap<IpAddr, usize>,
}

impl LinkCounts {
    /// Counts a new link, and says which limit it passes, if any. `Err` for one that is not counted.
    fn enter(&mut self, peer: IpAddr) -> Result<Option<LinkLimit>, LinkLimit> {
        let from_there = origin(peer).and_then(|it| self.by_origin.get(&it)).copied().unwrap_or(0);
        let over = [
            (from_there.checked_sub(self.limit.links_per_address), LinkLimit::LinksPerAddress),
            (self.all.checked_sub(self.limit.links), LinkLimit::Links),
        ];
        let over = over.into_iter().filter_map(|(beyond, limit)| Some((beyond?, limit)));
        let over = over.min_by_key(|(beyond, _)| *beyond < MAX_REFUSED_LINKS);
        if let Some((MAX_REFUSED_LINKS.., limit)) = over {
            return Err(limit);
        }
        self.all += 1;
        origin(peer).into_iter().for_each(|it| *self.by_origin.entry(it).or_default() += 1);
        Ok(over.map(|(_, limit)| limit))
    }

    fn leave(&mut self, peer: IpAddr) {
        self.all -= 1;
        if let Some(origin) = origin(peer)
            && let Some(count @ 2..) = self.by_origin.remove(&origin)
        {
            self.by_origin.insert(origin, count - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_at_their_own_limit_are_shut_out_beyond_the_hubs() {
        let limit = LimitSettings { links: 10, links_per_address: 1, ..LimitSettings::default() };
        let mut link_counts = LinkCounts { limit, ..LinkCounts::default() };
        let peers = (1..=10).cycle().take(1000).map(|host| IpAddr::from([192, 0, 2, host]));
        let counted = peers.filter(|peer| link_counts.enter(*peer).is_ok()).count();
        assert_eq!(counted, 10 + MAX_REFUSED_LINKS);
    }

    #[test]
    fn an_address_is_told_of_its_limit_then_shut_out_and_loopback_has_none() {
        let limit = LimitSettings { links: 1000, links_per_address: 1, ..LimitSettings::default() };
        let mut link_counts = LinkCounts { limit, ..LinkCounts::default() };
        let [a, same_net, local] =
            ["2001:db8::1", "2001:db8::2", "127.0.0.1"].map(|it| it.parse().unwrap());
        assert_eq!([a, local, local].map(|peer| link_counts.enter(peer)), [Ok(None); 3]);
        assert!(
            (0..MAX_REFUSED_LINKS)
                .all(|_| link_counts.enter(same_net) == Ok(Some(LinkLimit::LinksPerAddress)))
        );
        assert_eq!(link_counts.enter(a), Err(LinkLimit::LinksPerAddress));
        (0..=MAX_REFUSED_LINKS).for_each(|_| link_counts.leave(a));
        assert!(link_counts.by_origin.is_empty() && link_counts.enter(a) == Ok(None));
    }
}
