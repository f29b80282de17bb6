//! A node at work: one thread that joins its link, the transfer state machines and the store.
//!
//! - One task reads the link, one writes it, and each request or session has a task of its own.
//! - Reading pauses only for the disk, never for the link. So a sender with no window is held
//!   back, and two nodes that fill each other's links cannot deadlock.
//! - Responses and ACKs leave ahead of queued data, so data never overtakes its response.
//! - Memory limits are for the whole node, not for each session.

mod calls;
mod client;
mod consume;
mod driver;
mod gauge;
mod link;
mod management;
mod outbox;
mod provide;
mod reader;
mod requests;
mod serve;
mod sessions;
mod survey;
#[cfg(test)]
mod tests;
mod transfers;

pub use client::Errand;
pub use driver::{Config, Driver};
pub use transfers::{Assurance, Phase, Progress, Transferred};

use transfers::Report;
