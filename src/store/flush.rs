//! Making many files or folders durable at once.

use std::os::fd::OwnedFd;
use std::sync::LazyLock;

use rustix::fs;

use super::kernel_is_at_least;

/// Up to this many are synced one by one: syncing a file system also waits for others' writes.
const FEW: usize = 8;
/// ext2 to ext4, XFS, Btrfs, F2FS and tmpfs. Elsewhere `syncfs` may promise less than `fsync` does:
/// on FUSE it may do nothing, and overlayfs keeps the write errors of the file system beneath it.
const TRUSTED: [u32; 5] = [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010, 0x0102_1994];

/// Before Linux 5.17, `syncfs` could hide a failure.
static REPORTS_ERRORS: LazyLock<bool> = LazyLock::new(|| kernel_is_at_least((5, 17)));

/// Whether one `syncfs` on `folder` should stand in for the `fsync` of `count` things near it. It
/// reports the errors since `folder` was opened, so open that before writing.
pub(super) fn all_at_once(folder: &OwnedFd, count: usize) -> bool {
    count > FEW
        && *REPORTS_ERRORS
        && fs::fstatfs(folder).is_ok_and(|system| TRUSTED.contains(&(system.f_type as u32)))
}
