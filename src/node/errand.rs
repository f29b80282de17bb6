//! What other threads may ask of a running node. Each call blocks until it has its answer, and is
//! one attempt on one link: trying again is for the caller.

use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::future::{Either, select};

use super::link::Link;
use super::pins::Identity;
use super::survey::Info;
use super::verdicts::{Answer, query_for};
use super::{Driver, Manner, Phase, Step, Watch};
use crate::plane::runtime::{sleep, timeout};
use crate::settings::Principal;
use crate::store::Meter;
use crate::transfer::SILENCE_LIMIT;
use crate::wire::NodeId;
use crate::wire::file::{Algorithm, Code, Dir, Fault, Op, Request, Response};
use crate::wire::management::NodeEntry;

/// The pauses between tries at a busy destination or a full node.
const FIRST_BUSY_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_BUSY_PAUSE: Duration = Duration::from_millis(500);
/// Some plain peers ask a person before they accept an offer.
const OFFER_WAIT: Duration = Duration::from_secs(120);
/// How often a ringhaul node is asked whether it is still there.
const ROLL_CALL: Duration = Duration::from_secs(1);
const PINNING_WAIT: Duration = Duration::from_secs(2);
/// MyFlowHub hubs pass no pull or offer without a name.
const BUNDLE_NAME: &str = ".ringhaul-bundle";

/// Another node, as it was when we last asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub node: NodeId,
    /// It has ringhaul's extensions.
    pub extended: bool,
    pub(super) is_stock_hub: bool,
    epoch: Option<u64>,
    folder_id: Option<u64>,
}

impl Peer {
    fn new(node: NodeId, info: &Info) -> Self {
        let (extended, is_stock_hub) = (info.is_extended(), info.is_stock_hub());
        Self { node, extended, is_stock_hub, epoch: info.epoch(), folder_id: info.folder_id() }
    }

    /// Fails if the node, as it is `now`, serves another folder. Older nodes do not say.
    pub fn check_same_folder(&self, now: &Self) -> Result<(), Fault> {
        if self.folder_id.zip(now.folder_id).is_some_and(|(before, now)| before != now) {
            let cause = format!("node {} has changed to another folder meanwhile", self.node);
            return Err(Fault::new(Code::UNAVAILABLE, cause));
        }
        Ok(())
    }

    /// One that is taken to speak only the plain protocol.
    pub fn plain(node: NodeId) -> Self {
        Self::new(node, &Info::default())
    }
}

impl Driver {
    fn call<T: Send + 'static>(
        &self,
        call: impl AsyncFnOnce(&Link) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        self.run(Manner::default(), async move |link, _| call(link).await, &drop)
    }

    pub fn ping(&self, node: NodeId) -> Result<Duration, Fault> {
        self.call(async move |link| link.ping(node).await)
    }

    pub fn nodes(&self) -> Result<Vec<NodeEntry>, Fault> {
        self.call(async |link| link.nodes().await)
    }

    pub fn find(&self, name: String) -> Result<Option<NodeId>, Fault> {
        self.call(async move |link| link.find(&name).await)
    }

    /// Gives a node that shares a folder a moment to pin the devices that it names.
    pub fn wait_for_pins(&self) {
        // Whatever is not pinned by then is pinned at its first request.
        let _ =
            self.call(async |link| Ok(timeout(PINNING_WAIT, link.verdicts.until_pinned()).await));
    }

    /// Who has a name or a number now.
    pub fn identify(&self, device: Principal) -> Result<Identity, Fault> {
        let unknown = || Fault::new(Code::NOT_FOUND, "the hub knows no such device");
        let query = query_for(&device).ok_or_else(unknown)?;
        self.call(async move |link| match link.look_up(query).await {
            Answer::Known(identity, _) => Ok(identity),
            Answer::NoRecord => Err(unknown()),
            Answer::Withheld => Err(Fault::new(
                Code::FORBIDDEN,
                "the hub does not say; let the device try the share once, then run this again",
            )),
            Answer::Unavailable(fault) => Err(fault),
        })
    }

    /// Asks a node what it can do. One that does not say is plain, unless we `knew` better.
    pub fn meet(&self, node: NodeId, knew: Option<Peer>) -> Result<Peer, Fault> {
        match self.call(async move |link| link.sure_info(node).await) {
            Ok(info) => Ok(Peer::new(node, &info)),
            Err(fault) if fault.code == Code::NOT_FOUND || fault.is_outage() || fault.is_busy() => {
                Err(fault)
            }
            Err(fault) if knew.is_some_and(|knew| knew.extended) => Err(fault),
            Err(_) => Ok(Peer::plain(node)),
        }
    }
}

/// Operations with one peer, in one manner.
#[derive(Clone, Copy)]
pub struct Errand<'a> {
    pub driver: &'a Driver,
    pub peer: Peer,
    pub manner: &'a Manner,
    pub listener: &'a dyn Fn(Step),
}

impl Errand<'_> {
    pub(super) fn run<T: Send + 'static>(
        &self,
        call: impl AsyncFnOnce(Running<'_>) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let peer = self.peer;
        let watched = async move |link: &Link, watch: &Watch| {
            let running = Running { link, peer, watch };
            match select(pin!(call(running)), pin!(running.call_the_roll())).await {
                Either::Left((outcome, _)) => outcome,
                Either::Right(((), call)) => call.await,
            }
        };
        self.driver.run(self.manner.clone(), watched, self.listener)
    }

    /// A request that opens no session.
    pub fn ask(&self, op: Op, request: Request) -> Result<Response, Fault> {
        self.run(async move |it| it.patiently(async || it.ask(op, request.clone()).await).await)
    }

    /// Long work on our own disk, which can be watched and cancelled like the rest.
    pub fn work<T: Send + 'static>(
        &self,
        phase: Phase,
        work: impl FnOnce(&Meter) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        self.run(async move |it| it.work(phase, work).await)
    }
}

/// An errand on the node's thread.
#[derive(Clone, Copy)]
pub(super) struct Running<'a> {
    pub link: &'a Link,
    pub peer: Peer,
    pub watch: &'a Watch,
}

impl Running<'_> {
    /// Nobody tells us when a far node or hub goes away, and silence takes long to prove it.
    async fn call_the_roll(&self) {
        if !self.peer.extended {
            return;
        }
        loop {
            sleep(ROLL_CALL).await;
            let cause = match self.link.info(self.peer.node).await {
                Ok(info) if info.epoch() != self.peer.epoch => {
                    format!("node {} lost its link", self.peer.node)
                }
                Err(fault) if fault.code == Code::NOT_FOUND => {
                    format!("node {} is not online", self.peer.node)
                }
                Err(fault) if fault.code == Code::UNAVAILABLE => fault.cause,
                _ => continue,
            };
            return self.watch.halt(Fault::new(Code::UNAVAILABLE, cause));
        }
    }

    /// What makes the digest that follows the data, where the peer can take one there.
    pub fn seal(&self) -> Option<Algorithm> {
        self.peer.extended.then_some(self.watch.manner.algorithm)
    }

    pub fn about_bundle(&self, dir: &Dir) -> Request {
        Request { dir: dir.as_str().into(), name: BUNDLE_NAME.into(), ..Request::default() }
    }

    pub async fn ask(&self, op: Op, request: Request) -> Result<Response, Fault> {
        let limit = if op == Op::Offer && !self.peer.extended { OFFER_WAIT } else { SILENCE_LIMIT };
        self.link.ask(self.peer.node, (op, request), limit, |it| self.watch.pending(it)).await
    }

    pub async fn work<T: Send + 'static>(
        &self,
        phase: Phase,
        work: impl FnOnce(&Meter) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        self.link.work(work, |done, total| self.watch.progress(phase, done, total)).await
    }

    /// Repeats `request` while it is refused for a reason that passes, and the manner's timer allows.
    pub async fn patiently<T>(
        &self,
        request: impl AsyncFn() -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut pause = FIRST_BUSY_PAUSE;
        loop {
            let asked = Instant::now();
            match request().await {
                Err(fault) if fault.is_busy() => self.watch.refused(asked, fault)?,
                Ok(granted) if pause > FIRST_BUSY_PAUSE => {
                    self.watch.advance();
                    return Ok(granted);
                }
                outcome => return outcome,
            }
            if let Some(cause) = timeout(pause, self.link.until_ended()).await {
                return Err(cause);
            }
            pause = (pause * 2).min(LONGEST_BUSY_PAUSE);
        }
    }
}
