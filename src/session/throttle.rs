//! Holding the sessions of one transfer to a rate.

use std::time::{Duration, Instant};

use crate::pace::TokenBucket;

#[derive(Debug)]
pub struct Throttle {
    bytes_per_second: u64,
    bucket: TokenBucket,
}

impl Throttle {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second: bytes_per_second.max(1), bucket: TokenBucket::default() }
    }

    /// A window that keeps bursts short, and still fills a round trip of half a second.
    pub fn window(&self) -> u64 {
        (self.bytes_per_second / 2).max(4096)
    }

    pub fn charge(&self, bytes: usize) {
        self.bucket.charge(bytes, self.bytes_per_second);
    }

    /// How long to wait before moving more, if at all.
    pub fn pause(&self, now: Instant) -> Option<Duration> {
        self.bucket.pause(now)
    }
}
