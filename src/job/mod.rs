//! Whole transfers: many paths, in batches, over as many links as it takes. Plain blocking code.
//!
//! - Every entry ends in exactly one [`Event`], unless the whole job fails.
//! - Memory does not grow with the number of entries: their list is kept in a temporary file.
//! - The caller's callbacks run on the caller's thread.

mod board;
mod damage;
mod events;
mod get;
mod listing;
mod manifest;
mod options;
mod passes;
mod reporter;
mod send;
mod streams;
mod worker;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender};

pub use crate::error::Summary;
pub use board::Progress;
pub use damage::DamageCount;
pub use events::Event;
pub use listing::{FileInfo, each_page, stat};
pub use options::TransferOptions;

use crate::node::{Cancel, Driver, Manner, Peer, Throttle};
use crate::threads::{joined, lock};
use crate::wire::NodeId;
use crate::wire::file::Fault;
use board::Board;

/// Events that the caller has yet to take. Beyond this the workers wait.
const QUEUED_NOTES: usize = 2048;
/// How often the caller's [`Cancel`] is looked at.
const CANCEL_CHECK: Duration = Duration::from_millis(20);

enum Note {
    Event(Event),
    Progress(Progress),
}

/// Which way files go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Way {
    Send,
    Get,
}

/// What the threads of one transfer share.
pub struct Job<'a> {
    driver: &'a Driver,
    options: &'a TransferOptions,
    /// Its `cancel` is the job's own, so that one thread's failure can end the others.
    manner: Manner,
    peers: Mutex<HashMap<NodeId, Peer>>,
    board: Mutex<Board>,
    notes: Sender<Note>,
}

/// Runs `work` on a thread of its own, while this one passes on what happens.
pub fn run(
    driver: &Driver,
    options: &TransferOptions,
    mut observe: impl FnMut(&Event),
    work: impl FnOnce(&Job) -> Result<(), Fault> + Send,
) -> Result<Summary, Fault> {
    let ((notes, news), halt) = (crossbeam_channel::bounded(QUEUED_NOTES), Cancel::new());
    let throttle = options.bytes_per_second.map(|rate| Arc::new(Throttle::new(rate)));
    let manner = Manner { throttle, cancel: halt.clone(), ..options.fresh_manner() };
    let (peers, board) = Default::default();
    let job = Job { driver, options, manner, peers, board, notes };
    if options.manner.cancel.is_cancelled() {
        return Err(Fault::cancelled());
    }
    thread::scope(|threads| {
        let working = threads.spawn(move || {
            work(&job).and_then(|()| job.check_folders()).map(|()| lock(&job.board).last())
        });
        // Moved here so that a callback's panic ends the workers instead of blocking them.
        let (news, _halt) = (news, HaltOnDrop(halt.clone()));
        let mut summary = Summary::default();
        loop {
            match news.recv_timeout(CANCEL_CHECK) {
                Ok(Note::Progress(progress)) => options.report(progress),
                Ok(Note::Event(event)) => {
                    summary.count(&event);
                    observe(&event);
                    options.tell(&event);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            if options.manner.cancel.is_cancelled() {
                halt.cancel();
            }
        }
        options.report(joined(working)?);
        Ok(summary)
    })
}

struct HaltOnDrop(Cancel);

impl Drop for HaltOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

impl Job<'_> {
    fn tell(&self, event: Event) {
        // Fails only if the caller has panicked.
        let _ = self.notes.send(Note::Event(event));
    }

    fn update(&self, change: impl FnOnce(&mut Board)) {
        let mut board = lock(&self.board);
        change(&mut board);
        if let Some(progress) = board.news() {
            let _ = self.notes.try_send(Note::Progress(progress));
        }
    }

    /// Whether `fault` is the end of the whole job, rather than of one entry.
    fn is_ended_by(&self, fault: &Fault) -> bool {
        fault.is_outage() || self.check().is_err()
    }

    /// A node can be replaced between two requests, with no outage to show it.
    fn check_folders(&self) -> Result<(), Fault> {
        let peers: Vec<_> = lock(&self.peers).values().copied().filter(|it| it.extended).collect();
        peers.into_iter().try_for_each(|peer| {
            let now = self.driver.meet(peer.node, Some(peer));
            now.map_or(Ok(()), |now| peer.check_same_folder(&now))
        })
    }

    /// Fails once the job should end.
    fn check(&self) -> Result<(), Fault> {
        match self.manner.cancel.is_cancelled() {
            true => Err(Fault::cancelled()),
            false => self.driver.end().map_or(Ok(()), Err),
        }
    }
}
