//! What the measurements say: which settings to take, and what limits the speed.

use std::time::Duration;

use serde_json::{Value, json};

use crate::cli::bench::figures::{MIB, Spread, rounded, size, time};
use crate::cli::bench::latency::Latency;
use crate::wire::printable;

/// Differences below this share of the best count as noise, however steady the runs were; and
/// those above the second never do.
const NOISE: (f64, f64) = (0.03, 0.15);
/// A stage that keeps less than this share of the speed before it is the limit.
const BOTTLENECK_RATIO: f64 = 0.75;
/// A node is one thread, so it is at its limit when it uses about this much of a core.
const BUSY: f64 = 0.85;

pub struct Point {
    pub bytes: u64,
    /// Bytes a second, of each run.
    pub rates: Vec<f64>,
    pub latency: Latency,
}

impl Point {
    pub fn new(bytes: u64) -> Self {
        Self { bytes, rates: Vec::new(), latency: Latency::new() }
    }

    pub fn rate(&self) -> Spread {
        Spread::of(self.rates.iter().copied()).expect("each point is run at least once")
    }

    pub fn p99(&self) -> Duration {
        self.latency.at(0.99).unwrap_or_default()
    }
}

/// From the smallest value up.
pub struct Sweep(pub Vec<Point>);

impl Sweep {
    pub fn best(&self) -> f64 {
        self.0.iter().map(|point| point.rate().median).fold(0.0, f64::max)
    }

    pub fn slowest_rtt(&self) -> Duration {
        self.0.iter().map(Point::p99).max().unwrap_or_default()
    }

    /// How far runs of one setting usually fall from their middle, as a share of the best.
    pub fn noise(&self) -> f64 {
        let halves = self.0.iter().map(Point::rate).map(|rate| (rate.most - rate.least) / 2.0);
        Spread::of(halves).map_or(0.0, |half| half.median / self.best()).clamp(NOISE.0, NOISE.1)
    }

    /// The smallest that is within noise of the best.
    pub fn recommended(&self) -> u64 {
        let enough = self.best() * (1.0 - self.noise());
        self.0.iter().find(|point| point.rate().median >= enough).unwrap_or(&self.0[0]).bytes
    }

    fn json(&self) -> Value {
        let point = |it: &Point| json!({"bytes": it.bytes, "bytes_per_second": it.rate().json(), "round_trip_us": it.latency.json()});
        json!({"points": self.0.iter().map(point).collect::<Vec<_>>(), "noise": self.noise(), "recommended": self.recommended()})
    }
}

/// Bytes a second, as one cost after another is added.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stages {
    pub bare: f64,
    pub hashed: f64,
    pub stored: Option<f64>,
    /// Cores that this process used on the bare path.
    pub busy: f64,
}

impl Stages {
    /// Its name, and what that means.
    fn limit(&self, local: bool) -> (&'static str, &'static str) {
        if self.stored.is_some_and(|stored| stored < self.hashed * BOTTLENECK_RATIO) {
            ("disk", "the disk, at one end or the other")
        } else if self.hashed < self.bare * BOTTLENECK_RATIO {
            ("hash", "the digest, at one end or the other")
        } else if local || self.busy >= BUSY {
            ("cpu", "this machine's CPU")
        } else {
            ("network", "the network, or the CPU of a hub or of the other node")
        }
    }
}

pub struct Findings {
    /// `None` for a path within this machine.
    pub node: Option<String>,
    pub idle: Duration,
    pub receiver_window: u64,
    pub chunks: Sweep,
    pub windows: Sweep,
    pub stages: Stages,
}

impl Findings {
    pub fn sweeps(&self) -> [(&'static str, &Sweep); 2] {
        [("file.chunk_bytes", &self.chunks), ("file.window_bytes", &self.windows)]
    }

    /// A window that fills loopback would starve any real path, so that one is not kept.
    pub fn settings(&self) -> Vec<(&'static str, String)> {
        let kept = self.sweeps().into_iter().take(if self.node.is_some() { 2 } else { 1 });
        kept.map(|(key, sweep)| (key, format!("{}K", sweep.recommended() >> 10))).collect()
    }

    pub fn title(&self) -> String {
        let to = self.node.as_deref().map_or("a node on this machine".into(), printable);
        format!("Sending to {to}, {} away", time(self.idle))
    }

    pub fn conclusions(&self) -> Vec<String> {
        let Stages { bare, hashed, stored, .. } = self.stages;
        let rate = |rate: f64| rounded(rate / MIB);
        let stored = stored.map_or("; the node allows no test of its disk".into(), |it| {
            format!(", and {} with the disks", rate(it))
        });
        let settings: Vec<_> =
            self.settings().iter().map(|(key, value)| format!("{key} = {value}")).collect();
        let mut lines = vec![
            format!(
                "The path carries {} MiB/s, {} with the digest{stored}.",
                rate(bare),
                rate(hashed)
            ),
            format!("The limit is {}.", self.stages.limit(self.node.is_none()).1),
            format!("Recommended: {}", settings.join(", ")),
        ];
        if self.node.is_none() {
            lines
                .push("The window depends on the path: for that, run `ringhaul tune NODE`.".into());
        } else if self.windows.recommended() * 2 > self.receiver_window {
            lines.push(format!(
                "The node grants at most {}. A larger file.window_bytes there may be faster still.",
                size(self.receiver_window)
            ));
        }
        lines
    }

    pub fn json(&self) -> Value {
        let Stages { bare, hashed, stored, .. } = self.stages;
        json!({
            "node": self.node,
            "round_trip_us": self.idle.as_secs_f64() * 1e6,
            "chunk_bytes": self.chunks.json(),
            "window_bytes": self.windows.json(),
            "node_window_bytes": self.receiver_window,
            "bytes_per_second": {"path": bare, "hashed": hashed, "stored": stored},
            "limit": self.stages.limit(self.node.is_none()).0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_smallest_setting_within_the_measured_noise_is_recommended() {
        let recommended = |wobble: f64| {
            let point = |(bytes, rate): (u64, f64)| Point {
                rates: vec![rate - wobble, rate, rate + wobble],
                ..Point::new(bytes)
            };
            Sweep([(1, 50.0), (2, 92.0), (3, 98.0), (4, 100.0), (5, 80.0)].map(point).into())
                .recommended()
        };
        assert_eq!([0.0, 10.0, 50.0].map(recommended), [3, 2, 2]);
    }

    #[test]
    fn the_last_stage_that_costs_much_is_the_limit() {
        let limit =
            |hashed, stored, busy| Stages { bare: 100.0, hashed, stored, busy }.limit(false).0;
        assert_eq!([limit(50.0, Some(20.0), 1.0), limit(50.0, Some(49.0), 1.0)], ["disk", "hash"]);
        assert_eq!([limit(95.0, None, 1.0), limit(95.0, Some(90.0), 0.2)], ["cpu", "network"]);
    }
}
