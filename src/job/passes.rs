//! The order in which a manifest is worked through, in either direction.

use super::Job;
use super::manifest::{Batch, Manifest, Record, batches};
use super::reporter::Reporter;
use super::worker::Worker;
use crate::node::Transferred;
use crate::wire::file::{Disposition, Entry, Fault, Kind};

/// The ways in which entries of a job's roots get to their destination.
pub(super) trait Carrier: Sync {
    fn reporter(&self, root: usize) -> Reporter<'_>;

    fn takes_bundles(&self, root: usize) -> bool;

    /// Delivers what fits in a bundle. Gives every entry back, with its disposition or its fault.
    fn bundle(&self, worker: &Worker, batch: Batch) -> Result<Vec<Entry>, Fault>;

    /// Moves one file in a session of its own.
    fn file(&self, worker: &Worker, root: usize, entry: &Entry) -> Result<Transferred, Fault>;
}

impl Job<'_> {
    /// Where a folder is private, all folders come first, since each gets its mode only as it is
    /// made. Then comes everything, and last the times of the folders, which filling them has changed.
    pub(super) fn carry(
        &self,
        mut manifest: Manifest,
        carrier: &impl Carrier,
    ) -> Result<(), Fault> {
        if manifest.has_private_folders {
            self.folders(&mut manifest, carrier, |entry| entry)?;
        }
        let all = batches(manifest.records(), |root| !carrier.takes_bundles(root));
        self.each_batch(all, |worker, batch| {
            let (root, reporter) = (batch.root, carrier.reporter(batch.root));
            let last_pass_reports = carrier.takes_bundles(root) && !self.options.dry_run;
            let mut entries = carrier.bundle(worker, batch)?;
            entries.retain(|entry| entry.kind != Kind::Dir || !last_pass_reports);
            let apart: Vec<_> = entries.into_iter().filter_map(|it| reporter.settle(it)).collect();
            apart.into_iter().try_for_each(|entry| {
                let outcome = carrier.file(worker, root, &entry);
                reporter.conclude(entry, outcome)
            })
        })?;
        self.folders(&mut manifest, carrier, |entry| Entry {
            disposition: Disposition::Unchanged,
            ..entry
        })
    }

    fn folders(
        &self,
        manifest: &mut Manifest,
        carrier: &impl Carrier,
        mark: impl Fn(Entry) -> Entry + Sync,
    ) -> Result<(), Fault> {
        if self.options.dry_run || !manifest.has_folders {
            return Ok(());
        }
        let chosen = |(Record { root, entry }, length): (Record, usize)| {
            let wanted = entry.kind == Kind::Dir && carrier.takes_bundles(root);
            wanted.then(|| (Record { root, entry: mark(entry) }, length))
        };
        let folders = manifest.records().filter_map(|record| record.map(chosen).transpose());
        self.each_batch(batches(folders, |_| false), |worker, batch| {
            let reporter = carrier.reporter(batch.root);
            let done = carrier.bundle(worker, batch)?.into_iter();
            done.filter(|entry| entry.disposition == Disposition::Unchanged)
                .for_each(|entry| drop(reporter.settle(entry)));
            Ok(())
        })
    }
}
