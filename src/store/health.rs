//! What a folder's file system can do for a store, found by the calls that the store itself makes.

use std::os::fd::AsFd;
use std::time::Duration;

use rustix::fs::{self, AtFlags, FlockOperation};
use rustix::io::Errno;

use super::commit::{self, NoReplace};
use super::fault::Context;
use super::filesystem::longest_tick;
use super::spelling::tells_case_apart;
use super::stage::Stage;
use super::{Store, attrs, sys};
use crate::wire::file::Fault;

pub struct Health {
    /// For a user who is not root.
    pub free_bytes: u64,
    pub has_locks: bool,
    /// Whether one `syncfs` stands in for the `fsync` of many files.
    pub syncs_at_once: bool,
    /// Absent where nothing can be written.
    pub features: Option<Features>,
}

/// What a trial file showed.
pub struct Features {
    pub no_replace: NoReplace,
    pub hard_links: bool,
    pub symbolic_links: bool,
    pub modes: bool,
    pub tells_case_apart: bool,
    /// Zero if it is below a hundredth of a second.
    pub tick: Duration,
}

impl Store {
    /// The trial is made in a stage, which is gone afterwards.
    pub fn health(&self) -> Result<Health, Fault> {
        let folder = self.folder("").context("open the folder")?;
        let space = fs::fstatvfs(&folder).context("measure the free space")?;
        let features = Stage::open(&folder).and_then(|stage| try_features(&stage));
        let lock = fs::flock(&folder, FlockOperation::NonBlockingLockShared);
        Ok(Health {
            free_bytes: space.f_bavail.saturating_mul(space.f_frsize),
            has_locks: matches!(lock, Ok(()) | Err(Errno::WOULDBLOCK)),
            syncs_at_once: folder.readable && folder.system().has_reliable_syncfs(),
            features,
        })
    }
}

fn try_features(stage: &Stage) -> Option<Features> {
    // Every coarse clock has to round this time.
    const MTIME: (i64, u32) = (1_700_000_001, 123_456_789);
    let at = |name| (stage.folder.as_fd(), name);
    let stat = |name| fs::statat(&stage.folder, name, AtFlags::SYMLINK_NOFOLLOW).ok();
    let file = sys::create(at("0"), 0o600).ok()?;
    commit::finish(&file, 0, 0o640, Some(MTIME)).ok()?;
    drop(file);
    let kept = attrs::of(&stat("0")?);
    let no_replace = commit::rename_new(at("0"), at("1")).ok()?;
    sys::mkdir(at("a"), 0o700).ok()?;
    let tells_case_apart = tells_case_apart(&stage.folder, "a");
    sys::rmdir(&stage.folder, "a").ok()?;
    Some(Features {
        no_replace,
        hard_links: sys::link(at("1"), at("2")).is_ok(),
        symbolic_links: sys::symlink("1", at("3")).is_ok(),
        modes: kept.mode == 0o640,
        tells_case_apart,
        tick: longest_tick(kept.mtime),
    })
}
