//! Messages, their types and the status codes.

use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use super::header::Header;

/// The ClientID of a JOIN.
pub(super) const UNASSIGNED: u32 = 0;
pub(super) const BROKER: u32 = 1;

pub(super) mod status {
    pub const OK: u16 = 200;
    pub const BAD_REQUEST: u16 = 400;
    pub const UNAUTHORIZED: u16 = 401;
    pub const FORBIDDEN: u16 = 403;
    pub const NOT_FOUND: u16 = 404;
    pub const TIMEOUT: u16 = 408;
    pub const CONFLICT: u16 = 409;
    pub const TOO_LARGE: u16 = 413;
    pub const TOO_MANY: u16 = 429;
    pub const NOT_IMPLEMENTED: u16 = 501;
    pub const UNAVAILABLE: u16 = 503;
    pub const NO_CLIENT: u16 = 600;
    pub const NO_TOPIC: u16 = 601;
    pub const BAD_ROUTING: u16 = 602;
    pub const SUBSCRIPTION_FAILED: u16 = 603;
    pub const BAD_AUTH: u16 = 604;
    pub const JOIN_REJECTED: u16 = 605;
}

/// A broken rule, as its sender is told of it.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{cause} (status {status})")]
pub(super) struct Fault {
    pub status: u16,
    pub cause: String,
}

impl Fault {
    pub fn new(status: u16, cause: impl Into<String>) -> Self {
        Self { status, cause: cause.into() }
    }

    pub fn bad(cause: impl Into<String>) -> Self {
        Self::new(status::BAD_REQUEST, cause)
    }
}

/// The type of a [`Message`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// JOIN: a client's first message.
    Join,
    /// REQ: a request to one client.
    Request,
    /// REP: the reply to a request, or the broker's refusal of any message.
    Reply,
    /// NOTIF: a message to the clients that it names.
    Notification,
    /// BCAST: a message to every client.
    Broadcast,
    /// PUB: a message to a topic's subscribers.
    Publication,
    /// SUB.
    Subscribe,
    /// UNSUB.
    Unsubscribe,
    /// PING.
    Ping,
    /// PONG.
    Pong,
}

impl Kind {
    /// By their number on the wire.
    pub(super) const ALL: [Self; 10] = [
        Self::Join,
        Self::Request,
        Self::Reply,
        Self::Notification,
        Self::Broadcast,
        Self::Publication,
        Self::Subscribe,
        Self::Unsubscribe,
        Self::Ping,
        Self::Pong,
    ];

    pub(super) fn name(self) -> &'static str {
        ["JOIN", "REQ", "REP", "NOTIF", "BCAST", "PUB", "SUB", "UNSUB", "PING", "PONG"]
            [self as usize]
    }
}

/// A message that a [`Client`](super::Client) has received.
#[derive(Debug, Clone, PartialEq)]
pub struct Message {
    pub(super) kind: Kind,
    pub(super) sender: u32,
    pub(super) header: Header,
    /// The header's length as it came.
    pub(super) header_bytes: usize,
    pub(super) payload: Bytes,
}

impl Message {
    /// Its type.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The ClientID of its sender, which the broker has checked. The broker's own is 1.
    pub fn sender(&self) -> u32 {
        self.sender
    }

    /// The topic of a publication.
    pub fn topic(&self) -> Option<&str> {
        self.header.topic.as_deref()
    }

    /// The path that its sender gave for the client `id`.
    pub fn path_for(&self, id: u32) -> Option<&str> {
        self.header.routes().iter().find(|route| route.client == id)?.path.as_deref()
    }

    /// Its status, or 200 if it has none.
    pub fn status(&self) -> u16 {
        self.header.status.unwrap_or(status::OK)
    }

    /// MessagePack, or nothing.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }
}

/// Unix time, as keepalives and events carry it.
pub(super) fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_millis() as u64)
}
