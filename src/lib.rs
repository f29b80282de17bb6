//! ringhaul moves files between machines that cannot reach each other, through relay hubs.

mod api;
mod dial;
mod error;
mod identity;
mod plane;
mod settings;
mod wire;

pub use error::{Error, ErrorKind, Result};
pub use plane::runtime::Io;
pub use settings::Settings;
pub use wire::NodeId;
