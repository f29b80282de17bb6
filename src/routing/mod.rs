//! The tree's rules: where a frame goes, who decides a request, and which link leads to a node.
//! No I/O and no clock. `L` stands for a link.

mod forward;
#[cfg(test)]
mod sim;
mod tree;

pub use forward::{Discard, Passage, Route, Routes, Standing, Verdict};
pub use tree::{Claim, Refusal, Step, Tree};
