//! A link's outbox, as all cores share it.
//!
//! Waking another core costs as much as forwarding a large frame. So the core that has read a frame
//! writes it too, wherever the destination lives. It never waits for that: if the outbox is in use,
//! or the link is encrypted, the batch goes by mail to the link's own core, and later ones follow
//! it there until the mail has caught up.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};

use super::Link;
use super::outbox::Outbox;
use crate::plane::socket::{Socket, SocketWrite};
use crate::threads::lock;

#[derive(Default)]
pub(super) struct SharedOutbox {
    state: Mutex<State>,
    /// Batches that have been mailed and are not yet in the outbox.
    in_mail: AtomicUsize,
}

#[derive(Default)]
pub(super) struct State {
    pub outbox: Outbox,
    /// Set while a [`OwnedLink`] keeps this descriptor open, unless the link is encrypted.
    raw_fd: Option<RawFd>,
}

impl State {
    /// Writes from a core that is not the link's own. Only for the result of
    /// [`SharedOutbox::try_lock_remote`].
    #[allow(unsafe_code)]
    pub fn flush_remote(&mut self) -> io::Result<usize> {
        let descriptor = self.raw_fd.ok_or(io::ErrorKind::NotConnected)?;
        // SAFETY: `self` is only reached through the [`SharedOutbox`]'s lock. `OwnedLink` owns the
        // socket, and takes that lock to clear `raw_fd` before it lets the socket close.
        self.outbox.flush(&unsafe { BorrowedFd::borrow_raw(descriptor) })
    }
}

impl SharedOutbox {
    fn lock(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// The outbox, if another core may use it at this moment.
    pub fn try_lock_remote(&self) -> Option<MutexGuard<'_, State>> {
        if self.in_mail.load(SeqCst) > 0 {
            return None;
        }
        self.state.try_lock().ok().filter(|state| state.raw_fd.is_some())
    }

    pub fn count_mailed(&self) {
        self.in_mail.fetch_add(1, SeqCst);
    }

    /// Call once the batch is in the outbox, so that none can overtake it.
    pub fn count_arrived(&self) {
        self.in_mail.fetch_sub(1, SeqCst);
    }
}

/// A link's socket and outbox, as the core that owns the link holds them. Dropping it drops what is
/// queued.
pub(super) struct OwnedLink {
    link: Link,
    socket: Rc<Socket>,
}

impl OwnedLink {
    pub fn new(link: Link, socket: Rc<Socket>) -> Self {
        link.shared_outbox().lock().raw_fd =
            socket.is_unencrypted().then(|| socket.as_fd().as_raw_fd());
        Self { link, socket }
    }

    pub fn link(&self) -> &Link {
        &self.link
    }

    pub fn socket(&self) -> &Rc<Socket> {
        &self.socket
    }

    /// May wait for another core, which holds the lock only for non-blocking writes.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.link.shared_outbox().lock()
    }
}

impl Drop for OwnedLink {
    fn drop(&mut self) {
        let State { outbox, raw_fd } = &mut *self.state();
        (*outbox, *raw_fd) = (Outbox::default(), None);
    }
}
