//! The public face: small, blocking, and usable from any runtime or none.

mod files;
mod hub;
mod listen;
mod node;

pub use files::{Listing, NodeInfo, Preview, TransferOptions};
pub use hub::{Hub, HubBuilder};
pub use node::{Node, NodeBuilder};
