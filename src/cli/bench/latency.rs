//! The spread of round-trip times.

use std::time::Duration;

use hdrhistogram::Histogram;

/// The quantiles that are reported, with their names.
pub const QUANTILES: [(&str, f64); 4] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("max", 1.0)];
/// Longer than a ping waits for its answer.
const LONGEST_NANOS: u64 = 60_000_000_000;
const SIGNIFICANT_DIGITS: u8 = 3;

pub struct Latency(Histogram<u64>);

impl Latency {
    pub fn new() -> Self {
        Self(Histogram::new_with_max(LONGEST_NANOS, SIGNIFICANT_DIGITS).expect("valid bounds"))
    }

    pub fn record(&mut self, round_trip: Duration) {
        self.0.saturating_record(round_trip.as_nanos().try_into().unwrap_or(u64::MAX));
    }

    pub fn samples(&self) -> u64 {
        self.0.len()
    }

    /// `None` without samples.
    pub fn at(&self, quantile: f64) -> Option<Duration> {
        (!self.0.is_empty()).then(|| Duration::from_nanos(self.0.value_at_quantile(quantile)))
    }
}
