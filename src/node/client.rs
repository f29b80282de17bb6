//! The transfers that this node begins: `send` offers a file, and `get` pulls one.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::consume::consume;
use super::link::Link;
use super::provide::provide;
use super::sessions::{Key, Role, Session};
use super::{Assurance, Phase, Report, Transferred};
use crate::plane::runtime::{blocking, timeout};
use crate::store::{Meter, Partial, Resumable, Source, Store};
use crate::transfer::{Content, Hasher, Receipt};
use crate::wire::NodeId;
use crate::wire::file::{Code, Digest, Dir, Fault, FilePath, Op, Request, Response, SessionId};

/// How long a busy destination or a full node is waited for, and the pauses between tries.
const BUSY_LIMIT: Duration = Duration::from_secs(3600);
const FIRST_BUSY_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_BUSY_PAUSE: Duration = Duration::from_millis(500);

/// One file to move.
pub struct Errand {
    pub node: NodeId,
    /// The file's place at the other node.
    pub remote: FilePath,
    /// The file to send, or the folder to get it into.
    pub local: PathBuf,
    pub overwrite: bool,
}

/// An errand under way.
struct Running<'a> {
    link: &'a Link,
    errand: &'a Errand,
    report: &'a Report,
}

/// How one attempt ended, if it did not fail.
enum Attempt {
    Done(Transferred),
    /// What was resumed from belongs to other content, so the file must be moved whole.
    Stale(Fault),
}

impl Link {
    /// Repeats `request` while it is refused for a reason that passes.
    pub async fn patiently<T>(
        &self,
        report: &Report,
        request: impl AsyncFn() -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let (started, mut pause) = (Instant::now(), FIRST_BUSY_PAUSE);
        loop {
            match request().await {
                Err(fault) if fault.passes() && started.elapsed() < BUSY_LIMIT => {}
                outcome => return outcome,
            }
            report.progress(Phase::Waiting, 0, 0);
            if let Some(cause) = timeout(pause, self.until_ended()).await {
                return Err(cause);
            }
            pause = (pause * 2).min(LONGEST_BUSY_PAUSE);
        }
    }
}

impl Errand {
    pub(super) async fn send(&self, link: &Link, report: &Report) -> Result<Transferred, Fault> {
        Running { link, errand: self, report }.send().await
    }

    pub(super) async fn get(&self, link: &Link, report: &Report) -> Result<Transferred, Fault> {
        Running { link, errand: self, report }.get().await
    }
}

impl<'a> Running<'a> {
    async fn send(&self) -> Result<Transferred, Fault> {
        let path = self.errand.local.clone();
        let hash = move |meter: &Meter| Source::open(&path)?.hashed(meter);
        let tick = |done, total| self.report.progress(Phase::Hashing, done, total);
        let source = self.link.work(hash, tick).await?;
        let lingers = source.content().size == 0
            && !self.link.hub_is_ours
            && self.link.info(self.errand.node).await.is_ok_and(|info| info.is_stock_hub());
        let id = || if lingers { SessionId::EMPTY_FILE } else { SessionId::random() };
        let once = async || self.offer(&source, id()).await;
        let offer = async || self.link.patiently(self.report, &once).await;
        match offer().await? {
            Attempt::Done(done) => Ok(done),
            Attempt::Stale(_) => offer().await?.finished(),
        }
    }

    async fn offer(&self, source: &Source, id: SessionId) -> Result<Attempt, Fault> {
        // The receiver would let a second offer of ours replace the first.
        let ours = |key: &Key| (key.peer, key.role) == (self.errand.node, Role::Provider);
        let key = Key { peer: self.errand.node, id, role: Role::Provider };
        let sessions = &self.link.sessions;
        if sessions.writing(&self.errand.remote, ours).is_some() || sessions.is_open(key) {
            return Err(Fault::busy());
        }
        let Content { size, digest } = source.content();
        let digest = digest.expect("the source has been hashed");
        let session = Session::open(self.link, key, Some(self.errand.remote.clone()))?;
        let request = Request {
            session_id: key.id.to_string(),
            size,
            sha256: digest.to_string(),
            overwrite: Some(self.errand.overwrite),
            ..Request::about(&self.errand.remote)
        };
        let response = self.ask(Op::Offer, request).await?;
        let start = response.resume_from;
        if response.accept != Some(true) {
            return Err(Fault::new(Code::FORBIDDEN, "the receiver declined it"));
        } else if start > size {
            return Err(Fault::new(Code::INVALID, "the receiver asked to resume beyond the end"));
        }
        let sent = provide(&session, source, start, response.abilities, self.report).await;
        let checked = sent.map(|receipt| match receipt {
            Receipt::Durable => (digest, Assurance::Verified),
            Receipt::Delivered => (digest, Assurance::Delivered),
            Receipt::Unconfirmed => (digest, Assurance::Unconfirmed),
        });
        self.conclude(checked, start, size)
    }

    async fn get(&self) -> Result<Transferred, Fault> {
        match self.fetch(true).await? {
            Attempt::Done(done) => Ok(done),
            Attempt::Stale(_) => self.fetch(false).await?.finished(),
        }
    }

    async fn fetch(&self, resume: bool) -> Result<Attempt, Fault> {
        let open = async || self.open_partial(resume).await;
        let (partial, found) = self.link.patiently(self.report, open).await?;
        let outcome = self.pull(partial.clone(), found.as_ref()).await;
        if outcome.is_err() {
            // A pull that was refused must not leave an empty file behind.
            let _ = blocking(move || partial.discard_if_empty()).await;
        }
        outcome
    }

    async fn open_partial(&self, resume: bool) -> Result<(Arc<Partial>, Option<Resumable>), Fault> {
        let path = FilePath { dir: Dir::default(), name: self.errand.remote.name.clone() };
        let (folder, overwrite) = (self.errand.local.clone(), self.errand.overwrite);
        let open = move |meter: &Meter| {
            let partial = Store::open(&Path::new(".").join(folder))?.receive(&path, overwrite)?;
            let found = if resume { partial.resumable(None, meter)? } else { None };
            Ok((Arc::new(partial), found))
        };
        self.link.work(open, |done, total| self.report.progress(Phase::Checking, done, total)).await
    }

    async fn pull(
        &self,
        partial: Arc<Partial>,
        found: Option<&Resumable>,
    ) -> Result<Attempt, Fault> {
        let (session, response) = self.open_pull(found).await?;
        let (peer, start) = (response.abilities, response.start_from);
        let content = Content { size: response.size, digest: response.digest()? };
        let refuse = |fault: &Fault| session.abort(peer, fault);
        self.link.check_size(content.size).inspect_err(refuse)?;
        let resumed = match found {
            _ if start == 0 => Hasher::default(),
            Some(found) if (found.content, found.hasher.offset()) == (content, start) => {
                found.hasher.clone()
            }
            _ => {
                let fault = Fault::new(Code::INVALID, "the sender began where we cannot resume");
                refuse(&fault);
                return Ok(Attempt::Stale(fault));
            }
        };
        let shortened = partial.clone();
        self.link.work(move |_| shortened.start_at(start), |_, _| ()).await.inspect_err(refuse)?;
        let received = consume(&session, partial, (content, resumed), peer, self.report).await;
        let assurance = content.digest.map_or(Assurance::SizeOnly, |_| Assurance::Verified);
        self.conclude(received.map(|digest| (digest, assurance)), start, content.size)
    }

    async fn open_pull(&self, found: Option<&Resumable>) -> Result<(Session<'a>, Response), Fault> {
        let request = Request {
            resume_from: found.map_or(0, |found| found.hasher.offset()),
            want_hash: Some(true),
            ..Request::about(&self.errand.remote)
        };
        let ask = async || self.ask(Op::Pull, request.clone()).await;
        let opened = self.link.patiently(self.report, ask).await.and_then(|response| {
            let key = Key { peer: self.errand.node, id: response.session()?, role: Role::Consumer };
            let session = Session::open(self.link, key, None)?;
            session.listen();
            Ok((session, response))
        });
        self.link.forget_early_data();
        opened
    }

    async fn ask(&self, op: Op, request: Request) -> Result<Response, Fault> {
        self.link.ask(self.errand.node, op, request, |pending| self.report.pending(pending)).await
    }

    fn conclude(
        &self,
        outcome: Result<(Digest, Assurance), Fault>,
        resumed_from: u64,
        size: u64,
    ) -> Result<Attempt, Fault> {
        let (digest, assurance) = match outcome {
            Err(fault) if fault.code == Code::BAD_DIGEST && resumed_from > 0 => {
                return Ok(Attempt::Stale(fault));
            }
            outcome => outcome?,
        };
        self.report.complete(size);
        let (name, moved) = (self.errand.remote.name.as_str().to_owned(), size - resumed_from);
        Ok(Attempt::Done(Transferred { name, size, moved, resumed_from, digest, assurance }))
    }
}

impl Attempt {
    fn finished(self) -> Result<Transferred, Fault> {
        match self {
            Self::Done(done) => Ok(done),
            Self::Stale(fault) => Err(fault),
        }
    }
}
