//! What a folder's file system can do for a store. Finding out changes nothing in it.

use rustix::fs::{self, FlockOperation};
use rustix::io::Errno;

use super::fault::Doing;
use super::{Store, flush};
use crate::wire::file::Fault;

pub struct Health {
    /// For a user who is not root.
    pub free_bytes: u64,
    pub has_locks: bool,
    /// Whether one `syncfs` stands in for the `fsync` of many files.
    pub syncs_at_once: bool,
}

impl Store {
    pub fn health(&self) -> Result<Health, Fault> {
        let folder = self.open_folder("").doing("open the folder")?;
        let space = fs::fstatvfs(&folder).doing("measure the free space")?;
        let lock = fs::flock(&folder, FlockOperation::NonBlockingLockShared);
        Ok(Health {
            free_bytes: space.f_bavail.saturating_mul(space.f_frsize),
            has_locks: matches!(lock, Ok(()) | Err(Errno::WOULDBLOCK)),
            syncs_at_once: flush::all_at_once(&folder, usize::MAX),
        })
    }
}

pub fn kernel_is_at_least(version: (u32, u32)) -> bool {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse::<u32>);
    matches!((numbers.next(), numbers.next()), (Some(Ok(a)), Some(Ok(b))) if (a, b) >= version)
}
