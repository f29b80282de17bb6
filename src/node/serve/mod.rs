//! Answering other nodes' file requests. Each gets exactly one response.

mod browse;
mod bundles;
mod files;

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

pub(super) use browse::Cursors;

use super::authorization::Authorization;
use super::gauge::{Permit, Semaphore};
use super::journal::{self, Way};
use super::link::{Link, TICK};
use crate::observer::Observer;
use crate::plane::runtime::timeout;
use crate::store::{Meter, Store};
use crate::wire::file::{Action, Code, Fault, Op, Pending, Request, Response, Work};
use crate::wire::{Header, NodeId};

/// How often a requester is told that we are still working.
const PENDING_INTERVAL: Duration = Duration::from_millis(250);
/// A request counts once more for each time that it is this long.
const REQUEST_UNIT_BYTES: usize = 16 << 10;

/// Refuses the request at once, or starts a task that serves it. It took `bytes` on the wire.
pub(super) fn start(
    link: &Rc<Link>,
    header: Header,
    action: Action,
    request: Result<Request, Fault>,
    bytes: usize,
) {
    let (request, malformed) = match request {
        Ok(request) => (request, Ok(())),
        Err(fault) => (Request::default(), Err(fault)),
    };
    let told_at = Cell::new(Instant::now());
    let served = Served {
        link: link.clone(),
        header,
        action,
        request,
        told_at,
        authorization: OnceCell::new(),
    };
    match malformed.and_then(|()| served.admit(bytes)) {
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
    authorization: OnceCell<Rc<Authorization>>,
}

impl Served {
    fn op(&self) -> Option<Op> {
        Op::parse(self.action, &self.request.op, &self.request.form)
    }

    fn authorization(&self) -> &Rc<Authorization> {
        self.authorization.get().expect("a request is authorized before it is served")
    }

    fn observer(&self) -> &Observer {
        &self.link.config.observer
    }

    fn admit(&self, bytes: usize) -> Result<(Op, Store, Permit), Fault> {
        let Self { link, request, .. } = self;
        let invalid = |cause: &str| Fault::new(Code::INVALID, cause);
        let op = self.op().ok_or_else(|| invalid("unknown op"))?;
        if ![link.node, NodeId::NONE].contains(&request.target) {
            return Err(invalid("the request names another node as its target"));
        }
        let store = link.config.store.clone();
        let store =
            store.ok_or_else(|| Fault::new(Code::FORBIDDEN, "this node shares no folder"))?;
        link.config.access.check(op)?;
        let parsed = bytes + size_of_val(&request.entries[..]);
        let place = link.served_requests.try_take(1 + parsed / REQUEST_UNIT_BYTES);
        Ok((op, store, place.ok_or_else(|| Fault::new(Code::TOO_MANY, "too many requests"))?))
    }

    /// An error means that no response has been sent.
    async fn run(&self, op: Op, store: Store) -> Result<(), Fault> {
        let granted = self.link.authorize(self.header.source, (op, &self.request), &store).await?;
        let store = self.authorization.get_or_init(|| granted).store.clone();
        match op {
            Op::Pull => self.pull(store).await,
            Op::Offer => self.offer(store).await,
            Op::PullBundle => self.pull_bundle(store).await,
            Op::OfferBundle => self.offer_bundle(store).await,
            Op::Trial => self.trial().await,
            Op::Survey => self.survey(store).await,
            Op::List => self.list(store).await,
            Op::Page => self.page(store).await,
            Op::Stat => self.stat(store).await,
            Op::ReadText => self.read_text(store).await,
            Op::Mkdir | Op::Remove | Op::Rename => self.edit(op, store).await,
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
        if fault.code == Code::FORBIDDEN {
            self.link.cursors.close(self.header.source, &self.request.cursor);
        }
        let moves = |op: &Op| matches!(op, Op::Pull | Op::Offer | Op::PullBundle | Op::OfferBundle);
        if let Some(op) =
            self.op().filter(|op| moves(op) && !fault.is_busy() || fault.code == Code::FORBIDDEN)
        {
            tracing::info!(
                audit = "transfer",
                ok = false,
                peer = self.header.source.device().0,
                "refused {} from node {}: {fault}",
                op.as_str(),
                self.header.source
            );
        }
        if let Some(op) = self.op().filter(|op| moves(op) && !fault.is_busy()) {
            let way = if op.action() == Action::Write { Way::In } else { Way::Out };
            let (path, peer) = (self.request.path().ok(), self.header.source);
            self.observer().tell(|| journal::notice(way, path, peer, Err(fault.clone())));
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
        let tick = |done, total| {
            self.say_pending(Pending { work, done, total });
            self.authorization().check()
        };
        self.authorization().check()?;
        self.link.work(job, tick).await
    }

    /// Waits until a large answer can be built, and queued once it is.
    async fn large_answer(&self) -> Result<Permit, Fault> {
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

    fn transfer_place(&self) -> Result<Permit, Fault> {
        place(&self.link.served_transfers, "too many transfers (file.max_concurrent)")
    }
}

fn place(gauge: &Semaphore, refusal: &str) -> Result<Permit, Fault> {
    gauge.try_take(1).ok_or_else(|| Fault::new(Code::TOO_MANY, refusal))
}
