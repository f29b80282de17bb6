//! When a file that is being received gets a checkpoint.

use std::time::{Duration, Instant};

/// A crash loses at most about one interval, or one step of bytes, of a transfer.
#[derive(Debug)]
pub struct CheckpointSchedule {
    interval: Duration,
    step: u64,
    last: (Instant, u64),
}

impl CheckpointSchedule {
    /// For a writer whose data goes on arriving during a sync.
    pub fn concurrent(now: Instant, offset: u64) -> Self {
        Self { interval: Duration::from_secs(1), step: 128 << 20, last: (now, offset) }
    }

    /// For one whose peer waits during each sync. The step keeps the last sync within that peer's
    /// timeout, whatever the file's size.
    pub fn blocking(now: Instant, offset: u64) -> Self {
        Self { interval: Duration::from_secs(5), step: 256 << 20, last: (now, offset) }
    }

    pub fn is_due(&self, now: Instant, offset: u64) -> bool {
        now >= self.last.0 + self.interval || offset.saturating_sub(self.last.1) >= self.step
    }

    /// A checkpoint of `offset` bytes begins.
    pub fn restart(&mut self, now: Instant, offset: u64) {
        self.last = (now, offset);
    }
}
