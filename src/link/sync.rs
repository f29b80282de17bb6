//! Waiting and counting among the tasks of one thread.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

/// Wakes the tasks that wait for some state to change, in the order that they came.
#[derive(Default)]
pub struct Notify(RefCell<Vec<Waker>>);

impl Notify {
    pub fn notify(&self) {
        self.0.take().into_iter().for_each(Waker::wake);
    }

    /// Whether `ready`. If not, the task is woken by the next [`Notify::notify`].
    pub fn check(&self, context: &Context, ready: bool) -> bool {
        let mut waiting = self.0.borrow_mut();
        if !ready && !waiting.iter().any(|waker| waker.will_wake(context.waker())) {
            waiting.push(context.waker().clone());
        }
        ready
    }

    pub async fn until(&self, ready: impl Fn() -> bool) {
        poll_fn(|context| ready_if(self.check(context, ready()))).await;
    }
}

pub fn ready_if(ready: bool) -> Poll<()> {
    if ready { Poll::Ready(()) } else { Poll::Pending }
}

/// An amount in use, of bytes or of tasks, and its limit. There is room while the amount is below
/// the limit, so one item may overshoot it and no item is too large ever to pass.
#[derive(Clone)]
pub struct Semaphore(Rc<State>);

struct State {
    used: Cell<usize>,
    limit: usize,
    released: Notify,
}

/// A part of a semaphore's amount, given back when dropped.
pub struct Permit {
    semaphore: Semaphore,
    amount: usize,
}

impl Semaphore {
    pub fn new(limit: usize) -> Self {
        Self(Rc::new(State { used: Cell::new(0), limit, released: Notify::default() }))
    }

    pub fn room(&self) -> usize {
        self.0.limit.saturating_sub(self.0.used.get())
    }

    pub fn used(&self) -> usize {
        self.0.used.get()
    }

    pub fn acquire(&self, amount: usize) -> Permit {
        self.0.used.set(self.0.used.get() + amount);
        Permit { semaphore: self.clone(), amount }
    }

    pub fn try_acquire(&self, amount: usize) -> Option<Permit> {
        (self.room() > 0).then(|| self.acquire(amount))
    }

    pub fn poll_room(&self, context: &Context) -> bool {
        self.0.released.check(context, self.room() > 0)
    }

    pub async fn wait_for_room(&self) {
        self.0.released.until(|| self.room() > 0).await;
    }

    pub async fn wait_until_empty(&self) {
        self.0.released.until(|| self.0.used.get() == 0).await;
    }
}

impl Permit {
    pub fn amount(&self) -> usize {
        self.amount
    }

    pub fn set(&mut self, amount: usize) {
        let state = &self.semaphore.0;
        state.used.set(state.used.get() - self.amount + amount);
        if amount < std::mem::replace(&mut self.amount, amount) {
            state.released.notify();
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.set(0);
    }
}
