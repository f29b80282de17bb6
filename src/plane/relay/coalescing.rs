//! Serving several fast streams together, so that their writes can take turns.
//!
//! A socket under BBR paces itself: it sets a timer for each segment that comes too soon after the
//! last, and those timers cost as much as all the rest of splicing. A core that writes one segment
//! to each of several sockets in turn leaves each its gap, and needs fewer.
//!
//! That takes bytes for several sockets at once. So a core that carries nothing but such streams
//! and their acknowledgements, and has caught up with them, rests briefly while more gather.

use std::time::{Duration, Instant};

/// The largest that TCP sends at once.
pub(super) const SEGMENT_BYTES: usize = 65_483;
/// Only a stream of 2 Gbit/s or more fills a turn in this time, and so keeps it going.
const REST: Duration = Duration::from_millis(4);
const MIN_STREAMS: usize = 3;
/// For how long a stream, or other traffic, is remembered.
const MEMORY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Coalescing {
    /// The last few links that have had more bytes than one turn takes, newest last.
    streams: Vec<(u64, Instant)>,
    /// These two are since the core last caught up.
    saw_stream_bytes: bool,
    saw_other_traffic: bool,
    other_traffic_at: Option<Instant>,
}

impl Coalescing {
    pub fn count_full_turn(&mut self, id: u64, now: Instant) {
        self.streams.retain(|(other, _)| *other != id);
        self.streams.push((id, now));
        self.streams.drain(..self.streams.len().saturating_sub(MIN_STREAMS));
    }

    pub fn count_large_frame(&mut self) {
        self.saw_stream_bytes = true;
    }

    pub fn count_other_traffic(&mut self) {
        self.saw_other_traffic = true;
    }

    /// Call when no link waits for a turn. Gives how long to rest, if at all.
    pub fn caught_up(&mut self, now: impl FnOnce() -> Instant) -> Option<Duration> {
        if !std::mem::take(&mut self.saw_stream_bytes) || self.streams.len() < MIN_STREAMS {
            return None;
        }
        let now = now();
        if std::mem::take(&mut self.saw_other_traffic) {
            self.other_traffic_at = Some(now);
        }
        let is_recent = |time: Instant| now - time < MEMORY;
        (is_recent(self.streams[0].1) && !self.other_traffic_at.is_some_and(is_recent))
            .then_some(REST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_core_rests_only_among_three_recent_streams_and_no_other_traffic() {
        let (mut coalescing, start) = (Coalescing::default(), Instant::now());
        let mut rests = |millis, streams: &[u64], other: bool| {
            let now = start + Duration::from_millis(millis);
            streams.iter().for_each(|id| coalescing.count_full_turn(*id, now));
            coalescing.count_large_frame();
            other.then(|| coalescing.count_other_traffic());
            coalescing.caught_up(|| now).is_some()
        };
        assert!(!rests(0, &[1, 2, 1], false) && rests(10, &[3], false));
        assert!(!rests(20, &[1, 2, 3], true) && !rests(110, &[1, 2, 3], false));
        assert!(rests(130, &[], false) && !rests(220, &[1, 2], false));
    }
}
