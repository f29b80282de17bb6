//! A file that is being sent, and noticing when it changes.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, SeekFrom, Stat, StatxFlags};

use super::fault::{Context, disk_fault};
use super::filesystem::longest_tick;
use super::share::READ;
use super::{Meter, Store, attrs};
use crate::transfer::{Content, Proof};
use crate::wire::file::{Algorithm, Attrs, Code, Digest, Fault, FilePath, Terms};

/// The kernel's file clock ticks at least this often.
const CLOCK_TICK: Duration = Duration::from_millis(10);
/// How far a file server's clock may be ahead of ours, and its recent times still be waited out.
const CLOCK_SKEW: Duration = Duration::from_secs(60);
/// Virtual files, as in /proc and /sys, claim no size, or that of one page.
const VIRTUAL_FILE_SIZES: i64 = 64 << 10;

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
        Source::new(self.open_beneath(&path.joined(), READ).context("open the file")?)
    }
}

impl Source {
    /// Opens a file that our own user named, wherever it is.
    pub fn open(path: &Path) -> Result<Self, Fault> {
        Self::new(fs::open(path, READ | OFlags::CLOEXEC, Mode::empty()).context("open the file")?)
    }

    pub fn new(descriptor: OwnedFd) -> Result<Self, Fault> {
        let (file, opened) = regular_file(descriptor)?;
        let source = Self { file, range: (0, opened.st_size as u64), opened, digest: None };
        if opened.st_blocks == 0 && opened.st_size <= VIRTUAL_FILE_SIZES {
            source.check_size_is_true()?;
        }
        // Left non-blocking, io_uring would fail a read that has to wait for the disk.
        fs::fcntl_setfl(&source.file, OFlags::empty()).context("open the file")?;
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let times = [attrs::of(&opened).mtime, (opened.st_ctime, opened.st_ctime_nsec as u32)];
        std::thread::sleep(rest_of_tick(times[0], now).max(rest_of_tick(times[1], now)));
        Ok(source)
    }

    fn check_size_is_true(&self) -> Result<(), Fault> {
        let last = self.size().saturating_sub(1);
        match self.file.read_at(&mut [0; 2], last) {
            Ok(count) if last + count as u64 == self.size() => return Ok(()),
            Err(error) if error.kind() != ErrorKind::WouldBlock => {
                return Err(disk_fault("read the file", error));
            }
            _ => self.confirm_unchanged()?,
        }
        let cause = "its size is not that of its content, as in /proc and /sys; \
                     pipe it to `send - --as NAME`";
        Err(Fault::new(Code::INVALID, cause))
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

    /// What to announce: with `seal`, to a ringhaul node, and otherwise to a MyFlowHub peer.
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

    /// Reads the whole file, as a MyFlowHub peer needs its SHA-256 in advance.
    pub fn hashed(self, meter: &Meter) -> Result<Self, Fault> {
        Ok(Self { digest: Some(self.digest(Algorithm::Sha256, meter)?), ..self })
    }

    pub fn digest(&self, algorithm: Algorithm, meter: &Meter) -> Result<Digest, Fault> {
        let hasher = meter.hash(&self.file, self.range, algorithm)?;
        self.confirm_unchanged()?;
        if hasher.offset() != self.size() {
            return Err(changed());
        }
        Ok(hasher.digest())
    }

    /// Fills `buffer`, which is as long as the content.
    pub(super) fn read_whole(&self, buffer: &mut [u8]) -> Result<(), Fault> {
        let read = self.file.read_exact_at(buffer, self.base());
        self.confirm_unchanged()?;
        read.context("read the file")
    }

    /// Like [`Source::check_unchanged`], for after the last read. It may wait for a file server.
    pub fn confirm_unchanged(&self) -> Result<(), Fault> {
        refresh(&self.file);
        self.check_unchanged()
    }

    /// Fails if bytes read before this call may belong to another version of the file.
    pub fn check_unchanged(&self) -> Result<(), Fault> {
        let (then, now) = (&self.opened, fs::fstat(&self.file).context("inspect the file")?);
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

/// Makes a FUSE or network file system forget the size and times that it has cached.
fn refresh(file: &File) {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
    let _ = fs::statx(file, "", flags, StatxFlags::BASIC_STATS);
}

pub(super) fn regular_file(descriptor: OwnedFd) -> Result<(File, Stat), Fault> {
    let file = File::from(descriptor);
    refresh(&file);
    let stat = fs::fstat(&file).context("inspect the file")?;
    let what = match FileType::from_raw_mode(stat.st_mode) {
        FileType::RegularFile => return Ok((file, stat)),
        FileType::Directory => "a folder",
        _ => "a special file",
    };
    Err(Fault::new(Code::NOT_FOUND, format!("it is {what}, not a regular file")))
}

/// A write within the tick of the one before it may leave the times as they were, so a file is not
/// read until that tick is over.
fn rest_of_tick(time: (i64, u32), now: Duration) -> Duration {
    let (tick, time) =
        (longest_tick(time) + CLOCK_TICK, Duration::new(time.0.max(0) as u64, time.1));
    match time > now + CLOCK_SKEW {
        true => Duration::ZERO,
        false => tick.saturating_sub(now.saturating_sub(time)),
    }
}

fn changed() -> Fault {
    Fault::new(Code::SOURCE_CHANGED, "the file changed while it was being sent")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_not_read_within_the_tick_of_its_last_change() {
        let wait = |time| rest_of_tick(time, Duration::new(1001, 500_000_000)).as_millis();
        assert_eq!([(1001, 496_000_001), (1001, 400_000_001)].map(wait), [6, 0]);
        assert_eq!(
            [(1001, 0), (1000, 0), (999, 0), (1001, 490_000_000)].map(wait),
            [510, 510, 0, 10]
        );
        assert_eq!([(1003, 0), (9999, 0)].map(wait), [1010, 0]);
    }
}
