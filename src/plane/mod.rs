//! Executors, sockets, buffers and pipes. All use of monoio, and all `unsafe`, is in here.

mod accept_backoff;
mod buffers;
mod connection;
pub mod disk;
mod heartbeat;
pub mod mailbox;
pub mod relay;
pub mod runtime;
mod socket;
pub mod tls;

pub use accept_backoff::AcceptBackoff;
pub use connection::Connection;
pub use heartbeat::Heartbeat;
pub use socket::{Transport, tcp_socket};
