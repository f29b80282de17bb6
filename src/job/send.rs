//! Sending files and folders.

use std::path::PathBuf;
use std::sync::Arc;

use super::manifest::{Batch, Manifest, Record};
use super::passes::Carrier;
use super::reporter::Reporter;
use super::worker::Worker;
use super::{Job, Way};
use crate::node::{Assurance, Errand, Payload, Phase, Step, Transferred};
use crate::store::{LocalPaths, Meter, Source, pack};
use crate::wire::NodeId;
use crate::wire::file::{
    BUNDLE_DATA_BYTES, Bundle, Code, Digest, Dir, Disposition, Entry, Fault, Kind, Op, Request,
    Terms,
};

struct Sending<'a> {
    reporter: Reporter<'a>,
    dir: Dir,
    origins: Arc<LocalPaths>,
    extended: bool,
}

impl Job<'_> {
    /// Each of `paths` lands in `dir` under its own name, or the one that the options give.
    pub fn send(&self, paths: &[PathBuf], node: NodeId, dir: Dir) -> Result<(), Fault> {
        let name = self.options.new_name(paths.len())?;
        let (worker, reporter) =
            (Worker::new(self, 0), Reporter { job: self, way: Way::Send, node });
        let extended = worker.peer(node)?.extended;
        let (mut origins, mut manifest) = (LocalPaths::default(), Manifest::new());
        for path in paths {
            match origins.add(path, name.clone()) {
                Err(fault) => reporter.fail(path.to_string_lossy().into(), &fault),
                Ok((top, walker)) => {
                    let name = top.path.clone();
                    let within = |it: Entry| Entry { path: format!("{name}/{}", it.path), ..it };
                    let entries = [top].into_iter().chain(walker.into_iter().flatten().map(within));
                    let admitted = entries.filter(|entry| reporter.admits(entry, 1, extended));
                    self.plan(&worker, &mut manifest, admitted, extended)?;
                }
            }
        }
        worker.rest();
        self.carry(manifest, &Sending { reporter, dir, origins: Arc::new(origins), extended })
    }

    fn plan(
        &self,
        worker: &Worker,
        manifest: &mut Manifest,
        entries: impl Iterator<Item = Entry>,
        extended: bool,
    ) -> Result<(), Fault> {
        let mut entries = entries.peekable();
        while let Some(mut entry) = entries.next() {
            self.check()?;
            if entry.kind == Kind::File {
                self.update(|board| board.planned.add(entry.size));
                worker.show(Step { phase: Phase::Listing, done: 0, total: 0 });
            } else if !extended
                && entries
                    .peek()
                    .is_some_and(|next| next.path.starts_with(&format!("{}/", entry.path)))
            {
                // What it holds will make it, and not every plain peer has `mkdir`.
                entry.disposition = Disposition::Unchanged;
            }
            manifest.push(&Record { root: 0, entry })?;
        }
        Ok(())
    }
}

/// Fills in what the destination holds. A node that may not be read from is sent everything.
/// Folders are asked about only `with_folders`: making one tells as much.
fn survey(
    errand: Errand,
    dir: &Dir,
    entries: &mut [Entry],
    with_folders: bool,
) -> Result<(), Fault> {
    let mut compared: Vec<_> =
        entries.iter_mut().filter(|it| with_folders || it.kind != Kind::Dir).collect();
    if compared.is_empty() {
        return Ok(());
    }
    let request = Request {
        dir: dir.as_str().into(),
        entries: compared.iter().map(|it| Entry { attrs: None, ..(**it).clone() }).collect(),
        overwrite: Some(errand.manner.overwrite),
        terms: Terms { hash: Some(errand.manner.algorithm), ..Terms::default() },
        ..Request::default()
    };
    let found = match errand.ask(Op::Survey, request) {
        Err(fault) if fault.code == Code::FORBIDDEN => return Ok(()),
        answer => answer?.entries,
    };
    for (entry, found) in compared.iter_mut().zip(found) {
        entry.learn(found);
        if entry.kind == Kind::Link && entry.disposition == Disposition::Separate {
            entry.disposition = Disposition::Included;
        }
    }
    Ok(())
}

/// Offers the entries that need no session of their own, and gives each its fault.
fn deliver(errand: Errand, dir: &Dir, packed: Bundle) -> Result<Vec<Entry>, Fault> {
    // A large file's folder is made here, where no link is followed.
    let travels = |it: &Entry| {
        it.fault.is_none() && (it.disposition != Disposition::Separate || it.path.contains('/'))
    };
    let (entries, mut others): (Vec<_>, Vec<_>) = packed.entries.into_iter().partition(travels);
    if !entries.is_empty() {
        let bundle = Bundle { entries, data: packed.data };
        let (bytes, mut entries) = (bundle.encode(), bundle.entries);
        drop(bundle.data);
        for (index, fault) in errand.offer_bundle(dir.clone(), bytes)? {
            let unknown =
                || Fault::new(Code::INVALID, "the receiver names an entry that was not sent");
            entries.get_mut(index).ok_or_else(unknown)?.fault = Some(fault);
        }
        others.append(&mut entries);
    }
    Ok(others)
}

/// After a lost final ACK: the file, if the destination durably holds content of the digest that
/// `ours` gives.
pub(super) fn confirm(
    errand: Errand,
    dir: &Dir,
    entry: Entry,
    ours: impl FnOnce() -> Result<Digest, Fault>,
) -> Result<Option<Transferred>, Fault> {
    let mut entries =
        vec![Entry { digest: None, fault: None, disposition: Disposition::Included, ..entry }];
    survey(errand, dir, &mut entries, false)?;
    let Some(theirs) = entries[0].digest else { return Ok(None) };
    if theirs != ours()? {
        return Ok(None);
    }
    entries[0].disposition = Disposition::Unchanged;
    let kept = deliver(errand, dir, Bundle { entries, ..Bundle::default() })?.pop();
    let arrived =
        |it: Entry| Transferred::new(it.path, (it.size, it.size), theirs, Assurance::Verified);
    Ok(kept.filter(|entry| entry.fault.is_none()).map(arrived))
}

/// Opens a source in the form that the peer takes.
pub(super) fn payload(
    errand: Errand,
    open: impl FnOnce() -> Result<Source, Fault> + Send + 'static,
) -> Result<Arc<Source>, Fault> {
    let plain = !errand.peer.extended;
    let open = move |meter: &Meter| if plain { open()?.hashed(meter) } else { open() };
    errand.work(Phase::Hashing, open).map(Arc::new)
}

impl Sending<'_> {
    fn bundle_once(
        &self,
        worker: &Worker,
        errand: Errand,
        mut entries: Vec<Entry>,
    ) -> Result<Vec<Entry>, Fault> {
        let dry_run = worker.job.options.dry_run;
        survey(errand, &self.dir, &mut entries, dry_run)?;
        let how = (errand.manner.algorithm, if dry_run { 0 } else { BUNDLE_DATA_BYTES });
        let (origins, taken) = (self.origins.clone(), occupied(&entries, errand));
        let pack = move |meter: &Meter| pack(entries, |path| origins.open(path), how, meter);
        let mut packed = errand.work(Phase::Hashing, pack)?;
        if dry_run {
            leave_alone(&mut packed.entries, taken);
            return Ok(packed.entries);
        }
        worker.weight.set(packed.data.len() as u64);
        deliver(errand, &self.dir, packed)
    }

    /// A plain peer takes files one by one, and is told only of folders that stay empty.
    fn plain(&self, worker: &Worker, mut entry: Entry) -> Result<Entry, Fault> {
        if entry.kind == Kind::File {
            entry.disposition = Disposition::Separate;
        } else if entry.disposition != Disposition::Unchanged && !worker.job.options.dry_run {
            let make = |it: Errand| it.ask(Op::Mkdir, Request::about(&self.dir.join(&entry.path)?));
            match worker.attempt(self.reporter.node, make) {
                Err(fault) if worker.job.is_ended_by(&fault) => return Err(fault),
                made => entry.fault = made.err(),
            }
        }
        Ok(entry)
    }
}

/// Which surveyed entries have a file in their place that may not be replaced.
pub(super) fn occupied(entries: &[Entry], errand: Errand) -> Vec<bool> {
    entries.iter().map(|entry| !errand.manner.overwrite && entry.digest.is_some()).collect()
}

/// In a dry run no receiver refuses them, so that is done here.
pub(super) fn leave_alone(entries: &mut [Entry], occupied: Vec<bool>) {
    for (entry, _) in entries
        .iter_mut()
        .zip(occupied)
        .filter(|(it, taken)| *taken && it.disposition != Disposition::Unchanged)
    {
        entry.fault.get_or_insert_with(Fault::exists);
    }
}

impl Carrier for Sending<'_> {
    fn reporter(&self, _: usize) -> Reporter<'_> {
        self.reporter
    }

    fn takes_bundles(&self, _: usize) -> bool {
        self.extended
    }

    fn bundle(&self, worker: &Worker, batch: Batch) -> Result<Vec<Entry>, Fault> {
        if !self.extended {
            return batch.entries.into_iter().map(|entry| self.plain(worker, entry)).collect();
        }
        worker.attempt(self.reporter.node, |errand| {
            self.bundle_once(worker, errand, batch.entries.clone())
        })
    }

    fn file(&self, worker: &Worker, _: usize, entry: &Entry) -> Result<Transferred, Fault> {
        let (remote, mut opened) = (self.dir.join(&entry.path)?, None);
        worker.attempt(self.reporter.node, |errand| {
            // Opened once, so that every attempt sends the same version or notices a change.
            let (origins, path) = (self.origins.clone(), entry.path.clone());
            let source =
                opened.clone().map_or_else(|| payload(errand, move || origins.open(&path)), Ok)?;
            opened = Some(source.clone());
            if self.extended && worker.may_have_arrived.get() {
                let (size, attrs) = (source.size(), Some(source.attrs()));
                let (source, algorithm) = (source.clone(), errand.manner.algorithm);
                let ours =
                    || errand.work(Phase::Hashing, move |meter| source.digest(algorithm, meter));
                if let Some(file) =
                    confirm(errand, &self.dir, Entry { size, attrs, ..entry.clone() }, ours)?
                {
                    return Ok(file);
                }
            }
            errand.offer(remote.clone(), Payload::File(source))
        })
    }
}
