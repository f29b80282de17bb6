//! The modification time and permission bits that travel with a file.

use std::os::fd::AsFd;

use rustix::fs::{self, Mode, Stat, Timespec, Timestamps};
use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};

use super::fault::Context;
use crate::wire::file::{Attrs, Fault};

pub(super) fn of(stat: &Stat) -> Attrs {
    Attrs { mtime: (stat.st_mtime, stat.st_mtime_nsec as u32), mode: stat.st_mode & 0o777 }
}

/// Differs once the file has been written, replaced or touched.
pub(super) fn stamp(stat: &Stat) -> u64 {
    let times = [of(stat).mtime, (stat.st_ctime, stat.st_ctime_nsec as u32)];
    let times = times.into_iter().flat_map(|it| [it.0.cast_unsigned(), it.1.into()]);
    let facts = [stat.st_dev, stat.st_ino, stat.st_size as u64].into_iter().chain(times);
    let digest = blake3::hash(Vec::from_iter(facts.map(u64::to_be_bytes)).as_flattened());
    u64::from_be_bytes(*digest.as_bytes().first_chunk().expect("a digest has 32 bytes"))
}

pub(super) fn set_mode(file: impl AsFd, mode: u32) -> Result<(), Fault> {
    best_effort(fs::fchmod(file, Mode::from(mode)))
}

pub(super) fn set_mtime(file: impl AsFd, (tv_sec, nanoseconds): (i64, u32)) -> Result<(), Fault> {
    let times = Timestamps {
        // Some FUSE file systems set neither time unless they are given both.
        last_access: clock_gettime(ClockId::Realtime),
        last_modification: Timespec { tv_sec, tv_nsec: nanoseconds.min(999_999_999).into() },
    };
    best_effort(fs::futimens(file, &times))
}

/// FAT keeps no modes, and another user's file is not ours to change. The content still counts.
fn best_effort(result: Result<(), Errno>) -> Result<(), Fault> {
    match result {
        Err(Errno::PERM | Errno::ACCESS | Errno::OPNOTSUPP | Errno::NOSYS) => Ok(()),
        result => result.context("set the time or mode"),
    }
}
