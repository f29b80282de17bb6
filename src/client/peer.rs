//! Another node, and one attempt at an operation with it.

use std::cell::OnceCell;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select};

use super::TransferOptions;
use super::retry::Worker;
use crate::link::{Contact, Endpoint, Link, TICK};
use crate::plane::runtime::sleep;
use crate::session::{Listener, OperationContext, Phase, Step};
use crate::store::Meter;
use crate::transfer::SILENCE_LIMIT;
use crate::wire::NodeId;
use crate::wire::file::{Algorithm, Code, Dir, Fault, Feature, Features, Op, Request, Response};

/// Some MyFlowHub peers ask a person before they accept an offer.
const OFFER_WAIT: Duration = Duration::from_secs(120);
/// How often a ringhaul node is asked whether it is still there.
const LIVENESS_INTERVAL: Duration = Duration::from_secs(1);
/// MyFlowHub hubs pass no pull or offer without a name.
const BUNDLE_NAME: &str = ".ringhaul-bundle";

/// Another node, as it was when we last asked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Peer {
    pub node: NodeId,
    pub features: Features,
    pub is_encrypted: bool,
    pub(super) is_myflowhub_hub: bool,
    /// Differs for each of its logins.
    pub(super) epoch: Option<u64>,
    pub(super) folder_id: Option<u64>,
}

impl Peer {
    pub fn new(Contact { info, endpoint }: &Contact) -> Self {
        Self {
            node: endpoint.node,
            features: info.features(),
            is_encrypted: endpoint.channel.is_some(),
            is_myflowhub_hub: info.is_myflowhub_hub(),
            epoch: info.epoch(),
            folder_id: info.folder_id(),
        }
    }

    /// One that has not been asked, and so counts as a MyFlowHub peer.
    #[cfg(test)]
    pub fn unknown(node: NodeId) -> Self {
        Self { node, ..Self::default() }
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features.has(feature)
    }

    /// Fails unless it has the feature that is needed to ask for `what`.
    pub fn require(&self, feature: Feature, what: &str) -> Result<(), Fault> {
        self.has(feature).then_some(()).ok_or_else(|| Fault::unsupported(what))
    }

    pub(super) fn algorithm(&self, options: &TransferOptions) -> Algorithm {
        if self.has(Feature::Blake3) { options.algorithm() } else { Algorithm::Sha256 }
    }

    /// Fails if the node, as it is `now`, serves another folder. Older nodes do not say.
    pub(super) fn check_same_folder(&self, now: &Self) -> Result<(), Fault> {
        if self.folder_id.zip(now.folder_id).is_some_and(|(before, now)| before != now) {
            let cause = format!("node {} has changed to another folder meanwhile", self.node);
            return Err(Fault::new(Code::UNAVAILABLE, cause));
        }
        Ok(())
    }
}

/// One attempt, on one link.
pub struct PeerClient<'a> {
    pub(super) worker: &'a Worker<'a>,
    pub(super) link: Rc<Link>,
    pub peer: Peer,
    gone: OnceCell<Fault>,
}

impl Listener for PeerClient<'_> {
    fn report(&self, step: Step) -> Result<(), Fault> {
        self.worker.report(step);
        self.worker.job.check().and_then(|()| self.gone.get().cloned().map_or(Ok(()), Err))
    }

    fn report_interval(&self) -> Duration {
        TICK
    }
}

impl<'a> PeerClient<'a> {
    /// It fails with its link, rather than waiting for the next.
    pub async fn run<T>(
        worker: &'a Worker<'a>,
        peer: Peer,
        operation: impl AsyncFnOnce(&PeerClient) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let client = Self { worker, link: worker.job.link(), peer, gone: OnceCell::new() };
        // The end of the link waits for this, so that a checkpoint can be saved.
        let _running = client.link.tasks.acquire(1);
        match select(pin!(operation(&client)), pin!(client.watch_peer_liveness())).await {
            Either::Left((outcome, _)) => outcome,
            Either::Right(((), operation)) => operation.await,
        }
    }

    /// Nobody tells us when a far node or hub goes away, and silence takes long to prove it.
    async fn watch_peer_liveness(&self) {
        let node = self.peer.node;
        while !self.peer.features.is_empty() && self.gone.get().is_none() {
            sleep(LIVENESS_INTERVAL).await;
            let lost_link = || Fault::new(Code::UNAVAILABLE, format!("node {node} lost its link"));
            let _ = self.gone.set(match self.link.info(node).await {
                Ok(info) if info.epoch() != self.peer.epoch => lost_link(),
                Err(fault) if fault.code == Code::NOT_FOUND => Fault::offline(node),
                Err(fault) if fault.code == Code::UNAVAILABLE => fault,
                _ => continue,
            });
        }
    }

    pub(super) fn options(&self) -> &TransferOptions {
        &self.worker.job.options
    }

    pub(super) fn context(&self) -> OperationContext<'_> {
        OperationContext { options: &self.worker.job.session_options, listener: self }
    }

    pub(super) fn algorithm(&self) -> Algorithm {
        self.peer.algorithm(self.options())
    }

    /// What makes the digest that follows the data, where the peer can take one there.
    pub(super) fn seal(&self) -> Option<Algorithm> {
        self.peer.has(Feature::Seal).then(|| self.algorithm())
    }

    pub(super) fn about_bundle(dir: &Dir) -> Request {
        Request { dir: dir.as_str().into(), name: BUNDLE_NAME.into(), ..Request::default() }
    }

    /// The way to the peer. A channel that has been lost, or idle for long, is opened anew.
    pub(super) async fn endpoint(&self) -> Result<Endpoint, Fault> {
        let node = self.peer.node;
        if !self.peer.is_encrypted {
            return Ok(Endpoint::unencrypted(node));
        }
        let gone = |it: Fault| if it.code == Code::NOT_FOUND { Fault::offline(node) } else { it };
        let contact = match self.link.encrypted_contact(node) {
            Some(contact) => contact,
            None => self.link.contact(node, true).await.map_err(gone)?,
        };
        if contact.endpoint.channel.is_none() {
            return Err(Fault::untrusted(format!("node {node} has stopped encrypting")));
        }
        self.peer.check_same_folder(&Peer::new(&contact)).map(|()| contact.endpoint)
    }

    pub async fn request(&self, op: Op, request: Request) -> Result<Response, Fault> {
        self.request_at(&self.endpoint().await?, op, request).await
    }

    /// Waits out a refusal as busy.
    pub(super) async fn request_at(
        &self,
        to: &Endpoint,
        op: Op,
        request: Request,
    ) -> Result<Response, Fault> {
        op.needs().map_or(Ok(()), |(feature, what)| self.peer.require(feature, what))?;
        let may_ask_a_person = op == Op::Offer && self.peer.features.is_empty();
        let limit = if may_ask_a_person { OFFER_WAIT } else { SILENCE_LIMIT };
        let once = async || {
            self.gone.get().cloned().map_or(Ok(()), Err)?;
            let pending = |pending| self.report(Step::from(pending));
            self.link.request(to, (op, request.clone()), limit, pending).await
        };
        let response = self.worker.retry_request(once).await?;
        if to.channel.is_none() && op != Op::Trial {
            self.link.trust.warn_of_unencrypted(to.node);
            self.worker.job.unencrypted.borrow_mut().insert(to.node);
        }
        Ok(response)
    }

    /// Long work on our own disk, which can be watched and cancelled like the rest.
    pub(super) async fn blocking<T: Send + 'static>(
        &self,
        phase: Phase,
        work: impl FnOnce(&Meter) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        self.link.blocking(work, |done, total| self.report(Step { phase, done, total })).await
    }
}
