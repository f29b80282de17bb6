//! The order in which a manifest is worked through, in either direction.

use std::cell::RefCell;

use futures_util::future::join_all;

use super::manifest::{Batch, Manifest, Records};
use super::progress::WORKERS;
use super::reporter::Reporter;
use super::retry::Worker;
use super::{Job, Transferred};
use crate::wire::file::{Disposition, Entry, Fault, Kind};

/// How the entries of a job's sources get to their destination: by sending, or by getting.
pub(super) trait Direction {
    fn reporter(&self, root: usize) -> Reporter<'_>;

    /// Delivers what fits in a bundle. Gives every entry back, with its disposition or its fault.
    async fn bundle(&self, worker: &Worker, batch: Batch) -> Result<Vec<Entry>, Fault>;

    /// Moves one file in a session of its own.
    async fn file(&self, worker: &Worker, root: usize, entry: &Entry)
    -> Result<Transferred, Fault>;
}

impl Job {
    /// Where a folder is private, all folders come first, since each gets its mode only as it is
    /// made. Then comes everything, and last the times of the folders, which filling them has changed.
    pub(super) async fn transfer(
        &self,
        mut manifest: Manifest,
        direction: &impl Direction,
    ) -> Result<(), Fault> {
        if manifest.has_private_folders {
            self.folders(&mut manifest.folders, direction, Disposition::Included).await?;
        }
        let batches = manifest.all.batches(|root| !direction.reporter(root).is_bundled());
        self.each_batch(batches, async |worker, batch| {
            let (root, reporter) = (batch.root, direction.reporter(batch.root));
            let last_pass_reports = reporter.is_bundled() && !self.options.dry_run;
            let mut entries = direction.bundle(worker, batch).await?;
            entries.retain(|entry| entry.kind != Kind::Dir || !last_pass_reports);
            let separate: Vec<_> =
                entries.into_iter().filter_map(|it| reporter.bundled(it)).collect();
            for entry in separate {
                let outcome = direction.file(worker, root, &entry).await;
                reporter.file(entry, outcome)?;
            }
            Ok(())
        })
        .await?;
        self.folders(&mut manifest.folders, direction, Disposition::Unchanged).await
    }

    /// They are reported once they come as `Unchanged`.
    async fn folders(
        &self,
        folders: &mut Records,
        direction: &impl Direction,
        disposition: Disposition,
    ) -> Result<(), Fault> {
        self.each_batch(folders.batches(|_| false), async |worker, mut batch| {
            let reporter = direction.reporter(batch.root);
            if !self.options.dry_run && reporter.is_bundled() {
                batch.entries.iter_mut().for_each(|entry| entry.disposition = disposition);
                let mut done = direction.bundle(worker, batch).await?;
                done.retain(|_| disposition == Disposition::Unchanged);
                done.into_iter().for_each(|folder| drop(reporter.bundled(folder)));
            }
            Ok(())
        })
        .await
    }

    /// Shares `batches` among the workers. The first error ends them all.
    async fn each_batch(
        &self,
        batches: impl Iterator<Item = Result<Batch, Fault>>,
        work: impl AsyncFn(&Worker, Batch) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let (batches, first_fault) = (RefCell::new(batches.fuse()), RefCell::new(None));
        let run = async |slot| {
            let (worker, next) = (Worker::new(self, slot), || batches.borrow_mut().next());
            while let Some(batch) = next() {
                let done = async { work(&worker, self.pace().await.and(batch)?).await };
                if let Err(fault) = done.await {
                    first_fault.borrow_mut().get_or_insert(fault);
                    return self.failed.set(true);
                }
            }
        };
        join_all((0..WORKERS).map(run)).await;
        first_fault.take().map_or(Ok(()), Err)
    }
}
