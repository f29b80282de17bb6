//! Pauses between tries to reconnect.

use std::time::Duration;

use crate::identity::random;

const FIRST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct Backoff(Duration);

impl Default for Backoff {
    fn default() -> Self {
        Self(FIRST)
    }
}

impl Backoff {
    /// Spread out, so that a hub's nodes do not all return in the same instant.
    pub fn pause(&mut self) -> Duration {
        let [jitter] = random();
        let pause = self.0.mul_f32(0.5 + f32::from(jitter) / 512.0);
        self.0 = (self.0 * 2).min(LONGEST);
        pause
    }

    /// A link that is cut as soon as it is made must not be remade at full speed.
    pub fn held_for(&mut self, time: Duration) {
        if time > LONGEST {
            self.0 = FIRST;
        }
    }
}
