//! The tree's rules: where a frame goes, who decides a request, and which link leads to a node. `L`
//! stands for a link.
//!
//! - There is no I/O and no clock, so a seeded simulation can check all of it.
//! - A child speaks only for the nodes that are routed through it.
//! - A frame that came from the parent never goes back to it.
//! - One hub checks each request: the lowest that is above both its ends.

mod data_route;
mod forward;
#[cfg(test)]
mod sim;
mod tree;

pub use data_route::DataRoute;
pub use forward::{AuthState, Discard, RequestRoute, Route, Routes, Verdict};
pub use tree::{Claim, Refusal, Step, Tree};
