//! Sending files and folders.

use std::path::PathBuf;
use std::sync::Arc;

use super::manifest::{Batch, Manifest};
use super::passes::Direction;
use super::reporter::Reporter;
use super::retry::Worker;
use super::{Assurance, Job, PeerClient, Transferred};
use crate::plane::runtime::blocking;
use crate::session::{Payload, Phase, Step};
use crate::store::{LocalPaths, Meter, Source, pack};
use crate::wire::NodeId;
use crate::wire::file::{
    Bundle, Code, Digest, Dir, Disposition, Entry, Fault, Feature, FilePath, Kind, Op, Request,
    Terms,
};

struct Sending<'a> {
    reporter: Reporter<'a>,
    node: NodeId,
    dir: Dir,
    paths: Arc<LocalPaths>,
}

impl Job {
    /// Each of `paths` lands in `dir` under its own name, or the one that the options give.
    pub async fn send(&self, paths: Vec<PathBuf>, node: NodeId, dir: Dir) -> Result<(), Fault> {
        let (name, worker) = (self.options.new_name(paths.len())?, self.worker());
        let (peer, reporter) = (worker.peer(node).await?, Reporter::sending(self, node));
        let (mut local, mut manifest) = (LocalPaths::new(paths, name), Manifest::default());
        loop {
            let page;
            (page, local) = blocking(move || (local.next_page(), local)).await;
            if page.is_empty() {
                break;
            }
            let links = peer.has(Feature::Bundle);
            let mut entries =
                page.into_iter().filter(|it| reporter.admits(it, 1, links)).peekable();
            while let Some(mut entry) = entries.next() {
                let is_within = |next: &Entry| next.path.starts_with(&format!("{}/", entry.path));
                if !links && entries.peek().is_some_and(is_within) {
                    // What it holds will make it, and not every MyFlowHub peer has `mkdir`.
                    entry.disposition = Disposition::Unchanged;
                }
                manifest.push(0, &entry)?;
            }
            worker.report(Step::of(Phase::Listing));
            self.pace().await?;
        }
        worker.clear();
        self.transfer(manifest, &Sending { reporter, node, dir, paths: Arc::new(local) }).await
    }
}

impl PeerClient<'_> {
    /// Fills in what the destination holds. A node that may not be read from is sent everything.
    /// Folders are asked about only in a dry run: making one tells as much.
    async fn survey(&self, dir: &Dir, entries: &mut [Entry]) -> Result<(), Fault> {
        let is_compared = |it: &&mut Entry| self.options().dry_run || it.kind != Kind::Dir;
        let mut compared: Vec<_> = entries.iter_mut().filter(is_compared).collect();
        if compared.is_empty() || !self.peer.has(Feature::Survey) {
            return Ok(());
        }
        let request = Request {
            dir: dir.as_str().into(),
            entries: compared.iter().map(|it| Entry { attrs: None, ..(**it).clone() }).collect(),
            overwrite: Some(self.options().overwrites()),
            terms: Terms { hash: Some(self.algorithm()), ..Terms::default() },
            ..Request::default()
        };
        let found = match self.request(Op::Survey, request).await {
            Err(fault) if fault.code == Code::FORBIDDEN && !fault.is_untrusted() => return Ok(()),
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
    async fn deliver(&self, dir: &Dir, packed: Bundle) -> Result<Vec<Entry>, Fault> {
        // A large file's folder is made here, where no link is followed.
        let travels = |it: &Entry| {
            it.fault.is_none() && (it.disposition != Disposition::Separate || it.path.contains('/'))
        };
        let (entries, mut others): (Vec<_>, Vec<_>) = packed.entries.into_iter().partition(travels);
        if !entries.is_empty() {
            let bundle = Bundle { entries, data: packed.data };
            let (bytes, mut entries) = blocking(move || (bundle.encode(), bundle.entries)).await;
            for (index, fault) in self.offer_bundle(dir, bytes).await? {
                let unknown =
                    || Fault::new(Code::INVALID, "the receiver names an entry that was not sent");
                entries.get_mut(index).ok_or_else(unknown)?.fault = Some(fault);
            }
            others.append(&mut entries);
        }
        Ok(others)
    }

    /// After a lost final ACK: the file, if the destination durably holds content of the digest
    /// that `ours` gives.
    pub(super) async fn confirm(
        &self,
        (dir, entry): (&Dir, Entry),
        ours: impl Future<Output = Result<Digest, Fault>>,
    ) -> Result<Option<Transferred>, Fault> {
        if !self.worker.may_have_arrived.get() || !self.peer.has(Feature::Bundle) {
            return Ok(None);
        }
        let mut entries = vec![entry];
        self.survey(dir, &mut entries).await?;
        let Some(theirs) = entries[0].digest else { return Ok(None) };
        if theirs != ours.await? {
            return Ok(None);
        }
        entries[0].disposition = Disposition::Unchanged;
        let kept = self.deliver(dir, Bundle { entries, ..Bundle::default() }).await?.pop();
        let arrived =
            |it: Entry| Transferred::new(it.path, (it.size, it.size), theirs, Assurance::Verified);
        Ok(kept.filter(|entry| entry.fault.is_none()).map(arrived))
    }
}

impl Worker<'_> {
    /// Sends the file that `open` gives as the entry at `path` beneath `dir`.
    pub(super) async fn send_file(
        &self,
        (node, dir, path): (NodeId, &Dir, &str),
        open: impl Fn() -> Result<Source, Fault> + Send + Sync + 'static,
    ) -> Result<Transferred, Fault> {
        let (remote, open, mut opened): (FilePath, _, Option<Arc<Source>>) =
            (dir.join(path)?, Arc::new(open), None);
        self.retry(node, async |client| {
            // Opened once, so that every attempt sends the same version or notices a change.
            if opened.is_none() {
                let (open, is_sealed) = (open.clone(), client.seal().is_some());
                let open =
                    move |meter: &Meter| if is_sealed { open() } else { open()?.hashed(meter) };
                opened = Some(client.blocking(Phase::Hashing, open).await?.into());
            }
            let (source, algorithm) =
                (opened.clone().expect("it has been opened"), client.algorithm());
            let (size, attrs, hashed) = (source.size(), Some(source.attrs()), source.clone());
            let ours =
                client.blocking(Phase::Hashing, move |meter| hashed.digest(algorithm, meter));
            let entry = Entry { path: path.into(), size, attrs, ..Entry::default() };
            match client.confirm((dir, entry), ours).await? {
                Some(file) => Ok(file),
                None => client.offer(&remote, Payload::File(source)).await,
            }
        })
        .await
    }
}

impl Sending<'_> {
    async fn bundle_once(
        &self,
        client: &PeerClient<'_>,
        mut entries: Vec<Entry>,
    ) -> Result<Vec<Entry>, Fault> {
        client.survey(&self.dir, &mut entries).await?;
        let (paths, options) = (self.paths.clone(), client.options());
        let (how, occupied) =
            ((client.algorithm(), options.bundle_room()), options.occupied(&entries));
        let pack = move |meter: &Meter| pack(entries, |path| paths.open(path), how, meter);
        let packed = client.blocking(Phase::Hashing, pack).await?;
        if options.dry_run {
            return Ok(refuse_occupied(packed.entries, occupied));
        }
        client.worker.weight.set(packed.data.len() as u64);
        client.deliver(&self.dir, packed).await
    }

    /// A peer without bundles takes files one by one, and is told only of folders that stay empty.
    async fn unbundled(&self, worker: &Worker<'_>, entry: &mut Entry) -> Result<(), Fault> {
        if entry.kind == Kind::File {
            entry.disposition = Disposition::Separate;
        } else if entry.disposition != Disposition::Unchanged && !worker.job.options.dry_run {
            let request = self.dir.join(&entry.path).map(|path| Request::about(&path));
            let mkdir = async |it: &PeerClient| it.request(Op::Mkdir, request.clone()?).await;
            match worker.retry(self.node, mkdir).await {
                Err(fault) if worker.job.is_ended_by(&fault) => return Err(fault),
                made => entry.fault = made.err(),
            }
        }
        Ok(())
    }
}

/// In a dry run no receiver refuses to replace a file, so that is done here.
pub(super) fn refuse_occupied(mut entries: Vec<Entry>, occupied: Vec<bool>) -> Vec<Entry> {
    for (entry, is_occupied) in entries.iter_mut().zip(occupied) {
        if is_occupied && entry.disposition != Disposition::Unchanged {
            entry.fault.get_or_insert_with(Fault::exists);
        }
    }
    entries
}

impl Direction for Sending<'_> {
    fn reporter(&self, _: usize) -> Reporter<'_> {
        self.reporter
    }

    async fn bundle(&self, worker: &Worker<'_>, mut batch: Batch) -> Result<Vec<Entry>, Fault> {
        if self.reporter.is_bundled() {
            let once = async |it: &PeerClient| self.bundle_once(it, batch.entries.clone()).await;
            return worker.retry(self.node, once).await;
        }
        for entry in &mut batch.entries {
            self.unbundled(worker, entry).await?;
        }
        Ok(batch.entries)
    }

    async fn file(
        &self,
        worker: &Worker<'_>,
        _: usize,
        entry: &Entry,
    ) -> Result<Transferred, Fault> {
        let (paths, path) = (self.paths.clone(), entry.path.clone());
        worker.send_file((self.node, &self.dir, &entry.path), move || paths.open(&path)).await
    }
}
