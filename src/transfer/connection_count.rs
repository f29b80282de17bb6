//! How many data connections a provider wants: none for a small job, and for a large one more for
//! as long as each doubling makes it faster.

use std::time::{Duration, Instant};

use super::OPEN_ENDED;

/// With less than this to send, they would cost more round trips than they save.
const LARGE_BYTES: u64 = 16 << 20;
/// From here on one socket's buffer, or its losses, are likely to be the limit.
const FAR: Duration = Duration::from_millis(10);
const FIRST_WHEN_FAR: usize = 4;
/// A rate is taken over this many round trips, and at least this long.
const MEASURED_OVER: (u32, Duration) = (10, Duration::from_millis(300));
const WORTHWHILE_GAIN: f64 = 1.15;
const MAX_LOSSES: u32 = 2;
const UNDELIVERED_LIMIT: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub struct ConnectionCount {
    limit: usize,
    /// How far the consumer must have got before there are any. `None` for a small job.
    from: Option<u64>,
    wanted: usize,
    /// When all that are wanted were first open, and how far the consumer was then.
    since: Option<(Instant, u64)>,
    /// With half as many.
    earlier_rate: f64,
}

impl ConnectionCount {
    pub fn new(limit: usize, start: u64, size: u64) -> Self {
        let from = match size {
            OPEN_ENDED => Some(start + LARGE_BYTES),
            _ => (size - start >= LARGE_BYTES).then_some(start),
        };
        Self { limit, from, wanted: 0, since: None, earlier_rate: 0.0 }
    }

    /// Given how many are `open`, and how far the consumer has got.
    pub fn wanted(&mut self, now: Instant, round_trip: Duration, open: usize, acked: u64) -> usize {
        if self.wanted == 0 && self.from.is_some_and(|from| acked >= from) {
            self.wanted = if round_trip >= FAR { FIRST_WHEN_FAR } else { 1 }.min(self.limit);
        }
        if self.wanted == 0 || self.wanted == self.limit || open < self.wanted {
            self.since = None;
            return self.wanted;
        }
        let (since, from) = *self.since.get_or_insert((now, acked));
        if now - since >= (round_trip * MEASURED_OVER.0).max(MEASURED_OVER.1) && acked > from {
            let rate = (acked - from) as f64 / (now - since).as_secs_f64();
            match rate > WORTHWHILE_GAIN * std::mem::replace(&mut self.earlier_rate, rate) {
                true => self.wanted = (2 * self.wanted).min(self.limit),
                false => self.limit = self.wanted,
            }
        }
        self.wanted
    }
}

/// Whether a session's data connections deliver. A path may pass their small first frames, and then
/// drop or cut the large ones.
#[derive(Debug, Default)]
pub struct Delivery {
    /// While any are open: what had been sent before, and the consumer's last progress.
    open: Option<(u64, (Instant, u64))>,
    /// How often in a row all were lost before they had delivered anything.
    losses: u32,
    /// The furthest that has been sent. A provider goes back to repeat what was lost.
    furthest: u64,
}

impl Delivery {
    /// Given how many are `open`, how much has been `sent`, and how far the consumer has got.
    pub fn has_failed(&mut self, now: Instant, open: usize, sent: u64, acked: u64) -> bool {
        self.furthest = self.furthest.max(sent);
        if open == 0 {
            if let Some((before, _)) = self.open.take() {
                self.losses = if acked > before { 0 } else { self.losses + 1 };
            }
            return self.losses >= MAX_LOSSES;
        }
        let (_, progress) = self.open.get_or_insert((sent, (now, acked)));
        if acked > progress.1 || acked >= self.furthest {
            *progress = (now, acked);
        }
        now - progress.0 >= UNDELIVERED_LIMIT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connections_have_failed_when_twice_lost_without_delivering_or_when_stalled() {
        let (mut delivery, start) = (Delivery::default(), Instant::now());
        let steps = [(1, 10, 0), (0, 20, 10), (1, 20, 10), (0, 30, 25), (1, 30, 25), (0, 40, 30)];
        assert!(!steps.iter().any(|it| delivery.has_failed(start, it.0, it.1, it.2)));
        assert!(!delivery.has_failed(start, 1, 40, 30) && delivery.has_failed(start, 0, 50, 40));

        let mut delivery = Delivery::default();
        let mut at = |limits, sent, acked| {
            delivery.has_failed(start + limits * UNDELIVERED_LIMIT, 2, sent, acked)
        };
        assert_eq!(
            [at(0, 9, 0), at(1, 9, 9), at(2, 9, 9), at(3, 20, 9), at(3, 9, 9)],
            [false, false, false, true, true]
        );
    }

    /// The count after a minute on a path that `most` connections fill.
    fn settles_at(size: u64, round_trip_ms: u64, most: usize) -> usize {
        let (mut count, start) = (ConnectionCount::new(8, 0, size), Instant::now());
        let (mut open, mut acked) = (0, 0);
        for tick in 0..600 {
            let now = start + tick * Duration::from_millis(100);
            open = count.wanted(now, Duration::from_millis(round_trip_ms), open, acked);
            acked += 100_000 * open.clamp(1, most) as u64;
        }
        open
    }

    #[test]
    fn a_large_job_doubles_its_connections_until_that_stops_helping() {
        assert_eq!(settles_at(LARGE_BYTES - 1, 50, 8), 0);
        assert_eq!([1, 2, 99].map(|most| settles_at(LARGE_BYTES, 0, most)), [2, 4, 8]);
        assert_eq!(settles_at(OPEN_ENDED, 50, 99), 8);
        assert_eq!(ConnectionCount::new(8, 0, OPEN_ENDED).wanted(Instant::now(), FAR, 0, 9), 0);
        assert_eq!(ConnectionCount::new(8, 0, LARGE_BYTES).wanted(Instant::now(), FAR, 0, 0), 4);
    }
}
