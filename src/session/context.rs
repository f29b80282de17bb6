//! What a session is told by whoever began it, and what it reports back.

use std::time::{Duration, Instant};

use futures_util::future::LocalBoxFuture;

use super::Throttle;
use crate::link::Link;
use crate::wire::file::{Fault, PACKET_OVERHEAD_BYTES, Pending, Work};

const MIN_CHUNK_BYTES: usize = 1 << 10;

/// What a transfer is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// The sender is going through its folders.
    Listing,
    /// The sender is reading a file for its digest.
    Hashing,
    /// The other node is busy, or is asking a person whether to accept.
    Waiting,
    /// The receiver is checking what it already holds, to skip it or to resume it.
    Checking,
    /// Data is on its way.
    Moving,
    /// All the data has left. The receiver is making it durable.
    Finishing,
    /// The hub or the other node has gone, and is waited for.
    Reconnecting,
}

/// How far one operation is through its present phase, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub phase: Phase,
    pub done: u64,
    /// 0 where that is not known.
    pub total: u64,
}

impl Step {
    pub fn of(phase: Phase) -> Self {
        Self { phase, done: 0, total: 0 }
    }
}

impl From<Pending> for Step {
    fn from(Pending { work, done, total }: Pending) -> Self {
        let phase = match work {
            Work::Hashing => Phase::Hashing,
            Work::Checking => Phase::Checking,
            Work::Other => Phase::Waiting,
        };
        Self { phase, done, total }
    }
}

/// Whoever began a session. It is called on the executor, so it must not block.
pub trait Listener {
    /// An error ends the session.
    fn report(&self, _: Step) -> Result<(), Fault> {
        Ok(())
    }

    /// The longest time between two reports, even if nothing happens.
    fn report_interval(&self) -> Duration {
        Duration::MAX
    }

    /// Fails if what has arrived may no longer be committed.
    fn confirm_commit(&self) -> LocalBoxFuture<'_, Result<(), Fault>> {
        Box::pin(async { Ok(()) })
    }
}

#[derive(Debug, Default)]
pub struct SessionOptions {
    /// In place of `file.chunk_bytes`.
    pub chunk_bytes: Option<usize>,
    /// In place of `file.window_bytes`.
    pub window: Option<u64>,
    pub throttle: Option<Throttle>,
}

impl SessionOptions {
    pub(super) fn charge(&self, bytes: usize) {
        self.throttle.iter().for_each(|throttle| throttle.charge(bytes));
    }

    pub(super) fn pause(&self, now: Instant) -> Option<Duration> {
        self.throttle.as_ref()?.pause(now)
    }

    pub fn window(&self, link: &Link) -> u64 {
        let most = self.window.unwrap_or(link.settings.file.window_bytes as u64);
        self.throttle.as_ref().map_or(most, |throttle| throttle.window().min(most))
    }

    pub fn chunk_bytes(&self, link: &Link) -> usize {
        let settings = &link.settings;
        let paced = self.throttle.as_ref().map_or(u64::MAX, |it| it.window() / 4);
        let wanted = self.chunk_bytes.unwrap_or(settings.file.chunk_bytes);
        let most = settings.link.max_frame_bytes as usize - PACKET_OVERHEAD_BYTES;
        wanted.min(paced as usize).clamp(MIN_CHUNK_BYTES, most.min(8 << 20))
    }
}

#[derive(Clone, Copy)]
pub struct OperationContext<'a> {
    pub options: &'a SessionOptions,
    pub listener: &'a dyn Listener,
}

impl OperationContext<'_> {
    /// How long a session may sleep, given its own `deadline` and the throttle's `pause`.
    pub(super) fn sleep_time(
        &self,
        now: Instant,
        deadline: Instant,
        pause: Option<Duration>,
    ) -> Duration {
        let own = deadline.saturating_duration_since(now).min(self.listener.report_interval());
        pause.map_or(own, |pause| pause.min(own))
    }
}
