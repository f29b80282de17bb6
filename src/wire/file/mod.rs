//! The file sub-protocol: CTRL messages in JSON, DATA and ACK in binary.
//!
//! Nothing here trusts its input: every decoder gives an error or `None` on bytes it cannot use,
//! and a [`FilePath`] exists only once it has passed the protocol's naming rules.

mod binary;
mod control;
mod digest;
mod fault;
mod path;

pub use binary::{Ack, Chunk, Payload, SessionId};
pub use control::{
    Abilities, Abort, Action, Control, MAX_LISTED, Op, Pending, Request, Response, Work,
};
pub use digest::Digest;
pub use fault::{Code, Fault};
pub use path::{Dir, FilePath, Name};
