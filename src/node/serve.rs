//! Answering other nodes' file requests. Each gets exactly one response.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Report;
use super::consume::consume;
use super::gauge::Share;
use super::link::{Link, TICK};
use super::provide::provide;
use super::sessions::{Key, Role, Session};
use crate::plane::runtime::timeout;
use crate::store::{Meter, Store};
use crate::transfer::Content;
use crate::wire::file::{
    Action, Code, Dir, Fault, FilePath, Op, Pending, Request, Response, SessionId, Work,
};
use crate::wire::{Header, NodeId};

/// How often a requester is told that we are still working.
const PENDING_INTERVAL: Duration = Duration::from_millis(250);

/// Refuses the request at once, or starts a task that serves it.
pub(super) fn start(
    link: &Rc<Link>,
    header: Header,
    action: Action,
    request: Result<Request, Fault>,
) {
    let (request, malformed) = match request {
        Ok(request) => (request, Ok(())),
        Err(fault) => (Request::default(), Err(fault)),
    };
    let told_at = Cell::new(Instant::now());
    let served = Served { link: link.clone(), header, action, request, told_at };
    match malformed.and_then(|()| served.admit()) {
        Err(fault) => served.refuse(&fault),
        Ok((op, store, place)) => link.spawn(async move {
            if let Err(fault) = served.run(op, store).await {
                served.refuse(&fault);
            }
            drop(place);
        }),
    }
}

struct Served {
    link: Rc<Link>,
    header: Header,
    action: Action,
    request: Request,
    told_at: Cell<Instant>,
}

impl Served {
    fn admit(&self) -> Result<(Op, Store, Share), Fault> {
        let Self { link, request, .. } = self;
        let invalid = |cause: &str| Fault::new(Code::INVALID, cause);
        let op = Op::parse(self.action, &request.op).ok_or_else(|| invalid("unknown op"))?;
        if ![link.node, NodeId::NONE].contains(&request.target) {
            return Err(invalid("the request names another node as its target"));
        }
        let store = link.config.store.clone();
        let store =
            store.ok_or_else(|| Fault::new(Code::FORBIDDEN, "this node shares no folder"))?;
        let place = link.served_requests.try_take(1);
        Ok((op, store, place.ok_or_else(|| Fault::new(Code::TOO_MANY, "too many requests"))?))
    }

    /// An error means that no response has been sent.
    async fn run(&self, op: Op, store: Store) -> Result<(), Fault> {
        match op {
            Op::Pull => self.pull(store).await,
            Op::Offer => self.offer(store).await,
            Op::List => self.list(store).await,
            Op::ReadText => self.read_text(store).await,
            Op::Mkdir => {
                let path = self.request.path()?;
                self.work(Work::Other, move |_| store.mkdir(&path)).await?;
                self.respond(&self.request.granted())
            }
        }
    }

    fn respond(&self, response: &Response) -> Result<(), Fault> {
        let payload = self.action.response().encode(response);
        if payload.len() > self.link.config.settings.link.max_frame_bytes as usize {
            return Err(Fault::new(Code::TOO_LARGE, "the answer is above link.max_frame_bytes"));
        }
        self.link.outbox.message(self.header.reply(self.link.node), payload);
        Ok(())
    }

    fn refuse(&self, fault: &Fault) {
        let op = Op::parse(self.action, &self.request.op);
        if let Some(op @ (Op::Pull | Op::Offer)) = op.filter(|_| !fault.passes()) {
            tracing::info!("refused {} from node {}: {fault}", op.as_str(), self.header.source);
        }
        let payload = self.action.response().encode(&self.request.refused(fault));
        self.link.outbox.message(self.header.reply(self.link.node), payload);
    }

    fn say_pending(&self, pending: Pending) {
        if self.request.abilities.pending && self.told_at.get().elapsed() >= PENDING_INTERVAL {
            self.told_at.set(Instant::now());
            let header = self.header.reply(self.link.node);
            self.link.outbox.message(header, Action::Pending.encode(&pending));
        }
    }

    async fn work<T: Send + 'static>(
        &self,
        work: Work,
        job: impl FnOnce(&Meter) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        self.link.work(job, |done, total| self.say_pending(Pending { work, done, total })).await
    }

    /// Waits until a large answer can be built, and queued once it is.
    async fn large_answer(&self) -> Result<Share, Fault> {
        let link = &self.link;
        loop {
            link.check()?;
            let both = async {
                link.outbox.message_bytes.wait_for_room().await;
                link.large_answers.wait_for_room().await;
            };
            if timeout(TICK, both).await.is_some() && link.outbox.message_bytes.room() > 0 {
                return Ok(link.large_answers.take(1));
            }
            self.say_pending(Pending::default());
        }
    }

    async fn list(&self, store: Store) -> Result<(), Fault> {
        let (dir, recursive) = (Dir::parse(&self.request.dir)?, self.request.recursive);
        let _turn = self.large_answer().await?;
        let found = self.work(Work::Other, move |meter| store.list(&dir, recursive, meter)).await?;
        let (dirs, files) = (Some(found.dirs), Some(found.files));
        self.respond(&Response { dirs, files, ..self.request.granted() })
    }

    async fn read_text(&self, store: Store) -> Result<(), Fault> {
        let (path, limit) = (self.request.path()?, self.request.max_bytes);
        let _turn = self.large_answer().await?;
        let preview = self.work(Work::Other, move |_| store.preview(&path, limit)).await?;
        self.respond(&Response {
            provider: self.link.node,
            consumer: self.header.source,
            size: preview.size,
            text: Some(preview.text),
            truncated: preview.truncated,
            ..self.request.granted()
        })
    }

    fn transfer_place(&self) -> Result<Share, Fault> {
        let full = || Fault::new(Code::TOO_MANY, "too many transfers (file.max_concurrent)");
        self.link.served_transfers.try_take(1).ok_or_else(full)
    }

    /// The fields that open a session of either kind.
    fn opened(&self, content: Content, provider: NodeId, consumer: NodeId) -> Response {
        Response {
            provider,
            consumer,
            size: content.size,
            sha256: content.digest.map(|digest| digest.to_string()).unwrap_or_default(),
            abilities: self.link.abilities(),
            ..self.request.granted()
        }
    }

    async fn pull(&self, store: Store) -> Result<(), Fault> {
        let Self { link, request, .. } = self;
        let (path, peer) = (request.path()?, self.header.source);
        let _place = self.transfer_place()?;
        let wanted = path.clone();
        let mut source = self.work(Work::Other, move |_| store.source(&wanted)).await?;
        link.check_size(source.content().size)?;
        if request.want_hash != Some(false) {
            source = self.work(Work::Hashing, move |meter| source.hashed(meter)).await?;
        }
        let content = source.content();
        let start = if request.resume_from <= content.size { request.resume_from } else { 0 };
        let key = Key { peer, id: SessionId::random(), role: Role::Provider };
        let session = Session::open(link, key, None)?;
        self.respond(&Response {
            session_id: key.id.to_string(),
            start_from: start,
            chunk_bytes: link.chunk_bytes() as u64,
            ..self.opened(content, link.node, peer)
        })?;
        match provide(&session, &source, start, request.abilities, &Report::none()).await {
            Ok(_) => tracing::info!("sent {path} to node {peer}, {} bytes", content.size),
            Err(fault) => tracing::info!("failed to send {path} to node {peer}: {fault}"),
        }
        Ok(())
    }

    async fn offer(&self, store: Store) -> Result<(), Fault> {
        let Self { link, request, .. } = self;
        let (path, peer) = (request.path()?, self.header.source);
        let key = Key { peer, id: request.session()?, role: Role::Consumer };
        let content = Content { size: request.size, digest: request.digest()? };
        link.check_size(content.size)?;
        link.sessions.make_way(&path, peer).await?;
        let _place = self.transfer_place()?;
        let session = Session::open(link, key, Some(path.clone()))?;
        let (partial, resumed) = {
            let (path, overwrite) = (path.clone(), request.overwrite != Some(false));
            let prepare = move |meter: &Meter| {
                let partial = store.receive(&path, overwrite)?;
                let found = partial.resumable(Some(content), meter)?;
                let resumed = found.map(|found| found.hasher).unwrap_or_default();
                partial.start_at(resumed.offset())?;
                Ok((Arc::new(partial), resumed))
            };
            self.work(Work::Checking, prepare).await?
        };
        let (accept, resume_from) = (Some(true), resumed.offset());
        self.respond(&Response { accept, resume_from, ..self.opened(content, peer, link.node) })?;
        let (theirs, quiet) = (request.abilities, Report::none());
        let outcome = consume(&session, partial, (content, resumed), theirs, &quiet).await;
        log_received(&path, peer, content, outcome.err());
        Ok(())
    }
}

fn log_received(path: &FilePath, peer: NodeId, content: Content, fault: Option<Fault>) {
    let checked = if content.digest.is_some() { "verified" } else { "checked by size alone" };
    match fault {
        None => {
            tracing::info!("received {path} from node {peer}, {} bytes, {checked}", content.size)
        }
        Some(fault) => tracing::info!("failed to receive {path} from node {peer}: {fault}"),
    }
}

impl Link {
    pub fn check_size(&self, size: u64) -> Result<(), Fault> {
        let limit = match self.config.settings.file.max_size_bytes {
            0 => i64::MAX.cast_unsigned(),
            limit => limit,
        };
        if size > limit {
            let cause = format!("{size} bytes is above the limit of {limit} (file.max_size_bytes)");
            return Err(Fault::new(Code::TOO_LARGE, cause));
        }
        Ok(())
    }
}
