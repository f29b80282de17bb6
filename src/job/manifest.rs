//! The list of everything that a job moves, and taking it in batches.

use std::io::{self, BufRead, BufReader, BufWriter, Seek, SeekFrom, Write};
use std::sync::Mutex;
use std::thread;

use serde::{Deserialize, Serialize};
use tempfile::SpooledTempFile;

use super::Job;
use super::worker::{WORKERS, Worker};
use crate::store::disk_fault;
use crate::threads::{joined, lock};
use crate::wire::file::{BUNDLE_DATA_BYTES, BUNDLED_FILE_BYTES, Entry, Fault, Kind};

/// A longer list goes to the temporary folder.
const IN_MEMORY_BYTES: usize = 2 << 20;
const BATCH_ENTRIES: usize = 512;
/// Keeps a batch's request within what a node takes, with room for each entry's digest.
const BATCH_TEXT_BYTES: usize = 192 << 10;
const DIGEST_TEXT_BYTES: usize = 128;
/// Large files are spread over the workers.
const BATCH_LARGE_BYTES: u64 = 16 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Record {
    /// Which of the job's sources it belongs to.
    pub root: usize,
    pub entry: Entry,
}

pub(super) struct Manifest {
    file: BufWriter<SpooledTempFile>,
    bytes: u64,
    pub has_folders: bool,
    /// Others may not look into one, so it must not be made with the usual mode, even for a moment.
    pub has_private_folders: bool,
}

fn failed(error: io::Error) -> Fault {
    disk_fault("keep the list of files in the temporary folder", error)
}

impl Manifest {
    pub fn new() -> Self {
        Self {
            file: BufWriter::new(SpooledTempFile::new(IN_MEMORY_BYTES)),
            bytes: 0,
            has_folders: false,
            has_private_folders: false,
        }
    }

    pub fn push(&mut self, record: &Record) -> Result<(), Fault> {
        let mut line = serde_json::to_vec(record).expect("a record has only string keys");
        line.push(b'\n');
        if record.entry.kind == Kind::Dir {
            self.has_folders = true;
            self.has_private_folders |=
                record.entry.attrs.is_some_and(|it| it.mode & 0o055 != 0o055);
        }
        self.bytes += line.len() as u64;
        self.file.write_all(&line).map_err(failed)
    }

    /// A place to [`Manifest::rewind`] to.
    pub fn mark(&self) -> u64 {
        self.bytes
    }

    pub fn rewind(&mut self, mark: u64) -> Result<(), Fault> {
        self.bytes = mark;
        self.file.seek(SeekFrom::Start(mark)).map(drop).map_err(failed)
    }

    /// Each record, with the length of its text.
    pub fn records(&mut self) -> impl Iterator<Item = Result<(Record, usize), Fault>> + Send {
        let rewound = self.file.rewind().err().map(Err);
        let lines = io::Read::take(BufReader::new(self.file.get_mut()), self.bytes).lines();
        let parse = |line: String| Ok((serde_json::from_str(&line)?, line.len()));
        rewound.into_iter().chain(lines).map(move |line| line.and_then(parse).map_err(failed))
    }
}

/// Entries of one root that travel together.
pub(super) struct Batch {
    pub root: usize,
    pub entries: Vec<Entry>,
}

/// `alone` says of a root that its peer takes no bundles.
pub(super) fn batches(
    records: impl Iterator<Item = Result<(Record, usize), Fault>> + Send,
    alone: impl Fn(usize) -> bool + Send,
) -> impl Iterator<Item = Result<Batch, Fault>> + Send {
    let mut records = records.peekable();
    std::iter::from_fn(move || {
        let root = match records.peek()? {
            Ok((record, _)) => record.root,
            Err(fault) => return Some(Err(fault.clone())),
        };
        let most = if alone(root) { 1 } else { BATCH_ENTRIES };
        let (mut entries, mut text, mut small, mut large) = (Vec::new(), 0, 0, 0_u64);
        while let Some(Ok((Record { root: next, entry }, length))) = records.peek() {
            text += length + DIGEST_TEXT_BYTES;
            match if entry.kind == Kind::File { entry.size } else { 0 } {
                size @ ..=BUNDLED_FILE_BYTES => small += size,
                size => large = large.saturating_add(size),
            }
            let full =
                text > BATCH_TEXT_BYTES || small > BUNDLE_DATA_BYTES || large > BATCH_LARGE_BYTES;
            if *next != root || entries.len() == most || (full && !entries.is_empty()) {
                break;
            }
            entries.extend(records.next()?.map(|(record, _)| record.entry));
        }
        Some(Ok(Batch { root, entries }))
    })
}

impl Job<'_> {
    /// Shares `batches` among the workers. The first error ends them all.
    pub(super) fn each_batch(
        &self,
        batches: impl Iterator<Item = Result<Batch, Fault>> + Send,
        work: impl Fn(&Worker, Batch) -> Result<(), Fault> + Sync,
    ) -> Result<(), Fault> {
        let mut batches = batches.fuse();
        let first: Vec<_> = batches.by_ref().take(WORKERS).collect();
        let (count, cause) = (first.len(), Mutex::new(None));
        let batches = Mutex::new(first.into_iter().chain(batches));
        let run = |slot| {
            let (worker, next) = (Worker::new(self, slot), || lock(&batches).next());
            let each = |batch: Result<Batch, Fault>| {
                self.check().and(batch).and_then(|it| work(&worker, it))
            };
            if let Err(fault) = std::iter::from_fn(next).try_for_each(each) {
                lock(&cause).get_or_insert(fault);
                self.manner.cancel.cancel();
            }
        };
        thread::scope(|threads| {
            let others: Vec<_> = (1..count).map(|slot| threads.spawn(move || run(slot))).collect();
            run(0);
            others.into_iter().for_each(joined);
        });
        lock(&cause).take().map_or(Ok(()), Err)
    }
}
