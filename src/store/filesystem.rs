//! What must be known of a file system before relying on it.
//!
//! Whatever can be tried is tried instead, where it is used: renames that replace nothing, links,
//! modes and locks. Nothing is assumed of an unknown file system.

use std::os::fd::AsFd;
use std::sync::LazyLock;
use std::time::Duration;

use rustix::fs::{self, AtFlags, StatxFlags};
use rustix::io::Errno;

use super::fault::Context;
use crate::wire::file::{Code, Fault, Reason};

const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const F2FS: u32 = 0xf2f5_2010;
const TMPFS: u32 = 0x0102_1994;
const OVERLAY: u32 = 0x794c_7630;
const FUSE: u32 = 0x6573_5546;
const ZFS: u32 = 0x2fc1_2fc1;
const BCACHEFS: u32 = 0xca45_1a4e;
/// `FS_CASEFOLD_FL`
const CASEFOLD: u32 = 0x4000_0000;

/// Up to this many things are always synced one by one.
const SYNCFS_MIN_COUNT: usize = 8;
/// From this many on, waiting for other programs' writes is taken to cost less than their syncs.
const SYNCFS_ALWAYS_COUNT: usize = 256;
/// A disk writes about this much in the time that one `fsync` takes.
const BYTES_PER_SYNC: u64 = 256 << 10;

/// Before Linux 5.17, `syncfs` could hide a failure.
static SYNCFS_REPORTS_ERRORS: LazyLock<bool> = LazyLock::new(|| kernel_is_at_least((5, 17)));

/// Tells one mount from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mount {
    Id(u64),
    /// Before Linux 5.8.
    Device(u32, u32),
}

impl Mount {
    pub fn of(file: impl AsFd) -> Result<Self, Errno> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let stat = fs::statx(file, "", flags, StatxFlags::MNT_ID)?;
        Ok(match stat.stx_mask & StatxFlags::MNT_ID.bits() {
            0 => Self::Device(stat.stx_dev_major, stat.stx_dev_minor),
            _ => Self::Id(stat.stx_mnt_id),
        })
    }
}

/// The file system of one folder.
#[derive(Clone, Copy, Debug)]
pub(super) struct FileSystem {
    magic: u32,
    casefold: bool,
}

impl FileSystem {
    pub fn of(folder: impl AsFd) -> Self {
        let magic = fs::fstatfs(&folder).map_or(0, |system| system.f_type as u32);
        let casefold = [EXT4, F2FS, TMPFS, OVERLAY].contains(&magic)
            && fs::ioctl_getflags(&folder).is_ok_and(|flags| flags.bits() & CASEFOLD != 0);
        Self { magic, casefold }
    }

    /// One of Linux's own, on a disk or in memory.
    fn is_native(self) -> bool {
        [EXT4, XFS, BTRFS, F2FS, TMPFS].contains(&self.magic)
    }

    /// Whether a file has the same inode number whenever it is looked up, even after a remount.
    pub fn keeps_inode_numbers(self) -> bool {
        self.is_native() || [OVERLAY, ZFS, BCACHEFS].contains(&self.magic)
    }

    /// Whether a file's stamp changes with its content. On tmpfs, writing through `mmap` moves no time.
    pub fn stamps_every_change(self) -> bool {
        self.keeps_inode_numbers() && self.magic != TMPFS
    }

    pub fn is_fuse(self) -> bool {
        self.magic == FUSE
    }

    /// Whether a name is known to lead only to the entry that is spelt just so.
    pub fn compares_bytes(self) -> bool {
        (self.is_native() || self.magic == OVERLAY) && !self.casefold
    }

    /// Elsewhere it may promise less than `fsync` does: on FUSE it may do nothing, and overlayfs
    /// keeps the write errors of the file system beneath it.
    pub fn has_reliable_syncfs(self) -> bool {
        self.is_native() && *SYNCFS_REPORTS_ERRORS
    }

    /// Whether one `syncfs` should stand in for the `fsync` of `count` things. It also waits for
    /// all that other programs have written.
    pub fn syncs_together(self, count: usize) -> bool {
        #[cfg(test)]
        if let Some(simulated) = super::sim::syncs_together() {
            return simulated;
        }
        let worth_the_wait =
            || unwritten_bytes().is_some_and(|it| it <= count as u64 * BYTES_PER_SYNC);
        count > SYNCFS_MIN_COUNT
            && self.has_reliable_syncfs()
            && (count >= SYNCFS_ALWAYS_COUNT || worth_the_wait())
    }
}

/// What all programs have written to all disks that has not reached them yet.
fn unwritten_bytes() -> Option<u64> {
    let memory = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kibibytes = |label: &str| {
        let line = memory.lines().find_map(|line| line.strip_prefix(label))?;
        line.trim().strip_suffix(" kB")?.parse::<u64>().ok()
    };
    Some((kibibytes("Dirty:")? + kibibytes("Writeback:")?) << 10)
}

/// Refuses at once what is sure not to fit.
pub fn check_space(within: impl AsFd, needed: u64) -> Result<(), Fault> {
    let system = fs::fstatfs(within).context("measure the free space")?;
    let may_compress = [BTRFS, F2FS, ZFS, BCACHEFS].contains(&(system.f_type as u32));
    let blocks = if may_compress { system.f_blocks } else { system.f_bfree };
    // Some FUSE and network file systems give no figures.
    if system.f_blocks > 0 && needed > blocks.saturating_mul(system.f_frsize as u64) {
        let cause =
            format!("not enough storage space for {needed} bytes: no space left on the disk");
        return Err(Fault::new(Code::INTERNAL, cause).with_reason(Reason::DiskFull));
    }
    Ok(())
}

/// The longest tick of a file system's clock that could have given this time. FAT counts in two
/// seconds, SFTP and ext4 with small inodes in one, and exFAT in hundredths.
pub(super) fn longest_tick((seconds, nanoseconds): (i64, u32)) -> Duration {
    match nanoseconds {
        0 => Duration::from_secs(if seconds % 2 == 0 { 2 } else { 1 }),
        _ if nanoseconds % 10_000_000 == 0 => Duration::from_millis(10),
        _ => Duration::ZERO,
    }
}

pub fn kernel_is_at_least(version: (u32, u32)) -> bool {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse::<u32>);
    matches!((numbers.next(), numbers.next()), (Some(Ok(a)), Some(Ok(b))) if (a, b) >= version)
}
