//! Cherry Studio's LAN transfer, version 1: JSON lines and binary chunks on one TCP connection.
//!
//! - `codec`, `receiver` and `sender` have no I/O and no clock. `listen` and `dial` drive them.
//! - A connection carries one file at a time, and every line and chunk has a size limit.
//! - A file counts as verified only if the receiver says that it checked the digest.

mod codec;
mod dial;
mod discovery;
#[cfg(any(test, fuzzing))]
pub mod invariants;
mod listen;
mod receiver;
mod sender;
mod socket;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use dial::send;
pub use discovery::{Found, advertise, discover};
pub use listen::Listener;

pub const PORT: u16 = 53317;
const VERSION: &str = "1";
const ZIP_TYPES: [&str; 2] = ["application/zip", "application/x-zip-compressed"];
/// Starts our `appVersion`. Only a sender that gives it is told whether its file was verified.
const OUR_APP: &str = "ringhaul";
const APP_VERSION: &str = concat!("ringhaul ", env!("CARGO_PKG_VERSION"));

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// For the answer to `file_start`, and for each chunk.
const CHUNK_LIMIT: Duration = Duration::from_secs(30);
const COMPLETE_LIMIT: Duration = Duration::from_secs(60);
/// For each GiB of a file, and for a connection that sends none.
const GLOBAL_LIMIT: Duration = Duration::from_secs(600);

fn is_zip(name: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(_, extension)| extension.eq_ignore_ascii_case("zip"))
}
