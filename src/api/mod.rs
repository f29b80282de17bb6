//! The public face: small, blocking, and usable from any runtime or none.

mod hub;

pub use hub::{Hub, HubBuilder};
