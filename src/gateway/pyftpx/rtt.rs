//! The round-trip estimate, and the retransmission timeout that follows from it (RFC 6298).

use std::time::Duration;

const INITIAL_RTO: Duration = Duration::from_millis(500);
pub const MIN_RTO: Duration = Duration::from_millis(200);
const MAX_RTO: Duration = Duration::from_secs(5);
/// Below these, a thread that was scheduled late would look like a loss.
const MIN_REORDER: Duration = Duration::from_millis(1);
const MIN_PROBE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub struct RttEstimator {
    smoothed: Option<Duration>,
    variation: Duration,
    pub min_rto: Duration,
}

impl RttEstimator {
    pub fn new() -> Self {
        Self { smoothed: None, variation: Duration::ZERO, min_rto: MIN_RTO }
    }

    pub fn sample(&mut self, rtt: Duration) {
        self.variation = match self.smoothed {
            None => rtt / 2,
            Some(smoothed) => (self.variation * 3 + smoothed.abs_diff(rtt)) / 4,
        };
        self.smoothed = Some(self.smoothed.map_or(rtt, |smoothed| (smoothed * 7 + rtt) / 8));
    }

    /// Doubles with each timeout in a row.
    pub fn rto(&self, timeouts: u32) -> Duration {
        let base = self.smoothed.map_or(INITIAL_RTO, |smoothed| smoothed + self.variation * 4);
        base.max(self.min_rto).saturating_mul(2_u32.saturating_pow(timeouts)).min(MAX_RTO)
    }

    /// How long after it left a chunk that others have overtaken counts as lost.
    pub fn overdue(&self) -> Duration {
        let smoothed = self.smoothed.unwrap_or(INITIAL_RTO);
        smoothed + (smoothed / 4).max(self.variation * 2).max(MIN_REORDER)
    }

    /// How long to wait for any ACK before asking for one.
    pub fn probe(&self) -> Duration {
        (self.overdue() * 2).max(MIN_PROBE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timeout_follows_the_path_and_backs_off_within_its_bounds() {
        let mut rtt = RttEstimator::new();
        assert_eq!([0, 1, 40].map(|n| rtt.rto(n).as_millis()), [500, 1000, 5000]);
        rtt.sample(Duration::from_millis(300));
        assert_eq!(rtt.rto(0).as_millis(), 900);
        (0..100).for_each(|_| rtt.sample(Duration::from_millis(1)));
        assert_eq!(rtt.rto(0), MIN_RTO);
    }
}
