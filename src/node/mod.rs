//! A running node: one executor, on which a client and a server share one link after another.
//!
//! - One task reads the link, one writes it, and each job or served request has a task of its own.
//! - Reading pauses only for the disk, never for the link. So a sender with no window is held
//!   back, and two nodes that fill each other's links cannot deadlock.
//! - Other threads reach it only through [`NodeHandle`], and each of their calls gets an answer,
//!   however the executor ends.

mod dispatch;
mod handle;
mod lifecycle;
#[cfg(test)]
mod tests;

pub use handle::NodeHandle;
pub use lifecycle::Config;
