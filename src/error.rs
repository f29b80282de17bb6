//! The one error that the library hands to its callers.

use std::fmt::Display;

/// The result of a ringhaul call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong: a kind for programs, and one line for people.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    summary: Option<Box<Summary>>,
}

/// The broad cause of an [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting, name, path or address is malformed.
    Invalid,
    /// The hub cannot be reached, or the link to it was lost.
    Unreachable,
    /// The hub or the node refused this device, or this request from it.
    Denied,
    /// The device is new, and waits for an administrator to approve it.
    Unapproved,
    /// There is no such node or file.
    NotFound,
    /// The peer did not answer in time.
    TimedOut,
    /// The peer broke the protocol.
    Protocol,
    /// Something of that name is in the way, or a newer transfer took the destination over.
    Conflict,
    /// The destination stayed busy, or the node stayed full, for as long as we waited.
    Busy,
    /// A file or a listing is above a limit.
    TooLarge,
    /// The source changed while it was being sent, or what arrived did not match its digest.
    Changed,
    /// A file, folder or socket failed, here or at the other node.
    Io,
    /// The transfer was cancelled, or its node was stopped.
    Cancelled,
    /// The other node speaks only the plain protocol, which lacks this operation.
    Unsupported,
    /// Some entries of a transfer failed. The others were delivered.
    Incomplete,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { kind, message, summary: None }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// A local failure. `what` reads like "cannot open x".
    pub(crate) fn io(what: impl Display, cause: impl Display) -> Self {
        Self::new(ErrorKind::Io, format!("{what}: {cause}"))
    }

    pub(crate) fn with_summary(self, summary: Summary) -> Self {
        Self { summary: Some(summary.into()), ..self }
    }

    /// What a transfer of several entries had done by the time that it failed.
    pub fn summary(&self) -> Option<&Summary> {
        self.summary.as_deref()
    }

    /// The broad cause.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

/// The count of a transfer's events.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Files that were moved, or in a dry run would be.
    pub files: u64,
    /// Their size together, in bytes.
    pub bytes: u64,
    /// How much of that did not come from earlier attempts.
    pub moved: u64,
    /// Files that the destination already held.
    pub unchanged: u64,
    /// Folders.
    pub folders: u64,
    /// Symbolic links.
    pub links: u64,
    /// Entries left out on purpose.
    pub skipped: u64,
    /// Entries that failed.
    pub failed: u64,
}
