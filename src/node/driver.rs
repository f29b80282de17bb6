//! The node's thread: its start, its links one after another, and its end.

use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use futures_util::FutureExt;
use futures_util::future::{Either, LocalBoxFuture, select};

use super::link::Link;
use super::reader::read_from;
use super::{Access, Manner, Step, Watch};
use crate::dial::{Backoff, Dialer, Joined};
use crate::error::{Error, ErrorKind, Result};
use crate::plane::mailbox::{self, Inbox, Receiver, Sender};
use crate::plane::runtime::{Executor, Io, blocking, sleep, spawn, timeout};
use crate::plane::{Connection, Transport};
use crate::settings::Settings;
use crate::store::{Meter, Store};
use crate::threads::lock;
use crate::wire::NodeId;
use crate::wire::file::{Code, Fault};

/// How long the end of a link waits for sessions to save their checkpoints.
const WIND_DOWN_LIMIT: Duration = Duration::from_secs(30);
/// How long a stopping node waits for its last ACKs and aborts to leave.
const FLUSH_LIMIT: Duration = Duration::from_secs(2);
/// Bounds on the time between two searches for expired partial files.
const EXPIRY_INTERVAL: (Duration, Duration) =
    (Duration::from_millis(250), Duration::from_secs(3600));
/// Progress that a slow caller has not yet taken. More is dropped.
const QUEUED_REPORTS: usize = 64;

/// What a node is, whichever link it has.
#[derive(Debug)]
pub struct Config {
    pub name: String,
    pub settings: Settings,
    /// Without it, file requests are refused.
    pub store: Option<Store>,
    /// Lets a peer tell whether it is still dealing with the same folder.
    pub folder_id: Option<u64>,
    pub access: Access,
    /// Hears of the transfers that this node serves.
    pub observer: crate::observer::Observer,
}

type Call = Box<dyn FnOnce(Rc<Link>) -> LocalBoxFuture<'static, ()> + Send>;

/// Each waiting caller has at most one of these in the mailbox.
enum Order {
    Run(Call),
    Stop,
}

#[derive(Debug, Default)]
struct Status {
    node: AtomicU32,
    told_to_stop: AtomicBool,
    outcome: OnceLock<Result<()>>,
}

/// Other threads' hold on a running node. Dropping it stops the node.
pub struct Driver {
    orders: Sender<Order>,
    settings: Settings,
    access: Access,
    status: Arc<Status>,
    executor: Mutex<Option<Executor>>,
}

impl Driver {
    /// Runs a node on `joined`. With a `dialer` it joins again whenever the link is lost.
    pub fn start(config: Config, io: Io, joined: Joined, dialer: Option<Dialer>) -> Result<Self> {
        let (orders, inbox) = mailbox::new().map_err(|e| Error::io("cannot start a node", e))?;
        let status = Arc::new(Status { node: joined.node.0.into(), ..Status::default() });
        let (shared, settings) = (status.clone(), config.settings.clone());
        let access = config.access.clone();
        let main = || async move {
            let outcome = run(Rc::new(config), inbox, joined, dialer, &shared).await;
            let _ = shared.outcome.set(outcome);
        };
        let executor = Mutex::new(Some(Executor::start("ringhaul-node", io, None, main)?));
        Ok(Self { orders, settings, access, status, executor })
    }

    pub fn node(&self) -> NodeId {
        NodeId(self.status.node.load(Relaxed))
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn access(&self) -> &Access {
        &self.access
    }

    /// Why no call can succeed any more, once that is so.
    pub fn end(&self) -> Option<Fault> {
        if self.status.told_to_stop.load(Relaxed) {
            return Some(Fault::new(Code::CANCELLED, "it was stopped"));
        }
        let error = self.status.outcome.get()?.as_ref().err()?;
        let code =
            if error.kind() == ErrorKind::Denied { Code::FORBIDDEN } else { Code::UNAVAILABLE };
        Some(Fault::new(code, error.to_string()))
    }

    /// Runs `call` on the node's thread and waits for it, passing its progress to `listener`.
    pub(super) fn run<T: Send + 'static>(
        &self,
        manner: Manner,
        call: impl AsyncFnOnce(&Link, &Watch) -> Result<T, Fault> + Send + 'static,
        listener: &dyn Fn(Step),
    ) -> Result<T, Fault> {
        let (reports, progress) = crossbeam_channel::bounded(QUEUED_REPORTS);
        let (outcomes, outcome) = crossbeam_channel::bounded(1);
        self.orders.post(Order::Run(Box::new(|link| {
            let watch = Watch::new(manner, move |step| _ = reports.try_send(step));
            async move { drop(outcomes.send(call(&link, &watch).await)) }.boxed_local()
        })));
        progress.iter().for_each(listener);
        outcome.recv().unwrap_or_else(|_| {
            let cause = self.wait().err().map(|error| error.to_string());
            Err(Fault::new(Code::UNAVAILABLE, cause.unwrap_or("this node has stopped".to_owned())))
        })
    }

    /// Waits until the node has stopped. An error says why it stopped by itself.
    pub fn wait(&self) -> Result<()> {
        self.status.outcome.wait().clone()
    }

    /// Ends every transfer, saving what is partial, and waits for the thread.
    pub fn stop(&self) {
        self.status.told_to_stop.store(true, Relaxed);
        self.orders.post(Order::Stop);
        let mut executor = lock(&self.executor);
        if let Some(executor) = executor.take() {
            executor.join();
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.stop();
    }
}

async fn run(
    config: Rc<Config>,
    orders: Receiver<Order>,
    joined: Joined,
    dialer: Option<Dialer>,
    status: &Status,
) -> Result<()> {
    if let Some(store) = config.store.as_ref().filter(|_| !config.access.read_only) {
        spawn(expire_partials(store.clone(), config.settings.file.incomplete_ttl));
    }
    let current = RefCell::new(Link::new(&joined, config));
    let orders = orders.attach();
    let links = keep_linked(&current, joined, dialer, status);
    if let Either::Left((error, _)) =
        select(pin!(links), pin!(take_orders(&orders, &current))).await
    {
        return Err(error);
    }
    let link = current.borrow().clone();
    let linked = link.check().is_ok();
    link.end(Fault::new(Code::UNAVAILABLE, format!("{} is stopping", link.config.name)));
    wind_down(&link).await;
    if linked {
        timeout(FLUSH_LIMIT, link.outbox.message_bytes.wait_until_empty()).await;
    }
    Ok(())
}

/// Starts each call on the latest link, until told to stop. A lost link fails them at once.
async fn take_orders(orders: &Inbox<Order>, current: &RefCell<Rc<Link>>) {
    while let Order::Run(call) = orders.recv().await {
        let link = current.borrow().clone();
        link.spawn(call(link.clone()));
    }
}

async fn wind_down(link: &Link) {
    timeout(WIND_DOWN_LIMIT, link.tasks.wait_until_empty()).await;
}

/// Ends only when there can be no further link, and says why.
async fn keep_linked(
    current: &RefCell<Rc<Link>>,
    Joined { mut transport, mut slot, .. }: Joined,
    dialer: Option<Dialer>,
    status: &Status,
) -> Error {
    let mut backoff = Backoff::default();
    loop {
        let (link, since) = (current.borrow().clone(), Instant::now());
        spawn(carry(link.clone(), transport));
        spawn(link.clone().drop_the_departed());
        if link.config.store.is_some() {
            spawn(link.clone().review_requests());
        }
        let cause = link.until_ended().await;
        wind_down(&link).await;
        let Some(dialer) = &dialer else {
            return Error::new(ErrorKind::Unreachable, cause.to_string());
        };
        // A command says so itself, if it has anything under way.
        let serving = link.config.store.is_some();
        if serving {
            tracing::warn!("{cause}; reconnecting");
        }
        drop(slot.take());
        backoff.held_for(since.elapsed());
        let joined = match rejoin(dialer, &mut backoff, serving).await {
            Ok(joined) => joined,
            Err(error) => return error,
        };
        tracing::info!("connected again, as node {}", joined.node);
        status.node.store(joined.node.0, Relaxed);
        current.replace(Link::new(&joined, link.config.clone()));
        (transport, slot) = (joined.transport, joined.slot);
    }
}

async fn rejoin(dialer: &Dialer, backoff: &mut Backoff, serving: bool) -> Result<Joined> {
    let mut said = String::new();
    loop {
        sleep(backoff.pause()).await;
        let (dialer, backoff) = (dialer.clone(), backoff.clone());
        let join = move || dialer.check_for_duplicate(&backoff).and_then(|()| dialer.join());
        match blocking(join).await {
            Err(error) if ![ErrorKind::Denied, ErrorKind::Conflict].contains(&error.kind()) => {
                if serving && std::mem::replace(&mut said, error.to_string()) != said {
                    tracing::warn!("{error}; still trying");
                }
            }
            outcome => return outcome,
        }
    }
}

/// Moves frames both ways until the socket fails.
async fn carry(link: Rc<Link>, transport: Transport) {
    let error = match Connection::open(transport, link.config.settings.link.max_frame_bytes) {
        Ok(connection) => {
            let connection = Rc::new(connection);
            let (sender, socket) = (link.clone(), connection.clone());
            spawn(async move {
                // The reader reports a failure, once it has taken what had already arrived.
                let _ = sender.outbox.write_to(&socket).await;
                socket.close();
            });
            let error = read_from(&link, &connection).await;
            link.outbox.close();
            connection.close();
            error
        }
        Err(error) => error,
    };
    link.end(Fault::new(Code::UNAVAILABLE, format!("the link to the hub was lost ({error})")));
}

async fn expire_partials(store: Store, ttl: Duration) {
    /// Stops a long search when the node does.
    struct Cancel(Arc<Meter>);
    impl Drop for Cancel {
        fn drop(&mut self) {
            self.0.cancel();
        }
    }
    let search = Cancel(Arc::default());
    loop {
        let (store, meter) = (store.clone(), search.0.clone());
        let cutoff = SystemTime::now().checked_sub(ttl).unwrap_or(SystemTime::UNIX_EPOCH);
        let removed = blocking(move || store.expire(cutoff, &meter)).await;
        if removed > 0 {
            tracing::info!("removed {removed} partial files older than file.incomplete_ttl_sec");
        }
        sleep((ttl / 2).clamp(EXPIRY_INTERVAL.0, EXPIRY_INTERVAL.1)).await;
    }
}
