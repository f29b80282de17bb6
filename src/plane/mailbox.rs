//! The way into an executor from any thread: a lock-free queue, and an eventfd that is written only
//! when the receiver sleeps, so a batch costs one wake-up.
//!
//! The queue itself has no limit. Each user bounds what it posts, by bytes or by count.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

use crossbeam_queue::SegQueue;
use monoio::net::UnixStream;
use rustix::event::{EventfdFlags, eventfd};

#[derive(Debug)]
struct Shared<T> {
    queue: SegQueue<T>,
    asleep: AtomicBool,
    closed: AtomicBool,
    wakeup: Arc<OwnedFd>,
}

impl<T> Shared<T> {
    fn wake(&self) {
        // Fails only if the counter is full, and then the eventfd is readable anyway.
        let _ = rustix::io::write(&self.wakeup, &1_u64.to_ne_bytes());
    }

    /// Says whether it may: there is no message, and the next one will write the eventfd.
    fn prepare_to_sleep(&self) -> bool {
        self.asleep.store(true, SeqCst);
        fence(SeqCst);
        self.queue.is_empty()
    }

    fn clear_wakeup(&self) {
        // Fails if it is clear.
        let _ = rustix::io::read(&self.wakeup, &mut [0; 8]);
    }

    fn discard(&self) {
        while self.queue.pop().is_some() {}
    }
}

#[derive(Debug)]
pub struct Sender<T>(Arc<Shared<T>>);

/// The receiving end, for a [poller](super::poller) or before it is on its executor.
#[derive(Debug)]
pub struct Receiver<T> {
    owner: CloseOnDrop<T>,
    wakeup: OwnedFd,
}

/// The receiving end, for one task to wait on.
pub struct Inbox<T> {
    owner: CloseOnDrop<T>,
    wakeup: UnixStream,
}

/// Closes the mailbox when the receiving end goes, so that no message waits in it for ever.
#[derive(Debug)]
struct CloseOnDrop<T>(Arc<Shared<T>>);

impl<T> Drop for CloseOnDrop<T> {
    fn drop(&mut self) {
        self.0.closed.store(true, SeqCst);
        fence(SeqCst);
        self.0.discard();
    }
}

pub fn new<T>() -> io::Result<(Sender<T>, Receiver<T>)> {
    let wakeup = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
    let shared = Arc::new(Shared {
        queue: SegQueue::new(),
        asleep: AtomicBool::new(false),
        closed: AtomicBool::new(false),
        wakeup: wakeup.try_clone()?.into(),
    });
    Ok((Sender(shared.clone()), Receiver { owner: CloseOnDrop(shared), wakeup }))
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Sender<T> {
    /// Never blocks. If the receiver has gone, the message is dropped.
    pub fn post(&self, message: T) {
        let shared = &self.0;
        shared.queue.push(message);
        // Pairs with the receiver's fences: it sees the message, or we see its flag.
        fence(SeqCst);
        if shared.closed.load(SeqCst) {
            shared.discard();
        } else if shared.asleep.load(SeqCst) && shared.asleep.swap(false, SeqCst) {
            shared.wake();
        }
    }
}

impl<T> Receiver<T> {
    pub fn try_recv(&self) -> Option<T> {
        self.owner.0.queue.pop()
    }

    pub(super) fn len(&self) -> usize {
        self.owner.0.queue.len()
    }

    /// Becomes readable at a message that follows [`Self::prepare_to_sleep`].
    pub(super) fn source(&self) -> Arc<OwnedFd> {
        self.owner.0.wakeup.clone()
    }

    /// Says whether there is no message.
    pub(super) fn prepare_to_sleep(&self) -> bool {
        self.owner.0.prepare_to_sleep()
    }

    pub(super) fn mark_awake(&self) {
        self.owner.0.asleep.store(false, Relaxed);
    }

    pub(super) fn clear_wakeup(&self) {
        self.owner.0.clear_wakeup();
    }

    /// Call on the executor that will receive.
    pub fn attach(self) -> Inbox<T> {
        // monoio waits only on its own socket types, but asks no more of them than a descriptor.
        let wakeup = UnixStream::from_std(self.wakeup.into()).expect("an eventfd can be polled");
        Inbox { owner: self.owner, wakeup }
    }
}

impl<T> Inbox<T> {
    pub fn try_recv(&self) -> Option<T> {
        self.owner.0.queue.pop()
    }

    /// Cancel-safe. Does not yield while there are messages.
    pub async fn recv(&self) -> T {
        loop {
            if let Some(message) = self.try_recv() {
                return message;
            }
            let shared = &self.owner.0;
            if shared.prepare_to_sleep() {
                // An interrupted wait is only an early return.
                let _ = self.wakeup.readable(false).await;
                shared.clear_wakeup();
            }
            shared.asleep.store(false, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::plane::runtime::{Executor, Io};

    #[test]
    fn no_message_or_wake_up_is_lost() {
        for io in [Io::Auto, Io::Epoll] {
            let (sender, receiver) = super::new::<u32>().unwrap();
            let (echoes, echo) = crossbeam_channel::unbounded();
            let main = || async move {
                let inbox = receiver.attach();
                for _ in 0..2000 {
                    echoes.send(inbox.recv().await).unwrap();
                }
            };
            let executor = Executor::start("test", io, None, main).unwrap();
            for number in 0..2000 {
                sender.post(number);
                assert_eq!(echo.recv(), Ok(number));
            }
            executor.join();
        }
    }

    #[test]
    fn messages_are_dropped_once_the_receiver_has_gone() {
        let (sender, receiver) = super::new().unwrap();
        let token = std::sync::Arc::new(());
        sender.post(token.clone());
        drop(receiver);
        sender.post(token.clone());
        assert_eq!(std::sync::Arc::strong_count(&token), 1);
    }
}
