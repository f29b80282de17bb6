//! Summing up repeated measurements, and writing figures as people read them.

use std::time::Duration;

use serde_json::{Value, json};

use crate::cli::output::Output;

pub const MIB: f64 = (1 << 20) as f64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    /// `None` without samples.
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut sorted: Vec<_> = samples.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let (least, most) = (*sorted.first()?, *sorted.last()?);
        let median = sorted[sorted.len() / 2].midpoint(sorted[(sorted.len() - 1) / 2]);
        Some(Self { median, least, most })
    }

    pub fn json(self) -> Value {
        json!({ "median": self.median, "min": self.least, "max": self.most })
    }
}

/// Three digits, or all of those before the point.
pub fn rounded(figure: f64) -> String {
    let decimals = [99.95, 9.995].iter().filter(|limit| figure < **limit).count();
    format!("{figure:.decimals$}")
}

pub fn time(time: Duration) -> String {
    match time.as_secs_f64() {
        seconds @ 0.9995.. => format!("{} s", rounded(seconds)),
        seconds @ 0.000_999_5.. => format!("{} ms", rounded(seconds * 1e3)),
        seconds => format!("{:.0} µs", seconds * 1e6),
    }
}

pub fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string().replace(".00 ", " ")
}

pub fn warn_of_debug_build(output: Output) {
    if cfg!(debug_assertions) {
        output.note("this is a debug build; build with --release for figures worth comparing");
    }
}
