//! What becomes of another thread's panic.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{panic, thread};

/// Ignores poison: the panic is reported where it happened, and must not cause a second one.
pub fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits for `thread`, and passes on its panic.
pub fn joined<T>(thread: thread::ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
}
