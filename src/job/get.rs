//! Getting files and folders. Every path here is a peer's text until it has been checked.

use std::collections::HashSet;
use std::path::Path;

use rustix::io::Errno;

use super::listing::{each_page, stat};
use super::manifest::{Batch, Manifest, Record};
use super::passes::Carrier;
use super::reporter::Reporter;
use super::send::{leave_alone, occupied};
use super::worker::Worker;
use super::{Job, Way};
use crate::identity::StateDir;
use crate::node::{Errand, Phase, Step, Transferred};
use crate::store::{IncomingBundle, Meter, Rules, Store, disk_fault};
use crate::threads::lock;
use crate::wire::NodeId;
use crate::wire::file::{
    BUNDLE_DATA_BYTES, BUNDLED_FILE_BYTES, Bundle, Code, Dir, Disposition, Entry, Fault, FilePath,
    Kind, Name,
};

/// One of the paths that were asked for. Its entries have the paths that they get here.
#[derive(Clone)]
struct Root {
    node: NodeId,
    /// The folder there that the entries' paths start from.
    dir: Dir,
    extended: bool,
    /// 1 if every path begins with the same name, and 0 if they are those of a whole shared folder.
    fixed: usize,
    /// If that name is a new one, what it is there. Empty for a whole shared folder.
    old_name: Option<String>,
}

impl Root {
    /// The path that an entry has there, within `dir`.
    fn source(&self, path: &str) -> String {
        let rest = &path[path.find('/').unwrap_or(path.len())..];
        match self.old_name.as_deref() {
            None => path.into(),
            Some("") => rest.strip_prefix('/').unwrap_or(rest).into(),
            Some(name) => format!("{name}{rest}"),
        }
    }
}

struct Getting<'a> {
    job: &'a Job<'a>,
    roots: Vec<Root>,
    /// Absent in a dry run whose folder does not exist yet.
    store: Option<Store>,
    folders: bool,
    new_name: Option<Name>,
}

impl Job<'_> {
    /// Each of `paths` lands in `local` under its own name, or the one that the options give. The
    /// empty path stands for all that its node shares. Without `folders`, a folder is an error.
    pub fn get(
        &self,
        paths: &[(NodeId, String)],
        local: &Path,
        folders: bool,
    ) -> Result<(), Fault> {
        let (worker, mut found) = (Worker::new(self, 0), Manifest::new());
        let new_name = self.options.new_name(paths.len())?;
        let mut getting = Getting { job: self, roots: Vec::new(), store: None, folders, new_name };
        let mut names = HashSet::new();
        if paths.len() > 1 && paths.iter().any(|(_, path)| Dir::parse(path) == Ok(Dir::default())) {
            let cause = "a whole shared folder must be the only path, or its names could clash";
            return Err(Fault::new(Code::INVALID, cause));
        }
        for (node, path) in paths {
            let mark = found.mark();
            match getting.plan(&worker, &mut found, (*node, path), &mut names) {
                Err(fault) if self.is_ended_by(&fault) => return Err(fault),
                Err(fault) => {
                    found.rewind(mark)?;
                    Reporter { job: self, way: Way::Get, node: *node }.fail(path.clone(), &fault);
                }
                Ok(()) => {}
            }
        }
        let (manifest, local) = (getting.sift(found)?, Path::new(".").join(local));
        if manifest.mark() > 0 {
            check_folder(&local)?;
        }
        let state = self.driver.access().state.as_ref().map(StateDir::path);
        getting.store = match self.options.dry_run || manifest.mark() == 0 {
            true => Store::excluding(state, &local, Store::existing).ok(),
            false => Some(Store::excluding(state, &local, Store::open_with_parents)?),
        };
        self.carry(manifest, &getting)
    }
}

/// Fails if something else is in the place of `folder`, or of one above it.
fn check_folder(folder: &Path) -> Result<(), Fault> {
    // Collecting drops a slash at the end, with which a file would not be found.
    let folder: std::path::PathBuf = folder.components().collect();
    match folder.ancestors().find(|path| path.symlink_metadata().is_ok()) {
        Some(found) if !found.is_dir() => Err(disk_fault("make the folder", Errno::EXIST)),
        _ => Ok(()),
    }
}

/// A plain peer cannot be asked what a path is, but its folder can be listed.
fn plain_kind(errand: Errand, path: &FilePath) -> Result<Entry, Fault> {
    let mut top = Entry { path: path.name.as_str().into(), ..Entry::default() };
    let listed = each_page(errand, (&path.dir, false), |page| {
        if page.iter().any(|entry| (entry.kind, &entry.path) == (Kind::Dir, &top.path)) {
            top.kind = Kind::Dir;
        }
        Ok(())
    });
    match listed {
        Err(fault) if [Code::UNAVAILABLE, Code::CANCELLED].contains(&fault.code) => Err(fault),
        _ => Ok(top),
    }
}

impl Getting<'_> {
    /// Adds a root, and all that it holds to `found`.
    fn plan(
        &mut self,
        worker: &Worker,
        found: &mut Manifest,
        (node, path): (NodeId, &str),
        names: &mut HashSet<String>,
    ) -> Result<(), Fault> {
        let whole = Dir::parse(path)?;
        let top =
            (!whole.as_str().is_empty()).then(|| FilePath::parse(whole.as_str())).transpose()?;
        if top.as_ref().is_some_and(|top| !names.insert(top.name.as_str().into())) {
            let cause = "an earlier path has the same name, and would be overwritten";
            return Err(Fault::new(Code::INVALID, cause));
        }
        let (root, mark, extended) = (self.roots.len(), found.mark(), worker.peer(node)?.extended);
        let dir = top.as_ref().map(|top| top.dir.clone()).unwrap_or_default();
        let own_name = top.as_ref().map(|top| top.name.as_str());
        let name = self.new_name.as_ref().map(Name::as_str).or(own_name);
        let old_name = (name != own_name).then(|| own_name.unwrap_or_default().into());
        self.roots.push(Root { node, dir, extended, fixed: usize::from(name.is_some()), old_name });
        let prefix = name.map(|name| format!("{name}/")).unwrap_or_default();
        worker.attempt(node, |errand| {
            found.rewind(mark)?;
            if let Some(name) = name {
                let entry = match &top {
                    Some(top) if extended => stat(errand, top, true)?,
                    Some(top) => plain_kind(errand, top)?,
                    None => Entry { kind: Kind::Dir, ..Entry::default() },
                };
                let kind = entry.kind;
                if ![Kind::File, Kind::Dir].contains(&kind) {
                    return Err(Fault::new(Code::INVALID, "it is neither a file nor a folder"));
                }
                found.push(&Record { root, entry: Entry { path: name.into(), ..entry } })?;
                if kind == Kind::File {
                    return Ok(());
                }
            }
            if !self.folders {
                return Err(Fault::new(Code::INVALID, "it is a folder; use get_all"));
            }
            let listed = each_page(errand, (&whole, true), |page| {
                worker.show(Step { phase: Phase::Listing, done: 0, total: 0 });
                self.job.check()?;
                let within = |it: Entry| Entry { path: format!("{prefix}{}", it.path), ..it };
                page.into_iter()
                    .try_for_each(|entry| found.push(&Record { root, entry: within(entry) }))
            });
            // A listing that the node has forgotten is begun again, like one that was cut.
            listed.map_err(|it| {
                if it.code == Code::GONE { Fault { code: Code::UNAVAILABLE, ..it } } else { it }
            })
        })
    }

    /// Keeps what can be moved. This waits until the listing is whole, so that one that had to be
    /// begun again reports nothing twice.
    fn sift(&self, mut found: Manifest) -> Result<Manifest, Fault> {
        let mut manifest = Manifest::new();
        for record in found.records() {
            let (Record { root, entry }, _) = record?;
            let Entry { path, kind, size, attrs, target, fault, .. } = entry;
            let fault = fault.or_else(|| self.roots[root].dir.join(&path).err());
            let entry = Entry { path, kind, size, attrs, target, fault, ..Entry::default() };
            if self.reporter(root).admits(&entry, self.roots[root].fixed, true) {
                if kind == Kind::File {
                    lock(&self.job.board).planned.add(size);
                }
                manifest.push(&Record { root, entry })?;
            }
        }
        Ok(manifest)
    }

    fn survey(&self, errand: Errand, mut entries: Vec<Entry>) -> Result<Vec<Entry>, Fault> {
        let Some(store) = self.store.clone() else { return Ok(entries) };
        let hash = errand.peer.extended.then_some(errand.manner.algorithm);
        let overwrite = errand.manner.overwrite;
        errand.work(Phase::Checking, move |meter: &Meter| {
            let found = store.survey((&Dir::default(), &entries), hash, overwrite, meter)?;
            for (entry, found) in entries.iter_mut().zip(found) {
                match entry.kind {
                    Kind::Dir => entry.fault = found.fault,
                    _ => entry.learn(found),
                }
            }
            Ok(entries)
        })
    }

    fn bundle_once(
        &self,
        worker: &Worker,
        errand: Errand,
        batch: &Batch,
    ) -> Result<Vec<Entry>, Fault> {
        let (Root { dir, extended, .. }, dry_run) =
            (&self.roots[batch.root], self.job.options.dry_run);
        let surveyed = self.survey(errand, batch.entries.clone())?.into_iter();
        let (mut entries, refused): (Vec<_>, Vec<_>) = surveyed.partition(|it| it.fault.is_none());
        let max_size = self.job.driver.settings().file.max_size_bytes;
        let overwrite = errand.manner.overwrite;
        let rules = Rules { overwrite, max_size };
        let target = self.store.clone().filter(|_| !dry_run).map(|it| (it, Dir::default(), rules));
        let mut files = entries.iter().filter(|entry| entry.kind == Kind::File);
        // Nothing is gained by asking about a large file that we do not hold.
        let asks =
            *extended && files.any(|it| it.digest.is_some() || it.size <= BUNDLED_FILE_BYTES);
        let mut entries = if asks {
            worker.weight.set(entries.iter().map(|entry| entry.size).fold(0, u64::saturating_add));
            let (taken, room) =
                (occupied(&entries, errand), if dry_run { 0 } else { BUNDLE_DATA_BYTES });
            let root = self.roots[batch.root].clone();
            let bundle = move || {
                IncomingBundle::pulled(target.clone(), entries.clone())
                    .renamed_from(|path| root.source(path))
            };
            let mut entries = errand.pull_bundle(dir.clone(), bundle, room)?;
            leave_alone(&mut entries, taken);
            entries
        } else {
            let files = entries.iter_mut().filter(|entry| entry.kind == Kind::File);
            files.for_each(|entry| entry.disposition = Disposition::Separate);
            match target
                .filter(|_| entries.iter().any(|it| it.kind != Kind::File || it.path.contains('/')))
            {
                None => entries,
                Some((store, dir, rules)) => errand.work(Phase::Finishing, move |_| {
                    store.unpack(&dir, Bundle { entries, ..Bundle::default() }, rules)
                })?,
            }
        };
        entries.extend(refused);
        Ok(entries)
    }
}

impl Carrier for Getting<'_> {
    fn reporter(&self, root: usize) -> Reporter<'_> {
        Reporter { job: self.job, way: Way::Get, node: self.roots[root].node }
    }

    fn takes_bundles(&self, root: usize) -> bool {
        self.roots[root].extended
    }

    fn bundle(&self, worker: &Worker, batch: Batch) -> Result<Vec<Entry>, Fault> {
        worker
            .attempt(self.roots[batch.root].node, |errand| self.bundle_once(worker, errand, &batch))
    }

    fn file(&self, worker: &Worker, root: usize, entry: &Entry) -> Result<Transferred, Fault> {
        let root @ Root { node, dir, .. } = &self.roots[root];
        let store = self.store.clone().expect("only a dry run has no folder, and it moves no file");
        let (remote, local) =
            (dir.join(&root.source(&entry.path))?, (store, Dir::default().join(&entry.path)?));
        worker.attempt(*node, |errand| errand.pull(remote.clone(), local.clone()))
    }
}
