//! SocketPipe's file-transfer extension over WebSocket, and a web page that speaks it.
//!
//! The sockets run on tokio. Each connection that has shown the token gets one blocking thread,
//! which carries out its requests in order: the protocol matches answers to requests by nothing else.

mod codec;
mod draft;
#[cfg(any(test, fuzzing))]
pub mod invariants;
mod reader;
mod refusal;
mod root;
mod session;
mod socket;
mod volume;
mod web;

pub use root::Root;
pub use web::{Gateway, MAX_CONNECTIONS};
