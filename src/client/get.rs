//! Getting files and folders. Every path here is a peer's text until it has been checked.

use std::collections::HashSet;
use std::path::PathBuf;

use super::manifest::{Batch, Manifest, Records};
use super::passes::Direction;
use super::reporter::Reporter;
use super::retry::Worker;
use super::send::refuse_occupied;
use super::{Job, Peer, PeerClient, Transferred};
use crate::plane::runtime::blocking;
use crate::session::{Phase, Step};
use crate::store::{IncomingBundle, Meter, Store, UnpackPolicy};
use crate::wire::NodeId;
use crate::wire::file::{
    BUNDLED_FILE_BYTES, Bundle, Code, Dir, Disposition, Entry, Fault, Feature, FilePath, Kind, Name,
};

/// One of the paths that were asked for. Its entries have the paths that they get here.
struct Root {
    peer: Peer,
    /// The folder there that the entries' paths start from.
    dir: Dir,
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
    job: &'a Job,
    roots: Vec<Root>,
    /// Absent in a dry run whose folder does not exist yet.
    store: Option<Store>,
    folders: bool,
    new_name: Option<Name>,
}

impl Job {
    /// Each of `paths` lands in `local` under its own name, or the one that the options give. The
    /// empty path stands for all that its node shares. Without `folders`, a folder is an error.
    pub async fn get(
        &self,
        paths: Vec<(NodeId, String)>,
        local: PathBuf,
        folders: bool,
    ) -> Result<(), Fault> {
        let new_name = self.options.new_name(paths.len())?;
        let mut getting = Getting { job: self, roots: Vec::new(), store: None, folders, new_name };
        let (mut found, mut names) = (Records::default(), HashSet::new());
        if paths.len() > 1 && paths.iter().any(|(_, path)| Dir::parse(path) == Ok(Dir::default())) {
            let cause = "a whole shared folder must be the only path, or its names could clash";
            return Err(Fault::new(Code::INVALID, cause));
        }
        for (node, path) in paths {
            let before = found.bytes;
            match getting.list(&mut found, (node, &path), &mut names).await {
                Err(fault) if self.is_ended_by(&fault) => return Err(fault),
                Err(fault) => {
                    found.truncate(before)?;
                    Reporter::getting(self, node).fail(path, &fault);
                }
                Ok(()) => {}
            }
        }
        let manifest = getting.plan(found).await?;
        if manifest.all.bytes > 0 {
            let (state, dry_run) = (self.client.state.clone(), self.options.dry_run);
            getting.store =
                blocking(move || Store::destination(state.as_deref(), &local, dry_run)).await?;
        }
        self.transfer(manifest, &getting).await
    }
}

impl Getting<'_> {
    /// Adds a root, and all that it holds to `found`.
    async fn list(
        &mut self,
        found: &mut Records,
        (node, path): (NodeId, &str),
        names: &mut HashSet<String>,
    ) -> Result<(), Fault> {
        let (whole, worker) = (Dir::parse(path)?, self.job.worker());
        let top =
            (!whole.as_str().is_empty()).then(|| FilePath::parse(whole.as_str())).transpose()?;
        if top.as_ref().is_some_and(|top| !names.insert(top.name.as_str().into())) {
            let cause = "an earlier path has the same name, and would be overwritten";
            return Err(Fault::new(Code::INVALID, cause));
        }
        let (root, before, peer) = (self.roots.len(), found.bytes, worker.peer(node).await?);
        let dir = top.as_ref().map(|top| top.dir.clone()).unwrap_or_default();
        let own_name = top.as_ref().map(|top| top.name.as_str());
        let name = self.new_name.as_ref().map(Name::as_str).or(own_name);
        let old_name = (name != own_name).then(|| own_name.unwrap_or_default().into());
        self.roots.push(Root { peer, dir, fixed: usize::from(name.is_some()), old_name });
        let prefix = name.map(|name| format!("{name}/")).unwrap_or_default();
        let list = async |client: &PeerClient| {
            found.truncate(before)?;
            if let Some(name) = name {
                let entry = match &top {
                    Some(top) => client.stat(top, true).await,
                    None => Ok(Entry { kind: Kind::Dir, ..Entry::default() }),
                };
                let entry = match entry {
                    Err(fault) if peer.has(Feature::Stat) || fault.code == Code::UNAVAILABLE => {
                        return Err(fault);
                    }
                    // A file may be there although its folder cannot be listed.
                    entry => Entry { path: name.into(), ..entry.unwrap_or_default() },
                };
                let special = || Fault::new(Code::INVALID, "it is neither a file nor a folder");
                match entry.kind {
                    Kind::File => return found.push(root, &entry),
                    Kind::Dir => found.push(root, &entry)?,
                    _ => return Err(special()),
                }
            }
            if !self.folders {
                return Err(Fault::new(Code::INVALID, "it is a folder").with_advice("use get_all"));
            }
            let mut cursor = Some(String::new());
            while let Some(at) = cursor {
                // A listing that the node has forgotten is begun again, like one that was cut.
                let page = client.page(&whole, true, at).await.map_err(|it| match it.code {
                    Code::GONE => Fault::new(Code::UNAVAILABLE, it.cause),
                    _ => it,
                })?;
                for mut entry in page.0 {
                    entry.path.insert_str(0, &prefix);
                    found.push(root, &entry)?;
                }
                cursor = self.job.check().map(|()| page.1)?;
                worker.report(Step::of(Phase::Listing));
            }
            Ok(())
        };
        worker.retry(node, list).await
    }

    /// Keeps what can be moved. This waits until the listing is whole, so that one that had to be
    /// begun again reports nothing twice.
    async fn plan(&self, mut found: Records) -> Result<Manifest, Fault> {
        let mut manifest = Manifest::default();
        for batch in found.batches(|_| false) {
            let Batch { root, entries } = self.job.pace().await.and(batch)?;
            for Entry { path, kind, size, attrs, target, fault, .. } in entries {
                let fault = fault.or_else(|| self.roots[root].dir.join(&path).err());
                let entry = Entry { path, kind, size, attrs, target, fault, ..Entry::default() };
                if self.reporter(root).admits(&entry, self.roots[root].fixed, true) {
                    manifest.push(root, &entry)?;
                }
            }
        }
        Ok(manifest)
    }

    async fn survey(
        &self,
        client: &PeerClient<'_>,
        mut entries: Vec<Entry>,
    ) -> Result<Vec<Entry>, Fault> {
        let Some(store) = self.store.clone() else { return Ok(entries) };
        let hash = client.peer.has(Feature::Bundle).then(|| client.algorithm());
        let overwrite = self.job.options.overwrites();
        let survey = move |meter: &Meter| {
            let found = store.survey((&Dir::default(), &entries), hash, overwrite, meter)?;
            for (entry, found) in entries.iter_mut().zip(found) {
                match entry.kind {
                    Kind::Dir => entry.fault = found.fault,
                    _ => entry.learn(found),
                }
            }
            Ok(entries)
        };
        client.blocking(Phase::Checking, survey).await
    }

    async fn bundle_once(
        &self,
        client: &PeerClient<'_>,
        batch: &Batch,
    ) -> Result<Vec<Entry>, Fault> {
        let (root, options) = (&self.roots[batch.root], &self.job.options);
        let surveyed = self.survey(client, batch.entries.clone()).await?.into_iter();
        let (mut entries, refused): (Vec<_>, Vec<_>) = surveyed.partition(|it| it.fault.is_none());
        let max_size = client.link.settings.file.max_size_bytes;
        let rules = UnpackPolicy { overwrite: options.overwrites(), max_size };
        let target =
            self.store.clone().filter(|_| !options.dry_run).map(|it| (it, Dir::default(), rules));
        let mut files = entries.iter().filter(|entry| entry.kind == Kind::File);
        // Nothing is gained by asking about a large file that we do not hold.
        if root.peer.has(Feature::Bundle)
            && files.any(|it| it.digest.is_some() || it.size <= BUNDLED_FILE_BYTES)
        {
            client.worker.weight.set(entries.iter().map(|it| it.size).fold(0, u64::saturating_add));
            let occupied = options.occupied(&entries);
            let bundle =
                IncomingBundle::pulled(target, entries).renamed_from(|path| root.source(path));
            let pulled = client.pull_bundle(&root.dir, bundle, options.bundle_room()).await?;
            entries = refuse_occupied(pulled, occupied);
        } else {
            let files = entries.iter_mut().filter(|entry| entry.kind == Kind::File);
            files.for_each(|entry| entry.disposition = Disposition::Separate);
            let makes_anything =
                entries.iter().any(|it| it.kind != Kind::File || it.path.contains('/'));
            if let Some((store, dir, rules)) = target.filter(|_| makes_anything) {
                let bundle = Bundle { entries, ..Bundle::default() };
                let unpack = move |_: &Meter| store.unpack(&dir, bundle, rules);
                entries = client.blocking(Phase::Finishing, unpack).await?;
            }
        }
        entries.extend(refused);
        Ok(entries)
    }
}

impl Direction for Getting<'_> {
    fn reporter(&self, root: usize) -> Reporter<'_> {
        Reporter::getting(self.job, self.roots[root].peer.node)
    }

    async fn bundle(&self, worker: &Worker<'_>, batch: Batch) -> Result<Vec<Entry>, Fault> {
        let node = self.roots[batch.root].peer.node;
        worker.retry(node, async |it| self.bundle_once(it, &batch).await).await
    }

    async fn file(
        &self,
        worker: &Worker<'_>,
        root: usize,
        entry: &Entry,
    ) -> Result<Transferred, Fault> {
        let root = &self.roots[root];
        let store = self.store.clone().expect("only a dry run has no folder, and it moves no file");
        let remote = root.dir.join(&root.source(&entry.path))?;
        let local = (store, Dir::default().join(&entry.path)?);
        worker.retry(root.peer.node, async |it| it.pull(&remote, local.clone()).await).await
    }
}
