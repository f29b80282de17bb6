//! Building a new file from parts of its basis and the bytes that arrive.
//!
//! It is written in order like any partial file, so a whole transfer can resume it, and the reverse.

use std::collections::VecDeque;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::{Partial, Source, Writer};
use crate::transfer::{Content, DiskStep};
use crate::wire::file::{Copied, Copies, Digest, Fault, Terms};

const COPY_BYTES: u64 = 256 << 10;

#[derive(Debug)]
pub struct Patch {
    /// Absent once what it wrote has proved wrong.
    writer: Option<Writer>,
    basis: Arc<Source>,
    copies: VecDeque<Copied>,
    size: u64,
    digest: Digest,
}

/// Asked between two steps of a long copy, which its error ends.
type Check<'a> = &'a dyn Fn() -> Result<(), Fault>;

impl Patch {
    /// Goes on from what an earlier attempt has left, and gives how much that is.
    pub fn begin(
        partial: Partial,
        (basis, copies): (Arc<Source>, &Copies),
        (terms, digest): (&Terms, Digest),
    ) -> Result<(Self, u64), Fault> {
        let size = copies.size();
        let writer = partial.writer(Content::announced(size, None, terms), terms, true)?;
        let start = writer.size();
        let rest = copies.resumed_at(start);
        let copies = rest.list().iter().filter(|it| it.new >= start).copied().collect();
        Ok((Self { writer: Some(writer), basis, copies, size, digest }, start))
    }

    fn writer(&mut self) -> Result<&mut Writer, Fault> {
        self.writer.as_mut().ok_or_else(Fault::stale_basis)
    }

    /// Takes the next of the bytes that are not copied, and makes the copies that lie before them.
    pub fn append(&mut self, mut bytes: &[u8], check: Check) -> Result<(), Fault> {
        while !bytes.is_empty() {
            self.copy(check)?;
            let end = self.copies.front().map_or(self.size, |next| next.new);
            let room = (end - self.writer()?.size()).min(bytes.len() as u64);
            let part = bytes.split_off(..room as usize).filter(|part| !part.is_empty());
            self.writer()?.append(part.ok_or_else(Fault::stale_basis)?)?;
        }
        Ok(())
    }

    fn copy(&mut self, check: Check) -> Result<(), Fault> {
        let mut buffer = Vec::new();
        loop {
            let written = self.writer()?.size();
            let Some(next) = self.copies.front_mut().filter(|it| it.new == written) else {
                return Ok(());
            };
            check()?;
            let length = next.length.min(COPY_BYTES);
            buffer.resize(length as usize, 0);
            let read = self.basis.file().read_exact_at(&mut buffer, next.old);
            read.map_err(|_| Fault::stale_basis())?;
            *next = Copied {
                new: written + length,
                old: next.old + length,
                length: next.length - length,
            };
            if next.length == 0 {
                self.copies.pop_front();
            }
            self.writer()?.append(&buffer)?;
        }
    }

    /// Takes a step of the session that brings the bytes. It makes checkpoints of its own.
    pub fn apply(&mut self, step: DiskStep, check: Check) -> Result<(), Fault> {
        match step {
            DiskStep::Finish(_) => {
                self.copy(check)?;
                let (size, digest) = (self.size, self.digest);
                let hasher = self.writer()?.hasher();
                if hasher.is_none_or(|it| (it.offset(), it.digest()) != (size, digest)) {
                    self.writer = None;
                }
                self.writer()?.sync()
            }
            DiskStep::Rename => self.writer()?.commit(),
            _ => Ok(()),
        }
    }

    /// Keeps what has been built for a later attempt, unless it has been committed.
    pub fn close(&mut self) {
        self.writer.take().iter_mut().for_each(Writer::keep);
    }
}
