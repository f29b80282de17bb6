//! The caller's side of an operation on the node's thread: its wishes, its progress and its end.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::authorization::Authorization;
use super::link::{Link, TICK};
use super::{BusyTimer, Phase, Step, Throttle};
use crate::pace::LogThrottle;
use crate::wire::file::{Algorithm, Attrs, Fault, Pending, Work};

/// Within one phase, progress is passed on no more often than this.
pub const REPORT_INTERVAL: Duration = Duration::from_millis(50);
/// Left in a frame for the DATA header.
const FRAME_SPARE_BYTES: usize = 64;
const MIN_CHUNK_BYTES: usize = 1 << 10;

/// Ends the transfers that were given a clone of it, from any thread.
#[derive(Clone, Debug, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    /// One that has not been used.
    pub fn new() -> Self {
        Self::default()
    }

    /// Returns at once. The transfers fail soon after, keeping what has arrived for a later one.
    pub fn cancel(&self) {
        self.0.store(true, Relaxed);
    }

    /// Whether [`Cancel::cancel`] has been called.
    pub fn is_cancelled(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// How a caller wants files moved.
#[derive(Clone, Debug)]
pub struct Manner {
    pub overwrite: bool,
    /// The size and attributes of the only file that an offer may replace.
    pub replaces: Option<(u64, Attrs)>,
    /// For ringhaul nodes. Others always get SHA-256.
    pub algorithm: Algorithm,
    /// In place of `file.chunk_bytes`.
    pub chunk_bytes: Option<usize>,
    /// In place of `file.window_bytes`, for what this node sends.
    pub window: Option<u64>,
    pub throttle: Option<Arc<Throttle>>,
    pub cancel: Cancel,
    pub busy: Arc<BusyTimer>,
}

impl Default for Manner {
    fn default() -> Self {
        Self {
            overwrite: true,
            replaces: None,
            algorithm: Algorithm::Blake3,
            chunk_bytes: None,
            window: None,
            throttle: None,
            cancel: Cancel::new(),
            busy: Arc::default(),
        }
    }
}

/// Every wait of an operation reports here, and learns here that it should end.
#[derive(Default)]
pub(super) struct Watch {
    pub manner: Manner,
    /// For a session that another node began: what must still hold at its commit.
    authorization: Option<Rc<Authorization>>,
    listener: Option<Box<dyn Fn(Step)>>,
    reports: LogThrottle<Phase>,
    halted: OnceCell<Fault>,
    moved: Cell<bool>,
    /// It was refused after it had moved data, so moving that again is no progress.
    repeats: Cell<bool>,
}

impl Watch {
    /// `listener` runs on the node's thread, so it must not block.
    pub fn new(manner: Manner, listener: impl Fn(Step) + 'static) -> Self {
        Self { manner, listener: Some(Box::new(listener)), ..Self::default() }
    }

    /// For a session that another node began.
    pub fn unattended(chunk_bytes: Option<usize>) -> Self {
        Self { manner: Manner { chunk_bytes, ..Manner::default() }, ..Self::default() }
    }

    /// For receiving what another node sends.
    pub fn authorized(authorization: Rc<Authorization>) -> Self {
        Self { authorization: Some(authorization), ..Self::default() }
    }

    /// Fails if what has arrived may no longer be committed.
    pub async fn confirm(&self, link: &Link) -> Result<(), Fault> {
        let Some(authorization) = &self.authorization else { return Ok(()) };
        authorization.confirm(link).await
    }

    pub fn halt(&self, cause: Fault) {
        self.halted.get_or_init(|| cause);
    }

    /// Fails if the operation should end.
    pub fn progress(&self, phase: Phase, done: u64, total: u64) -> Result<(), Fault> {
        if let Some(listener) = &self.listener
            && self.reports.allows(phase, Instant::now(), REPORT_INTERVAL)
        {
            let moves = matches!(phase, Phase::Moving | Phase::Finishing);
            self.moved.set(self.moved.get() || moves);
            if moves || done > 0 {
                self.advance();
            }
            listener(Step { phase, done, total });
        }
        if self.manner.cancel.is_cancelled() {
            return Err(Fault::cancelled());
        }
        self.halted.get().cloned().map_or(Ok(()), Err)
    }

    /// Gives the job's other operations more time to wait.
    pub fn advance(&self) {
        if !self.repeats.get() {
            self.manner.busy.handle_progress(Instant::now());
        }
    }

    /// What was begun at `asked` met something busy or full. Fails if the operation should end.
    pub fn refused(&self, asked: Instant, cause: Fault) -> Result<(), Fault> {
        self.repeats.set(self.moved.get());
        if self.halted.get().is_none()
            && let Err(last) = self.manner.busy.handle_refusal((asked, Instant::now()), cause)
        {
            self.halt(last);
        }
        self.progress(Phase::Waiting, 0, 0)
    }

    pub fn pending(&self, pending: Pending) -> Result<(), Fault> {
        let phase = match pending.work {
            Work::Hashing => Phase::Hashing,
            Work::Checking => Phase::Checking,
            Work::Other => Phase::Waiting,
        };
        self.progress(phase, pending.done, pending.total)
    }

    pub fn charge(&self, bytes: usize) {
        self.manner.throttle.iter().for_each(|throttle| throttle.charge(bytes));
    }

    pub fn pause(&self, now: Instant) -> Option<Duration> {
        self.manner.throttle.as_ref()?.pause(now)
    }

    /// How long a session may sleep, given its own `deadline` and the throttle's `pause`.
    pub fn nap(&self, now: Instant, deadline: Instant, pause: Option<Duration>) -> Duration {
        let looked_in_on = self.listener.as_ref().map(|_| TICK);
        let own = deadline.saturating_duration_since(now);
        looked_in_on.into_iter().chain(pause).fold(own, Duration::min)
    }

    pub fn window(&self, link: &Link) -> u64 {
        let most = self.manner.window.unwrap_or(link.config.settings.file.window_bytes as u64);
        self.manner.throttle.as_ref().map_or(most, |throttle| throttle.window().min(most))
    }

    pub fn chunk_bytes(&self, link: &Link) -> usize {
        let settings = &link.config.settings;
        let paced = self.manner.throttle.as_ref().map_or(u64::MAX, |it| it.window() / 4);
        let wanted = self.manner.chunk_bytes.unwrap_or(settings.file.chunk_bytes);
        let most = settings.link.max_frame_bytes as usize - FRAME_SPARE_BYTES;
        wanted.min(paced as usize).clamp(MIN_CHUNK_BYTES, most.min(8 << 20))
    }
}
