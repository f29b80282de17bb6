//! Users' files. Plain blocking code, for any thread that may wait for a disk.
//!
//! - The kernel resolves every path beneath the shared folder, symbolic links included.
//! - A destination is the old file or the whole new one: data goes to a partial file first.
//! - A file that we did not make is never resumed from, moved or removed.
//! - Nothing here waits for a FIFO, a device or another process's lock without a limit.

mod expiry;
mod fault;
mod folder;
mod listing;
mod meta;
mod meter;
mod naming;
mod partial;
mod preview;
mod source;
#[cfg(test)]
mod tests;

pub use fault::disk_fault;
pub use folder::Store;
pub use meter::Meter;
pub use partial::{Partial, Resumable};
pub use source::Source;
