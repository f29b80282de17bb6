//! Getting files and folders. Every path here is a peer's text until it has been checked.

use std::collections::HashSet;
use std::path::PathBuf;

use super::manifest::{Batch, Manifest, Records, Top};
use super::passes::{Delivered, Direction, Method};
use super::reporter::Reporter;
use super::retry::Worker;
use super::send::refuse_occupied;
use super::{Job, Peer, PeerClient, Transferred};
use crate::plane::runtime::blocking;
use crate::session::Phase;
use crate::store::{IncomingBundle, Meter, Patterns, Store, UnpackPolicy, summarize};
use crate::wire::NodeId;
use crate::wire::file::{
    BUNDLED_FILE_BYTES, Bundle, Code, Dir, Disposition, Entry, Fault, Feature, FilePath, Kind,
    Name, Op, Request, Terms,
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
    /// The node's rules may hide some of it from us.
    is_partial: bool,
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
        let (new_name, patterns) = (self.options.new_name(paths.len())?, self.options.patterns()?);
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
        let manifest = getting.plan(found, &patterns).await?;
        if manifest.all.bytes > 0 {
            let (state, dry_run) = (self.client.state.clone(), self.options.dry_run);
            getting.store = blocking(move || Store::destination(state.as_deref(), &local, dry_run))
                .await?
                .map(|store| store.rereading(self.options.checksum));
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
        let options = &self.job.options;
        options.check_against(&peer, false)?;
        let terms = Terms {
            stamps: options.remove_source,
            follow: options.follow_links,
            ..Terms::default()
        };
        let dir = top.as_ref().map(|top| top.dir.clone()).unwrap_or_default();
        let own_name = top.as_ref().map(|top| top.name.as_str());
        let name = self.new_name.as_ref().map(Name::as_str).or(own_name);
        let old_name = (name != own_name).then(|| own_name.unwrap_or_default().into());
        self.roots.push(Root {
            peer,
            dir,
            fixed: usize::from(name.is_some()),
            old_name,
            is_partial: false,
        });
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
                    Kind::File => return found.push(root, &entry).map(|()| false),
                    Kind::Dir => found.push(root, &entry)?,
                    _ => return Err(special()),
                }
            }
            if !self.folders {
                return Err(Fault::new(Code::INVALID, "it is a folder").with_advice("use get_all"));
            }
            client.list_into((&whole, terms), (root, &prefix), found).await
        };
        self.roots[root].is_partial = worker.retry(node, list).await?;
        Ok(())
    }

    /// Keeps what can be moved. This waits until the listing is whole, so that one that had to be
    /// begun again reports nothing twice.
    async fn plan(&self, mut found: Records, patterns: &Patterns) -> Result<Manifest, Fault> {
        let mut manifest = Manifest::new(self.job.options.delete);
        if self.roots.iter().any(|root| root.fixed == 0) {
            manifest.begin_top(0, "");
        }
        for batch in found.batches(|_| false) {
            let Batch { root, entries } = self.job.pace().await.and(batch)?;
            let Root { dir, fixed, .. } = &self.roots[root];
            for Entry { path, kind, size, attrs, target, stamp, fault, .. } in entries {
                let is_folder = Some(kind == Kind::Dir).filter(|it| *it || fault.is_none());
                let is_excluded = match path.split_once('/').filter(|_| *fixed > 0) {
                    Some((_, within)) => patterns.excludes_entry(within, is_folder),
                    None if *fixed == 0 => patterns.excludes_entry(&path, is_folder),
                    None => {
                        kind != Kind::Dir
                            && patterns.excludes(&self.roots[root].source(&path), false)
                    }
                };
                let fault = fault.or_else(|| dir.join(&path).err());
                let entry =
                    Entry { path, kind, size, attrs, target, stamp, fault, ..Entry::default() };
                if !is_excluded {
                    manifest.add(root, &entry, self.reporter(root).admits(&entry, *fixed, true))?;
                }
            }
        }
        manifest.tops.iter_mut().for_each(|top| top.is_partial = self.roots[top.root].is_partial);
        Ok(manifest)
    }

    /// The batch with its files' digests, if two summaries show that we have it all.
    async fn compare(
        &self,
        client: &PeerClient<'_>,
        batch: &Batch,
    ) -> Result<Option<Vec<Entry>>, Fault> {
        let (root, algorithm) = (&self.roots[batch.root], client.algorithm());
        let Some(store) = self.store.clone().filter(|_| root.peer.has(Feature::Mirror)) else {
            return Ok(None);
        };
        let (mut listed, how) = (batch.entries.clone(), (algorithm, !self.job.options.dry_run));
        let look = move |_: &Meter| {
            let wanted = listed.clone();
            let is_as_listed = |held: &[Entry]| {
                listed.iter_mut().zip(held).for_each(|(entry, held)| entry.digest = held.digest);
                summarize(&listed, algorithm) == summarize(held, algorithm)
            };
            Ok(store.holds((&Dir::default(), &wanted), how, is_as_listed).map(|_| listed))
        };
        let Some(entries) = client.blocking(Phase::Checking, look).await? else { return Ok(None) };
        let files = Vec::from_iter(entries.iter().filter(|it| it.kind == Kind::File).cloned());
        let request = Request {
            dir: root.dir.as_str().into(),
            entries: files
                .iter()
                .map(|it| Entry { path: root.source(&it.path), ..Entry::default() })
                .collect(),
            summary: Some(summarize(&files, algorithm)),
            ..Request::default()
        };
        Ok((files.is_empty() || client.request(Op::Survey, request).await?.same).then_some(entries))
    }

    async fn survey(
        &self,
        client: &PeerClient<'_>,
        mut entries: Vec<Entry>,
    ) -> Result<Vec<Entry>, Fault> {
        let Some(store) = self.store.clone() else { return Ok(entries) };
        let compares = client.peer.has(Feature::Bundle) && self.job.options.skips_unchanged();
        let hash = compares.then(|| client.algorithm());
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
        let mut surveyed = self.survey(client, batch.entries.clone()).await?;
        options.keep_newer(&mut surveyed);
        let (mut entries, refused): (Vec<_>, Vec<_>) =
            surveyed.into_iter().partition(|it| it.fault.is_none());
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
        let mut reporter = Reporter::getting(self.job, self.roots[root].peer.node);
        reporter.is_whole_share = self.roots[root].fixed == 0;
        reporter
    }

    async fn bundle(
        &self,
        worker: &Worker<'_>,
        batch: Batch,
        compare: bool,
    ) -> Result<Delivered, Fault> {
        let once = async |client: &PeerClient| {
            if compare && let Some(entries) = self.compare(client, &batch).await? {
                return Ok(Delivered::matched(entries));
            }
            self.bundle_once(client, &batch).await.map(Delivered::one_by_one)
        };
        worker.retry(self.roots[batch.root].peer.node, once).await
    }

    async fn file(
        &self,
        worker: &Worker<'_>,
        (root, entry): (usize, &Entry),
        method: &Method,
    ) -> Result<Transferred, Fault> {
        let root = &self.roots[root];
        let store = self.store.clone().expect("only a dry run has no folder, and it moves no file");
        let remote = root.dir.join(&root.source(&entry.path))?;
        let (local, growing) = ((store, Dir::default().join(&entry.path)?), method.is_growing);
        let once = async |client: &PeerClient| match client
            .pull_delta((&remote, entry.size, growing), &local, &method.basis)
            .await?
        {
            Some(file) => Ok(file),
            None => client.pull((&remote, growing), local.clone()).await,
        };
        worker.retry(root.peer.node, once).await
    }

    async fn list_destination(
        &self,
        worker: &Worker<'_>,
        top: &Top,
        found: &mut Records,
    ) -> Result<(), Fault> {
        let (Some(store), dir) = (self.store.clone(), Dir::parse(&format!("./{}", top.name))?)
        else {
            return Ok(());
        };
        let mut walker = match blocking(move || store.walk(&dir, true)).await {
            Err(fault) if fault.code == Code::NOT_FOUND => return Ok(()),
            walker => Some(walker?),
        };
        let prefix = if top.name.is_empty() { String::new() } else { format!("{}/", top.name) };
        while let Some(mut rest) = walker.take() {
            let ((page, more), rest) =
                blocking(move || rest.page(&Meter::default()).map(|page| (page, rest))).await?;
            for entry in page {
                found
                    .push(top.root, &Entry { path: format!("{prefix}{}", entry.path), ..entry })?;
            }
            walker = worker.job.check().map(|()| more.then_some(rest))?;
        }
        Ok(())
    }

    async fn delete(&self, _: &Worker<'_>, entry: &Entry) -> Result<(), Fault> {
        let store = self.store.clone().expect("it has been listed");
        let path = Dir::default().join(&entry.path)?;
        blocking(move || store.remove(&path, false, &Meter::default())).await
    }

    async fn remove_source(
        &self,
        worker: &Worker<'_>,
        (root, path): (usize, &str),
        stamp: u64,
    ) -> Result<(), Fault> {
        let (root, terms) = (&self.roots[root], Terms { stamp: Some(stamp), ..Terms::default() });
        let request = Request { terms, ..Request::about(&root.dir.join(&root.source(path))?) };
        worker
            .retry(root.peer.node, async |it| it.request(Op::Remove, request.clone()).await)
            .await
            .map(drop)
    }
}
