//! How much a provider keeps in flight, within what it is granted.
//!
//! More than the path holds only waits in queues, where it delays other traffic and falls out of
//! the processor's cache. So the window follows the rate times the shortest round trip.

use std::time::{Duration, Instant};

const SMALLEST_BYTES: u64 = 4 << 20;
/// Leaves room to grow into, and for a consumer that writes in bursts.
const HEADROOM: f64 = 3.0;

#[derive(Debug)]
struct Sample {
    sent_at: Instant,
    end: u64,
    acked_then: u64,
}

#[derive(Debug)]
pub(super) struct Window {
    bytes: u64,
    most: u64,
    shortest: Duration,
    sample: Option<Sample>,
}

impl Window {
    pub fn up_to(most: u64) -> Self {
        Self { bytes: most.min(SMALLEST_BYTES), most, shortest: Duration::MAX, sample: None }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The bytes before `end` are leaving.
    pub fn handle_sent(&mut self, now: Instant, end: u64, acked: u64) {
        self.sample.get_or_insert(Sample { sent_at: now, end, acked_then: acked });
    }

    pub fn handle_acked(&mut self, now: Instant, acked: u64) {
        let Some(sample) = self.sample.take_if(|sample| sample.end <= acked) else { return };
        let trip = (now - sample.sent_at).max(Duration::from_micros(1));
        self.shortest = self.shortest.min(trip);
        let path_holds = (acked - sample.acked_then) as f64 * self.shortest.div_duration_f64(trip);
        self.bytes = ((path_holds * HEADROOM) as u64).max(SMALLEST_BYTES).min(self.most);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_grows_on_a_long_path_and_not_behind_a_queue() {
        let after = |trips_ms: [u64; 4]| {
            let (mut window, mut now, mut acked) = (Window::up_to(64 << 20), Instant::now(), 0);
            for trip in trips_ms {
                window.handle_sent(now, acked + window.bytes(), acked);
                (now, acked) = (now + Duration::from_millis(trip), acked + window.bytes());
                window.handle_acked(now, acked);
            }
            window.bytes()
        };
        assert_eq!(after([50; 4]), 64 << 20);
        assert_eq!(after([1, 50, 50, 50]), SMALLEST_BYTES);
    }
}
