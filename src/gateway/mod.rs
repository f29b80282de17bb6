//! Other programs' file protocols, each as sender and receiver. Blocking code, a thread per transfer.
//!
//! - A protocol brings only its codec, its state machines and a thin driver.
//! - What it receives goes through a [`FileAcceptor`], and what it sends comes from an [`OutgoingFile`],
//!   so names, limits, digests and durability are checked alike for all of them.
//! - A peer is told of success only once the folder, or the node behind us, holds the whole file.
//!
//! [`socketpipe`] is the exception to the second point: it serves a whole file system, with writes
//! at any offset, and uses the store directly.

mod acceptor;
pub mod cherry;
mod node_sink;
mod outgoing;
pub mod pyftpx;
pub mod socketpipe;

pub use acceptor::{AcceptPolicy, Destination, FileAcceptor, IncomingFile, Offer};
use acceptor::{ReplyGuard, audit_refusal};
pub use outgoing::OutgoingFile;
