//! An arrival's way into a local folder: the store's partial file, checkpoints and commit.

use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use super::Offer;
use crate::store::{Meter, Partial, Resumable, Store, disk_fault};
use crate::transfer::{Content, DiskStep, Hasher, Proof};
use crate::wire::file::{Code, Fault, Terms};

/// Syncing this often keeps the last sync within a peer's patience, whatever the file's size.
const SYNC_BYTES: u64 = 256 << 20;
/// The most work that a crash costs a slow transfer. The peer waits during each sync.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Stored {
    partial: Partial,
    content: Content,
    mtime: Option<i64>,
    resumable: bool,
    synced: (u64, Instant),
}

impl Stored {
    /// The hasher has seen what an earlier attempt left.
    pub fn open(store: &Store, offer: &Offer, overwrite: bool) -> Result<(Self, Hasher), Fault> {
        let Offer { size, digest, mtime, resumable, .. } = *offer;
        let content = Content { size, proof: Proof::Digest(digest) };
        let partial = store.receive(&offer.path, overwrite)?;
        let prepare = || {
            let found = resumable.then(|| partial.resumable(Some(content), &Meter::default()));
            let from = found.transpose()?.flatten().unwrap_or_else(|| Resumable::at_start(content));
            check_space(store, size.saturating_sub(from.hasher.offset()))?;
            partial.start_at(from.hasher.offset(), size, &Terms::default())?;
            Ok(from.hasher)
        };
        let hasher = prepare().inspect_err(|_: &Fault| drop(partial.discard_if_empty()))?;
        let synced = (hasher.offset(), Instant::now());
        Ok((Self { partial, content, mtime, resumable, synced }, hasher))
    }

    /// Writes where `hasher` stands, and moves it on.
    pub fn write(&mut self, bytes: &[u8], hasher: &mut Hasher) -> Result<(), Fault> {
        let written = self.partial.file().write_all_at(bytes, hasher.offset());
        written.map_err(|error| disk_fault("write the file", error))?;
        hasher.update(bytes);
        let (offset, at) = self.synced;
        let overdue = self.resumable && at.elapsed() >= CHECKPOINT_INTERVAL;
        if overdue || hasher.offset() - offset >= SYNC_BYTES {
            self.checkpoint(hasher)?;
            self.synced = (hasher.offset(), Instant::now());
        }
        Ok(())
    }

    fn checkpoint(&self, hasher: &Hasher) -> Result<(), Fault> {
        self.partial.apply(DiskStep::Sync, self.content)?;
        self.partial.apply(DiskStep::Record(hasher.checkpoint()), self.content)
    }

    pub fn commit(&self) -> Result<(), Fault> {
        let since_1970 = self.mtime.and_then(|seconds| u64::try_from(seconds).ok());
        let time = |seconds| std::time::UNIX_EPOCH.checked_add(Duration::from_secs(seconds));
        if let Some(mtime) = since_1970.and_then(time) {
            // A file system that keeps no such time still keeps the file.
            let _ = self.partial.file().set_modified(mtime);
        }
        let mut steps = DiskStep::commit(self.content.size).into_iter();
        steps.try_for_each(|step| self.partial.apply(step, self.content))
    }

    /// Keeps what `keep` has seen for a later attempt, or else removes the partial file.
    pub fn close(&self, keep: Option<&Hasher>) {
        if !keep.is_some_and(|hasher| hasher.offset() > 0 && self.checkpoint(hasher).is_ok()) {
            // Expiry removes what this cannot.
            let _ = self.partial.apply(DiskStep::Discard, self.content);
        }
    }
}

pub(super) fn check_space(store: &Store, needed: u64) -> Result<(), Fault> {
    if needed > store.health()?.free_bytes {
        let cause = format!("not enough storage space for {needed} bytes");
        return Err(Fault::new(Code::TOO_LARGE, cause));
    }
    Ok(())
}
