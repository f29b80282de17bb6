//! The one error that the library hands to its callers.

use std::fmt::{self, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

type Source = dyn std::error::Error + Send + Sync;

/// The result of a ringhaul call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong: a kind for programs, and one line for people.
///
/// The line is complete: it includes the text of the [`source`](std::error::Error::source), and
/// the [`advice`](Error::advice). Where a local file or socket failed outside a transfer, the source
/// is usually the [`std::io::Error`].
#[derive(Debug, Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// Where in `message` the advice starts.
    advice_at: Option<usize>,
    source: Option<Arc<Source>>,
    summary: Option<Box<Summary>>,
}

// The source is never changed, so a panic cannot leave it half updated.
impl UnwindSafe for Error {}
impl RefUnwindSafe for Error {}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(self.source.as_deref()?)
    }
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
    /// The other node is a MyFlowHub peer, whose protocol lacks this operation.
    Unsupported,
    /// Some entries of a transfer failed. The others were delivered.
    Incomplete,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { kind, message, advice_at: None, source: None, summary: None }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// A local failure. `what` reads like "cannot open x".
    pub(crate) fn io(what: impl Display, cause: impl Into<Box<Source>>) -> Self {
        let cause = cause.into();
        Self::new(ErrorKind::Io, format!("{what}: {cause}")).with_source(cause)
    }

    pub(crate) fn with_source(self, source: impl Into<Box<Source>>) -> Self {
        Self { source: Some(source.into().into()), ..self }
    }

    /// Appends a next step to the message, after any that it has.
    pub(crate) fn with_advice(mut self, advice: &str) -> Self {
        self.message += "; ";
        self.advice_at.get_or_insert(self.message.len());
        self.message += advice;
        self
    }

    /// What the user can do about it, if that is known apart from the cause. The message ends
    /// with it.
    pub fn advice(&self) -> Option<&str> {
        Some(&self.message[self.advice_at?..])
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
    /// How much of that came neither from earlier attempts nor from files at the destination.
    pub moved: u64,
    /// How many bytes deltas and compression kept off the link.
    pub saved: u64,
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
    /// Entries deleted from the destination, or in a dry run that would be.
    pub deleted: u64,
    /// Files removed from the source.
    pub removed: u64,
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;
    use std::io;

    use super::*;

    #[test]
    fn a_clone_leads_to_the_io_error_and_keeps_the_auto_traits() {
        fn copy<T: Clone + Send + Sync + UnwindSafe + RefUnwindSafe>(value: &T) -> T {
            value.clone()
        }
        let error = copy(&Error::io("cannot open x", io::Error::from(io::ErrorKind::NotFound)));
        let source = error.source().and_then(|it| it.downcast_ref::<io::Error>()).unwrap();
        assert_eq!(source.kind(), io::ErrorKind::NotFound);
        assert_eq!(error.to_string(), format!("cannot open x: {source}"));
        assert_eq!(error.advice(), None);
    }
}
