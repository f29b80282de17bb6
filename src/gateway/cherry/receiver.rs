//! The phone's role, for one connection: one file at a time, any number in turn.
//!
//! - Every `Begin` that succeeds is followed by exactly one `Finish` or `Abandon`.
//! - A failure among the chunks is told only after `file_end`: the desktop ignores it earlier.

use std::collections::VecDeque;
use std::time::Instant;

use bytes::Bytes;

use super::codec::{Chunk, FileComplete, FileStart, Item, MAX_CHUNK_BYTES, MAX_ID_BYTES, Message};
use super::{CHUNK_LIMIT, GLOBAL_LIMIT, HANDSHAKE_LIMIT, OUR_APP, VERSION, ZIP_TYPES, is_zip};
use crate::Assurance;
use crate::transfer::timed_out;
use crate::wire::file::{Algorithm, Code, Digest, Fault, FilePath};

/// What the receiver wants done. Carry out every step before handing in the next item.
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Say(Message),
    /// Answer with `handle_begun`.
    Begin {
        path: FilePath,
        size: u64,
        digest: Digest,
    },
    /// This file was refused before any `Begin`. For the log.
    Refused {
        name: String,
        cause: Fault,
    },
    /// Answer with `handle_written`.
    Write(Bytes),
    /// Answer with `handle_finished`.
    Finish,
    Abandon(Fault),
    /// The last step.
    Close(Fault),
}

struct File {
    start: FileStart,
    chunks: u64,
    must_end: Instant,
    /// It has been abandoned, and its chunks are being skipped.
    failed: Option<Fault>,
}

pub struct Receiver {
    any_file: bool,
    greeted: bool,
    peer_is_ours: bool,
    file: Option<File>,
    /// When the handshake or the file last got further.
    since: Instant,
    steps: VecDeque<Step>,
}

fn invalid(cause: impl Into<String>) -> Fault {
    Fault::new(Code::INVALID, cause)
}

impl Receiver {
    pub fn new(any_file: bool, now: Instant) -> Self {
        let steps = VecDeque::new();
        Self { any_file, greeted: false, peer_is_ours: false, file: None, since: now, steps }
    }

    pub fn poll(&mut self) -> Option<Step> {
        self.steps.pop_front()
    }

    fn queue_message(&mut self, message: Message) {
        self.steps.push_back(Step::Say(message));
    }

    pub fn handle(&mut self, item: Item, now: Instant) {
        match item {
            Item::Chunk(chunk) => self.chunk(chunk, now),
            Item::Message(Message::Handshake { version, app_version, .. }) => {
                self.peer_is_ours = app_version.is_some_and(|app| app.starts_with(OUR_APP));
                self.handshake(&version, now);
            }
            Item::Message(Message::Ping { payload }) => {
                if self.greeted && self.file.is_none() {
                    self.since = now;
                }
                self.queue_message(Message::Pong { received: true, payload });
            }
            Item::Message(Message::FileStart(start)) => self.start(start, now),
            Item::Message(Message::FileEnd { transfer_id }) => self.end(transfer_id),
            Item::Message(Message::FileCancel { transfer_id, .. }) => {
                if self.is_current(transfer_id.as_bytes()) {
                    self.fail(Fault::new(Code::CANCELLED, "the sender cancelled it"));
                    (self.file, self.since) = (None, now);
                }
            }
            Item::Misfit { kind, transfer_id, cause } => {
                let fault = invalid(format!("malformed {kind}: {cause}"));
                match kind.as_str() {
                    "handshake" => self.close(fault),
                    "file_start" => self.refuse(transfer_id, String::new(), fault),
                    _ => {}
                }
            }
            Item::Message(_) => {}
        }
    }

    fn is_current(&self, id: &[u8]) -> bool {
        self.file.as_ref().is_some_and(|file| file.start.transfer_id.as_bytes() == id)
    }

    fn handshake(&mut self, version: &str, now: Instant) {
        if version != VERSION {
            return self.close(invalid(format!("only protocol version {VERSION} is supported")));
        } else if !self.greeted {
            (self.greeted, self.since) = (true, now);
        }
        self.queue_message(Message::HandshakeAck { accepted: true, message: None });
    }

    fn start(&mut self, start: FileStart, now: Instant) {
        match self.check(&start) {
            Ok(begin) => {
                let gibibytes = u32::try_from(start.file_size.div_ceil(1 << 30).max(1));
                let must_end = now + GLOBAL_LIMIT * gibibytes.unwrap_or(u32::MAX);
                self.file = Some(File { start, chunks: 0, must_end, failed: None });
                self.steps.push_back(begin);
            }
            Err(fault) => self.refuse(start.transfer_id, start.file_name, fault),
        }
    }

    fn check(&self, start: &FileStart) -> Result<Step, Fault> {
        let FileStart { file_size: size, chunk_size, total_chunks, .. } = *start;
        let zip = is_zip(&start.file_name) && ZIP_TYPES.contains(&start.mime_type.as_str());
        if !self.greeted {
            return Err(invalid("the handshake must come first"));
        } else if self.file.as_ref().is_some_and(|file| file.failed.is_none()) {
            return Err(invalid("another file is under way on this connection"));
        } else if start.transfer_id.len() > MAX_ID_BYTES {
            return Err(invalid(format!("transferId is longer than {MAX_ID_BYTES} bytes")));
        } else if !(1..=MAX_CHUNK_BYTES as u64).contains(&chunk_size) {
            return Err(invalid(format!("chunkSize must be from 1 to {MAX_CHUNK_BYTES}")));
        } else if total_chunks != size.div_ceil(chunk_size) {
            return Err(invalid("totalChunks does not follow from fileSize and chunkSize"));
        }
        let path = FilePath::new("", &start.file_name)?;
        if !zip && !self.any_file {
            return Err(invalid("only zip files are taken, unless the gateway has --any-file"));
        }
        let digest = Digest::parse(Algorithm::Sha256, &start.checksum);
        let digest = digest.ok_or_else(|| invalid("checksum must be a SHA-256 in hex"))?;
        Ok(Step::Begin { path, size, digest })
    }

    fn refuse(&mut self, transfer_id: String, name: String, cause: Fault) {
        let message = Some(cause.to_string());
        self.steps.push_back(Step::Refused { name, cause });
        self.queue_message(Message::FileStartAck { transfer_id, accepted: false, message });
    }

    pub fn handle_begun(&mut self, outcome: Result<(), Fault>, now: Instant) {
        let Some(file) = self.file.take() else { return };
        let (transfer_id, accepted) = (file.start.transfer_id.clone(), outcome.is_ok());
        (self.file, self.since) = (accepted.then_some(file), now);
        let message = outcome.err().map(|fault| fault.to_string());
        self.queue_message(Message::FileStartAck { transfer_id, accepted, message });
    }

    /// Chunks of another transfer are left over from one that was cancelled or refused.
    fn chunk(&mut self, chunk: Chunk, now: Instant) {
        let current = self.is_current(&chunk.transfer_id);
        let Some(file) = self.file.as_mut().filter(|_| current) else { return };
        let (due, index) = (file.chunks, u64::from(chunk.index));
        (file.chunks, self.since) = (due + 1, now);
        if index != due {
            self.fail(invalid(format!("chunk {index} came where chunk {due} was due")));
        } else if index >= file.start.total_chunks {
            self.fail(invalid("more chunks arrived than totalChunks"));
        } else if chunk.data.len() as u64 > file.start.chunk_size {
            self.fail(invalid(format!("chunk {index} is longer than chunkSize")));
        } else if file.failed.is_none() {
            self.steps.push_back(Step::Write(chunk.data));
        }
    }

    /// The time that the destination took does not count against the sender.
    pub fn handle_written(&mut self, outcome: Result<(), Fault>, now: Instant) {
        self.since = now;
        outcome.unwrap_or_else(|fault| self.fail(fault));
    }

    fn fail(&mut self, fault: Fault) {
        if let Some(file) = self.file.as_mut().filter(|file| file.failed.is_none()) {
            file.failed = Some(fault.clone());
            self.steps.push_back(Step::Abandon(fault));
        }
    }

    fn end(&mut self, transfer_id: String) {
        let Some(file) = self.file.as_ref().filter(|_| self.is_current(transfer_id.as_bytes()))
        else {
            return self.queue_failure(transfer_id, &invalid("no such transfer is under way"));
        };
        let (got, total) = (file.chunks, file.start.total_chunks);
        if got != total {
            self.fail(invalid(format!("{got} of {total} chunks arrived")));
        }
        match self.file.take_if(|file| file.failed.is_some()).and_then(|file| file.failed) {
            Some(fault) => self.queue_failure(transfer_id, &fault),
            None => self.steps.push_back(Step::Finish),
        }
    }

    pub fn handle_finished(&mut self, outcome: Result<Assurance, Fault>, now: Instant) {
        let Some(File { start, .. }) = self.file.take() else { return };
        self.since = now;
        match outcome {
            Ok(assurance) => self.queue_message(Message::FileComplete(FileComplete {
                transfer_id: start.transfer_id,
                success: true,
                file_path: Some(start.file_name),
                verified: self.peer_is_ours.then_some(assurance == Assurance::Verified),
                ..FileComplete::default()
            })),
            Err(fault) => self.queue_failure(start.transfer_id, &fault),
        }
    }

    fn queue_failure(&mut self, transfer_id: String, fault: &Fault) {
        let error = Some(fault.to_string());
        self.queue_message(Message::FileComplete(FileComplete {
            transfer_id,
            error,
            ..Default::default()
        }));
    }

    pub fn handle_time(&mut self, now: Instant) {
        let (what, limit) = match &self.file {
            Some(file) if now >= file.must_end => {
                let cause = "the transfer took longer than ten minutes for each GiB";
                return self.close(Fault::new(Code::TIMED_OUT, cause));
            }
            Some(_) => ("no chunk came", CHUNK_LIMIT),
            None if self.greeted => ("the connection was idle", GLOBAL_LIMIT),
            None => ("no handshake came", HANDSHAKE_LIMIT),
        };
        if now >= self.since + limit {
            self.close(timed_out(what, limit));
        }
    }

    /// Ends a connection on which nothing more can be said.
    pub fn handle_lost(&mut self, fault: Fault) {
        self.close(fault);
        self.steps.retain(|step| !matches!(step, Step::Say(_)));
    }

    /// Ends the connection, telling the peer why in the message that it is waiting for.
    pub fn close(&mut self, fault: Fault) {
        self.fail(fault.clone());
        match self.file.take() {
            Some(File { start, failed, .. }) => {
                self.queue_failure(start.transfer_id, failed.as_ref().unwrap_or(&fault));
            }
            None if !self.greeted || fault.code == Code::INVALID => {
                self.queue_message(Message::HandshakeAck {
                    accepted: false,
                    message: Some(fault.to_string()),
                });
            }
            None if fault.is_outage() => {}
            None => self.queue_failure(String::new(), &fault),
        }
        self.steps.push_back(Step::Close(fault));
    }
}
