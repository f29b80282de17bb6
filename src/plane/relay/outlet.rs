//! A link's outbox, as all cores share it.
//!
//! Waking another core costs as much as forwarding a large frame. So the core that has read a frame
//! writes it too, wherever the destination lives. It never waits for that: if the outbox is in use,
//! or the link is encrypted, the parcel goes by mail to the link's own core, and later ones follow
//! it there until the mail has caught up.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};

use super::Link;
use super::outbox::Outbox;
use crate::plane::socket::{Socket, Wire};
use crate::threads::lock;

#[derive(Default)]
pub(super) struct Outlet {
    state: Mutex<State>,
    /// Parcels that have been mailed and are not yet in the outbox.
    in_mail: AtomicUsize,
}

#[derive(Default)]
pub(super) struct State {
    pub outbox: Outbox,
    /// Set while a [`Home`] keeps this descriptor open, unless the link is encrypted.
    plain: Option<RawFd>,
}

impl State {
    /// Writes from a core that is not the link's own. Only for the result of [`Outlet::visit`].
    #[allow(unsafe_code)]
    pub fn flush_as_visitor(&mut self) -> io::Result<usize> {
        let descriptor = self.plain.ok_or(io::ErrorKind::NotConnected)?;
        // SAFETY: `self` is only reached through the outlet's lock. `Home` owns the socket, and
        // takes that lock to clear `plain` before it lets the socket close.
        self.outbox.flush(&unsafe { BorrowedFd::borrow_raw(descriptor) })
    }
}

impl Outlet {
    fn lock(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// The outbox, if another core may use it at this moment.
    pub fn visit(&self) -> Option<MutexGuard<'_, State>> {
        if self.in_mail.load(SeqCst) > 0 {
            return None;
        }
        self.state.try_lock().ok().filter(|state| state.plain.is_some())
    }

    pub fn count_mailed(&self) {
        self.in_mail.fetch_add(1, SeqCst);
    }

    /// Call once the parcel is in the outbox, so that none can overtake it.
    pub fn count_arrived(&self) {
        self.in_mail.fetch_sub(1, SeqCst);
    }
}

/// A link's own core's hold on its socket and its outlet. Dropping it drops what is queued.
pub(super) struct Home {
    link: Link,
    socket: Rc<Socket>,
}

impl Home {
    pub fn new(link: Link, socket: Rc<Socket>) -> Self {
        link.outlet().lock().plain = socket.is_plain().then(|| socket.as_fd().as_raw_fd());
        Self { link, socket }
    }

    pub fn link(&self) -> &Link {
        &self.link
    }

    pub fn socket(&self) -> &Rc<Socket> {
        &self.socket
    }

    /// Waits for a visitor to finish, which makes only non-blocking writes.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.link.outlet().lock()
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        let State { outbox, plain } = &mut *self.state();
        (*outbox, *plain) = (Outbox::default(), None);
    }
}
