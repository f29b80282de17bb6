//! A core's one timer. It is a descriptor, so a wait needs no time limit of its own.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

use crate::plane::poller::Source;

/// A time of zero would stop the timer.
const SOONEST: Duration = Duration::from_micros(100);

pub(super) struct Timer {
    descriptor: Arc<OwnedFd>,
    due: Option<Instant>,
}

impl Timer {
    pub fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK;
        Ok(Self { descriptor: timerfd_create(TimerfdClockId::Monotonic, flags)?.into(), due: None })
    }

    pub fn source(&self) -> Source {
        self.descriptor.clone()
    }

    /// Makes it readable at `due`, unless it is set for an earlier time.
    pub fn ring_by(&mut self, due: Instant) {
        if self.due.is_some_and(|set| set <= due) {
            return;
        }
        self.due = Some(due);
        let wait = due.saturating_duration_since(Instant::now()).max(SOONEST);
        let it_value = wait.try_into().expect("at most until the next sweep");
        let time = Itimerspec { it_interval: Timespec::default(), it_value };
        timerfd_settime(&self.descriptor, TimerfdTimerFlags::empty(), &time)
            .expect("the descriptor and the time are valid");
    }

    /// Call when it has rung, and then set it again.
    pub fn clear(&mut self) {
        // Fails if it has been set again since it rang.
        let _ = rustix::io::read(&self.descriptor, &mut [0; 8]);
        self.due = None;
    }
}
