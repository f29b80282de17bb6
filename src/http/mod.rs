//! HTTP, on tokio: a small server, and a hub's metrics and status page.
//!
//! - A server has a thread of its own, and never runs on a hub's cores.
//! - Its connections are limited in number, and one that has not authenticated can be evicted.
//! - Of a hub's routes, only the status page shows names, and it needs the token or a loopback
//!   host.

mod metrics;
mod monitor;
mod server;
mod slots;
mod token;

pub use monitor::monitor;
pub use server::{Server, bind};
pub use slots::ConnectionSlot;
pub use token::Token;
