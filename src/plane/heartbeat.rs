//! Finding links that have died without closing.
//!
//! - Any byte that has arrived counts as activity, whether or not it has been read or completes a
//!   frame.
//! - Reading costs one addition. The clock is read only by whoever calls in here, now and then.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::socket::Socket;
use crate::settings::{LinkSettings, MIN_HEARTBEAT};
use crate::wire::{Frame, Header};

/// An end asks for at least this many heartbeats within its idle timeout.
const BEATS_BEFORE_DEAD: u32 = 3;

/// One end's heartbeat interval and idle timeout.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Heartbeat {
    /// The same at both ends, once it is agreed.
    every: Duration,
    dead: Duration,
}

impl Heartbeat {
    pub fn wanted(settings: &LinkSettings) -> Self {
        Self {
            every: settings.heartbeat.min(settings.dead / BEATS_BEFORE_DEAD),
            dead: settings.dead,
        }
    }

    /// The terms with a peer that has named `theirs_ms`. A peer that names none gets none.
    pub fn agree(self, theirs_ms: u64) -> Option<Self> {
        let every = self.every.min(Duration::from_millis(theirs_ms)).max(MIN_HEARTBEAT);
        (theirs_ms > 0).then_some(Self { every, ..self })
    }

    pub fn every(self) -> Duration {
        self.every
    }

    pub fn millis(self) -> u64 {
        self.every.as_millis() as u64
    }

    pub(super) fn frame() -> Bytes {
        Frame::new(Header::heartbeat(), Bytes::new()).encode()
    }
}

/// When a link was last heard from, and when it is next to be told that we are alive.
pub(super) struct HeartbeatTimer {
    terms: Heartbeat,
    beat_at: Instant,
    heard_at: Instant,
    /// The most bytes that are known to have arrived.
    arrived: u64,
}

impl HeartbeatTimer {
    /// The first heartbeat is early by `phase`, so that links which opened together do not all send
    /// at once.
    pub fn new(terms: Heartbeat, now: Instant, phase: u8) -> Self {
        let beat_at = now + terms.every - terms.every * u32::from(phase) / 256;
        Self { terms, beat_at, heard_at: now, arrived: 0 }
    }

    /// If it says so, the caller must send a heartbeat.
    pub fn take_beat(&mut self, now: Instant) -> bool {
        let due = self.beat_at <= now;
        if due {
            self.beat_at = now + self.terms.every;
        }
        due
    }

    /// Gives the silence, once it is too long. Time for which we have `paused` the link does not
    /// count.
    pub fn silence(
        &mut self,
        socket: &Socket<impl AsFd>,
        paused: bool,
        now: Instant,
    ) -> Option<Duration> {
        let mut arrived = socket.received();
        // A reader is not woken for part of a large frame, so ask the kernel about a late link.
        if arrived <= self.arrived && now - self.heard_at >= self.terms.every * 2 {
            arrived += socket.unread();
        }
        if arrived > self.arrived || paused {
            (self.arrived, self.heard_at) = (arrived.max(self.arrived), now);
        }
        Some(self.terms.dead).filter(|dead| now - self.heard_at >= *dead)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::plane::Transport;
    use crate::plane::runtime::{Executor, Io};
    use crate::settings::Settings;

    #[test]
    fn the_shorter_interval_is_agreed_on() {
        let mut settings = Settings::default();
        let agreed = |settings: &Settings, theirs| {
            Heartbeat::wanted(&settings.link).agree(theirs).map(Heartbeat::millis)
        };
        let paces = [0, 1, 2000, u64::MAX].map(|theirs| agreed(&settings, theirs));
        assert_eq!(paces, [None, Some(500), Some(2000), Some(5000)]);
        settings.set("link.dead_sec", "3").unwrap();
        assert_eq!(agreed(&settings, 5000), Some(1000));
    }

    #[test]
    fn unread_bytes_count_as_activity_once_and_a_paused_link_does_not_time_out() {
        let (tell, verdicts) = crossbeam_channel::unbounded();
        let main = || async move {
            let ((near, mut far), start) = (Transport::pair().unwrap(), Instant::now());
            let socket = Socket::attach(near).unwrap();
            let mut heartbeat_timer =
                HeartbeatTimer::new(Heartbeat::wanted(&Settings::default().link), start, 0);
            for (second, bytes, paused) in
                [(14, 0, false), (20, 1, false), (34, 0, false), (99, 0, true), (114, 0, false)]
            {
                far.write_all(&vec![0; bytes]).unwrap();
                let now = start + Duration::from_secs(second);
                tell.send(heartbeat_timer.silence(&socket, paused, now).is_some()).unwrap();
            }
        };
        Executor::start("test", Io::Auto, None, main).unwrap().join();
        assert_eq!(Vec::from_iter(verdicts), [false, false, false, false, true]);
    }
}
