//! Answering other nodes' file requests. Each gets exactly one response.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

use super::Server;
use super::authorization::Authorization;
use super::transfers::TransferPermit;
use crate::link::{Endpoint, Link, Permit, Semaphore, TICK};
use crate::plane::runtime::timeout;
use crate::session::Listener;
use crate::store::{Meter, Store};
use crate::wire::file::{
    Action, Code, Copied, Entry, Fault, Op, PACKET_OVERHEAD_BYTES, Pending, Request, Response, Work,
};
use crate::wire::{Header, NodeId};

/// How often a requester is told that we are still working.
const PENDING_INTERVAL: Duration = Duration::from_millis(250);
/// A request counts once more for each time that it is this long.
const REQUEST_UNIT_BYTES: usize = 16 << 10;

/// Where a CTRL message came from.
pub struct Origin {
    pub header: Header,
    pub peer: Endpoint,
    /// Of the encrypted request that it is, or that it answers.
    pub number: u64,
}

impl Origin {
    pub fn unencrypted(header: Header) -> Self {
        Self { header, peer: Endpoint::unencrypted(header.source), number: 0 }
    }
}

impl Server {
    /// Refuses the request at once, or starts a task that serves it. It took `bytes` on the wire.
    pub fn handle_request(
        self: &Rc<Self>,
        Origin { header, peer, number }: Origin,
        action: Action,
        request: Result<Request, Fault>,
        bytes: usize,
    ) {
        let (mut request, malformed) = match request {
            Ok(request) => (request, Ok(())),
            Err(fault) => (Request::default(), Err(fault)),
        };
        peer.keys().inspect(|keys| self.link.void(keys, &std::mem::take(&mut request.voids)));
        let told_at = Cell::new(Instant::now());
        let served = Served {
            server: self.clone(),
            link: self.link.clone(),
            header,
            peer,
            number,
            action,
            entries: std::mem::take(&mut request.entries).into(),
            request,
            permit: self.requests.acquire(0).into(),
            told_at,
            authorization: OnceCell::new(),
        };
        match malformed.and_then(|()| served.admit(bytes)) {
            Err(fault) => served.refuse(&fault),
            Ok((op, store)) => self.link.spawn(async move {
                if let Err(fault) = served.run(op, store).await {
                    served.refuse(&fault);
                }
            }),
        }
    }
}

/// One request that is being served.
pub(super) struct Served {
    pub server: Rc<Server>,
    pub link: Rc<Link>,
    pub header: Header,
    pub peer: Endpoint,
    number: u64,
    pub action: Action,
    pub request: Request,
    /// Those of the request, for its operation to take.
    pub entries: RefCell<Vec<Entry>>,
    permit: RefCell<Permit>,
    told_at: Cell<Instant>,
    authorization: OnceCell<Rc<Authorization>>,
}

impl Listener for Served {
    fn confirm_commit(&self) -> LocalBoxFuture<'_, Result<(), Fault>> {
        Box::pin(self.authorization().confirm(&self.server))
    }
}

impl Served {
    fn op(&self) -> Option<Op> {
        Op::parse(self.action, &self.request.op, &self.request.form)
    }

    pub fn authorization(&self) -> &Rc<Authorization> {
        self.authorization.get().expect("a request is authorized before it is served")
    }

    fn admit(&self, bytes: usize) -> Result<(Op, Store), Fault> {
        let Self { server, link, request, .. } = self;
        let invalid = |cause: &str| Fault::new(Code::INVALID, cause);
        let op = self.op().ok_or_else(|| invalid("unknown op"))?;
        if ![link.node, NodeId::NONE].contains(&request.target) {
            return Err(invalid("the request names another node as its target"));
        }
        if self.peer.channel.is_none() && link.settings.file.require_encryption {
            let cause = "this node takes only encrypted requests (file.require_encryption)";
            return Err(Fault::new(Code::FORBIDDEN, cause).with_advice("use a newer ringhaul"));
        }
        let store = server.store.clone();
        let store =
            store.ok_or_else(|| Fault::new(Code::FORBIDDEN, "this node shares no folder"))?;
        server.access.check(op)?;
        if server.requests.room() == 0 {
            return Err(Fault::new(Code::TOO_MANY, "too many requests"));
        }
        let copies = request.delta.as_ref().map_or(0, |delta| delta.copies.0.len() / 3);
        let parsed = bytes + size_of_val(&self.entries.borrow()[..]) + copies * size_of::<Copied>();
        self.permit.borrow_mut().set(1 + parsed / REQUEST_UNIT_BYTES);
        Ok((op, store))
    }

    /// The request's entries are no longer in memory, but for their paths.
    pub fn forget_entries(&self) {
        let kept = self.authorization.get().map_or(0, |it| it.bytes());
        self.permit.borrow_mut().set(1 + kept / REQUEST_UNIT_BYTES);
    }

    /// An error means that no response has been sent.
    async fn run(&self, op: Op, store: Store) -> Result<(), Fault> {
        let entries = self.entries.take();
        let asked = (op, &self.request, &entries[..]);
        let granted = self.server.authorize(&self.peer, asked, &store).await?;
        self.entries.replace(entries);
        let store = self.authorization.get_or_init(|| granted).store.clone();
        let store = store.rereading(self.request.terms.reread);
        match op {
            Op::Pull => self.pull(store).await,
            Op::Offer => self.offer(store).await,
            Op::PullBundle => self.pull_bundle(store).await,
            Op::OfferBundle => self.offer_bundle(store).await,
            Op::OfferInline => self.offer_inline(store).await,
            Op::Trial => self.trial().await,
            Op::Survey => self.survey(store).await,
            Op::Signature => self.signature(store).await,
            Op::List => self.list(store).await,
            Op::Page => self.page(store).await,
            Op::Stat => self.stat(store).await,
            Op::ReadText => self.read_text(store).await,
            Op::Mkdir | Op::Remove | Op::Rename => self.edit(op, store).await,
        }
    }

    pub fn respond(&self, response: &Response) -> Result<(), Fault> {
        let payload = self.action.response().encode(response);
        if payload.len() + PACKET_OVERHEAD_BYTES > self.link.settings.link.max_frame_bytes as usize
        {
            return Err(Fault::new(Code::TOO_LARGE, "the answer is above link.max_frame_bytes"));
        }
        self.answer(payload);
        Ok(())
    }

    fn answer(&self, payload: Bytes) {
        self.link.send_message(&self.peer, self.header.reply(self.link.node), payload, self.number);
    }

    fn refuse(&self, fault: &Fault) {
        if fault.code == Code::FORBIDDEN {
            self.server.cursors.close(self.header.source, &self.request.cursor);
        }
        self.op().inspect(|op| self.audit_refusal(*op, fault));
        self.answer(self.action.response().encode(&self.request.refused(fault)));
    }

    pub fn send_pending(&self, pending: Pending) {
        if self.request.abilities.pending && self.told_at.get().elapsed() >= PENDING_INTERVAL {
            self.told_at.set(Instant::now());
            self.answer(Action::Pending.encode(&pending));
        }
    }

    pub async fn blocking<T: Send + 'static>(
        &self,
        work: Work,
        job: impl FnOnce(&Meter) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let tick = |done, total| {
            self.send_pending(Pending { work, done, total });
            self.authorization().check()
        };
        self.authorization().check()?;
        self.link.blocking(job, tick).await
    }

    /// Waits until a large answer can be built, and queued once it is.
    pub async fn large_answer(&self) -> Result<Permit, Fault> {
        let link = &self.link;
        loop {
            link.check()?;
            let both = async {
                link.outbox.message_bytes.wait_for_room().await;
                self.server.large_answers.wait_for_room().await;
            };
            if timeout(TICK, both).await.is_some() && link.outbox.message_bytes.room() > 0 {
                return Ok(self.server.large_answers.acquire(1));
            }
            self.send_pending(Pending::default());
        }
    }

    pub fn transfer_permit(&self) -> Result<TransferPermit<'_>, Fault> {
        self.server.transfers.admit(self.header.source)
    }
}

pub(super) fn acquire(semaphore: &Semaphore, refusal: &str) -> Result<Permit, Fault> {
    semaphore.try_acquire(1).ok_or_else(|| Fault::new(Code::TOO_MANY, refusal))
}
