//! ringhaul moves files between machines that cannot reach each other, through relay hubs.

mod api;
mod cli;
mod control;
mod dial;
mod error;
mod identity;
mod plane;
mod routing;
mod settings;
mod wire;

pub use api::{Hub, HubBuilder};
#[doc(hidden)]
pub use cli::main as command_line;
pub use error::{Error, ErrorKind, Result};
pub use plane::runtime::Io;
pub use settings::Settings;
pub use wire::NodeId;
