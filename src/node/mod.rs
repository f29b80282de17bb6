//! A node at work: one thread that joins its link, the transfer state machines and the store.
//!
//! - One task reads the link, one writes it, and each request or session has a task of its own.
//! - Reading pauses only for the disk, never for the link. So a sender with no window is held
//!   back, and two nodes that fill each other's links cannot deadlock.
//! - Responses and ACKs leave ahead of queued data, so data never overtakes its response.
//! - Memory limits are for the whole node, not for each session.

mod access;
mod authorization;
mod busy;
mod calls;
mod consume;
mod driver;
mod errand;
mod feed;
mod gauge;
mod journal;
mod link;
mod management;
mod offer;
mod outbox;
mod pins;
mod provide;
mod pull;
mod reader;
mod serve;
mod sessions;
mod sink;
mod spout;
mod survey;
#[cfg(test)]
mod tests;
mod throttle;
mod transfers;
mod trial;
mod verdicts;
mod watch;

pub use access::Access;
pub use busy::BusyTimer;
pub use driver::{Config, Driver};
pub use errand::{Errand, Peer};
pub use feed::Payload;
pub use pins::Pins;
pub use sink::StreamSink;
pub use spout::StreamSource;
pub use throttle::Throttle;
pub use transfers::{Assurance, Phase, Step, Transferred};
pub use trial::Trial;
pub use watch::{Cancel, Manner, REPORT_INTERVAL};

use watch::Watch;
