//! Pauses between tries.

use std::time::Duration;

use crate::identity::random;

const FIRST: Duration = Duration::from_millis(100);
/// Leaves a second for the login, so that nodes are back within five of their hub's return.
const LONGEST: Duration = Duration::from_secs(4);
/// A link that lasts longer than this was a success.
const SHORT_LINK: Duration = Duration::from_secs(5);

#[derive(Debug, Clone)]
pub struct Backoff {
    next: Duration,
    longest: Duration,
    /// Links in a row that were cut soon after they were made.
    short_links: u32,
}

impl Default for Backoff {
    fn default() -> Self {
        Self::new(FIRST, LONGEST)
    }
}

impl Backoff {
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { next: first, longest, short_links: 0 }
    }

    /// Spread out, so that a hub's nodes do not all return in the same instant.
    pub fn pause(&mut self) -> Duration {
        let [jitter] = random();
        let pause = self.next.mul_f32(0.5 + f32::from(jitter) / 512.0);
        self.next = (self.next * 2).min(self.longest);
        pause
    }

    /// A link that is cut as soon as it is made must not be remade at full speed.
    pub fn held_for(&mut self, time: Duration) {
        if time > SHORT_LINK {
            *self = Self::default();
        } else {
            self.short_links = self.short_links.saturating_add(1);
        }
    }

    pub(super) fn is_flapping(&self) -> bool {
        self.short_links >= 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn however_long_the_outage_tries_are_spread_out_and_at_most_four_seconds_apart() {
        let mut backoff = Backoff::default();
        let pauses: Vec<_> = (0..200).map(|_| backoff.pause().as_millis()).collect();
        assert!(pauses[0] <= 100 && pauses.iter().all(|pause| *pause <= 4000));
        assert!(pauses[10..].iter().any(|it| *it < 2500) && pauses.iter().any(|it| *it > 3500));
    }
}
