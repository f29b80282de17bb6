//! The public face: small, blocking, and usable from any runtime or none.

mod browse;
mod files;
mod handle;
mod hub;
mod listen;
mod node;
mod transfer;

pub(crate) use browse::Requests;
pub use files::{Listing, NodeInfo, Preview};
pub(crate) use handle::HubHandle;
pub use hub::{Hub, HubBuilder};
pub use node::{Node, NodeBuilder};
