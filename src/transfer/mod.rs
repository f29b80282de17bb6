//! The two ends of a transfer, as state machines with no I/O and no clock.
//!
//! `handle_*` takes what happened, `poll` gives the next thing to do, and `deadline` says when to
//! poll again if nothing happens. Every disk operation is an output, so the order that makes a file
//! durable is decided here, where a simulated disk can check it:
//!
//! - The final ACK follows the digest check, the sync, the rename and the sync of the folder.
//! - A checkpoint is recorded only after a sync that began once all it covers was written.
//! - Each machine reaches its end within a named time, whatever the other end does.

mod consumer;
mod hasher;
mod provider;
mod reorder;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use consumer::{Consumer, ConsumerStep, DiskStep};
pub use hasher::Hasher;
pub use provider::{Provider, ProviderStep, Receipt};

use crate::wire::file::{Code, Digest, Fault};

/// A session whose other end has said nothing for this long is given up.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(30);
/// So is one whose other end is alive but gets nowhere, as on a disk that has hung.
pub const STALL_LIMIT: Duration = Duration::from_secs(600);
/// How often an end with nothing else to send shows that it is alive.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// Charged for each chunk in memory beside its length, so that tiny ones cannot evade a limit.
pub const CHUNK_OVERHEAD_BYTES: usize = 192;

/// What is being moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Content {
    pub size: u64,
    /// Without it the file is checked by size alone, and cannot be resumed.
    pub digest: Option<Digest>,
}

/// The first `offset` bytes of a partial file are on disk, and hash to `prefix`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    pub offset: u64,
    pub prefix: Digest,
}

/// `what` reads like "the receiver did not answer".
pub fn timed_out(what: &str, limit: Duration) -> Fault {
    Fault::new(Code::TIMED_OUT, format!("{what} for {} s", limit.as_secs()))
}
