//! A seeded simulation of a tree under churn, checked against a model that shares no rule with it.
//!
//! The seed decides everything. `SIM_SEEDS=7` replays one, and `SIM_SEEDS=0..5000` runs many.
//! `SIM_TRACE=1` prints every message.

mod hub;
mod model;
mod net;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;

use hub::InjectedBug;
use model::Outcome;
use world::{Counts, Size, World};

/// So few that events keep meeting.
const TINY: Size = Size { hubs: 6, nodes: 6, rounds: 6, events: 100, cut_one_in: 8 };
/// Branches with more nodes than a hub announces at once.
const SMALL: Size = Size { hubs: 16, nodes: 600, rounds: 4, events: 1000, cut_one_in: 50 };
const LARGE: Size =
    Size { hubs: 200, nodes: 100_000, rounds: 4, events: 100_000, cut_one_in: 1000 };

fn simulate(size: Size, seed: u64, bug: Option<InjectedBug>) -> Outcome<Counts> {
    let outcome = catch_unwind(|| World::new(size, seed, bug).run());
    outcome.unwrap_or(Err("a panic".into())).map_err(|fault| format!("SIM_SEEDS={seed}: {fault}"))
}

fn holds(size: Size, usual: Range<u64>) {
    for seed in crate::seeds::chosen(usual) {
        let counts = simulate(size, seed, None).unwrap_or_else(|fault| panic!("{fault}"));
        println!("seed {seed}: {counts:?}");
        let Counts { cuts, messages, probes, arrived, checked, forged, .. } = counts;
        let tried = [cuts, messages, probes, arrived, checked, forged];
        assert!(!tried.contains(&0), "SIM_SEEDS={seed} left something untried");
    }
}

#[test]
fn tiny_trees_keep_the_rules_under_churn() {
    holds(TINY, 0..100);
}

#[test]
fn small_trees_keep_the_rules_under_churn() {
    holds(SMALL, 0..2);
}

#[test]
#[ignore = "200 hubs and 100,000 nodes take a minute or more"]
fn a_large_tree_keeps_the_rules_under_churn() {
    holds(LARGE, 0..1);
}

#[test]
fn a_seed_replays_its_run() {
    let run = |seed| format!("{:?}", simulate(TINY, seed, None));
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn the_model_detects_each_injected_bug() {
    for (bug, expected) in [
        (InjectedBug::SkipCheck, "a request arrived unchecked"),
        (InjectedBug::CheckTwice, "alone to check"),
        (InjectedBug::PassHiddenRequest, "a request arrived unchecked"),
        (InjectedBug::TrustSource, "under a forged source"),
        (InjectedBug::GuessRoute, "other than its target"),
        (InjectedBug::DropWithdrawal, "keeps a route to"),
        (InjectedBug::DropEviction, "is online twice"),
    ] {
        let mut faults = (0..20).filter_map(|seed| simulate(TINY, seed, Some(bug)).err());
        let noticed =
            faults.any(|fault| fault.starts_with("SIM_SEEDS=") && fault.contains(expected));
        assert!(noticed, "{bug:?} went unnoticed");
    }
}
