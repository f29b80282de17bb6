//! The typed reason of a fault, and the only code that reads a peer's error text.
//!
//! MyFlowHub peers, earlier releases and the gateways' peers send text without a reason. Earlier
//! releases also look for the phrases below in our own messages, so those must not be reworded.

use serde::{Deserialize, Serialize};

use super::Code;

/// What went wrong, where the [`Code`] is too coarse to act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// Another transfer or program holds the destination, so a retry may succeed.
    Busy,
    /// The destination exists, and the request may not overwrite it.
    Exists,
    /// The disk is full, or the quota is used up.
    DiskFull,
    NotAFolder,
    IsAFolder,
    NotEmpty,
    /// A hub has no route to the node.
    Offline,
    /// The peer, or a hub on the way, does not know the operation.
    UnknownOp,
    /// The node's key is not the pinned one, or it does not encrypt though it must.
    Untrusted,
    /// The source has become longer while it was read.
    Grown,
    /// The file to be sent is not there.
    Missing,
    /// A delta did not give the new file, which must be moved whole.
    StaleBasis,
    /// The destination is newer than the source, and the user wants such files kept.
    Newer,
    /// Sent by a later release. Decoding treats it as absent, so no `Fault` holds it.
    #[serde(other)]
    Unrecognized,
}

const SUFFIXES: [(&str, Reason); 5] = [
    (": a part of the path is not a folder", Reason::NotAFolder),
    (": a folder of that name exists", Reason::IsAFolder),
    (": the folder is not empty", Reason::NotEmpty),
    (": no space left on the disk", Reason::DiskFull),
    (": the disk quota is used up", Reason::DiskFull),
];

/// The reason that a peer's message implies.
pub(super) fn classify(code: Code, message: &str) -> Option<Reason> {
    match code {
        Code::CONFLICT if message.starts_with("busy") => Some(Reason::Busy),
        Code::CONFLICT if message.starts_with("exists") => Some(Reason::Exists),
        Code::INVALID if message == "invalid op" => Some(Reason::UnknownOp),
        _ => SUFFIXES.iter().find(|(suffix, _)| message.ends_with(suffix)).map(|found| found.1),
    }
}

/// The code that a failure implies in a protocol without codes, such as Cherry Studio's.
pub fn infer_code(message: &str) -> Code {
    if message.to_lowercase().contains("checksum") { Code::BAD_DIGEST } else { Code::INTERNAL }
}

/// "cannot do x: cause" without its first part, for a peer that has room for little text.
pub fn strip_operation(message: &str) -> &str {
    let parts = message.strip_prefix("cannot ").and_then(|rest| rest.split_once(": "));
    parts.map_or(message, |(_, cause)| cause)
}
