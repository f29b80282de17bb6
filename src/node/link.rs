//! Everything that lives as long as one login: a new link starts with none of it.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::Config;
use super::calls::Calls;
use super::gauge::{Gauge, Signal};
use super::outbox::Outbox;
use super::sessions::Sessions;
use crate::dial::Joined;
use crate::plane::runtime::{blocking, spawn, timeout};
use crate::store::Meter;
use crate::wire::file::{Abilities, Fault};
use crate::wire::{Header, Major, NodeId, SubProto};

/// Received data that the disk has yet to take. The link is not read while this is full.
const UNWRITTEN_BYTES: usize = 4 << 20;
/// Data that came before its turn. More is dropped, for its provider to send again.
const REORDERED_BYTES: usize = 16 << 20;
/// Requests in hand beyond the transfers that `file.max_concurrent` allows.
const SPARE_REQUESTS: usize = 128;
/// How often long work on the blocking pool is looked in on.
pub(super) const TICK: Duration = Duration::from_millis(100);

pub(super) struct Link {
    pub node: NodeId,
    pub hub: NodeId,
    pub hub_is_ours: bool,
    pub config: Rc<Config>,
    pub outbox: Outbox,
    pub calls: Calls,
    pub sessions: Sessions,
    pub unwritten: Gauge,
    pub reordered: Gauge,
    pub served_requests: Gauge,
    pub served_transfers: Gauge,
    /// Listings and previews are built one at a time, since each may take megabytes.
    pub large_answers: Gauge,
    pub tasks: Gauge,
    cause_of_end: OnceCell<Fault>,
    ended: Signal,
}

impl Link {
    pub fn new(joined: &Joined, config: Rc<Config>) -> Rc<Self> {
        let transfers = config.settings.file.max_concurrent;
        Rc::new(Self {
            node: joined.node,
            hub: joined.hub,
            hub_is_ours: joined.hub_is_ours,
            config,
            outbox: Outbox::new(),
            calls: Calls::default(),
            sessions: Sessions::default(),
            unwritten: Gauge::new(UNWRITTEN_BYTES),
            reordered: Gauge::new(REORDERED_BYTES),
            served_requests: Gauge::new(transfers + SPARE_REQUESTS),
            served_transfers: Gauge::new(transfers),
            large_answers: Gauge::new(1),
            tasks: Gauge::new(usize::MAX),
            cause_of_end: OnceCell::new(),
            ended: Signal::default(),
        })
    }

    pub fn abilities(&self) -> Abilities {
        Abilities::all(self.config.settings.file.window_bytes as u64)
    }

    pub fn header(&self, major: Major, target: NodeId) -> Header {
        Header::new(major, SubProto::FILE, self.node, target)
    }

    /// Starts a task that the end of the link waits for.
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        let running = self.tasks.take(1);
        spawn(async move {
            task.await;
            drop(running);
        });
    }

    /// Makes every call and session end with this cause, unless they have one already.
    pub fn end(&self, cause: Fault) {
        let cause = self.cause_of_end.get_or_init(|| cause);
        self.outbox.drop_data();
        self.calls.fail_all(cause);
        self.sessions.stop_all(cause);
        self.ended.notify();
    }

    /// Fails once the link has ended.
    pub fn check(&self) -> Result<(), Fault> {
        self.cause_of_end.get().cloned().map_or(Ok(()), Err)
    }

    pub async fn until_ended(&self) -> Fault {
        self.ended.until(|| self.cause_of_end.get().is_some()).await;
        self.check().expect_err("the link has ended")
    }

    /// Runs `work` on the blocking pool, telling `tick` how far it is. The end of the link
    /// cancels it.
    pub async fn work<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Meter) -> Result<T, Fault> + Send + 'static,
        mut tick: impl FnMut(u64, u64),
    ) -> Result<T, Fault> {
        self.check()?;
        let meter = Arc::new(Meter::default());
        let theirs = meter.clone();
        let mut job = blocking(move || work(&theirs));
        loop {
            match timeout(TICK, &mut job).await {
                Some(Err(fault)) => return self.check().and(Err(fault)),
                Some(done) => return done,
                None if self.check().is_err() => meter.cancel(),
                None => {
                    let (done, total) = meter.read();
                    tick(done, total);
                }
            }
        }
    }
}
