//! Turning what became of an entry into its event.

use super::{Assurance, Event, Job, Transferred};
use crate::wire::file::{Code, Disposition, Entry, Fault, Feature, Kind, Reason};
use crate::wire::{NodeId, printable};

/// Reports the entries of one direction and one node.
#[derive(Clone, Copy)]
pub(super) struct Reporter<'a> {
    job: &'a Job,
    sends: bool,
    node: NodeId,
    pub is_whole_share: bool,
}

impl<'a> Reporter<'a> {
    pub fn sending(job: &'a Job, node: NodeId) -> Self {
        Self { job, sends: true, node, is_whole_share: false }
    }

    pub fn getting(job: &'a Job, node: NodeId) -> Self {
        Self { job, sends: false, node, is_whole_share: false }
    }

    /// Whether the node takes and gives bundles.
    pub fn is_bundled(&self) -> bool {
        self.job.peers.borrow()[&self.node].has(Feature::Bundle)
    }

    fn arrived(&self, file: Transferred) {
        let encrypted = self.job.peers.borrow().get(&self.node).is_some_and(|it| it.is_encrypted)
            && !self.job.unencrypted.borrow().contains(&self.node);
        self.job.emit(Event::File(Transferred { encrypted, ..file }));
    }

    fn skip(&self, path: String, reason: &str) {
        self.job.emit(Event::Skipped { path, reason: reason.into() });
    }

    pub fn fail(&self, path: String, fault: &Fault) {
        match fault.reason {
            _ if fault.is_exists() => return self.skip(path, "it exists already"),
            Some(Reason::Newer) => return self.skip(path, "it is newer at the destination"),
            // One that the user has named is a failure.
            Some(Reason::Missing) if self.is_whole_share || path.contains('/') => {
                self.job.is_incomplete.set(true);
                return self.skip(path, "it has vanished");
            }
            _ => {}
        }
        let (shown, node) = (printable(&path), self.node);
        let error = fault.while_trying_to(match self.sends {
            true => format!("send {shown} to node {node}"),
            false => format!("get {shown} from node {node}"),
        });
        self.job.emit(Event::Failed { path, error });
    }

    /// Whether an entry is one to move, which is then counted. If not, says why.
    /// A link may not lead above the first
    /// `fixed` folders of its path.
    pub fn admits(&self, entry: &Entry, fixed: usize, links: bool) -> bool {
        let path = || entry.path.clone();
        match (entry.kind, &entry.fault) {
            (Kind::Partial, _) => self.skip(path(), "it belongs to an unfinished transfer"),
            (Kind::Special, _) => self.skip(path(), "it is a FIFO, socket or device"),
            (_, Some(fault)) => self.fail(path(), fault),
            (Kind::Link, _) if !links => self.skip(path(), "the other node cannot make links"),
            (Kind::Link, _) if !entry.link_stays_inside(fixed) => {
                self.skip(path(), "it is a link that may lead out of the folder");
            }
            (Kind::File, _) => {
                self.job.tracker.borrow_mut().planned.add(entry.size);
                return true;
            }
            _ => return true,
        }
        false
    }

    /// Reports an entry as a bundle has left it. Gives it back if it needs a session of its own.
    pub fn bundled(&self, entry: Entry) -> Option<Entry> {
        let (dry_run, is_file) = (self.job.options.dry_run, entry.kind == Kind::File);
        let may_pass = |fault: &Fault| {
            [Code::GONE, Code::BAD_DIGEST].contains(&fault.code)
                || fault.is_busy()
                || fault.has_grown()
        };
        let needs_session =
            entry.fault.as_ref().map_or(entry.disposition == Disposition::Separate, may_pass);
        if is_file && needs_session && !dry_run {
            return Some(entry);
        }
        let Entry { path, kind, size, disposition, digest, fault, saved, .. } = entry;
        if is_file {
            self.job.track(|tracker| tracker.finished.add(size));
        }
        match (fault, digest.filter(|_| is_file)) {
            (Some(fault), _) => self.fail(path, &fault),
            _ if dry_run && kind != Kind::Dir && disposition != Disposition::Unchanged => {
                self.job.emit(Event::Planned { path, kind, size });
            }
            (None, Some(digest)) => {
                let file = Transferred::new(path, (size, 0), digest, Assurance::Verified);
                let unchanged = disposition == Disposition::Unchanged;
                let moved = if disposition == Disposition::Included { size } else { 0 };
                self.arrived(Transferred { moved, saved, unchanged, ..file });
            }
            (None, None) => self.job.emit(Event::Made { path, kind }),
        }
        None
    }

    /// Reports a file that had a session of its own. An error is one that ends the job.
    pub fn file(&self, entry: Entry, outcome: Result<Transferred, Fault>) -> Result<(), Fault> {
        let size = outcome.as_ref().map_or(entry.size, |file| file.size);
        match outcome {
            Ok(file) => self.arrived(Transferred { path: entry.path, ..file }),
            Err(fault) if self.job.is_ended_by(&fault) => return Err(fault),
            Err(fault) => self.fail(entry.path, &fault),
        }
        self.job.track(|tracker| tracker.finished.add(size));
        Ok(())
    }
}
