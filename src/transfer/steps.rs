//! What a consumer asks of its disk and its link.

use bytes::Bytes;

use super::Checkpoint;
use crate::wire::file::{Ack, Digest, Fault};

/// What the consumer wants done.
#[derive(Debug, PartialEq, Eq)]
pub enum ConsumerStep {
    /// Answer with `Consumer::handle_written`. Several may be in flight.
    Write {
        offset: u64,
        body: Bytes,
    },
    /// Answer with `Consumer::handle_disk`. One is in flight at a time.
    Disk(DiskStep),
    Ack(Ack),
    /// The last step. No disk operation is in flight.
    Done(Result<Digest, Fault>),
}

/// An operation on the partial file as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskStep {
    /// The content, of this size, has passed its check. Give it its metadata.
    Finish(u64),
    /// Make every finished write durable.
    Sync,
    /// Store this where a later session will find it.
    Record(Checkpoint),
    /// Give the partial file the destination's name.
    Rename,
    /// Make that name durable.
    SyncFolders,
    /// Remove the partial file.
    Discard,
}

impl DiskStep {
    /// What lets a later attempt go on from `checkpoint`.
    pub fn checkpoint(checkpoint: Checkpoint) -> [Self; 2] {
        [Self::Sync, Self::Record(checkpoint)]
    }

    /// What makes checked content of this size the destination, durably.
    pub fn commit(size: u64) -> [Self; 4] {
        [Self::Finish(size), Self::Sync, Self::Rename, Self::SyncFolders]
    }
}
