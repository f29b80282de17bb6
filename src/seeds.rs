//! Which seeds the simulations and property tests run.

use std::ops::Range;

use proptest::test_runner::{Config, RngSeed};

/// `usual`, unless `SIM_SEEDS` names one seed, as `7`, or a range, as `0..5000`.
pub fn chosen(usual: Range<u64>) -> Range<u64> {
    std::env::var("SIM_SEEDS").map_or(usual, |text| {
        let seed = |text: &str| text.parse::<u64>().expect("SIM_SEEDS is like 7 or 0..5000");
        let range = text.split_once("..").map(|(first, end)| seed(first)..seed(end));
        range.unwrap_or_else(|| seed(&text)..seed(&text) + 1)
    })
}

/// The same cases on every run, and no files left behind.
pub fn fixed() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
