//! One thread of a job: trying an operation until it is done.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::{DamageCount, Event, Job};
use crate::node::{Errand, Peer, Phase, Step};
use crate::threads::lock;
use crate::wire::NodeId;
use crate::wire::file::{Code, Fault};

/// Enough to keep a disk and a long link busy at once.
pub(super) const WORKERS: usize = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_millis(400);

pub(super) struct Worker<'a> {
    pub job: &'a Job<'a>,
    slot: usize,
    /// The most that the operation in hand adds to the job's progress.
    pub weight: Cell<u64>,
    /// An attempt at the operation in hand got as far as moving its last byte.
    pub may_have_arrived: Cell<bool>,
}

/// A stretch of time without progress.
struct Outage {
    since: Instant,
    pause: Duration,
}

impl Outage {
    fn new() -> Self {
        Self { since: Instant::now(), pause: FIRST_PAUSE }
    }
}

impl<'a> Worker<'a> {
    pub fn new(job: &'a Job<'a>, slot: usize) -> Self {
        Self { job, slot, weight: Cell::new(u64::MAX), may_have_arrived: Cell::new(false) }
    }

    pub fn show(&self, step: Step) {
        self.job.update(|board| board.set(self.slot, step, self.weight.get()));
    }

    /// Takes this worker out of the account of progress.
    pub fn rest(&self) {
        lock(&self.job.board).settle(self.slot);
        self.weight.set(u64::MAX);
    }

    /// What the node can do. The first call asks it.
    pub fn peer(&self, node: NodeId) -> Result<Peer, Fault> {
        let Job { driver, peers, options, .. } = self.job;
        let known = lock(peers).get(&node).copied();
        let peer = match known.map_or_else(|| driver.meet(node, None), Ok) {
            Err(fault) if options.retry_for.is_some() => {
                self.wait_for((node, None), &mut Outage::new(), fault)?
            }
            met => met?,
        };
        Ok(*lock(peers).entry(node).or_insert(peer))
    }

    /// Repeats `operation` for as long as it fails only because the node cannot be reached,
    /// and a few times if its data arrives damaged.
    pub fn attempt<T>(
        &self,
        node: NodeId,
        mut operation: impl FnMut(Errand) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let Job { driver, manner, .. } = self.job;
        let (furthest, mut outage, mut damage) = (Cell::new(0), None, DamageCount::default());
        self.may_have_arrived.set(false);
        let listener = |step: Step| {
            if matches!(step.phase, Phase::Moving | Phase::Finishing) {
                furthest.set(furthest.get().max(step.done));
                self.may_have_arrived.set(step.phase == Phase::Finishing);
            }
            self.tell_waits();
            self.show(step);
        };
        let outcome = loop {
            let (peer, before) = (self.peer(node)?, furthest.get());
            let outcome = operation(Errand { driver, peer, manner, listener: &listener });
            self.tell_waits();
            let mut fault = match outcome {
                Err(fault) => self.job.check().err().unwrap_or(fault),
                done => break done,
            };
            // A MyFlowHub hub's 404 does not say whether it is the file or the node that is missing.
            if fault.code == Code::NOT_FOUND && driver.meet(node, Some(peer)).is_err() {
                fault = Fault::new(Code::UNAVAILABLE, format!("node {node} is not online"));
            }
            if !fault.is_outage() {
                match damage.retry(fault) {
                    Ok(cause) => self.job.tell(Event::Retrying(cause.to_string())),
                    Err(fault) => break Err(fault),
                }
                // The receiver has dropped it all.
                furthest.set(0);
                self.may_have_arrived.set(false);
                continue;
            }
            outage.take_if(|_| furthest.get() > before);
            let met =
                self.wait_for((node, Some(peer)), outage.get_or_insert_with(Outage::new), fault)?;
            if peer.extended {
                lock(&self.job.peers).insert(node, met);
            }
        };
        self.rest();
        outcome
    }

    fn tell_waits(&self) {
        while let Some(cause) = self.job.manner.busy.take_cause() {
            self.job.tell(Event::Retrying(cause.to_string()));
        }
    }

    fn wait_for(
        &self,
        (node, knew): (NodeId, Option<Peer>),
        outage: &mut Outage,
        mut cause: Fault,
    ) -> Result<Peer, Fault> {
        let (job, patience) = (self.job, self.job.options.patience());
        let show = |phase| self.show(Step { phase, done: 0, total: 0 });
        if patience.is_zero() {
            return Err(cause);
        } else if !lock(&job.board).is_reconnecting() {
            job.tell(Event::Retrying(cause.to_string()));
        }
        while outage.since.elapsed() < patience {
            show(Phase::Reconnecting);
            std::thread::sleep(outage.pause);
            outage.pause = (outage.pause * 2).min(LONGEST_PAUSE);
            job.check()?;
            match job.driver.meet(node, knew) {
                Ok(peer) if peer.extended || knew.is_none_or(|knew| !knew.extended) => {
                    knew.map_or(Ok(()), |knew| knew.check_same_folder(&peer))?;
                    show(Phase::Waiting);
                    return Ok(peer);
                }
                Ok(_) => cause.cause = format!("another program has taken node {node}'s place"),
                Err(fault) => cause = fault,
            }
        }
        let cause = format!("{}, and {} s of trying did not help", cause.cause, patience.as_secs());
        Err(Fault::new(Code::UNAVAILABLE, cause))
    }
}
