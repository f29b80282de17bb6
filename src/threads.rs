//! Starting threads, and what becomes of their panics.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::{self, JoinHandle};

use crate::error::{Error, Result};

thread_local! {
    static SUPERVISOR: RefCell<Weak<Mutex<State>>> = const { RefCell::new(Weak::new()) };
}

/// Stops a group of threads once one of them has panicked. A thread from [`spawn_thread`] is in the
/// group of the thread that started it.
#[derive(Default)]
pub struct Supervisor(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// The name of the first thread that panicked.
    panicked: Option<String>,
    stop: Option<Box<dyn FnOnce() + Send>>,
}

/// Gives the thread back to its previous supervisor when dropped.
pub struct Entered(Weak<Mutex<State>>);

impl Supervisor {
    /// Puts this thread in the group, and so the threads that it starts meanwhile.
    pub fn enter(&self) -> Entered {
        Entered(SUPERVISOR.replace(Arc::downgrade(&self.0)))
    }

    /// Calls `stop` at the first panic, or now if that is past. It runs on the thread that has
    /// panicked, so it must not wait for any of the group.
    pub fn on_panic(&self, stop: impl FnOnce() + Send + 'static) {
        let mut state = lock(&self.0);
        if state.panicked.is_none() {
            state.stop = Some(Box::new(stop));
        } else {
            drop(state);
            stop();
        }
    }

    /// The name of the first thread that has panicked.
    pub fn panicked(&self) -> Option<String> {
        lock(&self.0).panicked.clone()
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        SUPERVISOR.set(std::mem::take(&mut self.0));
    }
}

/// Tells this thread's [`Supervisor`], if it has one, of a panic that has been caught.
pub fn report_panic() {
    let Ok(Some(state)) = SUPERVISOR.try_with(|it| it.borrow().upgrade()) else { return };
    let mut state = lock(&state);
    state.panicked.get_or_insert_with(|| thread::current().name().unwrap_or_default().into());
    let stop = state.stop.take();
    drop(state);
    stop.into_iter().for_each(|stop| stop());
}

/// Starts a thread. Its panic ends it, and is reported to the caller's [`Supervisor`].
pub fn spawn_thread(name: &str, body: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let supervisor = SUPERVISOR.with_borrow(Weak::clone);
    let thread = thread::Builder::new().name(name.into()).spawn(|| {
        SUPERVISOR.set(supervisor);
        if let Err(cause) = panic::catch_unwind(AssertUnwindSafe(body)) {
            report_panic();
            panic::resume_unwind(cause);
        }
    });
    thread.map_err(|cause| Error::io("cannot start a thread", cause))
}

/// Ignores poison: the panic is reported where it happened, and must not cause a second one.
pub fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For a call of a caller's own `Read` or `Write`, whose panic fails that one transfer.
pub fn catch_io_panic<T>(call: impl FnOnce() -> std::io::Result<T>) -> std::io::Result<T> {
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(call));
    outcome.unwrap_or_else(|_| Err(std::io::Error::other("it panicked")))
}

/// Waits for `thread`, and passes on its panic.
pub fn joined<T>(thread: thread::ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_panic_in_the_group_stops_it_even_one_before_it_was_told_how() {
        let panic_in = |name| assert!(spawn_thread(name, || panic!()).unwrap().join().is_err());
        let (supervisor, (stop, stopped)) = (Supervisor::default(), std::sync::mpsc::channel());
        drop(supervisor.enter());
        panic_in("outside");
        assert_eq!(supervisor.panicked(), None);
        let _entered = supervisor.enter();
        spawn_thread("child", move || panic_in("grandchild")).unwrap().join().unwrap();
        supervisor.on_panic(move || stop.send(()).unwrap());
        assert_eq!(stopped.try_recv(), Ok(()));
        assert_eq!(supervisor.panicked().as_deref(), Some("grandchild"));
    }
}
