//! Ours: data connections, which carry one session's DATA beside the links of its two nodes.
//!
//! The provider asks the serving node's hub for tickets. That hub answers it, and offers the
//! consumer as many. Each end joins with one ticket for each connection, and the hub pairs them.

use serde::{Deserialize, Serialize};

use super::{Header, Major, NodeId, SubProto, is_default};

/// A management request, from the provider to the hub.
pub const DATA_TICKETS: &str = "data_tickets";
/// A management request that has no answer, from the hub to the consumer.
pub const DATA_OFFER: &str = "data_offer";
/// The auth request that is a data connection's first frame. It is answered once as the ticket is
/// taken, and to the provider again once the consumer has come too.
pub const JOIN_DATA: &str = "join_data";

/// The most connections of one session.
pub const MAX_DATA_CONNECTIONS: usize = 16;
/// In the header of [`JOIN_DATA`].
const JOIN_FLAG: u8 = 0x80;
/// By this many first bytes, a TLS listener tells a data connection from any other.
pub const JOIN_START_BYTES: usize = 6;

pub fn join_header() -> Header {
    Header {
        flags: JOIN_FLAG,
        ..Header::new(Major::Cmd, SubProto::AUTH, NodeId::NONE, NodeId::NONE)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TicketRequest {
    pub consumer: NodeId,
    pub session_id: String,
    /// The provider is the serving node, as in a `get`.
    #[serde(skip_serializing_if = "is_default")]
    pub serves: bool,
    pub count: usize,
}

/// One end's tickets.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tickets {
    /// The session's other node.
    pub peer: NodeId,
    pub session_id: String,
    pub tickets: Vec<String>,
    /// Where the hub advertises itself, with its pin.
    #[serde(skip_serializing_if = "is_default")]
    pub address: String,
    pub heartbeat_ms: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Join {
    pub ticket: String,
    pub heartbeat_ms: u64,
}
