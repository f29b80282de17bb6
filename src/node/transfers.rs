//! What a caller learns about a transfer, during it and afterwards.

use crate::wire::file::Digest;

/// What a transfer is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// The sender is going through its folders.
    Listing,
    /// The sender is reading a file for its digest.
    Hashing,
    /// The other node is busy, or is asking a person whether to accept.
    Waiting,
    /// The receiver is checking what it already holds, to skip it or to resume it.
    Checking,
    /// Data is on its way.
    Moving,
    /// All the data has left. The receiver is making it durable.
    Finishing,
    /// The hub or the other node has gone, and is waited for.
    Reconnecting,
}

/// How far one operation is through its present phase, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub phase: Phase,
    pub done: u64,
    /// 0 where that is not known.
    pub total: u64,
}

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
    /// How many of them this transfer moved.
    pub moved: u64,
    /// How many were already there from an earlier attempt.
    pub resumed_from: u64,
    /// The digest of the whole file.
    pub digest: Digest,
    /// What the other end's last word proves.
    pub assurance: Assurance,
    /// The destination already held this content, so none was moved.
    pub unchanged: bool,
}

impl Transferred {
    pub(crate) fn new(
        path: String,
        (size, resumed_from): (u64, u64),
        digest: Digest,
        assurance: Assurance,
    ) -> Self {
        let moved = size - resumed_from;
        Self { path, size, moved, resumed_from, digest, assurance, unchanged: false }
    }
}
