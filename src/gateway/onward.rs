//! An arrival's way on through the tree, as a stream. It is stored here, in the temporary folder,
//! only for a far node that is not ringhaul.
//!
//! The stream has a clean end only after [`Onward::commit`]. Any other end is a read error, so the
//! far node never takes a part of a file, or a corrupt one, for the whole.

use std::io::{self, Cursor, Read};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, select};

use crate::plane::runtime::spawn_thread;
use crate::store::{check_space, disk_fault};
use crate::wire::file::{Code, Fault, FilePath};
use crate::wire::printable;
use crate::{Assurance, Cancel, Error, ErrorKind, Node, Phase, TransferOptions};

const QUEUED_PIECES: usize = 2;
/// These two are below the 30 s for which the peers wait for us.
const ACCEPT_LIMIT: Duration = Duration::from_secs(20);
const OUTAGE_LIMIT: Duration = Duration::from_secs(20);
/// How long an abandoned stream gets to tell the far node so.
const ABORT_LIMIT: Duration = Duration::from_secs(1);

enum Piece {
    Bytes(Vec<u8>),
    End,
}

struct Stream {
    pieces: Receiver<Piece>,
    /// `None` after the end.
    current: Option<Cursor<Vec<u8>>>,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(current) = &mut self.current {
            if current.position() < current.get_ref().len() as u64 {
                return current.read(buffer);
            }
            self.current = match self.pieces.recv() {
                Ok(Piece::Bytes(bytes)) => Some(Cursor::new(bytes)),
                Ok(Piece::End) => None,
                Err(_) => return Err(io::Error::other("the gateway gave the file up")),
            };
        }
        Ok(0)
    }
}

pub(super) struct Onward {
    pieces: Sender<Piece>,
    outcome: Receiver<Result<Assurance, Fault>>,
    cancel: Cancel,
}

impl Onward {
    /// Waits until a ringhaul node has accepted. Any other is asked only at the end.
    pub fn open(
        through: &Arc<Node>,
        name: &str,
        (path, size): (&FilePath, u64),
        overwrite: bool,
    ) -> Result<Self, Fault> {
        let target = through.resolve(name).map_err(|error| lookup_fault(error, name))?;
        let answers_first = through.driver.meet(target, None)?.extended;
        if !answers_first {
            let spool = std::fs::File::open(std::env::temp_dir());
            check_space(spool.map_err(|it| disk_fault("open the temporary folder", it))?, size)?;
        }
        let (pieces, queue) = bounded(QUEUED_PIECES);
        let ((conclude, outcome), (accept, accepted)) = (bounded(1), bounded(1));
        let onward = Self { pieces, outcome, cancel: Cancel::new() };
        let options = TransferOptions::new().overwrite(overwrite).retry_for(OUTAGE_LIMIT);
        let options = options.cancel_with(&onward.cancel).progress(move |progress| {
            // A refusal too is followed by a report, in which the file counts as dealt with.
            if progress.phase == Phase::Moving && progress.files_done == 0 {
                let _ = accept.try_send(());
            }
        });
        let stream = Stream { pieces: queue, current: Some(Cursor::default()) };
        let (node, path) = (through.clone(), path.joined());
        let send = move || {
            let sent = node.send_stream(stream, target, &path, &options);
            let _ = conclude.send(sent.map(|file| file.assurance).map_err(fault_of));
        };
        spawn_thread("onward", send).map_err(fault_of)?;
        match answers_first.then(|| accepted.recv_timeout(ACCEPT_LIMIT)) {
            None | Some(Ok(())) => Ok(onward),
            Some(Err(error)) if error.is_timeout() => Err(Fault::busy()),
            Some(Err(_)) => Err(early(onward.outcome.recv().ok())),
        }
    }

    pub fn write(&self, bytes: &[u8]) -> Result<(), Fault> {
        self.push(Piece::Bytes(bytes.to_vec()))
    }

    fn push(&self, piece: Piece) -> Result<(), Fault> {
        select! {
            send(self.pieces, piece) -> sent => sent.map_err(|_| early(self.outcome.recv().ok())),
            recv(self.outcome) -> outcome => Err(early(outcome.ok())),
        }
    }

    /// Ends the stream, and waits for the far node's last word.
    pub fn commit(&self) -> Result<Assurance, Fault> {
        self.push(Piece::End)?;
        match self.outcome.recv().unwrap_or_else(|_| Err(Fault::cancelled()))? {
            Assurance::Unconfirmed => {
                Err(Fault::new(Code::INTERNAL, "the far node did not confirm the empty file"))
            }
            assurance => Ok(assurance),
        }
    }
}

impl Drop for Onward {
    fn drop(&mut self) {
        self.cancel.cancel();
        let _ = self.outcome.recv_timeout(ABORT_LIMIT);
    }
}

/// Why the sending ended before the stream did.
fn early(outcome: Option<Result<Assurance, Fault>>) -> Fault {
    outcome.and_then(Result::err).unwrap_or_else(Fault::cancelled)
}

/// Why the node's name could not be resolved.
fn lookup_fault(error: Error, name: &str) -> Fault {
    let context = error.fault().map(|_| format!("cannot find {}: ", printable(name)));
    let fault = fault_of(error);
    let cause = context.unwrap_or_default() + &fault.cause;
    fault.with_cause(cause)
}

/// The error as the gateway's peer is told it. It omits what was being done, which the sender
/// knows, because a peer may have room for only the start of the text.
fn fault_of(error: Error) -> Fault {
    let code = match error.kind() {
        ErrorKind::Invalid => Code::INVALID,
        ErrorKind::Denied => Code::FORBIDDEN,
        ErrorKind::Conflict => Code::CONFLICT,
        ErrorKind::Busy => Code::TOO_MANY,
        ErrorKind::TooLarge => Code::TOO_LARGE,
        ErrorKind::Unreachable | ErrorKind::NotFound | ErrorKind::TimedOut => Code::UNAVAILABLE,
        // The far node lost a part of the stream. We cannot go back, but the sender can.
        ErrorKind::Changed => Code::UNAVAILABLE,
        _ => Code::INTERNAL,
    };
    let Some(fault) = error.fault() else { return Fault::new(code, error.to_string()) };
    // The sender adds its own advice on retrying, but cannot know that a node behind us is silent.
    let advice = match error.kind() {
        ErrorKind::TimedOut => error.advice().map(str::to_owned),
        _ => fault.advice.as_deref().map(|advice| printable(advice).into_owned()),
    };
    let cause = Fault { advice: None, ..fault.clone() }.to_string();
    Fault { code, reason: fault.reason, cause, advice }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_the_far_node_has_not_confirmed_is_a_failure() {
        for (said, succeeds) in [(Assurance::Delivered, true), (Assurance::Unconfirmed, false)] {
            let ((pieces, queue), (conclude, outcome)) = (bounded(1), bounded(1));
            std::thread::spawn(move || queue.recv().map(|_| conclude.send(Ok(said))));
            let onward = Onward { pieces, outcome, cancel: Cancel::new() };
            assert_eq!(onward.commit().ok(), succeeds.then_some(said));
        }
    }
}
