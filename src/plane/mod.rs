//! Executors, sockets, TLS, buffers and pipes, and the relay that a hub builds from them.
//!
//! - All use of monoio, and all `unsafe`, is in here.
//! - A task never blocks its executor, and other threads reach it only through a [`mailbox`].
//! - A wait for a socket holds no buffer, so it may be dropped. File I/O on the ring does hold one,
//!   so it always runs to its end.
//! - Nodes run on monoio. A hub's cores run no tasks, only a loop around a [`poller`].

mod accept_backoff;
mod arena;
pub mod buffers;
mod connection;
pub mod disk;
mod heartbeat;
pub mod mailbox;
mod poller;
pub mod relay;
pub mod runtime;
mod socket;
pub mod tls;

pub use accept_backoff::AcceptBackoff;
pub use connection::Connection;
pub use heartbeat::Heartbeat;
pub use socket::{Transport, tcp_socket};
