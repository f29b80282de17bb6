//! What a caller may choose about a transfer.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::{Event, Progress};
use crate::node::{BusyTimer, Cancel, Manner};
use crate::store::Replace;
use crate::wire::file::{Algorithm, Code, Fault, Name};

const USUAL_RETRY: Duration = Duration::from_secs(600);

type Listener = Arc<dyn Fn(&Event) + Send + Sync>;

/// How to move files.
#[derive(Clone, Default)]
#[must_use]
pub struct TransferOptions {
    pub(crate) manner: Manner,
    pub(crate) bytes_per_second: Option<u64>,
    pub(super) dry_run: bool,
    pub(super) retry_for: Option<Duration>,
    busy_timeout: Option<Duration>,
    name: Option<String>,
    progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
    events: Option<Listener>,
}

impl TransferOptions {
    /// Overwrites, at full speed, and tries again for ten minutes when a link is lost.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to replace a file that exists. If not, it is skipped, and a call that moves a
    /// single file fails with [`ErrorKind::Conflict`](crate::ErrorKind::Conflict).
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.manner.overwrite = overwrite;
        self
    }

    /// The name that a single file or folder gets at the destination, in place of its own. With
    /// several paths, or a name that holds a slash, the call fails with
    /// [`ErrorKind::Invalid`](crate::ErrorKind::Invalid). Streams take no notice of it.
    pub fn rename_to(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Changes nothing, and gives [`Event::Planned`] for what would be moved. Only for
    /// [`Node::send_all`](crate::Node::send_all) and [`Node::get_all`](crate::Node::get_all).
    pub fn dry_run(self, dry_run: bool) -> Self {
        Self { dry_run, ..self }
    }

    /// Holds the whole transfer to this rate. 0 for no limit.
    pub fn limit(self, bytes_per_second: u64) -> Self {
        Self { bytes_per_second: (bytes_per_second > 0).then_some(bytes_per_second), ..self }
    }

    /// The digest to use with ringhaul nodes: BLAKE3 by default. Others always get SHA-256.
    pub fn hash(mut self, algorithm: Algorithm) -> Self {
        self.manner.algorithm = algorithm;
        self
    }

    /// The size of the chunks, from 1 KiB to 8 MiB, in place of the sender's `file.chunk_bytes`.
    pub fn chunk_bytes(mut self, bytes: usize) -> Self {
        self.manner.chunk_bytes = Some(bytes);
        self
    }

    /// How long to go on trying, since the last progress, while the hub or the node is away.
    /// Unless this is set, one that is away from the very start is not waited for.
    pub fn retry_for(self, time: Duration) -> Self {
        Self { retry_for: Some(time), ..self }
    }

    /// How long to wait, since the last progress, while the destination is locked, is being
    /// written by another transfer, or is on a full node. An hour by default, and a second at least.
    pub fn busy_timeout(self, time: Duration) -> Self {
        Self { busy_timeout: Some(time), ..self }
    }

    /// Lets `cancel` end the transfer, with [`ErrorKind::Cancelled`](crate::ErrorKind::Cancelled).
    pub fn cancel_with(mut self, cancel: &Cancel) -> Self {
        self.manner.cancel = cancel.clone();
        self
    }

    /// Calls `callback` about twenty times a second, and when the phase changes. It runs on the
    /// thread that began the transfer, and a slow one only misses some calls.
    pub fn progress(self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { progress: Some(Arc::new(callback)), ..self }
    }

    /// Calls `callback` with what becomes of each entry, on the thread that began the transfer.
    pub fn events(self, callback: impl Fn(&Event) + Send + Sync + 'static) -> Self {
        Self { events: Some(Arc::new(callback)), ..self }
    }

    /// With a timer of its own, since options may serve many calls.
    pub(crate) fn fresh_manner(&self) -> Manner {
        Manner { busy: Arc::new(BusyTimer::new(self.busy_timeout)), ..self.manner.clone() }
    }

    /// The new name, if there is one, for a call with this many `paths`.
    pub(crate) fn new_name(&self, paths: usize) -> Result<Option<Name>, Fault> {
        if self.name.is_some() && paths > 1 {
            return Err(Fault::new(
                Code::INVALID,
                "only a single file or folder can get a new name",
            ));
        }
        self.name.as_deref().map(Name::parse).transpose()
    }

    pub(crate) fn replacing(mut self, replace: Replace) -> Self {
        if let Replace::Unchanged(size, attrs) = replace {
            self.manner.replaces = Some((size, attrs));
        }
        self.overwrite(replace != Replace::Nothing)
    }

    pub(crate) fn is_dry_run(&self) -> bool {
        self.dry_run
    }

    pub(crate) fn patience(&self) -> Duration {
        self.retry_for.unwrap_or(USUAL_RETRY)
    }

    pub(crate) fn report(&self, progress: Progress) {
        self.progress.iter().for_each(|callback| callback(progress));
    }

    pub(crate) fn tell(&self, event: &Event) {
        self.events.iter().for_each(|callback| callback(event));
    }
}

impl fmt::Debug for TransferOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransferOptions")
            .field("overwrite", &self.manner.overwrite)
            .field("dry_run", &self.dry_run)
            .field("limit", &self.bytes_per_second)
            .field("retry_for", &self.retry_for)
            .field("busy_timeout", &self.busy_timeout)
            .field("rename_to", &self.name)
            .finish_non_exhaustive()
    }
}
