//! Where a consumer's bytes go.

use std::io::{self, Write};
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender, bounded};
use futures_util::future::{LocalBoxFuture, join_all};
use futures_util::{FutureExt, TryFutureExt};

use super::SharedPatch;
use crate::plane::disk::DiskFile;
use crate::plane::runtime::blocking;
use crate::store::{IncomingBundle, Partial, Resumable, disk_fault};
use crate::threads::{catch_io_panic, lock};
use crate::transfer::{Content, DiskStep, split_at_holes};
use crate::wire::file::{Chunk, Code, Entry, Fault};

/// An abort repeats this much of each entry's cause.
const ENTRY_CAUSE_CHARS: usize = 120;

pub(super) type DiskWork = LocalBoxFuture<'static, Result<(), Fault>>;

fn write_fault(error: io::Error) -> Fault {
    disk_fault("write the file", error)
}

/// A stream as a destination. It outlives its sessions, so that each goes on from the last.
#[derive(Debug)]
pub struct StreamSink {
    pieces: Sender<Bytes>,
    results: Receiver<io::Result<()>>,
    taken: Mutex<Option<Resumable>>,
}

impl StreamSink {
    /// Also gives the work of writing to `out`, for another thread. It ends with the sink.
    pub fn new(mut out: impl Write + Send) -> (Self, impl FnOnce() + Send) {
        let ((pieces, arriving), (answers, results)) = (bounded::<Bytes>(0), bounded(1));
        let write = move || {
            for piece in arriving {
                // Fails only once the sink is gone, and then no piece follows.
                let _ = answers
                    .send(catch_io_panic(|| out.write_all(&piece).and_then(|()| out.flush())));
            }
        };
        (Self { pieces, results, taken: Mutex::default() }, write)
    }

    fn write(&self, piece: Bytes) -> io::Result<()> {
        let result = self.pieces.send(piece).ok().and_then(|()| self.results.recv().ok());
        result.unwrap_or(Err(io::ErrorKind::BrokenPipe.into()))
    }

    /// What earlier sessions have passed on.
    pub fn taken(&self) -> MutexGuard<'_, Option<Resumable>> {
        lock(&self.taken)
    }
}

/// A bundle that the node's thread fills and the blocking pool unpacks, never both at once.
#[derive(Clone)]
pub struct SharedBundle(Arc<Mutex<IncomingBundle>>);

impl SharedBundle {
    pub fn new(bundle: IncomingBundle) -> Self {
        Self(Arc::new(Mutex::new(bundle)))
    }

    pub fn lock(&self) -> MutexGuard<'_, IncomingBundle> {
        lock(&self.0)
    }

    fn failed(&self) -> Vec<(usize, Fault)> {
        let brief = |it: &Fault| {
            let cause = it.message().chars().take(ENTRY_CAUSE_CHARS).collect();
            Fault { cause, advice: None, ..it.clone() }
        };
        let faults = |(index, entry): (usize, &Entry)| Some((index, brief(entry.fault.as_ref()?)));
        self.lock().entries.iter().enumerate().filter_map(faults).collect()
    }
}

pub enum Sink {
    File { partial: Arc<Partial>, file: DiskFile, sparse: bool },
    Patch(SharedPatch),
    Bundle(SharedBundle),
    Stream(Arc<StreamSink>),
    Discard,
}

impl Sink {
    pub fn file(partial: Arc<Partial>) -> Result<Self, Fault> {
        let file = DiskFile::new(partial.file()).map_err(write_fault)?;
        Ok(Self::File { sparse: partial.is_sparse(), partial, file })
    }

    /// Gives the write, and how many of its bytes are no hole. Await writes in their order.
    pub fn write(&self, offset: u64, body: Bytes) -> (DiskWork, usize) {
        let length = body.len();
        match self {
            Self::File { file, sparse: false, .. } => {
                (file.write(offset, body).map_err(write_fault).boxed_local(), length)
            }
            Self::File { file, .. } => {
                let pieces = split_at_holes(Chunk { offset, fin: false, body });
                let data: Vec<_> = pieces.filter_map(|(it, hole)| (!hole).then_some(it)).collect();
                let length = data.iter().map(|piece| piece.body.len()).sum();
                let writes = data.into_iter().map(|piece| file.write(piece.offset, piece.body));
                // All of them are awaited even after a failure: none may outlive the session.
                let all = join_all(writes);
                (
                    all.map(|results| {
                        results.into_iter().try_for_each(|it| it.map_err(write_fault))
                    })
                    .boxed_local(),
                    length,
                )
            }
            Self::Bundle(bundle) => {
                bundle.lock().append(&body);
                (std::future::ready(Ok(())).boxed_local(), length)
            }
            Self::Discard => (std::future::ready(Ok(())).boxed_local(), length),
            // These two start only when awaited, which keeps the order.
            Self::Patch(patch) => (patch.clone().append(body).boxed_local(), length),
            Self::Stream(sink) => {
                let sink = sink.clone();
                let write = async move { blocking(move || sink.write(body)).await };
                (write.map_err(write_fault).boxed_local(), length)
            }
        }
    }

    /// The step starts only when it is awaited.
    pub fn apply(&self, step: DiskStep, content: Content) -> DiskWork {
        match self {
            Self::Patch(patch) => patch.clone().apply(step).boxed_local(),
            Self::File { partial, .. } => {
                let partial = partial.clone();
                async move { blocking(move || partial.apply(step, content)).await }.boxed_local()
            }
            Self::Bundle(bundle) => {
                let bundle = bundle.clone();
                let apply = move || {
                    bundle.lock().apply(step)?;
                    // No final ACK may leave for a bundle that was not delivered whole.
                    match step == DiskStep::SyncFolders && !bundle.failed().is_empty() {
                        true => Err(Fault::new(Code::IN_PART, "some entries failed")),
                        false => Ok(()),
                    }
                };
                async move { blocking(apply).await }.boxed_local()
            }
            Self::Stream(_) | Self::Discard => std::future::ready(Ok(())).boxed_local(),
        }
    }

    pub fn write_back(&mut self, written: u64) {
        if let Self::File { file, .. } = self {
            file.write_back(written);
        }
    }

    /// The entries of a bundle that failed, by their place in it.
    pub fn failed(&self) -> Vec<(usize, Fault)> {
        match self {
            Self::Bundle(bundle) => bundle.failed(),
            _ => Vec::new(),
        }
    }
}
