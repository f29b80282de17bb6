//! One account of progress, from all the workers of a job.

use std::time::{Duration, Instant};

use crate::pace::LogThrottle;
use crate::session::{Phase, Step};

/// How many operations of one job run at once.
pub(super) const WORKERS: usize = 4;
/// Within one phase, progress is passed on no more often than this.
pub const REPORT_INTERVAL: Duration = Duration::from_millis(50);

/// Of the phases that the workers are in, the first of these is the job's.
const PRECEDENCE: [Phase; 7] = [
    Phase::Reconnecting,
    Phase::Moving,
    Phase::Checking,
    Phase::Hashing,
    Phase::Finishing,
    Phase::Listing,
    Phase::Waiting,
];

/// How far a transfer is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing.
    pub phase: Phase,
    /// Bytes dealt with, including those that were unchanged or came from an earlier attempt.
    pub done: u64,
    /// Bytes in all, as far as that is known.
    pub total: u64,
    /// Files dealt with.
    pub files_done: u64,
    /// Files in all. It grows while the phase is [`Phase::Listing`].
    pub files_total: u64,
    /// While hashing or checking a file: the bytes of it that are done, and its size.
    pub reading: Option<(u64, u64)>,
}

impl Progress {
    /// For work that is no transfer, but is shown like one.
    pub(crate) fn moving(done: u64, total: u64) -> Self {
        Self { phase: Phase::Moving, done, total, files_done: 0, files_total: 0, reading: None }
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Slot {
    step: Option<Step>,
    /// Of the file in hand. It outlasts a change of phase.
    done: u64,
    size: u64,
}

/// A count of files and their bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Amount {
    files: u64,
    bytes: u64,
}

impl Amount {
    pub fn add(&mut self, bytes: u64) {
        (self.files, self.bytes) = (self.files + 1, self.bytes.saturating_add(bytes));
    }
}

#[derive(Debug, Default)]
pub(super) struct ProgressTracker {
    pub planned: Amount,
    pub finished: Amount,
    slots: [Slot; WORKERS],
    reports: LogThrottle<Phase>,
}

impl ProgressTracker {
    /// No more than `weight` of the step's bytes count: a bundle is larger than its files.
    pub fn set(&mut self, slot: usize, step: Step, weight: u64) {
        let slot = &mut self.slots[slot];
        slot.step = Some(step);
        if matches!(step.phase, Phase::Moving | Phase::Finishing) {
            let size = Some(step.total).filter(|size| *size != u64::MAX).unwrap_or(0);
            (slot.done, slot.size) = (step.done.min(weight), size.min(weight));
        }
    }

    /// The worker's bytes are about to be counted as finished.
    pub fn clear(&mut self, slot: usize) {
        self.slots[slot] = Slot::default();
    }

    pub fn is_reconnecting(&self) -> bool {
        self.step_in(Phase::Reconnecting).is_some()
    }

    fn step_in(&self, phase: Phase) -> Option<Step> {
        self.slots.iter().filter_map(|slot| slot.step).find(|step| step.phase == phase)
    }

    /// The progress to report, if it is time to.
    pub fn poll(&mut self) -> Option<Progress> {
        let step = PRECEDENCE.into_iter().find_map(|phase| self.step_in(phase));
        let phase = step.map_or(Phase::Moving, |step| step.phase);
        // A worker between two files changes no phase.
        let subject = self.reports.subject().filter(|_| step.is_none()).unwrap_or(phase);
        let begun = step.is_some() || self.finished.files > 0;
        if !begun || !self.reports.allows(subject, Instant::now(), REPORT_INTERVAL) {
            return None;
        }
        let reads = |it: &Step| matches!(phase, Phase::Hashing | Phase::Checking) && it.total > 0;
        let reading = step.filter(reads).map(|step| (step.done.min(step.total), step.total));
        let with = |part: fn(&Slot) -> u64| {
            self.slots.iter().map(part).fold(self.finished.bytes, u64::saturating_add)
        };
        Some(Progress {
            phase,
            done: with(|slot| slot.done),
            total: self.planned.bytes.max(with(|slot| slot.size)),
            files_done: self.finished.files,
            files_total: self.planned.files,
            reading,
        })
    }

    /// The last report of a job that has run to its end.
    pub fn last(&self) -> Progress {
        let Amount { files, bytes } = self.finished;
        let all = Progress::moving(bytes, bytes);
        Progress { phase: Phase::Finishing, files_done: files, files_total: files, ..all }
    }
}
