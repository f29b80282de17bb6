//! What becomes of each entry of a transfer, and the count of it all.

use crate::error::{Error, Summary};
use crate::wire::file::{Digest, Kind};

/// How sure we are that the destination holds the file. The surest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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

/// A file that is at its destination.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transferred {
    /// The file's path within the folder that it went to.
    pub path: String,
    /// The file's size in bytes.
    pub size: u64,
    /// How many of them this transfer moved, before any compression.
    pub moved: u64,
    /// How many bytes a delta and compression kept off the link.
    pub saved: u64,
    /// How many were already there from an earlier attempt.
    pub resumed_from: u64,
    /// The digest of the whole file.
    pub digest: Digest,
    /// What the other end's final message proves.
    pub assurance: Assurance,
    /// The destination already held this content, so none was moved.
    pub unchanged: bool,
    /// It was encrypted from node to node, so that no hub could read or change it.
    pub encrypted: bool,
}

impl Transferred {
    pub(crate) fn new(
        path: String,
        (size, resumed_from): (u64, u64),
        digest: Digest,
        assurance: Assurance,
    ) -> Self {
        let moved = size - resumed_from;
        Self {
            path,
            size,
            moved,
            saved: 0,
            resumed_from,
            digest,
            assurance,
            unchanged: false,
            encrypted: false,
        }
    }

    /// With what compression has saved. Data that was sent twice may have counted twice.
    pub(super) fn compressed(self, saved: u64) -> Self {
        Self { saved: saved.min(self.moved), ..self }
    }

    /// The file that a delta has built with this transfer's bytes.
    pub(super) fn built(self, (size, resumed_from): (u64, u64), digest: Digest) -> Self {
        let saved = self.saved + (size - resumed_from - self.moved);
        Self { size, resumed_from, digest, saved, ..self }
    }
}

/// Something that happened during a transfer. Each `path` is relative to the destination folder,
/// and may be a peer's text: escape it before showing it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A file is at its destination.
    File(Transferred),
    /// A folder or a link is at its destination.
    #[non_exhaustive]
    Made {
        /// Where.
        path: String,
        /// Which of the two.
        kind: Kind,
    },
    /// In a dry run: this file or link would be moved.
    #[non_exhaustive]
    Planned {
        /// Where to.
        path: String,
        /// Which of the two.
        kind: Kind,
        /// In bytes, or 0 where the sender does not say.
        size: u64,
    },
    /// An entry was left out on purpose, which is no failure.
    #[non_exhaustive]
    Skipped {
        /// Where it would have gone.
        path: String,
        /// Why, in words.
        reason: String,
    },
    /// An entry was not delivered. The others go on.
    #[non_exhaustive]
    Failed {
        /// Where it would have gone.
        path: String,
        /// The cause, in a line that names the entry.
        error: Error,
    },
    /// An entry that the source lacks has been deleted from the destination, or in a dry run
    /// would be.
    #[non_exhaustive]
    Deleted {
        /// Where it was.
        path: String,
        /// What it was.
        kind: Kind,
    },
    /// A file that is at its destination has been removed from the source.
    #[non_exhaustive]
    SourceRemoved {
        /// Where its copy is.
        path: String,
    },
    /// Something is tried again for this cause: the hub or the node has gone away, the destination
    /// is busy or full, or data arrived damaged.
    Retrying(String),
}

impl Summary {
    pub(crate) fn count(&mut self, event: &Event) {
        match event {
            Event::File(file) if file.unchanged => self.unchanged += 1,
            Event::File(file) => {
                self.files += 1;
                self.bytes = self.bytes.saturating_add(file.size);
                self.moved = self.moved.saturating_add(file.moved);
                self.saved = self.saved.saturating_add(file.saved);
            }
            Event::Made { kind: Kind::Link, .. } | Event::Planned { kind: Kind::Link, .. } => {
                self.links += 1;
            }
            Event::Made { .. } => self.folders += 1,
            Event::Planned { size, .. } => {
                self.files += 1;
                self.bytes = self.bytes.saturating_add(*size);
            }
            Event::Skipped { .. } => self.skipped += 1,
            Event::Failed { .. } => self.failed += 1,
            Event::Deleted { .. } => self.deleted += 1,
            Event::SourceRemoved { .. } => self.removed += 1,
            Event::Retrying(_) => {}
        }
    }
}
