//! ringhaul moves files between machines that cannot reach each other, through relay hubs.

#![cfg_attr(
    feature = "internals",
    allow(missing_docs, private_interfaces, clippy::len_without_is_empty)
)]
// The lower layers hold items that only the command line calls. The default build finds dead code.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod api;
mod channel;
#[cfg(feature = "cli")]
mod cli;
mod client;
mod control;
mod dial;
mod error;
pub mod fleximq;
#[cfg(feature = "cli")]
mod gateway;
#[cfg(feature = "cli")]
mod http;
mod identity;
mod link;
mod node;
mod observer;
mod pace;
mod plane;
mod routing;
#[cfg(test)]
mod seeds;
mod server;
mod session;
mod settings;
mod store;
mod threads;
mod transfer;
mod wire;

pub use api::{Hub, HubBuilder, Listing, Node, NodeBuilder, NodeInfo, Preview};
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main as command_line;
pub use client::{Assurance, Cancel, Event, FileInfo, Progress, TransferOptions, Transferred};
pub use error::{Error, ErrorKind, Result, Summary};
pub use plane::runtime::Io;
pub use session::Phase;
pub use settings::Settings;
pub use wire::NodeId;
pub use wire::file::{Algorithm, Digest, Kind};

/// The checks that the targets in `fuzz/` run.
#[cfg(all(fuzzing, feature = "cli"))]
pub mod fuzz {
    pub use crate::channel::invariants::channel;
    pub use crate::fleximq::invariants::stream as fleximq;
    pub use crate::gateway::cherry::invariants::stream as cherry;
    pub use crate::gateway::pyftpx::invariants::pyftpx;
    pub use crate::gateway::socketpipe::invariants::socketpipe;
    pub use crate::wire::invariants::{control, frame};
}

/// What `benches/` and `perf/` measure and drive. It may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::dial::{Address, Backoff, Dialer, Number, trust_for};
    pub use crate::identity::{DeviceKey, StateDir};
    pub use crate::plane::mailbox;
    pub use crate::plane::runtime::Executor;
    pub use crate::plane::tcp_socket;
    pub use crate::plane::tls::Trust;
    pub use crate::routing::{AuthState, Route, Routes};
    pub use crate::transfer::Hasher;
    pub use crate::wire::auth::Login;
    pub use crate::wire::binding::{Binding, Channel};
    pub use crate::wire::{HEADER_BYTES, Header, Major, SubProto, envelope};
}
