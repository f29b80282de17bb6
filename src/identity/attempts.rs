//! Limits how often one address may fail to log in.

use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use crate::pace::KeyedRateLimiter;

/// An address may fail this many times at once, and then once a second.
const BURST: u32 = 30;
const FORGIVEN_AFTER: Duration = Duration::from_secs(1);
const MOST_ADDRESSES: usize = 16_384;

/// For each address, when all its failures will have been forgiven.
#[derive(Debug, Default)]
pub struct Attempts(KeyedRateLimiter<IpAddr>);

/// What per-address limits count by. Whoever has one IPv6 address has its whole /64. `None` for
/// loopback, to which they do not apply.
pub fn origin(address: IpAddr) -> Option<IpAddr> {
    match address.to_canonical() {
        address if address.is_loopback() => None,
        IpAddr::V6(address) => Some(Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into()),
        address => Some(address),
    }
}

impl Attempts {
    pub fn allows(&self, address: IpAddr, now: Instant) -> bool {
        origin(address).is_none_or(|origin| self.0.debt(&origin, now) < FORGIVEN_AFTER * BURST)
    }

    pub fn note_failure(&mut self, address: IpAddr, now: Instant) {
        if let Some(origin) = origin(address).filter(|it| self.0.has_room_for(it, MOST_ADDRESSES)) {
            self.0.spend(origin, now, FORGIVEN_AFTER, FORGIVEN_AFTER * BURST);
        }
    }

    pub fn forgive(&mut self, now: Instant) {
        self.0.remove_idle(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_that_keeps_failing_waits_and_loopback_never_does() {
        let (mut attempts, now) = (Attempts::default(), Instant::now());
        let [failing, neighbour, other, local] =
            ["2001:db8::1", "2001:db8::2", "2001:db8:1::1", "::ffff:127.0.0.1"]
                .map(|it| it.parse().unwrap());
        for _ in 0..BURST {
            assert!(attempts.allows(failing, now));
            attempts.note_failure(failing, now);
            attempts.note_failure(local, now);
        }
        assert!(!attempts.allows(neighbour, now) && attempts.allows(failing, now + FORGIVEN_AFTER));
        assert!(attempts.allows(other, now) && attempts.allows(local, now));
    }
}
