//! Everything that lives as long as one login: a new link starts with none of it.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::Config;
use super::calls::Calls;
use super::gauge::{Notify, Semaphore};
use super::outbox::Outbox;
use super::serve::Cursors;
use super::sessions::Sessions;
use super::verdicts::Verdicts;
use crate::dial::Joined;
use crate::identity::random;
use crate::plane::runtime::{blocking, spawn, timeout};
use crate::store::{Meter, check_size};
use crate::wire::file::{Abilities, Fault};
use crate::wire::{Header, Major, NodeId, SubProto};

/// Data outside any grant that the disk has yet to take. The link is not read while this is full.
const UNWRITTEN_BYTES: usize = 4 << 20;
/// Data that came before its turn. More is dropped, for its provider to send again.
const REORDERED_BYTES: usize = 16 << 20;
/// Requests in hand beyond the transfers that `file.max_concurrent` allows.
const SPARE_REQUESTS: usize = 128;
/// What any session may send without waiting for a grant.
pub(super) const FIRST_GRANT_BYTES: u64 = 256 << 10;
/// Bundles that are served at once. Each is held in memory.
const BUNDLES: usize = 6;
/// How often long work on the blocking pool is looked in on.
pub(super) const TICK: Duration = Duration::from_millis(100);

pub(super) struct Link {
    pub node: NodeId,
    pub hub: NodeId,
    pub hub_is_ours: bool,
    /// Differs for every login, so that a peer can tell that its sessions here are gone.
    pub epoch: u64,
    pub config: Rc<Config>,
    pub outbox: Outbox,
    pub calls: Calls,
    pub sessions: Sessions,
    pub unwritten: Semaphore,
    pub reordered: Semaphore,
    /// What the consumers have promised to take, out of `file.window_bytes`.
    pub granted: Semaphore,
    pub consumers: Semaphore,
    pub cursors: Cursors,
    pub verdicts: Verdicts,
    pub served_bundles: Semaphore,
    pub served_requests: Semaphore,
    pub served_transfers: Semaphore,
    /// Listings and previews are built one at a time, since each may take megabytes.
    pub large_answers: Semaphore,
    pub tasks: Semaphore,
    cause_of_end: OnceCell<Fault>,
    ended: Notify,
}

impl Link {
    pub fn new(joined: &Joined, config: Rc<Config>) -> Rc<Self> {
        let transfers = config.settings.file.max_concurrent;
        Rc::new(Self {
            node: joined.node,
            hub: joined.hub,
            hub_is_ours: joined.hub_is_ours,
            epoch: u64::from_ne_bytes(random()),
            granted: Semaphore::new(config.settings.file.window_bytes),
            consumers: Semaphore::new(usize::MAX),
            cursors: Cursors::default(),
            verdicts: Verdicts::default(),
            served_bundles: Semaphore::new(BUNDLES),
            config,
            outbox: Outbox::new(),
            calls: Calls::default(),
            sessions: Sessions::default(),
            unwritten: Semaphore::new(UNWRITTEN_BYTES),
            reordered: Semaphore::new(REORDERED_BYTES),
            served_requests: Semaphore::new(transfers + SPARE_REQUESTS),
            served_transfers: Semaphore::new(transfers),
            large_answers: Semaphore::new(1),
            tasks: Semaphore::new(usize::MAX),
            cause_of_end: OnceCell::new(),
            ended: Notify::default(),
        })
    }

    pub fn abilities(&self) -> Abilities {
        Abilities::all(FIRST_GRANT_BYTES)
    }

    pub fn check_size(&self, size: u64) -> Result<(), Fault> {
        check_size(size, self.config.settings.file.max_size_bytes)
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
    /// cancels it, and so does an error from `tick`.
    pub async fn work<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Meter) -> Result<T, Fault> + Send + 'static,
        mut tick: impl FnMut(u64, u64) -> Result<(), Fault>,
    ) -> Result<T, Fault> {
        self.check()?;
        let meter = Arc::new(Meter::default());
        let theirs = meter.clone();
        let mut job = blocking(move || work(&theirs));
        loop {
            if let Some(outcome) = timeout(TICK, &mut job).await {
                return outcome;
            }
            let (done, total) = meter.read();
            if let Err(cause) = self.check().and_then(|()| tick(done, total)) {
                meter.cancel();
                return job.await.or(Err(cause));
            }
        }
    }
}
