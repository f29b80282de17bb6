//! Why a request or a transfer failed, in the form that a peer is told.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind};
use crate::wire::printable;

/// Text from a peer is cut to this many characters before it is shown.
const MAX_SHOWN_CHARS: usize = 1024;
/// Starts the message of the one 409 that is worth waiting out.
const BUSY: &str = "busy";
/// Starts the message of the 409 that an offer gets when it may not overwrite.
const EXISTS: &str = "exists";

/// The `code` of a response or an abort.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Code(pub i32);

impl Code {
    pub const OK: Self = Self(1);
    /// A bundle is durable, but for the entries that the abort names.
    pub const IN_PART: Self = Self(207);
    pub const INVALID: Self = Self(400);
    pub const FORBIDDEN: Self = Self(403);
    pub const NOT_FOUND: Self = Self(404);
    pub const TIMED_OUT: Self = Self(408);
    pub const CONFLICT: Self = Self(409);
    /// A paged listing has been forgotten, and must be started again.
    pub const GONE: Self = Self(410);
    pub const SOURCE_CHANGED: Self = Self(412);
    pub const TOO_LARGE: Self = Self(413);
    pub const NOT_TEXT: Self = Self(415);
    pub const BAD_DIGEST: Self = Self(422);
    pub const TOO_MANY: Self = Self(429);
    pub const CANCELLED: Self = Self(499);
    pub const INTERNAL: Self = Self(500);
    pub const UNSUPPORTED: Self = Self(501);
    /// One end is stopping, or has lost its link.
    pub const UNAVAILABLE: Self = Self(503);
}

/// A code and its cause in words. The cause may come from a peer, so `Display` escapes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fault {
    pub code: Code,
    #[serde(rename = "msg", default)]
    pub cause: String,
}

impl Fault {
    pub fn new(code: Code, cause: impl Into<String>) -> Self {
        Self { code, cause: cause.into() }
    }

    /// Another transfer is writing the same destination.
    pub fn busy() -> Self {
        Self::new(Code::CONFLICT, format!("{BUSY}: another transfer is writing this file"))
    }

    pub fn exists() -> Self {
        Self::new(Code::CONFLICT, format!("{EXISTS} already, and is not to be replaced"))
    }

    pub fn destination_changed() -> Self {
        Self::new(Code::GONE, "not saved, as the file has changed since it was opened")
    }

    pub fn is_exists(&self) -> bool {
        self.code == Code::CONFLICT && self.cause.starts_with(EXISTS)
    }

    pub fn unsupported(what: &str) -> Self {
        Self::new(
            Code::UNSUPPORTED,
            format!("that node speaks only the plain protocol, which has no way to ask for {what}"),
        )
    }

    pub fn cancelled() -> Self {
        Self::new(Code::CANCELLED, "it was cancelled")
    }

    /// Whether the other end, or the way to it, went away.
    pub fn is_outage(&self) -> bool {
        [Code::UNAVAILABLE, Code::TIMED_OUT].contains(&self.code)
    }

    /// The library's error, for a call that was to `what`.
    pub fn while_trying_to(&self, what: impl fmt::Display) -> Error {
        let (kind, next_step) = match self.code {
            _ if self.is_busy() => (ErrorKind::Busy, "; try again later"),
            Code::INVALID | Code::NOT_TEXT => (ErrorKind::Invalid, ""),
            Code::FORBIDDEN => (ErrorKind::Denied, ""),
            Code::NOT_FOUND => (ErrorKind::NotFound, ""),
            Code::TIMED_OUT => (ErrorKind::TimedOut, "; check that the node is running"),
            Code::CONFLICT => (ErrorKind::Conflict, ""),
            Code::TOO_LARGE => (ErrorKind::TooLarge, ""),
            Code::SOURCE_CHANGED => (ErrorKind::Changed, "; try again once it is at rest"),
            Code::BAD_DIGEST | Code::GONE => (ErrorKind::Changed, "; try again"),
            Code::UNAVAILABLE => (ErrorKind::Unreachable, "; try again when it is back"),
            Code::CANCELLED => (ErrorKind::Cancelled, ""),
            Code::UNSUPPORTED => (ErrorKind::Unsupported, ""),
            Code::INTERNAL => (ErrorKind::Io, ""),
            _ => (ErrorKind::Protocol, ""),
        };
        Error::new(kind, format!("cannot {what}: {self}{next_step}"))
    }

    /// Whether the same request may succeed once other transfers have ended.
    pub fn is_busy(&self) -> bool {
        self.code == Code::TOO_MANY || (self.code == Code::CONFLICT && self.cause.starts_with(BUSY))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cause.as_str() {
            "" => write!(f, "refused with code {}", self.code.0),
            cause => f.write_str(&shown(cause)),
        }
    }
}

/// Text from a peer, escaped and cut to a length that suits one line.
pub(super) fn shown(text: &str) -> String {
    let end = text.char_indices().nth(MAX_SHOWN_CHARS).map_or(text.len(), |(at, _)| at);
    printable(&text[..end]).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cause_from_a_peer_cannot_drive_the_terminal() {
        let fault = Fault::new(Code::INTERNAL, "文件\x1b[2J\n");
        assert_eq!(fault.to_string(), "文件\\u{1b}[2J\\n");
    }

    #[test]
    fn busy_passes_but_an_existing_file_does_not() {
        assert!(Fault::busy().is_busy());
        assert!(Fault::new(Code::TOO_MANY, "").is_busy());
        assert!(!Fault::new(Code::CONFLICT, "exists").is_busy());
    }
}
