//! The public face: small, blocking, and usable from any runtime or none.

mod browse;
mod files;
mod hub;
mod listen;
mod node;
mod probe;
mod transfer;

pub(crate) use browse::Requests;
pub use files::{Listing, NodeInfo, Preview};
pub use hub::{Hub, HubBuilder};
pub use node::{Node, NodeBuilder};
pub(crate) use probe::Probe;
