//! HTTP, on tokio: a small server, and a hub's metrics and status page.

mod metrics;
mod monitor;
mod places;
mod server;
mod token;

pub use monitor::monitor;
pub use places::Place;
pub use server::{Server, bind};
pub use token::Token;
