//! From the system's errors to the protocol's codes.

use std::io;

use rustix::fs::{self, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use super::exclusion::EXCLUDED;
use super::scope::OUT_OF_SCOPE;
use crate::wire::file::{Code, Fault, Reason};

/// Says what could not be done and why, without naming any path: a peer may be told this.
pub fn disk_fault(operation: &str, error: impl Into<io::Error>) -> Fault {
    let error = error.into();
    let errno = Errno::from_io_error(&error);
    let (code, why) = match errno {
        Some(Errno::NOENT) => (Code::NOT_FOUND, "no such file or folder"),
        Some(Errno::NOTDIR) => (Code::NOT_FOUND, "a part of the path is not a folder"),
        Some(Errno::XDEV) => (Code::FORBIDDEN, "the path leads out of the shared folder"),
        Some(OUT_OF_SCOPE) => {
            (Code::FORBIDDEN, "this node's rules give no right there, or to where a link leads")
        }
        Some(EXCLUDED) => (Code::FORBIDDEN, "ringhaul's state folder is never shared or written"),
        Some(Errno::ACCESS | Errno::PERM) => (Code::FORBIDDEN, "permission denied"),
        Some(Errno::ROFS) => (Code::FORBIDDEN, "the file system is read-only"),
        Some(Errno::LOOP) => (Code::INVALID, "too many symbolic links"),
        Some(Errno::NAMETOOLONG) => (Code::INVALID, "the name is too long"),
        Some(Errno::NXIO) => (Code::INVALID, "not a regular file"),
        Some(Errno::EXIST) => (Code::CONFLICT, "a file of that name exists"),
        Some(Errno::ISDIR) => (Code::CONFLICT, "a folder of that name exists"),
        Some(Errno::NOTEMPTY) => (Code::CONFLICT, "the folder is not empty"),
        Some(Errno::FBIG) => (Code::TOO_LARGE, "the file is too large for this file system"),
        Some(Errno::NOSPC) => (Code::INTERNAL, "no space left on the disk"),
        Some(Errno::DQUOT) => (Code::INTERNAL, "the disk quota is used up"),
        Some(Errno::SPIPE) => {
            (Code::INTERNAL, "an input/output error, or the file system writes only in order")
        }
        Some(Errno::STALE) => (Code::INTERNAL, "the folder at the top was moved or removed"),
        Some(Errno::NOMEDIUM) => (Code::INTERNAL, "the folder's drive is no longer mounted"),
        Some(Errno::NOSYS) if has_openat2() => {
            (Code::INTERNAL, "the file system does not support that")
        }
        Some(Errno::NOSYS) => (
            Code::INTERNAL,
            "openat2 is missing; it needs Linux 5.6, and no RestrictSUIDSGID= in a systemd unit",
        ),
        _ => return Fault::new(Code::INTERNAL, format!("cannot {operation}: {error}")),
    };
    let reason = match errno {
        Some(Errno::NOTDIR) => Some(Reason::NotAFolder),
        Some(Errno::ISDIR) => Some(Reason::IsAFolder),
        Some(Errno::NOTEMPTY) => Some(Reason::NotEmpty),
        Some(Errno::NOSPC | Errno::DQUOT) => Some(Reason::DiskFull),
        _ => None,
    };
    Fault { reason, ..Fault::new(code, format!("cannot {operation}: {why}")) }
}

fn has_openat2() -> bool {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    let opened = fs::openat2(fs::CWD, "/", flags, Mode::empty(), ResolveFlags::empty());
    !matches!(opened, Err(Errno::NOSYS))
}

/// `limit` is `file.max_size_bytes`.
pub fn check_size(size: u64, limit: u64) -> Result<(), Fault> {
    let limit = if limit == 0 { i64::MAX.cast_unsigned() } else { limit };
    if size > limit {
        let cause = format!("{size} bytes is above the limit of {limit} (file.max_size_bytes)");
        return Err(Fault::new(Code::TOO_LARGE, cause));
    }
    Ok(())
}

/// Adds what was being done to a system error.
pub(super) trait Context<T> {
    fn context(self, operation: &str) -> Result<T, Fault>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context(self, operation: &str) -> Result<T, Fault> {
        self.map_err(|error| disk_fault(operation, error))
    }
}
