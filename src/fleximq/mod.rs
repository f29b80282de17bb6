//! fleximq, a small messaging protocol: requests, notices and topics through a broker.
//!
//! `ringhaul broker` is the broker, and [`Client`] talks to it. Nodes and hubs publish their events
//! there.
//!
//! - Messages from one client to another keep their order, and the broker stores none.
//! - Every queue has a limit. A slow client is dropped, and delays no other.
//! - Publishing an event never waits for the broker.

#[cfg(feature = "cli")]
mod broker;
mod client;
mod events;
mod frame;
mod header;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod login;
mod message;
mod quota;
mod transport;
mod url;

#[cfg(feature = "cli")]
pub(crate) use broker::Broker;
pub use client::Client;
pub(crate) use client::SenderFilter;
pub(crate) use events::{Publisher, json_line};
pub use login::Login;
pub use message::{Kind, Message};
pub(crate) use url::Url;
