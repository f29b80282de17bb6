//! How many links a hub takes.

use std::collections::HashMap;
use std::net::IpAddr;

use crate::identity::origin;
use crate::settings::LimitSettings;

/// This many links beyond a limit are kept just long enough to be told why. More are closed unread.
const TOLD_LINKS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Excess {
    Links,
    LinksPerAddress,
}

/// The links that have been accepted and are still open.
#[derive(Default)]
pub(super) struct Census {
    pub limit: LimitSettings,
    all: usize,
    by_origin: HashMap<IpAddr, usize>,
}

impl Census {
    /// Counts a new link, and says which limit it passes, if any. `Err` for one that is not counted.
    pub fn enter(&mut self, peer: IpAddr) -> Result<Option<Excess>, Excess> {
        let from_there = origin(peer).and_then(|it| self.by_origin.get(&it)).copied().unwrap_or(0);
        let over = [
            (from_there.checked_sub(self.limit.links_per_address), Excess::LinksPerAddress),
            (self.all.checked_sub(self.limit.links), Excess::Links),
        ];
        let over = over.into_iter().find_map(|(beyond, limit)| Some((beyond?, limit)));
        if let Some((TOLD_LINKS.., limit)) = over {
            return Err(limit);
        }
        self.all += 1;
        origin(peer).into_iter().for_each(|it| *self.by_origin.entry(it).or_default() += 1);
        Ok(over.map(|(_, limit)| limit))
    }

    pub fn leave(&mut self, peer: IpAddr) {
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
    fn an_address_is_told_of_its_limit_then_shut_out_and_loopback_has_none() {
        let limit = LimitSettings { links: 1000, links_per_address: 1, ..LimitSettings::default() };
        let mut census = Census { limit, ..Census::default() };
        let [a, same_net, local] =
            ["2001:db8::1", "2001:db8::2", "127.0.0.1"].map(|it| it.parse().unwrap());
        assert_eq!([a, local, local].map(|peer| census.enter(peer)), [Ok(None); 3]);
        assert!(
            (0..TOLD_LINKS).all(|_| census.enter(same_net) == Ok(Some(Excess::LinksPerAddress)))
        );
        assert_eq!(census.enter(a), Err(Excess::LinksPerAddress));
        (0..=TOLD_LINKS).for_each(|_| census.leave(a));
        assert!(census.by_origin.is_empty() && census.enter(a) == Ok(None));
    }
}
