//! HTTP, on tokio: a small server, and a hub's metrics and status page.

mod metrics;
mod monitor;
mod server;
mod setbacks;
mod token;

pub use monitor::monitor;
pub use server::{Place, Server, bind};
pub use setbacks::Setbacks;
pub use token::Token;
