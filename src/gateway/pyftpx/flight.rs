//! The sender's sliding window: which chunks are under way, which are lost, and how many may be.
//!
//! A chunk is lost once one that left after it has arrived and it is overdue itself, so mere
//! reordering costs nothing. The congestion window doubles each round trip until the first loss,
//! then grows by one, and shrinks once for all the losses of one round trip.

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use super::fields::Span;
use super::timer::Rtt;

const INITIAL_WINDOW: f64 = 16.0;
const MIN_WINDOW: f64 = 4.0;
/// What a loss leaves of the window.
const BACK_OFF: f64 = 0.7;

#[derive(Clone, Copy, Debug)]
enum Slot {
    Flying(Departure),
    Lost,
    Arrived,
}

#[derive(Clone, Copy, Debug)]
struct Departure {
    seq: u32,
    /// Counts every transmission, from 1.
    turn: u64,
    at: Instant,
    repeated: bool,
}

#[derive(Debug)]
pub struct Flight {
    pub rtt: Rtt,
    chunks: u32,
    /// The most slots there may be.
    limit: u32,
    /// The receiver fails on a duplicate that follows the last chunk, so that one goes alone.
    fragile: bool,
    /// What the receiver had from the start, last first.
    held: Vec<Span>,
    /// Every chunk below this has arrived. It is the number of the first slot.
    base: u32,
    slots: VecDeque<Slot>,
    /// Oldest first. Entries whose slot has moved on are dropped as they reach the front.
    departures: VecDeque<Departure>,
    lost: BTreeSet<u32>,
    flying: u32,
    turn: u64,
    newest_arrived: u64,
    window: f64,
    threshold: f64,
    /// Losses up to this turn have already shrunk the window.
    shrunk_at: u64,
    /// When the wait for the next ACK began.
    waiting_since: Option<Instant>,
    timeouts: u32,
    probed: bool,
}

impl Flight {
    pub fn new(chunks: u32, mut held: Vec<Span>, limit: u32, fragile: bool, rtt: Rtt) -> Self {
        held.sort_by_key(|span| std::cmp::Reverse(*span.start()));
        let mut flight = Self {
            rtt,
            chunks,
            limit,
            fragile,
            held,
            base: 0,
            slots: VecDeque::new(),
            departures: VecDeque::new(),
            lost: BTreeSet::new(),
            flying: 0,
            turn: 0,
            newest_arrived: 0,
            window: INITIAL_WINDOW,
            threshold: f64::INFINITY,
            shrunk_at: 0,
            waiting_since: None,
            timeouts: 0,
            probed: false,
        };
        flight.slide();
        flight
    }

    /// How many chunks have arrived, counting from the first up to a gap.
    pub fn arrived(&self) -> u32 {
        self.base
    }

    fn next(&self) -> u32 {
        self.base + self.slots.len() as u32
    }

    /// The part of `span` that has slots.
    fn clip(&self, span: &Span) -> std::ops::Range<u32> {
        self.base.max(*span.start())..self.next().min(span.end().saturating_add(1))
    }

    fn slot(&mut self, seq: u32) -> &mut Slot {
        &mut self.slots[(seq - self.base) as usize]
    }

    /// Moves past what has arrived. Chunks held from the start are passed once all before them are.
    fn slide(&mut self) {
        while let Some(Slot::Arrived) = self.slots.front() {
            self.slots.pop_front();
            self.base += 1;
        }
        while self.slots.is_empty()
            && let Some(span) = self.held.pop_if(|span| *span.start() <= self.base)
        {
            self.base = span.end().saturating_add(1).clamp(self.base, self.chunks);
        }
    }

    /// The chunk to send now, if the windows allow one.
    pub fn poll(&mut self, now: Instant) -> Option<u32> {
        if f64::from(self.flying) >= self.window {
            return None;
        }
        let repeated = !self.lost.is_empty();
        let seq = self.lost.pop_first().or_else(|| self.extend())?;
        self.turn += 1;
        let departure = Departure { seq, turn: self.turn, at: now, repeated };
        *self.slot(seq) = Slot::Flying(departure);
        self.departures.push_back(departure);
        self.flying += 1;
        self.waiting_since.get_or_insert(now);
        Some(seq)
    }

    fn extend(&mut self) -> Option<u32> {
        let seq = self.next();
        let blocked = seq == self.chunks
            || seq - self.base >= self.limit
            || self.held.last().is_some_and(|span| *span.start() <= seq)
            || (self.fragile && seq + 1 == self.chunks && seq > self.base);
        (!blocked).then(|| self.slots.push_back(Slot::Lost)).map(|()| seq)
    }

    pub fn handle_ack(&mut self, now: Instant, spans: &[Span]) {
        let (mut count, mut newest) = (0_u32, None::<Departure>);
        for span in spans {
            for seq in self.clip(span) {
                match std::mem::replace(self.slot(seq), Slot::Arrived) {
                    Slot::Arrived => continue,
                    Slot::Lost => _ = self.lost.remove(&seq),
                    Slot::Flying(it) => {
                        self.flying -= 1;
                        newest = newest.filter(|newest| newest.turn > it.turn).or(Some(it));
                    }
                }
                count += 1;
            }
        }
        if let Some(newest) = newest {
            self.newest_arrived = self.newest_arrived.max(newest.turn);
            // There is no telling which copy of a repeated chunk arrived.
            if !newest.repeated {
                self.rtt.sample(now - newest.at);
            }
        }
        if count > 0 {
            let step = if self.window < self.threshold { 1.0 } else { 1.0 / self.window };
            self.window = (self.window + step * f64::from(count)).min(self.limit.into());
            (self.timeouts, self.probed) = (0, false);
            self.waiting_since = (self.flying > 0).then_some(now);
            self.slide();
        }
    }

    pub fn handle_nack(&mut self, now: Instant, spans: &[Span]) {
        for span in spans {
            for seq in self.clip(span) {
                // A copy that has only just left may have crossed the NACK.
                if let Slot::Flying(it) = *self.slot(seq)
                    && now >= it.at + self.rtt.overdue()
                {
                    self.lose(it);
                }
            }
        }
    }

    /// Finds what is lost by `now`.
    pub fn handle_time(&mut self, now: Instant) {
        while let Some(oldest) = self.oldest()
            && self.overdue_at(&oldest).is_some_and(|at| now >= at)
        {
            self.lose(oldest);
        }
        if self.timeout_at().is_some_and(|at| now >= at) {
            while let Some(oldest) = self.oldest() {
                self.lose(oldest);
            }
            self.window = MIN_WINDOW.min(self.limit.into());
            (self.timeouts, self.probed) = (self.timeouts + 1, true);
        } else if self.probe_at().is_some_and(|at| now >= at) {
            // The ACK for one more copy shows what became of the rest, long before the timeout.
            self.probed = true;
            if let Some(newest) = self.departures.iter().rfind(|it| self.is_flying(it)) {
                self.requeue(newest.seq);
            }
        }
        if self.flying == 0 {
            self.waiting_since = None;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let overdue = self.departures.front().and_then(|oldest| self.overdue_at(oldest));
        [overdue, self.timeout_at(), self.probe_at()].into_iter().flatten().min()
    }

    fn overdue_at(&self, departure: &Departure) -> Option<Instant> {
        (departure.turn < self.newest_arrived).then(|| departure.at + self.rtt.overdue())
    }

    fn timeout_at(&self) -> Option<Instant> {
        self.waiting_since.map(|since| since + self.rtt.rto(self.timeouts))
    }

    fn probe_at(&self) -> Option<Instant> {
        let since = self.waiting_since.filter(|_| !self.probed && !self.fragile)?;
        Some(since + self.rtt.probe())
    }

    fn is_flying(&self, departure: &Departure) -> bool {
        let slot = departure.seq.checked_sub(self.base).and_then(|at| self.slots.get(at as usize));
        matches!(slot, Some(Slot::Flying(it)) if it.turn == departure.turn)
    }

    fn oldest(&mut self) -> Option<Departure> {
        while !self.is_flying(self.departures.front()?) {
            self.departures.pop_front();
        }
        self.departures.front().copied()
    }

    fn lose(&mut self, departure: Departure) {
        self.requeue(departure.seq);
        if departure.turn > self.shrunk_at {
            self.shrunk_at = self.turn;
            self.threshold = (self.window * BACK_OFF).max(MIN_WINDOW);
            self.window = self.threshold;
        }
    }

    fn requeue(&mut self, seq: u32) {
        *self.slot(seq) = Slot::Lost;
        self.lost.insert(seq);
        self.flying -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const TRIP: Duration = Duration::from_millis(20);

    fn burst(flight: &mut Flight, now: Instant) -> Vec<u32> {
        flight.handle_time(now);
        std::iter::from_fn(|| flight.poll(now)).collect()
    }

    #[test]
    fn the_window_doubles_and_then_shrinks_once_for_the_losses_of_one_round_trip() {
        let (mut flight, start) =
            (Flight::new(1000, vec![], 64, false, Rtt::new()), Instant::now());
        assert_eq!(burst(&mut flight, start).len(), 16);
        flight.handle_ack(start + TRIP, &[0..=15]);
        assert_eq!(burst(&mut flight, start + TRIP).len(), 32);
        flight.handle_ack(start + TRIP * 2, &[18..=47]);
        let after = burst(&mut flight, start + TRIP * 3);
        assert_eq!((&after[..3], flight.window as u32), (&[16, 17, 48][..], 43));
        assert_eq!(after.last(), Some(&(16 + 63)));
    }

    #[test]
    fn a_nack_repeats_only_the_chunks_that_it_names() {
        let (mut flight, start) = (Flight::new(8, vec![], 64, false, Rtt::new()), Instant::now());
        burst(&mut flight, start);
        flight.handle_ack(start + TRIP, &[0..=0]);
        flight.handle_nack(start + TRIP * 3, &[2..=3, 900..=u32::MAX]);
        assert_eq!(burst(&mut flight, start + TRIP * 3), [2, 3]);
    }

    #[test]
    fn held_chunks_are_skipped_and_a_fragile_receiver_gets_the_last_one_alone() {
        let (mut flight, now) =
            (Flight::new(9, vec![4..=5, 0..=1], 64, true, Rtt::new()), Instant::now());
        for expected in [&[2, 3][..], &[6, 7], &[8]] {
            assert_eq!(burst(&mut flight, now), expected);
            flight.handle_ack(now, &[0..=u32::MAX]);
        }
        assert_eq!(flight.arrived(), 9);
    }
}
