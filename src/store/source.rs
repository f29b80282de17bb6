//! A file that is being sent, and noticing when it changes.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{self, FileType, Mode, OFlags, SeekFrom, Stat};

use super::fault::Doing;
use super::folder::READ;
use super::{Meter, Store, attrs};
use crate::transfer::{Content, Proof};
use crate::wire::file::{Algorithm, Attrs, Code, Digest, Fault, FilePath, Terms};

/// The kernel's file clock ticks at least this often. A write within the tick of the one before it
/// may leave the times as they were, so a file is not read until that tick is over.
const CLOCK_TICK: Duration = Duration::from_millis(10);

/// An open regular file, and how it looked when it was opened.
#[derive(Debug)]
pub struct Source {
    file: File,
    pub(super) opened: Stat,
    /// The offset and length of what is sent.
    range: (u64, u64),
    digest: Option<Digest>,
}

impl Store {
    /// Opens a file beneath the shared folder.
    pub fn source(&self, path: &FilePath) -> Result<Source, Fault> {
        Source::new(self.open_beneath(&path.joined(), READ).doing("open the file")?)
    }
}

impl Source {
    /// Opens a file that our own user named, wherever it is.
    pub fn open(path: &Path) -> Result<Self, Fault> {
        Self::new(fs::open(path, READ | OFlags::CLOEXEC, Mode::empty()).doing("open the file")?)
    }

    pub fn new(descriptor: OwnedFd) -> Result<Self, Fault> {
        let file = File::from(descriptor);
        let opened = fs::fstat(&file).doing("inspect the file")?;
        let what = match FileType::from_raw_mode(opened.st_mode) {
            FileType::RegularFile => None,
            FileType::Directory => Some("a folder"),
            _ => Some("a special file"),
        };
        if let Some(what) = what {
            return Err(Fault::new(Code::NOT_FOUND, format!("it is {what}, not a regular file")));
        }
        // Left non-blocking, io_uring would fail a read that has to wait for the disk.
        fs::fcntl_setfl(&file, OFlags::empty()).doing("open the file")?;
        let touched = Duration::new(opened.st_ctime.max(0) as u64, opened.st_ctime_nsec as u32);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        if let Some(rest) = now.checked_sub(touched).and_then(|age| CLOCK_TICK.checked_sub(age)) {
            std::thread::sleep(rest);
        }
        Ok(Self { file, range: (0, opened.st_size as u64), opened, digest: None })
    }

    /// Only the part that begins at `offset`, and at most `length` bytes of it.
    pub fn narrowed(self, (offset, length): (u64, u64)) -> Self {
        let offset = offset.min(self.size());
        Self { range: (offset, length.min(self.size() - offset)), ..self }
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Where in the file the content's first byte is.
    pub fn base(&self) -> u64 {
        self.range.0
    }

    pub fn size(&self) -> u64 {
        self.range.1
    }

    pub fn attrs(&self) -> Attrs {
        attrs::of(&self.opened)
    }

    pub fn has_holes(&self) -> bool {
        let size = self.opened.st_size as u64;
        // A compressed file too has fewer blocks than its size needs.
        (self.opened.st_blocks as u64) < size / 512
            && fs::seek(&self.file, SeekFrom::Hole(0)).is_ok_and(|hole| hole < size)
    }

    /// What to announce: with `seal`, to a ringhaul node, and otherwise in the plain protocol.
    pub fn content(&self, seal: Option<Algorithm>) -> (Content, Terms) {
        let Some(algorithm) = seal else {
            let proof = self.digest.map_or(Proof::Size, Proof::Digest);
            return (Content { size: self.size(), proof }, Terms::default());
        };
        let (seconds, nanoseconds) = self.attrs().mtime;
        let version = seconds.cast_unsigned() << 30 | u64::from(nanoseconds);
        let (sparse, attrs) = (self.has_holes(), Some(self.attrs()));
        let terms = Terms { hash: seal, version, sparse, attrs, ..Terms::default() };
        (Content { size: self.size(), proof: Proof::Seal { algorithm, version } }, terms)
    }

    /// Reads the whole file, so that the plain protocol can announce its SHA-256.
    pub fn hashed(self, meter: &Meter) -> Result<Self, Fault> {
        Ok(Self { digest: Some(self.digest(Algorithm::Sha256, meter)?), ..self })
    }

    pub fn digest(&self, algorithm: Algorithm, meter: &Meter) -> Result<Digest, Fault> {
        let hasher = meter.hash(&self.file, self.range, algorithm)?;
        self.check_unchanged()?;
        if hasher.offset() != self.size() {
            return Err(changed());
        }
        Ok(hasher.digest())
    }

    /// Fills `buffer`, which is as long as the content.
    pub(super) fn read_whole(&self, buffer: &mut [u8]) -> Result<(), Fault> {
        let read = self.file.read_exact_at(buffer, self.base());
        self.check_unchanged()?;
        read.doing("read the file")
    }

    /// Fails if bytes read before this call may belong to another version of the file.
    pub fn check_unchanged(&self) -> Result<(), Fault> {
        let (then, now) = (&self.opened, fs::fstat(&self.file).doing("inspect the file")?);
        let written = |of: &Stat| (of.st_size, of.st_mtime, of.st_mtime_nsec);
        let touched = |of: &Stat| (of.st_ctime, of.st_ctime_nsec);
        // A writer can put the mtime back, but not the ctime. That also moves for harmless reasons,
        // such as a rename, so it counts only where no earlier digest would catch the change. A
        // file that has lost its last name has been replaced, and what we hold is still whole.
        let disguised = self.digest.is_none() && now.st_nlink > 0 && touched(then) != touched(&now);
        if written(then) != written(&now) || disguised {
            return Err(changed());
        }
        Ok(())
    }
}

fn changed() -> Fault {
    Fault::new(Code::SOURCE_CHANGED, "the file changed while it was being sent")
}
