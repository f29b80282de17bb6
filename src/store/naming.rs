//! What the two files of a partial transfer are called, and telling them from users' files.
//!
//! Each has a preferred name (`NAME.part`, `NAME.part.meta`) and a reserved one made from a digest
//! of `NAME`. It is created under the reserved name, takes the preferred one if that is free and
//! short enough, and goes back if a user's file is delivered there. So that name proves nothing:
//! such a file is ours when its [`Identity`] is in a record that we wrote. Where inode numbers do
//! not last, the files keep their reserved names, which need no proof.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use rustix::fs::{self, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::folder::Folder;
use super::meta::{Identity, Meta};
use super::share::READ;
use super::sys;
use crate::transfer::Hasher;
use crate::wire::file::{Algorithm, Code, Fault};

pub(super) const PART: &str = ".part";
pub(super) const META: &str = ".part.meta";
const RESERVED_PREFIX: &str = ".ringhaul-";
pub(super) const STAGE_PREFIX: &str = ".ringhaul-stage-";
const RESERVED_DIGITS: usize = 32;
/// We hold a folder's lock for a few system calls. Whoever holds it longer is another program.
const FOLDER_LOCK_WAIT: Duration = Duration::from_secs(1);
/// Giving up at a commit costs more, as what has arrived must be checked again.
const COMMIT_LOCK_WAIT: Duration = Duration::from_secs(5);
const FOLDER_LOCK_RETRY: Duration = Duration::from_micros(500);

/// The two names that one of our files can have.
#[derive(Debug)]
pub(super) struct Names {
    pub preferred: String,
    pub reserved: String,
}

impl Names {
    /// `suffix` is [`PART`] or [`META`].
    pub(super) fn new(destination: &str, suffix: &str) -> Self {
        let digest = Hasher::digest_of(Algorithm::Sha256, destination.as_bytes());
        let digits = &digest.to_string()[..RESERVED_DIGITS];
        Self {
            preferred: format!("{destination}{suffix}"),
            reserved: format!("{RESERVED_PREFIX}{digits}{suffix}"),
        }
    }

    /// The name that the file with this identity has now.
    pub(super) fn locate(&self, folder: impl AsFd, identity: Identity) -> Option<&str> {
        let names = [self.preferred.as_str(), self.reserved.as_str()];
        names.into_iter().find(|name| Identity::at(&folder, name) == Some(identity))
    }

    /// Removes the file with this identity, if it is still there.
    pub(super) fn remove(&self, folder: impl AsFd, identity: Identity) -> Result<(), Errno> {
        let name = self.locate(&folder, identity);
        name.map_or(Ok(()), |name| sys::unlink(folder, name))
    }
}

fn split(name: &str) -> Option<(&str, &'static str)> {
    [META, PART].into_iter().find_map(|suffix| Some((name.strip_suffix(suffix)?, suffix)))
}

/// Whether this has the form of a reserved name. No file is ever delivered to one.
pub(super) fn is_reserved(name: &str) -> bool {
    is_stage(name)
        || split(name).and_then(|(stem, _)| stem.strip_prefix(RESERVED_PREFIX)).is_some_and(
            |digits| {
                digits.len() == RESERVED_DIGITS
                    && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
            },
        )
}

pub(super) fn is_stage(name: &str) -> bool {
    name.strip_prefix(STAGE_PREFIX).is_some_and(|number| number.parse::<u8>().is_ok())
}

pub(super) fn check_unreserved(name: &str) -> Result<(), Fault> {
    if is_reserved(name) {
        return Err(Fault::new(Code::INVALID, "this name is reserved for partial files"));
    }
    Ok(())
}

/// Whether a partial file of ours could be called this.
pub(super) fn may_be_partial(name: &str) -> bool {
    split(name).is_some()
}

/// Opens an entry of `folder` if it is a regular file, and not a link to one.
pub(super) fn open_entry(folder: impl AsFd, name: &str, access: OFlags) -> Option<File> {
    let flags = READ | access | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = File::from(fs::openat(folder, name, flags, Mode::empty()).ok()?);
    (file.metadata().ok()?.is_file() && fs::fcntl_setfl(&file, OFlags::empty()).is_ok())
        .then_some(file)
}

/// Our record for `destination`, and the file that holds it.
pub(super) fn find_meta(
    folder: impl AsFd,
    destination: &str,
    access: OFlags,
) -> Option<(File, Meta)> {
    let names = Names::new(destination, META);
    [names.preferred, names.reserved].iter().find_map(|name| {
        let file = open_entry(&folder, name, access)?;
        let record = read_meta(&folder, name, &file).filter(|record| record.name == destination)?;
        Some((file, record))
    })
}

/// The record in `file`, which is called `name`, if we wrote it there. It is given the identities
/// that files with reserved names have now.
pub(super) fn read_meta(folder: impl AsFd, name: &str, file: &File) -> Option<Meta> {
    let (mut record, own) = (Meta::read(file)?, Identity::of(file).ok()?);
    if name == Names::new(&record.name, META).reserved {
        record.meta = own;
        let part = Identity::at(folder, &Names::new(&record.name, PART).reserved);
        record.part = part.unwrap_or(record.part);
    }
    (record.meta == own).then_some(record)
}

/// If `name` is the preferred name of a file of ours, the reserved name that it can move to.
pub(super) fn reserved_name_of(folder: impl AsFd, name: &str) -> Option<String> {
    let (destination, suffix) = split(name)?;
    let (_, record) = find_meta(&folder, destination, OFlags::RDONLY)?;
    let ours = if suffix == META { record.meta } else { record.part };
    (Identity::at(folder, name) == Some(ours)).then(|| Names::new(destination, suffix).reserved)
}

pub(super) fn is_ours(folder: impl AsFd, name: &str) -> bool {
    is_reserved(name) || reserved_name_of(folder, name).is_some()
}

/// Takes the lock on an open file unless another process or session has it. It ends with the
/// descriptor, so a killed writer leaves none behind.
pub(super) fn try_lock(file: impl AsFd) -> bool {
    // A file system without locks gives other errors. Refusing to write there would help nobody.
    fs::flock(file, FlockOperation::NonBlockingLockExclusive) != Err(Errno::WOULDBLOCK)
}

/// Held while names in a folder are looked at and then changed.
pub(super) struct FolderLock<'a>(BorrowedFd<'a>);

impl<'a> FolderLock<'a> {
    pub(super) fn take(folder: &'a Folder) -> Result<Self, Fault> {
        Self::take_within(folder, FOLDER_LOCK_WAIT)
    }

    pub(super) fn take_to_commit(folder: &'a Folder) -> Result<Self, Fault> {
        Self::take_within(folder, COMMIT_LOCK_WAIT)
    }

    fn take_within(folder: &'a Folder, limit: Duration) -> Result<Self, Fault> {
        let deadline = Instant::now() + limit;
        while !try_lock(folder) {
            if Instant::now() >= deadline {
                return Err(Fault::busy_because("another program holds a lock on the folder"));
            }
            std::thread::sleep(FOLDER_LOCK_RETRY);
        }
        Ok(Self(folder.as_fd()))
    }
}

impl Drop for FolderLock<'_> {
    fn drop(&mut self) {
        let _ = fs::flock(self.0, FlockOperation::Unlock);
    }
}
