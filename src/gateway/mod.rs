//! Other programs' file protocols, each in both roles. Plain blocking code, a thread per transfer.
//!
//! A protocol brings its codec, its state machines and a thin driver. What it receives goes through
//! an [`Intake`], and what it sends comes from an [`Outgoing`], so the rules on names, limits,
//! digests and durability are the same for all of them. [`socketpipe`] stands apart: it serves a
//! whole file system, with writes at any offset, and uses the store directly.

pub mod cherry;
mod intake;
mod onward;
mod outgoing;
pub mod pyftpx;
pub mod socketpipe;

pub use intake::{Arrival, Destination, Intake, Offer, Rules};
use intake::{Debt, audit_refusal};
pub use outgoing::Outgoing;
