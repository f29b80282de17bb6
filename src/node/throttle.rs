//! Holding the sessions of one transfer to a rate.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// Time left unused counts for this long, which covers a timer that fires late.
const CREDIT: Duration = Duration::from_millis(100);

/// Bytes are paid for once they have moved, by a pause before the next ones.
#[derive(Debug)]
pub struct Throttle {
    bytes_per_second: u64,
    paid_until: Mutex<Instant>,
}

impl Throttle {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second: bytes_per_second.max(1), paid_until: Mutex::new(Instant::now()) }
    }

    /// A window that keeps bursts short, and still fills a round trip of half a second.
    pub fn window(&self) -> u64 {
        (self.bytes_per_second / 2).max(4096)
    }

    pub fn charge(&self, bytes: usize) {
        let mut paid_until = self.paid_until.lock().unwrap_or_else(PoisonError::into_inner);
        let unused = paid_until.elapsed().saturating_sub(CREDIT);
        let cost = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        *paid_until += unused + cost;
    }

    /// How long to wait before moving more, if at all.
    pub fn pause(&self, now: Instant) -> Option<Duration> {
        let paid_until = self.paid_until.lock().unwrap_or_else(PoisonError::into_inner);
        paid_until.checked_duration_since(now).filter(|pause| !pause.is_zero())
    }
}
