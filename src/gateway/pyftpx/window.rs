//! The sender's sliding window: which chunks are under way, which are lost, and how many may be.
//!
//! A chunk is lost once one that left after it has arrived and it is overdue itself, so mere
//! reordering costs nothing. The congestion window doubles each round trip until the first loss,
//! then grows by one, and shrinks once for all the losses of one round trip.

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use super::fields::Span;
use super::rtt::RttEstimator;

const INITIAL_WINDOW: f64 = 16.0;
const MIN_WINDOW: f64 = 4.0;
/// The share of the congestion window that remains after a loss.
const LOSS_REDUCTION_FACTOR: f64 = 0.7;

#[derive(Clone, Copy, Debug)]
enum Slot {
    InFlight(Transmission),
    Lost,
    Arrived,
}

#[derive(Clone, Copy, Debug)]
struct Transmission {
    seq: u32,
    /// Counts every transmission, from 1.
    serial: u64,
    at: Instant,
    repeated: bool,
}

#[derive(Debug)]
pub struct SendWindow {
    pub rtt: RttEstimator,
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
    transmissions: VecDeque<Transmission>,
    lost: BTreeSet<u32>,
    in_flight: u32,
    serial: u64,
    newest_arrived: u64,
    window: f64,
    threshold: f64,
    /// Losses up to this serial number have already shrunk the window.
    shrunk_at: u64,
    /// When the wait for the next ACK began.
    waiting_since: Option<Instant>,
    timeouts: u32,
    probed: bool,
}

impl SendWindow {
    pub fn new(
        chunks: u32,
        mut held: Vec<Span>,
        limit: u32,
        fragile: bool,
        rtt: RttEstimator,
    ) -> Self {
        held.sort_by_key(|span| std::cmp::Reverse(*span.start()));
        let mut send_window = Self {
            rtt,
            chunks,
            limit,
            fragile,
            held,
            base: 0,
            slots: VecDeque::new(),
            transmissions: VecDeque::new(),
            lost: BTreeSet::new(),
            in_flight: 0,
            serial: 0,
            newest_arrived: 0,
            window: INITIAL_WINDOW,
            threshold: f64::INFINITY,
            shrunk_at: 0,
            waiting_since: None,
            timeouts: 0,
            probed: false,
        };
        send_window.slide();
        send_window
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
        if f64::from(self.in_flight) >= self.window {
            return None;
        }
        let repeated = !self.lost.is_empty();
        let seq = self.lost.pop_first().or_else(|| self.extend())?;
        self.serial += 1;
        let transmission = Transmission { seq, serial: self.serial, at: now, repeated };
        *self.slot(seq) = Slot::InFlight(transmission);
        self.transmissions.push_back(transmission);
        self.in_flight += 1;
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
        let (mut count, mut newest) = (0_u32, None::<Transmission>);
        for span in spans {
            for seq in self.clip(span) {
                match std::mem::replace(self.slot(seq), Slot::Arrived) {
                    Slot::Arrived => continue,
                    Slot::Lost => _ = self.lost.remove(&seq),
                    Slot::InFlight(it) => {
                        self.in_flight -= 1;
                        newest = newest.filter(|newest| newest.serial > it.serial).or(Some(it));
                    }
                }
                count += 1;
            }
        }
        if let Some(newest) = newest {
            self.newest_arrived = self.newest_arrived.max(newest.serial);
            // There is no telling which copy of a repeated chunk arrived.
            if !newest.repeated {
                self.rtt.sample(now - newest.at);
            }
        }
        if count > 0 {
            let step = if self.window < self.threshold { 1.0 } else { 1.0 / self.window };
            self.window = (self.window + step * f64::from(count)).min(self.limit.into());
            (self.timeouts, self.probed) = (0, false);
            self.waiting_since = (self.in_flight > 0).then_some(now);
            self.slide();
        }
    }

    pub fn handle_nack(&mut self, now: Instant, spans: &[Span]) {
        for span in spans {
            for seq in self.clip(span) {
                // A copy that has only just left may have crossed the NACK.
                if let Slot::InFlight(it) = *self.slot(seq)
                    && now >= it.at + self.rtt.overdue()
                {
                    self.mark_lost(it);
                }
            }
        }
    }

    /// Finds what is lost by `now`.
    pub fn handle_time(&mut self, now: Instant) {
        while let Some(oldest) = self.oldest()
            && self.overdue_at(&oldest).is_some_and(|at| now >= at)
        {
            self.mark_lost(oldest);
        }
        if self.timeout_at().is_some_and(|at| now >= at) {
            while let Some(oldest) = self.oldest() {
                self.mark_lost(oldest);
            }
            self.window = MIN_WINDOW.min(self.limit.into());
            (self.timeouts, self.probed) = (self.timeouts + 1, true);
        } else if self.probe_at().is_some_and(|at| now >= at) {
            // The ACK for one more copy shows what became of the rest, long before the timeout.
            self.probed = true;
            if let Some(newest) = self.transmissions.iter().rfind(|it| self.is_in_flight(it)) {
                self.requeue(newest.seq);
            }
        }
        if self.in_flight == 0 {
            self.waiting_since = None;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let overdue = self.transmissions.front().and_then(|oldest| self.overdue_at(oldest));
        [overdue, self.timeout_at(), self.probe_at()].into_iter().flatten().min()
    }

    fn overdue_at(&self, transmission: &Transmission) -> Option<Instant> {
        (transmission.serial < self.newest_arrived).then(|| transmission.at + self.rtt.overdue())
    }

    fn timeout_at(&self) -> Option<Instant> {
        self.waiting_since.map(|since| since + self.rtt.rto(self.timeouts))
    }

    fn probe_at(&self) -> Option<Instant> {
        let since = self.waiting_since.filter(|_| !self.probed && !self.fragile)?;
        Some(since + self.rtt.probe())
    }

    fn is_in_flight(&self, transmission: &Transmission) -> bool {
        let slot =
            transmission.seq.checked_sub(self.base).and_then(|at| self.slots.get(at as usize));
        matches!(slot, Some(Slot::InFlight(it)) if it.serial == transmission.serial)
    }

    fn oldest(&mut self) -> Option<Transmission> {
        while !self.is_in_flight(self.transmissions.front()?) {
            self.transmissions.pop_front();
        }
        self.transmissions.front().copied()
    }

    fn mark_lost(&mut self, transmission: Transmission) {
        self.requeue(transmission.seq);
        if transmission.serial > self.shrunk_at {
            self.shrunk_at = self.serial;
            self.threshold = (self.window * LOSS_REDUCTION_FACTOR).max(MIN_WINDOW);
            self.window = self.threshold;
        }
    }

    fn requeue(&mut self, seq: u32) {
        *self.slot(seq) = Slot::Lost;
        self.lost.insert(seq);
        self.in_flight -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const TRIP: Duration = Duration::from_millis(20);

    fn burst(send_window: &mut SendWindow, now: Instant) -> Vec<u32> {
        send_window.handle_time(now);
        std::iter::from_fn(|| send_window.poll(now)).collect()
    }

    #[test]
    fn the_window_doubles_and_then_shrinks_once_for_the_losses_of_one_round_trip() {
        let (mut send_window, start) =
            (SendWindow::new(1000, vec![], 64, false, RttEstimator::new()), Instant::now());
        assert_eq!(burst(&mut send_window, start).len(), 16);
        send_window.handle_ack(start + TRIP, &[0..=15]);
        assert_eq!(burst(&mut send_window, start + TRIP).len(), 32);
        send_window.handle_ack(start + TRIP * 2, &[18..=47]);
        let after = burst(&mut send_window, start + TRIP * 3);
        assert_eq!((&after[..3], send_window.window as u32), (&[16, 17, 48][..], 43));
        assert_eq!(after.last(), Some(&(16 + 63)));
    }

    #[test]
    fn a_nack_repeats_only_the_chunks_that_it_names() {
        let (mut send_window, start) =
            (SendWindow::new(8, vec![], 64, false, RttEstimator::new()), Instant::now());
        burst(&mut send_window, start);
        send_window.handle_ack(start + TRIP, &[0..=0]);
        send_window.handle_nack(start + TRIP * 3, &[2..=3, 900..=u32::MAX]);
        assert_eq!(burst(&mut send_window, start + TRIP * 3), [2, 3]);
    }

    #[test]
    fn held_chunks_are_skipped_and_a_fragile_receiver_gets_the_last_one_alone() {
        let (mut send_window, now) =
            (SendWindow::new(9, vec![4..=5, 0..=1], 64, true, RttEstimator::new()), Instant::now());
        for expected in [&[2, 3][..], &[6, 7], &[8]] {
            assert_eq!(burst(&mut send_window, now), expected);
            send_window.handle_ack(now, &[0..=u32::MAX]);
        }
        assert_eq!(send_window.arrived(), 9);
    }
}
