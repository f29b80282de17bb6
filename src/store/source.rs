//! A file that is being sent, and noticing when it changes.

use std::fs::{File, Metadata};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{self, Mode, OFlags};

use super::fault::Doing;
use super::folder::READ;
use super::{Meter, Store};
use crate::transfer::Content;
use crate::wire::file::{Code, Digest, Fault, FilePath};

/// An open regular file, and how it looked when it was opened.
#[derive(Debug)]
pub struct Source {
    file: File,
    opened: Metadata,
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

    fn new(descriptor: OwnedFd) -> Result<Self, Fault> {
        let file = File::from(descriptor);
        let opened = file.metadata().doing("inspect the file")?;
        if !opened.is_file() {
            let what = if opened.is_dir() { "a folder" } else { "a special file" };
            return Err(Fault::new(Code::NOT_FOUND, format!("it is {what}, not a regular file")));
        }
        // Left non-blocking, io_uring would fail a read that has to wait for the disk.
        fs::fcntl_setfl(&file, OFlags::empty()).doing("open the file")?;
        Ok(Self { file, opened, digest: None })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn content(&self) -> Content {
        Content { size: self.opened.len(), digest: self.digest }
    }

    /// Reads the whole file, so that [`Source::content`] has its digest.
    pub fn hashed(mut self, meter: &Meter) -> Result<Self, Fault> {
        let hasher = meter.hash(&self.file, self.opened.len())?;
        self.check_unchanged()?;
        if hasher.offset() != self.opened.len() {
            return Err(changed());
        }
        self.digest = Some(hasher.digest());
        Ok(self)
    }

    /// Fails if bytes read before this call may belong to another version of the file.
    pub fn check_unchanged(&self) -> Result<(), Fault> {
        let (then, now) = (&self.opened, self.file.metadata().doing("inspect the file")?);
        let written = |of: &Metadata| (of.len(), of.mtime(), of.mtime_nsec());
        let touched = |of: &Metadata| (of.ctime(), of.ctime_nsec());
        // A writer can put the mtime back, but not the ctime. That also moves for harmless reasons,
        // such as a rename, so it counts only where no digest would catch the change.
        let disguised =
            self.digest.is_none() && then.nlink() == now.nlink() && touched(then) != touched(&now);
        if written(then) != written(&now) || disguised {
            return Err(changed());
        }
        Ok(())
    }
}

fn changed() -> Fault {
    Fault::new(Code::SOURCE_CHANGED, "the file changed while it was being sent")
}
