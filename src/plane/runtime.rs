//! One monoio executor on one thread, and what its tasks may call.
//!
//! - A task is woken only from its own thread. Other threads reach it through a [`mailbox`].
//! - When the main future ends, every task is dropped, so that its sockets close.
//! - A panic in any task ends the executor in the same order: the main future is dropped, file I/O
//!   on the ring completes, and the tasks are dropped, without being polled again. The panic never
//!   unwinds through the runtime, which owns the buffers that the kernel is using.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Once;
use std::task::{Context, Poll, Waker};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fmt, io, str::FromStr};

use futures_util::FutureExt;
use monoio::{IoUringDriver, LegacyDriver, RuntimeBuilder};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use slab::Slab;

use super::mailbox::{self, Receiver, Sender};
use crate::error::{Error, Result};
use crate::threads::report_panic;
pub use crate::threads::spawn_thread;

const RING_ENTRIES: u32 = 512;

/// How to wait for sockets and files.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Io {
    /// io_uring, or epoll where the kernel or a sandbox refuses it.
    #[default]
    Auto,
    /// io_uring, or an error.
    Uring,
    /// epoll, with file I/O on a pool of threads.
    Epoll,
}

impl FromStr for Io {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let known = [Self::Auto, Self::Uring, Self::Epoll];
        let found = known.into_iter().find(|io| io.to_string() == text);
        found.ok_or_else(|| Error::invalid("expected auto, uring or epoll"))
    }
}

impl fmt::Display for Io {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Auto => "auto",
            Self::Uring => "uring",
            Self::Epoll => "epoll",
        })
    }
}

type Task = Rc<RefCell<Option<Pin<Box<dyn Future<Output = ()>>>>>>;
/// What blocking work has returned, or its panic.
type Outcome = std::thread::Result<Box<dyn Any + Send>>;

/// A call to [`blocking`] that has not returned.
enum Job {
    Running(Option<Waker>),
    Done(Outcome),
    Abandoned,
}

thread_local! {
    static TASKS: RefCell<Slab<Task>> = const { RefCell::new(Slab::new()) };
    static UNFINISHED: Cell<usize> = const { Cell::new(0) };
    static JOBS: RefCell<Slab<Job>> = const { RefCell::new(Slab::new()) };
    static OUTCOMES: RefCell<Option<Sender<(usize, Outcome)>>> = const { RefCell::new(None) };
    static PANICKED: Cell<bool> = const { Cell::new(false) };
    static MAIN_WAKER: Cell<Option<Waker>> = const { Cell::new(None) };
    static ON_URING: Cell<bool> = const { Cell::new(false) };
}

/// A thread that runs one future, and the tasks that it spawns.
#[derive(Debug)]
pub struct Executor {
    thread: JoinHandle<()>,
    io: Io,
}

impl Executor {
    /// Starts `main` on a new thread, pinned to `cpu` if one is given.
    pub fn start<F: Future<Output = ()>>(
        name: &str,
        io: Io,
        cpu: Option<usize>,
        main: impl FnOnce() -> F + Send + 'static,
    ) -> Result<Self> {
        Self::start_loop(name, io, cpu, move |started| run(io, started, main))
    }

    /// The same for a thread that has an event loop of its own. `main` says what that runs on as
    /// soon as it is set up, and fails only before that.
    pub(super) fn start_loop(
        name: &str,
        io: Io,
        cpu: Option<usize>,
        main: impl FnOnce(&dyn Fn(Io)) -> io::Result<()> + Send + 'static,
    ) -> Result<Self> {
        let (started, start) = crossbeam_channel::bounded(1);
        let thread = spawn_thread(name, move || {
            if let Some(cpu) = cpu {
                pin(cpu);
            }
            let report = |outcome| drop(started.send(outcome));
            if let Err(cause) = main(&|io| report(Ok(io))) {
                report(Err(cause));
            }
        })?;
        let outcome = start.recv().unwrap_or_else(|_| Err(io::Error::other("its thread panicked")));
        let io =
            outcome.map_err(|cause| Error::io(format!("cannot start with --io {io}"), cause))?;
        Ok(Self { thread, io })
    }

    /// What the executor runs on: never `Auto`.
    pub fn io(&self) -> Io {
        self.io
    }

    /// Waits for the executor to end.
    pub fn join(self) {
        // A panic has been reported where it was caught.
        let _ = self.thread.join();
    }
}

/// Ends this thread's executor, because of a panic.
fn stop_after_panic() {
    PANICKED.set(true);
    if let Ok(Some(main)) = MAIN_WAKER.try_with(Cell::take) {
        main.wake();
    }
    report_panic();
}

/// `None` if `body` has panicked, which ends the executor.
fn catch_panic<T>(body: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(body)).inspect_err(|_| stop_after_panic()).ok()
}

/// Ready once `future` has ended or panicked.
fn poll_to_end(future: Pin<&mut dyn Future<Output = ()>>, context: &mut Context) -> Poll<()> {
    catch_panic(|| future.poll(context)).unwrap_or(Poll::Ready(()))
}

/// The CPUs to run cores on: those in the affinity mask, but no more than the cgroup's quota pays for.
pub fn allowed_cpus() -> Vec<usize> {
    let quota = std::thread::available_parallelism().map_or(1, usize::from);
    let Ok(mask) = sched_getaffinity(None) else {
        return (0..quota).collect();
    };
    (0..CpuSet::MAX_CPU).filter(|cpu| mask.is_set(*cpu)).take(quota).collect()
}

fn pin(cpu: usize) {
    let mut only = CpuSet::new();
    only.set(cpu);
    if let Err(cause) = sched_setaffinity(None, &only) {
        tracing::warn!("cannot pin a core to CPU {cpu}: {cause}");
    }
}

fn run<F: Future<Output = ()>>(
    io: Io,
    started: impl FnOnce(Io),
    main: impl FnOnce() -> F,
) -> io::Result<()> {
    let (outcomes, inbox) = mailbox::new()?;
    OUTCOMES.set(Some(outcomes));
    if io != Io::Epoll {
        let builder = RuntimeBuilder::<IoUringDriver>::new().with_entries(RING_ENTRIES);
        match builder.enable_timer().build() {
            // Before Linux 5.7 there are rings, but monoio wants IORING_OP_PROVIDE_BUFFERS.
            Ok(mut runtime) if monoio::utils::detect_uring() => {
                ON_URING.set(true);
                started(Io::Uring);
                runtime.block_on(supervise(inbox, main));
                return Ok(());
            }
            refused => {
                let cause = refused.err().unwrap_or_else(|| io::ErrorKind::Unsupported.into());
                if io == Io::Uring {
                    return Err(cause);
                }
                warn_of_epoll(&cause);
            }
        }
    }
    let mut runtime = RuntimeBuilder::<LegacyDriver>::new().enable_timer().build()?;
    started(Io::Epoll);
    runtime.block_on(supervise(inbox, main));
    Ok(())
}

pub(super) fn warn_of_epoll(cause: &io::Error) {
    static SAID: Once = Once::new();
    SAID.call_once(|| tracing::warn!("io_uring is refused ({cause}); using epoll"));
}

async fn supervise<F: Future<Output = ()>>(
    outcomes: Receiver<(usize, Outcome)>,
    main: impl FnOnce() -> F,
) {
    spawn(collect_outcomes(outcomes));
    let mut main = Box::pin(async { main().await });
    poll_fn(|context| {
        MAIN_WAKER.set(Some(context.waker().clone()));
        if PANICKED.get() { Poll::Ready(()) } else { poll_to_end(main.as_mut(), context) }
    })
    .await;
    catch_panic(|| drop(main));
    let finish = async || {
        while UNFINISHED.get() > 0 {
            sleep(Duration::from_millis(1)).await;
        }
    };
    finish().await;
    // A task that waits for the ring keeps the ring alive, so the runtime alone would leak both.
    for (_, task) in TASKS.take() {
        catch_panic(|| drop(task.take()));
    }
    // Lets the ring carry out the cancellations and closes that dropping queued.
    sleep(Duration::from_millis(1)).await;
    finish().await;
}

/// Runs `future` as a task of this thread's executor, until it ends or the executor does.
pub fn spawn(future: impl Future<Output = ()> + 'static) {
    let task: Task = Rc::new(RefCell::new(Some(Box::pin(future))));
    let key = TASKS.with_borrow_mut(|tasks| tasks.insert(task.clone()));
    monoio::spawn(poll_fn(move |context| {
        let mut slot = task.borrow_mut();
        if let Some(future) = slot.as_mut() {
            if PANICKED.get() {
                // What it shares with the task that panicked may be half changed. `TASKS` keeps it
                // until its turn to be dropped.
                return Poll::Ready(());
            }
            std::task::ready!(poll_to_end(future.as_mut(), context));
            catch_panic(|| drop(slot.take()));
            TASKS.with_borrow_mut(|tasks| tasks.try_remove(key));
        }
        Poll::Ready(())
    }));
}

/// Starts `future` now and runs it to its end, even if the result is dropped or the executor is
/// told to stop. File I/O on the ring needs this: the kernel uses its buffer until it completes.
/// It must wait for no task, since a panic stops those.
pub fn run_to_end<T: 'static>(
    future: impl Future<Output = T> + 'static,
) -> impl Future<Output = T> + Unpin + 'static {
    UNFINISHED.set(UNFINISHED.get() + 1);
    monoio::spawn(async {
        let outcome = AssertUnwindSafe(future).catch_unwind().await;
        UNFINISHED.set(UNFINISHED.get() - 1);
        outcome.inspect_err(|_| stop_after_panic())
    })
    .map(|outcome| outcome.unwrap_or_else(|cause| resume_unwind(cause)))
}

/// Whether this thread's executor runs on io_uring. Under epoll, monoio's file calls block it.
pub fn on_uring() -> bool {
    ON_URING.get()
}

pub async fn sleep(time: Duration) {
    monoio::time::sleep(time).await;
}

/// The outcome of `future`, or `None` if `limit` passes first. The future is then dropped.
pub async fn timeout<T>(limit: Duration, future: impl Future<Output = T>) -> Option<T> {
    monoio::time::timeout(limit, future).await.ok()
}

/// Goes to the back of the run queue. A task that wakes itself would go to the front.
pub async fn yield_now() {
    monoio::spawn(async {}).await;
}

/// Starts `work` on the blocking pool, at once. It runs to its end even if the result is dropped.
/// Its panic is resumed in the task that awaits it, and ends the executor if none does.
pub fn blocking<T, F>(work: F) -> impl Future<Output = T> + Unpin + use<T, F>
where
    T: Send + 'static,
    F: FnOnce() -> T + Send + 'static,
{
    let key = JOBS.with_borrow_mut(|jobs| jobs.insert(Job::Running(None)));
    let outcomes = OUTCOMES.with_borrow(Clone::clone).expect("called on an executor");
    let work = AssertUnwindSafe(|| Box::new(work()) as Box<dyn Any + Send>);
    blocking::unblock(move || outcomes.post((key, catch_unwind(work)))).detach();
    let mut handle = JobHandle(Some(key));
    poll_fn(move |context| {
        let outcome = std::task::ready!(handle.poll(context.waker()));
        let value = outcome.unwrap_or_else(|cause| resume_unwind(cause));
        Poll::Ready(*value.downcast().expect("the job's own type"))
    })
}

/// Takes one job's outcome.
struct JobHandle(Option<usize>);

impl JobHandle {
    fn poll(&mut self, waker: &Waker) -> Poll<Outcome> {
        let key = self.0.expect("not polled after its end");
        JOBS.with_borrow_mut(|jobs| {
            match std::mem::replace(&mut jobs[key], Job::Running(Some(waker.clone()))) {
                Job::Done(outcome) => {
                    jobs.remove(key);
                    self.0 = None;
                    Poll::Ready(outcome)
                }
                _ => Poll::Pending,
            }
        })
    }
}

impl Drop for JobHandle {
    fn drop(&mut self) {
        let Some(key) = self.0 else { return };
        // The old state is dropped outside the borrow, since an outcome may run any code.
        let old = JOBS.try_with(|jobs| {
            let mut jobs = jobs.borrow_mut();
            match jobs[key] {
                Job::Done(_) => jobs.remove(key),
                _ => std::mem::replace(&mut jobs[key], Job::Abandoned),
            }
        });
        old.into_iter().for_each(Job::discard);
    }
}

impl Job {
    /// For a job whose outcome nobody will take.
    fn discard(self) {
        if let Self::Done(Err(_)) = self {
            stop_after_panic();
        }
    }
}

async fn collect_outcomes(outcomes: Receiver<(usize, Outcome)>) {
    let outcomes = outcomes.attach();
    loop {
        let (key, outcome) = outcomes.recv().await;
        let done = Job::Done(outcome);
        match JOBS.with_borrow_mut(|jobs| std::mem::replace(&mut jobs[key], done)) {
            Job::Running(Some(waker)) => waker.wake(),
            Job::Abandoned => JOBS.with_borrow_mut(|jobs| jobs.remove(key)).discard(),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests;
