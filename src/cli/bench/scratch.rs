//! The temporary folder that holds all of a run's files, and the Ctrl-C that removes it early.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;

use crate::Cancel;
use crate::cli::process;
use crate::error::{Error, ErrorKind, Result};
use crate::plane::runtime::spawn_thread;

#[derive(Clone)]
pub struct Scratch {
    root: PathBuf,
    pub interrupted: Cancel,
}

impl Scratch {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), interrupted: Cancel::new() }
    }

    /// Runs `work` with a new folder, and removes the folder however that ends.
    pub fn with<T>(work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let interruption = process::interruption_or_hangup()?;
        let private = Permissions::from_mode(0o700);
        let folder =
            tempfile::Builder::new().prefix("ringhaul-bench-").permissions(private).tempdir();
        let folder = folder.map_err(|cause| {
            Error::io("cannot make a temporary folder (choose another TMPDIR)", cause)
        })?;
        let scratch = Self::new(folder.path());
        let watched = scratch.clone();
        spawn_thread("interrupt", move || {
            if interruption.recv().is_ok() {
                watched.interrupted.cancel();
                // At once, since a second Ctrl-C ends the process without unwinding. What is
                // written after this goes when `folder` is dropped.
                let _ = fs::remove_dir_all(&watched.root);
            }
        })?;
        work(&scratch).or_else(|error| scratch.check().and(Err(error)))
    }

    pub fn at(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// Fails once the user has interrupted the run.
    pub fn check(&self) -> Result<()> {
        if self.interrupted.is_cancelled() {
            return Err(Error::new(ErrorKind::Io, "the benchmark was interrupted"));
        }
        Ok(())
    }

    /// Refuses beforehand what would fill the disk.
    pub fn check_room(&self, bytes: u64) -> Result<()> {
        let parent = self.root.parent().unwrap_or(&self.root).display();
        let disk = rustix::fs::statvfs(&self.root);
        let disk = disk.map_err(|cause| Error::io(format!("cannot inspect {parent}"), cause))?;
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        // A file system with no limit reports no blocks at all.
        if disk.f_blocks == 0 || bytes <= free {
            return Ok(());
        }
        let (bytes, free) = (HumanBytes(bytes), HumanBytes(free));
        let message = format!(
            "the benchmark needs {bytes} in {parent}, which has {free} free; \
             relay less, or choose another TMPDIR"
        );
        Err(Error::new(ErrorKind::TooLarge, message))
    }
}
