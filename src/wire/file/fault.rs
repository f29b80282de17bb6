//! Why a request or a transfer failed, in the form that a peer is told.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::reason::{Reason, classify};
use crate::error::{Error, ErrorKind};
use crate::wire::{NodeId, printable};

/// Text from a peer is cut to this many characters before it is shown.
const MAX_SHOWN_CHARS: usize = 1024;
/// Stands between the cause and the advice in a message.
const ADVICE_SEPARATOR: &str = "; ";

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
    /// Encrypted frames keep arriving altered.
    pub const TAMPERED: Self = Self(502);
    /// One end is stopping, or has lost its link.
    pub const UNAVAILABLE: Self = Self(503);
}

/// Why something failed. Programs act on `code` and `reason`, never on the text. The text may come
/// from a peer, so `Display` escapes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "WireFault", into = "WireFault")]
pub struct Fault {
    pub code: Code,
    pub reason: Option<Reason>,
    /// What happened, without the advice. [`Fault::message`] gives both.
    pub cause: String,
    /// What the user can do about it.
    pub advice: Option<String>,
}

/// A fault as it travels. `msg` holds the advice too, for peers that read nothing else.
#[derive(Serialize, Deserialize)]
pub(super) struct WireFault {
    pub code: Code,
    #[serde(default)]
    pub msg: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub advice: Option<String>,
}

impl From<Fault> for WireFault {
    fn from(fault: Fault) -> Self {
        Self { code: fault.code, msg: fault.message(), reason: fault.reason, advice: fault.advice }
    }
}

impl From<WireFault> for Fault {
    fn from(WireFault { code, msg, reason, advice }: WireFault) -> Self {
        let reason = reason.filter(|it| *it != Reason::Unrecognized);
        let reason = reason.or_else(|| classify(code, &msg));
        let strip = |advice: &str| msg.strip_suffix(advice)?.strip_suffix(ADVICE_SEPARATOR);
        match advice.as_deref().and_then(strip) {
            Some(cause) => Self { code, reason, cause: cause.to_owned(), advice },
            None => Self { code, reason, cause: msg, advice: None },
        }
    }
}

impl Error {
    /// The fault behind this error, with its code and reason.
    pub(crate) fn fault(&self) -> Option<&Fault> {
        std::error::Error::source(self)?.downcast_ref()
    }
}

impl Fault {
    pub fn new(code: Code, cause: impl Into<String>) -> Self {
        Self { code, reason: None, cause: cause.into(), advice: None }
    }

    /// A fault that a peer reported with only a code and a message.
    pub fn from_peer(code: Code, message: impl Into<String>) -> Self {
        WireFault { code, msg: message.into(), reason: None, advice: None }.into()
    }

    pub fn with_reason(self, reason: Reason) -> Self {
        Self { reason: Some(reason), ..self }
    }

    /// The same fault in other words. It keeps its code, reason and advice.
    pub fn with_cause(self, cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), ..self }
    }

    pub fn with_advice(self, advice: impl Into<String>) -> Self {
        Self { advice: Some(advice.into()), ..self }
    }

    /// The cause followed by the advice, unescaped: what a peer is sent.
    pub fn message(&self) -> String {
        match &self.advice {
            Some(advice) => format!("{}{ADVICE_SEPARATOR}{advice}", self.cause),
            None => self.cause.clone(),
        }
    }

    /// Another transfer is writing the same destination.
    pub fn busy() -> Self {
        Self::busy_because("another transfer is writing this file")
    }

    pub fn busy_because(cause: &str) -> Self {
        Self::new(Code::CONFLICT, format!("busy: {cause}")).with_reason(Reason::Busy)
    }

    /// We will not deal with the node. Trying again does not help.
    pub fn untrusted(cause: String) -> Self {
        Self::new(Code::FORBIDDEN, cause).with_reason(Reason::Untrusted)
    }

    pub fn is_untrusted(&self) -> bool {
        self.reason == Some(Reason::Untrusted)
    }

    pub fn stopped() -> Self {
        Self::new(Code::CANCELLED, "it was stopped")
    }

    pub fn offline(node: NodeId) -> Self {
        Self::new(Code::UNAVAILABLE, format!("node {node} is not online"))
    }

    pub fn exists() -> Self {
        Self::new(Code::CONFLICT, "exists already, and is not to be replaced")
            .with_reason(Reason::Exists)
    }

    pub fn destination_changed() -> Self {
        Self::new(Code::GONE, "not saved, as the file has changed since it was opened")
    }

    pub fn stale_basis() -> Self {
        Self::new(Code::GONE, "a file changed while its delta was made")
            .with_reason(Reason::StaleBasis)
    }

    pub fn has_grown(&self) -> bool {
        self.reason == Some(Reason::Grown)
    }

    pub fn is_exists(&self) -> bool {
        (self.code, self.reason) == (Code::CONFLICT, Some(Reason::Exists))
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

    /// The library's kind of error, and the advice that every fault of this code gets.
    pub fn kind_and_next_step(&self) -> (ErrorKind, Option<&'static str>) {
        match self.code {
            _ if self.is_busy() => (ErrorKind::Busy, Some("try again later")),
            Code::INVALID | Code::NOT_TEXT => (ErrorKind::Invalid, None),
            Code::FORBIDDEN => (ErrorKind::Denied, None),
            Code::NOT_FOUND => (ErrorKind::NotFound, None),
            Code::TIMED_OUT => (ErrorKind::TimedOut, Some("check that the node is running")),
            Code::CONFLICT => (ErrorKind::Conflict, None),
            Code::TOO_LARGE => (ErrorKind::TooLarge, None),
            Code::SOURCE_CHANGED => (ErrorKind::Changed, Some("try again once it is at rest")),
            Code::BAD_DIGEST | Code::GONE => (ErrorKind::Changed, Some("try again")),
            Code::UNAVAILABLE => (ErrorKind::Unreachable, Some("try again when it is back")),
            Code::CANCELLED => (ErrorKind::Cancelled, None),
            Code::UNSUPPORTED => (ErrorKind::Unsupported, None),
            Code::INTERNAL => (ErrorKind::Io, None),
            _ => (ErrorKind::Protocol, None),
        }
    }

    /// The library's error, for a call that was to `what`.
    pub fn while_trying_to(&self, what: impl fmt::Display) -> Error {
        let (kind, next_step) = self.kind_and_next_step();
        let cause = Self { advice: None, ..self.clone() };
        let error = Error::new(kind, format!("cannot {what}: {cause}")).with_source(self.clone());
        let advice = self.advice.as_deref().map(printable_line);
        advice.as_deref().into_iter().chain(next_step).fold(error, Error::with_advice)
    }

    /// Whether the same request may succeed once other transfers have ended.
    pub fn is_busy(&self) -> bool {
        matches!(
            (self.code, self.reason),
            (Code::TOO_MANY, _) | (Code::CONFLICT, Some(Reason::Busy))
        )
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.message().as_str() {
            "" => write!(f, "refused with code {}", self.code.0),
            message => f.write_str(&printable_line(message)),
        }
    }
}

impl std::error::Error for Fault {}

/// Text from a peer, escaped and cut to a length that suits one line.
pub(super) fn printable_line(text: &str) -> String {
    let end = text.char_indices().nth(MAX_SHOWN_CHARS).map_or(text.len(), |(at, _)| at);
    printable(&text[..end]).into_owned()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_cause_from_a_peer_cannot_drive_the_terminal() {
        let fault = Fault::new(Code::INTERNAL, "文件\x1b[2J\n");
        assert_eq!(fault.to_string(), "文件\\u{1b}[2J\\n");
    }

    fn decode(json: serde_json::Value) -> Fault {
        serde_json::from_value(json).unwrap()
    }

    #[test]
    fn reason_and_advice_cross_the_wire_and_msg_holds_the_whole_text() {
        let fault = Fault::new(Code::INTERNAL, "full").with_reason(Reason::DiskFull);
        let fault = fault.with_advice("make room");
        let sent = json!({
            "code": 500, "msg": "full; make room", "reason": "disk_full", "advice": "make room"
        });
        assert_eq!(json!(fault), sent);
        assert_eq!(decode(sent), fault);
    }

    #[test]
    fn text_is_classified_when_the_reason_is_absent_or_unknown() {
        for (code, msg, reason) in [
            (409, Fault::busy().message().as_str(), Some(Reason::Busy)),
            (409, &Fault::exists().message(), Some(Reason::Exists)),
            (400, "invalid op", Some(Reason::UnknownOp)),
            (500, "cannot write: no space left on the disk", Some(Reason::DiskFull)),
            (500, "busy", None),
        ] {
            assert_eq!(decode(json!({"code": code, "msg": msg})).reason, reason, "{msg}");
            assert_eq!(decode(json!({"code": code, "msg": msg, "reason": "new"})).reason, reason);
        }
    }

    #[test]
    fn a_reason_outranks_the_text_and_advice_that_msg_lacks_is_dropped() {
        let fault = decode(json!({"code": 409, "msg": "busy", "reason": "exists", "advice": "x"}));
        assert!(fault.is_exists() && !fault.is_busy());
        assert_eq!(fault.to_string(), "busy");
    }

    #[test]
    fn an_error_keeps_the_fault_and_offers_its_advice_escaped() {
        let fault = Fault::busy().with_advice("wait\n");
        let error = fault.while_trying_to("send a");
        assert_eq!(error.to_string(), format!("cannot send a: {fault}; try again later"));
        assert_eq!(error.advice(), Some("wait\\n; try again later"));
        assert_eq!(error.fault(), Some(&fault));
    }

    #[test]
    fn busy_is_retryable_but_an_existing_file_does_not() {
        assert!(Fault::busy().is_busy());
        assert!(Fault::new(Code::TOO_MANY, "").is_busy());
        assert!(!Fault::new(Code::CONFLICT, "exists").is_busy());
    }
}
