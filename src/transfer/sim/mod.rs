//! A seeded simulation of whole transfers, in virtual time, on a bad network and a bad disk.
//!
//! After every step it checks that success means verified and durable, and that a power cut would
//! leave the old file or a whole new one. Once the faults stop, the transfer must end by itself.
//! `SIM_SEEDS=7` replays one seed.

mod disk;
mod session;

use std::ops::Range;
use std::panic::catch_unwind;

use bytes::Bytes;
use fastrand::Rng;

use super::{Content, Hasher, OPEN_ENDED, Proof, Receipt};
use crate::wire::file::{Abilities, Algorithm, Code};
use disk::Disk;
use session::Session;

/// With no faults left: one attempt may find a stale partial file, and the next must succeed.
const FAULT_FREE_ATTEMPTS: usize = 2;

type Verdict<T = ()> = Result<T, String>;

/// A bug put between the consumer and the model, to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum InjectedBug {
    SkipSync,
    SkipFolderSync,
    EarlyFinalAck,
}

/// How the provider says what it sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    MyFlowHub,
    Announced,
    Sealed,
    Stream,
}

/// What outlives a session.
struct World {
    rng: Rng,
    mode: Mode,
    bug: Option<InjectedBug>,
    /// Every version that the source has had. The last is the present one.
    versions: Vec<Bytes>,
    disk: Disk,
    /// Of each thousand chances, how many go wrong.
    trouble: u32,
    resumed: u64,
}

impl World {
    fn new(seed: u64, bug: Option<InjectedBug>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mode = [Mode::MyFlowHub, Mode::Announced, Mode::Sealed, Mode::Stream][rng.usize(..4)];
        let size =
            [0, 1, 100, rng.usize(..300), rng.usize(..4000), rng.usize(..4000)][rng.usize(..6)];
        let versions = vec![(0..size).map(|_| rng.u8(..)).collect()];
        Self { rng, mode, bug, versions, disk: Disk::new(), trouble: 0, resumed: 0 }
    }

    /// Whether a fault occurs that is `rarity` times rarer than a lost frame.
    fn fault_occurs(&mut self, rarity: u32) -> bool {
        self.rng.u32(..1000 * rarity) < self.trouble
    }

    fn source(&self) -> &Bytes {
        self.versions.last().expect("there is always a version")
    }

    /// Keeps the size and the `version`, so that only a digest can tell.
    fn change_source(&mut self) {
        let mut bytes = self.source().to_vec();
        if !bytes.is_empty() && self.mode != Mode::Stream {
            let at = self.rng.usize(..bytes.len());
            bytes[at] ^= 1;
            self.versions.push(bytes.into());
        }
    }

    fn announce(&self) -> Content {
        let (size, seal) =
            (self.source().len() as u64, Proof::Seal { algorithm: Algorithm::Blake3, version: 1 });
        match self.mode {
            Mode::Sealed => Content { size, proof: seal },
            Mode::Stream => Content { size: OPEN_ENDED, proof: seal },
            _ => Content {
                size,
                proof: Proof::Digest(Hasher::digest_of(Algorithm::Sha256, self.source())),
            },
        }
    }

    fn abilities(&self) -> Abilities {
        if self.mode == Mode::MyFlowHub { Abilities::default() } else { Abilities::all(256) }
    }

    /// Guarantee 2.
    fn check_destination(&self) -> Verdict {
        let whole = |found: &[u8]| found == disk::OLD || self.versions.iter().any(|it| it == found);
        let sound = self.disk.possible_destinations().all(whole);
        sound.then_some(()).ok_or("a power cut could leave a torn file".into())
    }

    /// Guarantee 1.
    fn check_success(&self, wanted: &[u8]) -> Verdict {
        let durable = self.disk.possible_destinations().all(|found| found == wanted);
        durable.then_some(()).ok_or("success was reported for a file that is not durable".into())
    }

    /// Guarantee 3. Gives how many attempts resumed.
    fn run(mut self) -> Verdict<u64> {
        let troubled = self.rng.usize(..8);
        for attempt in 0..troubled + FAULT_FREE_ATTEMPTS {
            self.trouble = if attempt < troubled { self.rng.u32(..300) } else { 0 };
            if self.fault_occurs(1) {
                self.change_source();
            }
            if self.fault_occurs(1) {
                self.disk.damage_partial(&mut self.rng);
            }
            match Session::open(&mut self).run()? {
                Ok(Receipt::Durable | Receipt::Delivered) => return Ok(self.resumed),
                Err(fault)
                    if self.trouble == 0
                        && fault.code != Code::BAD_DIGEST
                        && self.mode != Mode::MyFlowHub =>
                {
                    return Err(format!("it failed with no fault to blame: {fault}"));
                }
                Err(fault) if fault.cause.is_empty() => return Err("a failure has no cause".into()),
                Ok(Receipt::Unconfirmed) | Err(_) => {}
            }
        }
        Err("it did not finish once the faults had stopped".into())
    }
}

fn simulate(seed: u64, bug: Option<InjectedBug>) -> Verdict<u64> {
    let outcome = catch_unwind(|| World::new(seed, bug).run());
    outcome.unwrap_or(Err("a panic".into())).map_err(|fault| format!("SIM_SEEDS={seed}: {fault}"))
}

fn holds(usual: Range<u64>) {
    let seeds = crate::seeds::chosen(usual);
    let resumed: u64 = seeds.clone().map(|seed| simulate(seed, None).unwrap()).sum();
    println!("seeds {seeds:?}: {resumed} attempts resumed");
    assert!(resumed > 0 || seeds.count() < 100, "resuming was never tried");
}

#[test]
fn transfers_keep_the_guarantees_whatever_fails() {
    holds(0..500);
}

#[test]
#[ignore = "100,000 seeds take minutes"]
fn a_hundred_thousand_transfers_keep_the_guarantees() {
    holds(0..100_000);
}

#[test]
fn a_removed_sync_and_an_early_final_ack_are_caught() {
    for (bug, expected) in [
        (InjectedBug::SkipSync, "torn file"),
        (InjectedBug::SkipFolderSync, "not durable"),
        (InjectedBug::EarlyFinalAck, "not durable"),
    ] {
        let mut faults = (0..50).filter_map(|seed| simulate(seed, Some(bug)).err());
        assert!(faults.any(|fault| fault.contains(expected)), "{bug:?} went unnoticed");
    }
}
