//! Finding files at the destination of which a new one may be a copy.

use std::collections::HashMap;

use futures_util::lock::Mutex;

use super::delta::Basis;
use super::manifest::{Records, Top};
use super::passes::Direction;
use super::retry::Worker;
use crate::wire::file::{Attrs, BUNDLED_FILE_BYTES, Entry, Fault, Feature, Kind};

/// The memory for their paths.
const MAX_INDEX_BYTES: usize = 8 << 20;
const ENTRY_BYTES: usize = 160;
/// Each may cost a reading of the file.
const MAX_CANDIDATES: usize = 3;

type BySize = HashMap<u64, Vec<(String, Option<Attrs>)>>;

/// The large files in the folders that a job fills. They are listed when the first new one is met.
pub(super) struct HeldFiles<'a> {
    tops: &'a [Top],
    by_size: Mutex<Option<BySize>>,
}

impl<'a> HeldFiles<'a> {
    pub fn new(tops: &'a [Top]) -> Self {
        Self { tops, by_size: Mutex::default() }
    }

    async fn list(&self, worker: &Worker<'_>, direction: &impl Direction) -> Result<BySize, Fault> {
        let (mut by_size, mut bytes) = (BySize::new(), 0);
        for top in self.tops {
            let mut listed = Records::default();
            direction.list_destination(worker, top, &mut listed).await?;
            for batch in listed.batches(|_| false) {
                for Entry { path, kind, size, attrs, .. } in
                    worker.job.pace().await.and(batch)?.entries
                {
                    if kind == Kind::File && size > BUNDLED_FILE_BYTES && bytes < MAX_INDEX_BYTES {
                        bytes += path.len() + ENTRY_BYTES;
                        by_size.entry(size).or_default().push((path, attrs));
                    }
                }
            }
        }
        Ok(by_size)
    }

    /// A move keeps a file's time, and often its name, so those with the same come first.
    pub async fn basis_for(
        &self,
        entry: &Entry,
        worker: &Worker<'_>,
        direction: &impl Direction,
    ) -> Basis {
        match entry.held {
            _ if entry.size <= BUNDLED_FILE_BYTES => return Basis::Nothing,
            Some((size, _)) => return Basis::Old(size),
            None if !worker.job.peers.borrow().values().any(|it| it.has(Feature::Delta)) => {
                return Basis::Nothing;
            }
            None => {}
        }
        let mut by_size = self.by_size.lock().await;
        if by_size.is_none() {
            *by_size = Some(self.list(worker, direction).await.unwrap_or_default());
        }
        let Some(alike) = by_size.as_ref().and_then(|it| it.get(&entry.size)) else {
            return Basis::Nothing;
        };
        let mut alike = Vec::from_iter(alike);
        let (name, mtime) = (entry.path.rsplit('/').next(), entry.attrs.map(|it| it.mtime));
        alike.sort_by_key(|(path, attrs)| {
            (attrs.map(|it| it.mtime) != mtime, path.rsplit('/').next() != name)
        });
        Basis::Elsewhere(alike.into_iter().take(MAX_CANDIDATES).map(|it| it.0.clone()).collect())
    }
}
