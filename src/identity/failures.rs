//! Limits how often one address may fail to log in.

use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use crate::pace::KeyedRateLimiter;

/// An address may fail this many times at once, and then once a second.
const BURST: u32 = 30;
const COST_PER_FAILURE: Duration = Duration::from_secs(1);
const MAX_ADDRESSES: usize = 16_384;

/// A rate limit on the failed logins of each address.
#[derive(Debug, Default)]
pub struct FailureLimiter(KeyedRateLimiter<IpAddr>);

/// What per-address limits count by. Whoever has one IPv6 address has its whole /64. `None` for
/// loopback, to which they do not apply.
pub fn origin(address: IpAddr) -> Option<IpAddr> {
    match address.to_canonical() {
        address if address.is_loopback() => None,
        IpAddr::V6(address) => Some(Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into()),
        address => Some(address),
    }
}

impl FailureLimiter {
    pub fn allows(&self, address: IpAddr, now: Instant) -> bool {
        self.would_allow(address, 0, now)
    }

    /// Whether it would be allowed after `failures` more.
    pub fn would_allow(&self, address: IpAddr, failures: u32, now: Instant) -> bool {
        let room = COST_PER_FAILURE * BURST.saturating_sub(failures);
        origin(address).is_none_or(|origin| self.0.debt(&origin, now) < room)
    }

    pub fn record_failure(&mut self, address: IpAddr, now: Instant) {
        if let Some(origin) = origin(address).filter(|it| self.0.has_room_for(it, MAX_ADDRESSES)) {
            self.0.spend(origin, now, COST_PER_FAILURE, COST_PER_FAILURE * BURST);
        }
    }

    pub fn remove_idle(&mut self, now: Instant) {
        self.0.remove_idle(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_that_keeps_failing_waits_and_loopback_never_does() {
        let (mut attempts, now) = (FailureLimiter::default(), Instant::now());
        let [failing, neighbour, other, local] =
            ["2001:db8::1", "2001:db8::2", "2001:db8:1::1", "::ffff:127.0.0.1"]
                .map(|it| it.parse().unwrap());
        for _ in 0..BURST {
            assert!(attempts.allows(failing, now));
            attempts.record_failure(failing, now);
            attempts.record_failure(local, now);
        }
        assert!(
            !attempts.allows(neighbour, now) && attempts.allows(failing, now + COST_PER_FAILURE)
        );
        assert!(attempts.allows(other, now) && attempts.allows(local, now));
    }
}
