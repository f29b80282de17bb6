//! The sessions in which this node pulls a file into a folder or a stream, or pulls a bundle.

use std::sync::Arc;

use super::consume::consume;
use super::errand::Running;
use super::sessions::{Key, Role, Session};
use super::sink::{SharedBundle, Sink};
use super::{Assurance, Errand, Phase, StreamSink, Transferred};
use crate::plane::runtime::blocking;
use crate::store::{IncomingBundle, Meter, Partial, Resumable, Store};
use crate::transfer::{Content, Proof};
use crate::wire::file::{
    Abilities, Code, Dir, Entry, Fault, FilePath, MAX_BUNDLE_BYTES, Op, Request, Terms,
};

impl Errand<'_> {
    /// Gets `remote` as `local`, resuming an earlier attempt if it can.
    pub fn pull(&self, remote: FilePath, local: (Store, FilePath)) -> Result<Transferred, Fault> {
        self.run(async move |running| {
            let once = async || match running.fetch(&remote, &local, true).await {
                // What was resumed from belongs to other content, so the file must be moved whole.
                (Err(fault), true) if fault.code == Code::GONE => {
                    running.fetch(&remote, &local, false).await.0
                }
                (outcome, _) => outcome,
            };
            running.patiently(once).await
        })
    }

    /// Gets `remote`, or a range of it, going on from whatever `sink` has taken before.
    pub fn pull_stream(
        &self,
        remote: FilePath,
        range: Option<(u64, u64)>,
        sink: Arc<StreamSink>,
    ) -> Result<Transferred, Fault> {
        self.run(async move |running| {
            let taken = sink.taken().clone().filter(|taken| taken.hasher.offset() > 0);
            let mut request = Request::about(&remote);
            request.terms.range = range;
            let opened = running.open(Op::Pull, request, taken.as_ref()).await?;
            if taken.is_some_and(|taken| opened.from.hasher.offset() != taken.hasher.offset()) {
                return Err(opened.refuse(stale()));
            }
            opened.receive(Sink::Stream(sink), &remote).await
        })
    }

    /// Asks for the files that a `bundle` wants, with at most `room` bytes of their data. Gives
    /// every entry with its disposition or its fault.
    pub fn pull_bundle(
        &self,
        dir: Dir,
        bundle: impl Fn() -> IncomingBundle + Send + 'static,
        room: u64,
    ) -> Result<Vec<Entry>, Fault> {
        self.run(async move |running| {
            running.patiently(async || running.fetch_bundle(&dir, bundle(), room).await).await
        })
    }
}

fn stale() -> Fault {
    Fault::new(Code::GONE, "the file is no longer the one that was begun")
}

/// A pull that the provider has granted.
struct Opened<'a> {
    running: Running<'a>,
    session: Session<'a>,
    from: Resumable,
    terms: Terms,
    peer: Abilities,
}

impl<'a> Running<'a> {
    async fn fetch_bundle(
        &self,
        dir: &Dir,
        bundle: IncomingBundle,
        room: u64,
    ) -> Result<Vec<Entry>, Fault> {
        let request =
            Request { entries: bundle.wanted(), max_bytes: room, ..self.about_bundle(dir) };
        let opened = self.open(Op::PullBundle, request, None).await?;
        if opened.from.content.size > MAX_BUNDLE_BYTES {
            return Err(opened.refuse(Fault::new(Code::TOO_LARGE, "the bundle is too large")));
        }
        let bundle = SharedBundle::new(bundle);
        bundle.lock().expect(opened.from.content.size);
        let (Opened { session, from, peer, .. }, sink) = (opened, Sink::Bundle(bundle.clone()));
        let pulled = consume(&session, sink, from, peer, self.watch).await;
        let entries = std::mem::take(&mut bundle.lock().entries);
        // The entries are there only once they are durable, whatever a peer's abort claims.
        match pulled {
            Err(fault) if entries.is_empty() => Err(fault),
            _ => Ok(entries),
        }
    }

    /// Also says whether it tried to resume.
    async fn fetch(
        &self,
        remote: &FilePath,
        local: &(Store, FilePath),
        resume: bool,
    ) -> (Result<Transferred, Fault>, bool) {
        let (partial, found) = match self.open_partial(local.clone(), resume).await {
            Ok(opened) => opened,
            Err(fault) => return (Err(fault), false),
        };
        let outcome = self.fill(remote, partial.clone(), found.as_ref()).await;
        if outcome.is_err() {
            // A pull that was refused must not leave an empty file behind.
            let _ = blocking(move || partial.discard_if_empty()).await;
        }
        (outcome, found.is_some())
    }

    async fn open_partial(
        &self,
        (store, path): (Store, FilePath),
        resume: bool,
    ) -> Result<(Arc<Partial>, Option<Resumable>), Fault> {
        let overwrite = self.watch.manner.overwrite;
        let open = move |meter: &Meter| {
            let partial = store.receive(&path, overwrite)?;
            let found = if resume { partial.resumable(None, meter)? } else { None };
            Ok((Arc::new(partial), found))
        };
        self.work(Phase::Checking, open).await
    }

    async fn fill(
        &self,
        remote: &FilePath,
        partial: Arc<Partial>,
        found: Option<&Resumable>,
    ) -> Result<Transferred, Fault> {
        let opened = self.open(Op::Pull, Request::about(remote), found).await?;
        let (start, size) = (opened.from.hasher.offset(), opened.from.content.size);
        let (shortened, terms) = (partial.clone(), opened.terms);
        let sink = async {
            self.link.check_size(size)?;
            self.work(Phase::Checking, move |_| shortened.start_at(start, size, &terms)).await?;
            Sink::file(partial)
        };
        let sink = sink.await.map_err(|fault| opened.refuse(fault))?;
        opened.receive(sink, remote).await
    }

    async fn open(
        &self,
        op: Op,
        mut request: Request,
        found: Option<&Resumable>,
    ) -> Result<Opened<'a>, Fault> {
        let (manner, settings) = (&self.watch.manner, &self.link.config.settings);
        let chosen = manner.chunk_bytes.is_some() || settings.is_given("file.chunk_bytes");
        let sized = self.peer.extended && (chosen || manner.throttle.is_some());
        request.terms.chunk_bytes = sized.then(|| self.watch.chunk_bytes(self.link));
        (request.terms.hash, request.want_hash) = (self.seal(), Some(true));
        request.resume_from = found.map_or(0, |found| found.hasher.offset());
        let answered = self.patiently(async || self.ask(op, request.clone()).await).await;
        let opened = answered.and_then(|response| {
            let key = Key { peer: self.peer.node, id: response.session()?, role: Role::Consumer };
            let session = Session::open(self.link, key, None)?;
            session.listen();
            Ok((session, response))
        });
        self.link.forget_early_data();
        let (session, response) = opened?;
        let (terms, start) = (Terms { stream: false, ..response.terms }, response.start_from);
        let content = Content::announced(response.size, response.digest()?, &terms);
        let (from, peer) = (Resumable::at_start(content), response.abilities);
        let opened = Opened { running: *self, session, from, terms, peer };
        let fits = |it: &&Resumable| (it.content, it.hasher.offset()) == (content, start);
        match found.filter(fits).filter(|_| content.proof != Proof::Size) {
            _ if start == 0 => Ok(opened),
            Some(found) => Ok(Opened { from: found.clone(), ..opened }),
            None => Err(opened.refuse(stale())),
        }
    }
}

impl Opened<'_> {
    fn refuse(&self, fault: Fault) -> Fault {
        self.session.abort(self.peer, &fault, Vec::new());
        fault
    }

    async fn receive(self, sink: Sink, remote: &FilePath) -> Result<Transferred, Fault> {
        let Self { running, session, from, peer, .. } = self;
        let (start, checked) = (from.hasher.offset(), from.content.proof != Proof::Size);
        let (size, digest) = consume(&session, sink, from, peer, running.watch).await?;
        let assurance = if checked { Assurance::Verified } else { Assurance::SizeOnly };
        Ok(Transferred::new(remote.name.as_str().into(), (size, start), digest, assurance))
    }
}
