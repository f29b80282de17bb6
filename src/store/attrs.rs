//! The modification time and permission bits that travel with a file.

use std::os::fd::AsFd;
use std::sync::LazyLock;

use rustix::fs::{self, Mode, Stat, Timespec, Timestamps, UTIME_OMIT};
use rustix::io::Errno;

use super::fault::Doing;
use crate::transfer::Hasher;
use crate::wire::file::{Algorithm, Attrs, Fault};

/// Read from `/proc`: the system call would change it for a moment, under every other thread.
static UMASK: LazyLock<u32> = LazyLock::new(|| {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let digits = status.lines().find_map(|line| line.strip_prefix("Umask:"));
    digits.and_then(|digits| u32::from_str_radix(digits.trim(), 8).ok()).unwrap_or(0o022)
});

pub(super) fn of(stat: &Stat) -> Attrs {
    Attrs { mtime: (stat.st_mtime, stat.st_mtime_nsec as u32), mode: stat.st_mode & 0o777 }
}

/// Differs once the file has been written, replaced or touched.
pub(super) fn stamp(stat: &Stat) -> u64 {
    let facts = (stat.st_ino, stat.st_size, of(stat).mtime, stat.st_ctime, stat.st_ctime_nsec);
    let digest = Hasher::digest_of(Algorithm::Blake3, format!("{facts:?}").as_bytes());
    u64::from_be_bytes(*digest.parts().1.first_chunk().expect("a digest has 32 bytes"))
}

/// What a peer's mode becomes here: no setuid, setgid or sticky bit, and nothing that the umask denies.
pub(super) fn allowed(mode: u32) -> u32 {
    mode & 0o777 & !*UMASK
}

pub(super) fn apply(file: impl AsFd, attrs: Attrs) -> Result<(), Fault> {
    set_mode(&file, attrs.mode)?;
    set_mtime(&file, attrs)
}

pub(super) fn set_mode(file: impl AsFd, mode: u32) -> Result<(), Fault> {
    where_possible(fs::fchmod(file, Mode::from(allowed(mode))))
}

/// The owner may always add to a folder, or a second transfer into it would fail. A folder keeps
/// the setgid and sticky bits that it has here, which are its administrator's choice.
pub(super) fn set_folder_mode(folder: impl AsFd, mode: u32, may_widen: bool) -> Result<(), Fault> {
    let old = fs::fstat(&folder).doing("inspect the folder")?.st_mode & 0o7777;
    match (old & 0o7000 | allowed(mode) | 0o700) & if may_widen { !0 } else { old } {
        new if new == old => Ok(()),
        new => where_possible(fs::fchmod(folder, Mode::from(new))),
    }
}

pub(super) fn set_mtime(file: impl AsFd, attrs: Attrs) -> Result<(), Fault> {
    let (tv_sec, nanoseconds) = attrs.mtime;
    let times = Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec, tv_nsec: nanoseconds.min(999_999_999).into() },
    };
    where_possible(fs::futimens(file, &times))
}

/// FAT keeps no modes, and another user's file is not ours to change. The content still counts.
fn where_possible(result: Result<(), Errno>) -> Result<(), Fault> {
    match result {
        Err(Errno::PERM | Errno::OPNOTSUPP | Errno::NOSYS) => Ok(()),
        result => result.doing("set the time or mode"),
    }
}
