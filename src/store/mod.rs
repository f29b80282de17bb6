//! Users' files. Plain blocking code, for any thread that may wait for a disk.
//!
//! - The kernel resolves every path beneath the shared folder, symbolic links included.
//! - A destination is the old file or the whole new one: data goes to a partial file first.
//! - A file that we did not make is never resumed from, moved or removed.
//! - Nothing here waits for a FIFO, a device or another process's lock without a limit.

mod attrs;
mod edit;
mod expiry;
mod fault;
mod flush;
mod folder;
mod health;
mod landing;
mod listing;
mod meta;
mod meter;
mod naming;
mod origins;
mod pack;
mod partial;
mod place;
mod preview;
mod source;
mod stage;
#[cfg(test)]
mod tests;
mod unpack;
mod walk;

pub use fault::{check_size, disk_fault};
pub use folder::Store;
pub use health::{Health, kernel_is_at_least};
pub use landing::Landing;
pub use meter::Meter;
pub use origins::Origins;
pub use pack::pack;
pub use partial::{Partial, Resumable};
pub use source::Source;
pub use unpack::Rules;
pub use walk::Walker;
