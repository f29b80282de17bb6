//! Reads and writes users' files. Blocking code, for any thread that may wait for a disk.
//!
//! - The kernel resolves every path beneath the shared folder, symbolic links included.
//! - A destination is the old file or the whole new one: data goes to a partial file first.
//! - Success follows the syncs, and a check that the path still leads to the folder written into.
//! - Every new file passes the steps of `commit`, and every change to a disk passes `sys`.
//! - A file that we did not make is never resumed from, moved or removed.
//! - Nothing here waits for a FIFO, a device or another process's lock without a limit.

mod attrs;
mod commit;
mod digests;
mod edit;
mod exclude;
mod exclusion;
mod expiry;
mod fault;
mod filesystem;
mod folder;
mod health;
mod incoming;
mod inheritance;
mod listing;
mod local_paths;
mod meta;
mod meter;
mod naming;
mod pack;
mod partial;
mod patch;
mod preview;
mod scope;
mod share;
mod signature;
#[cfg(test)]
mod sim;
mod source;
mod spelling;
mod stage;
mod subfolders;
mod summary;
mod sys;
#[cfg(test)]
mod tests;
mod unpack;
mod walk;
mod writer;

pub use commit::{NoReplace, Replace};
pub use digests::DigestCache;
pub use exclude::Patterns;
pub use exclusion::Overlap;
pub use fault::{check_size, disk_fault};
pub use filesystem::{check_space, kernel_is_at_least};
pub use health::{Features, Health};
pub use incoming::IncomingBundle;
pub use local_paths::LocalPaths;
pub use meter::Meter;
pub use pack::pack;
pub use partial::{Partial, Resumable};
pub use patch::Patch;
pub use scope::{Paths, Scope};
pub use share::Store;
pub use signature::Signature;
pub use source::Source;
pub use summary::summarize;
pub use unpack::UnpackPolicy;
pub use walk::{Links, Walker};
pub use writer::Writer;
