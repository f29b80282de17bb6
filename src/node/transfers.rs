//! What a caller learns about a transfer, during it and afterwards.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::wire::file::{Digest, Pending, Work};

/// Within one phase, progress is passed on no more often than this.
const REPORT_INTERVAL: Duration = Duration::from_millis(50);

/// What a transfer is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// The sender is reading the file for its digest.
    Hashing,
    /// The other node is busy, or is asking a person whether to accept.
    Waiting,
    /// The receiver is checking what an earlier attempt left, before resuming it.
    Checking,
    /// Data is on its way.
    Moving,
    /// All the data has left. The receiver is making it durable.
    Finishing,
}

/// How far a transfer is through its present phase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing.
    pub phase: Phase,
    /// Bytes done. While moving, this includes those that an earlier attempt delivered.
    pub done: u64,
    /// Bytes in all, or 0 where that is not known.
    pub total: u64,
}

/// How sure we are that the destination holds the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Assurance {
    /// The digest matched, and the file and its name are on the disk.
    Verified,
    /// The file is on the disk with the right size. The sender gave no digest to check.
    SizeOnly,
    /// The receiver acknowledged every byte, but does so before it checks them.
    Delivered,
    /// The receiver accepted a transfer with no bytes to move, and said no more.
    Unconfirmed,
}

/// A transfer that has ended well.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transferred {
    /// The file's name, without its folder.
    pub name: String,
    /// The file's size in bytes.
    pub size: u64,
    /// How many of them this transfer moved.
    pub moved: u64,
    /// How many were already there from an earlier attempt.
    pub resumed_from: u64,
    /// The digest of the whole file.
    pub digest: Digest,
    /// What the other end's last word proves.
    pub assurance: Assurance,
}

/// Passes progress on to whoever waits for it, without flooding them.
pub(super) struct Report {
    sink: Option<Box<dyn Fn(Progress) + Send>>,
    last: Cell<Option<(Phase, Instant)>>,
}

impl Report {
    /// `sink` runs on the node's thread, so it must not block.
    pub fn to(sink: impl Fn(Progress) + Send + 'static) -> Self {
        Self { sink: Some(Box::new(sink)), last: Cell::new(None) }
    }

    pub fn none() -> Self {
        Self { sink: None, last: Cell::new(None) }
    }

    pub fn progress(&self, phase: Phase, done: u64, total: u64) {
        let Some(sink) = &self.sink else { return };
        let recent = |(last, at): (Phase, Instant)| last == phase && at.elapsed() < REPORT_INTERVAL;
        if !self.last.get().is_some_and(recent) {
            self.last.set(Some((phase, Instant::now())));
            sink(Progress { phase, done, total });
        }
    }

    /// The last report of a transfer that succeeded, which is never held back.
    pub fn complete(&self, size: u64) {
        self.last.set(None);
        self.progress(Phase::Finishing, size, size);
    }

    pub fn pending(&self, pending: Pending) {
        let phase = match pending.work {
            Work::Hashing => Phase::Hashing,
            Work::Checking => Phase::Checking,
            Work::Other => Phase::Waiting,
        };
        self.progress(phase, pending.done, pending.total);
    }
}
