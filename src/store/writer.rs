//! Writing a partial file from a thread that may wait: for gateways and others who have no session.
//! It takes the same steps and checkpoints as a session's consumer.

use std::fs::File;
use std::time::Instant;

use rustix::fs::{Advice, fadvise};

use super::commit::Replace;
use super::fault::Context;
use super::{Meter, Partial, sys};
use crate::transfer::{CheckpointSchedule, Content, DiskStep, Hasher, OPEN_ENDED};
use crate::wire::file::{Fault, Terms};

const WRITE_BACK_BYTES: u64 = 8 << 20;
const PAGE_BYTES: usize = 4096;

/// The runs of pages that are not all zeros, each with its start.
fn between_holes(bytes: &[u8]) -> Vec<(u64, &[u8])> {
    let is_hole =
        Vec::from_iter(bytes.chunks(PAGE_BYTES).map(|page| page == &[0; PAGE_BYTES][..page.len()]));
    let mut end = 0;
    let runs = is_hole.chunk_by(bool::eq).filter_map(|run| {
        let start = end;
        end = bytes.len().min(start + run.len() * PAGE_BYTES);
        (!run[0]).then(|| (start as u64, &bytes[start..end]))
    });
    runs.collect()
}

/// Dropping it removes the partial file, unless that has been committed or kept.
#[derive(Debug)]
pub struct Writer {
    partial: Partial,
    content: Content,
    size: u64,
    /// Has seen the whole file, for as long as every write was at its end.
    hasher: Option<Hasher>,
    schedule: Option<CheckpointSchedule>,
    mtime: Option<(i64, u32)>,
    /// After a failed write or sync, nothing says what the disk holds.
    failure: Option<Fault>,
    /// The files are committed, or wait for a later writer.
    settled: bool,
}

impl Partial {
    /// With `resume`, the writer starts after what an earlier one kept of the same content.
    pub fn writer(self, content: Content, terms: &Terms, resume: bool) -> Result<Writer, Fault> {
        let hasher = self.begin((content, terms), resume, &Meter::default())?.hasher;
        let size = hasher.offset();
        Ok(Writer {
            partial: self,
            content,
            size,
            hasher: Some(hasher),
            schedule: Some(CheckpointSchedule::blocking(Instant::now(), size)),
            mtime: None,
            failure: None,
            settled: false,
        })
    }
}

impl Writer {
    /// For reading what has been written.
    pub fn file(&self) -> &File {
        self.partial.file()
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// `None` once a write has been anywhere but at the end.
    pub fn hasher(&self) -> Option<&Hasher> {
        self.hasher.as_ref()
    }

    /// Whether writing makes checkpoints and starts the write-back, as it does at first.
    pub fn set_checkpointing(&mut self, save: bool) {
        self.schedule = save.then(|| CheckpointSchedule::blocking(Instant::now(), self.size));
    }

    pub fn set_mtime(&mut self, mtime: (i64, u32)) {
        self.mtime = Some(mtime);
    }

    /// Changes what the commit may replace.
    pub fn set_replace(&mut self, replace: Replace) {
        self.partial.replace = replace;
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.write_at(self.size, bytes)
    }

    pub fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Fault> {
        let skips_zeros = self.partial.is_sparse() && offset >= self.size;
        let runs = if skips_zeros { between_holes(bytes) } else { Vec::from([(0, bytes)]) };
        for (start, run) in runs {
            self.attempt(|it| {
                sys::write(it.file(), offset + start, run).context("write the file")
            })?;
        }
        let end = offset + bytes.len() as u64;
        self.size = self.size.max(end);
        self.hasher.take_if(|hasher| hasher.offset() != offset);
        self.hasher.iter_mut().for_each(|hasher| hasher.update(bytes));
        let Some(schedule) = &mut self.schedule else { return Ok(()) };
        if offset / WRITE_BACK_BYTES != end / WRITE_BACK_BYTES {
            // On pages that are dirty this only starts the write-back, which shortens each sync.
            let (from, length) = (offset - offset % WRITE_BACK_BYTES, WRITE_BACK_BYTES.try_into());
            let _ = fadvise(self.partial.file(), from, length.ok(), Advice::DontNeed);
        }
        match self.hasher.as_ref().filter(|_| schedule.is_due(Instant::now(), end)) {
            None => Ok(()),
            Some(hasher) => {
                schedule.restart(Instant::now(), end);
                self.run(DiskStep::checkpoint(hasher.checkpoint()))
            }
        }
    }

    /// Drops all that has been written.
    pub fn clear(&mut self) -> Result<(), Fault> {
        self.attempt(|partial| partial.start_at(0, OPEN_ENDED, &Terms::default()))?;
        (self.size, self.hasher) = (0, Some(Hasher::new(self.content.algorithm())));
        self.set_checkpointing(self.schedule.is_some());
        Ok(())
    }

    pub(super) fn sync(&mut self) -> Result<(), Fault> {
        self.run([DiskStep::Sync])
    }

    /// Success means that the file is at its path, durably.
    pub fn commit(&mut self) -> Result<(), Fault> {
        let [finish, rest @ ..] = DiskStep::commit(self.size);
        self.run([finish])?;
        if let Some(mtime) = self.mtime {
            // A file system that keeps no such time still keeps the file.
            let _ = super::attrs::set_mtime(self.file(), mtime);
        }
        self.run(rest)?;
        self.settled = true;
        Ok(())
    }

    /// Keeps what has been written for a later writer, unless a write or sync has failed.
    pub fn keep(&mut self) {
        let all = |file| Meter::default().hash(file, (0, self.size), self.content.algorithm());
        let hasher = self.hasher.clone().or_else(|| all(self.partial.file()).ok());
        if let Some(hasher) = hasher.filter(|_| self.size > 0 && !self.settled) {
            self.settled = self.run(DiskStep::checkpoint(hasher.checkpoint())).is_ok();
        }
    }

    fn run(&mut self, steps: impl IntoIterator<Item = DiskStep>) -> Result<(), Fault> {
        let content = self.content;
        self.attempt(|partial| steps.into_iter().try_for_each(|step| partial.apply(step, content)))
    }

    fn attempt(&mut self, work: impl FnOnce(&Partial) -> Result<(), Fault>) -> Result<(), Fault> {
        if self.failure.is_none() {
            self.failure = work(&self.partial).err();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if !self.settled {
            // Expiry removes what this cannot.
            let _ = self.partial.apply(DiskStep::Discard, self.content);
        }
    }
}
