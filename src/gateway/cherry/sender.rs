//! The desktop's role: one file on one connection, since the phone takes no second one.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::codec::{FileComplete, FileStart, Item, Message};
use super::{APP_VERSION, CHUNK_LIMIT, COMPLETE_LIMIT, HANDSHAKE_LIMIT, OUR_APP, VERSION};
use crate::transfer::timed_out;
use crate::wire::file::{Code, Fault, infer_code};
use crate::{Assurance, Phase};

/// What the sender wants done.
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Say(Message),
    Chunk {
        index: u32,
        offset: u64,
        length: usize,
    },
    /// Hand in what arrives, and poll again.
    Wait,
    Done(Result<Assurance, Fault>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Greeting,
    Offering,
    Streaming,
    Ending,
}

pub struct Sender {
    start: FileStart,
    state: State,
    chunks: u64,
    /// When the present wait began.
    since: Option<Instant>,
    steps: VecDeque<Step>,
}

impl Sender {
    pub fn new(device_name: String, start: FileStart) -> Self {
        let handshake = Message::Handshake {
            device_name,
            version: VERSION.into(),
            // The phone does not answer without it.
            platform: Some("linux".into()),
            app_version: Some(APP_VERSION.into()),
        };
        let steps = [Step::Say(handshake)].into();
        Self { start, state: State::Greeting, chunks: 0, since: None, steps }
    }

    pub fn progress(&self) -> (Phase, u64) {
        let phase = match self.state {
            State::Greeting | State::Offering => Phase::Waiting,
            State::Streaming => Phase::Moving,
            State::Ending => Phase::Finishing,
        };
        (phase, self.offset())
    }

    fn offset(&self) -> u64 {
        (self.chunks * self.start.chunk_size).min(self.start.file_size)
    }

    fn enter(&mut self, state: State) {
        (self.state, self.since) = (state, None);
    }

    pub fn poll(&mut self, now: Instant) -> Step {
        if let Some(step) = self.steps.pop_front() {
            return step;
        }
        match self.state {
            State::Greeting => self.wait("the handshake got no answer", HANDSHAKE_LIMIT, now),
            State::Offering => self.wait("file_start got no answer", CHUNK_LIMIT, now),
            State::Ending => self.wait("file_end got no answer", COMPLETE_LIMIT, now),
            State::Streaming if self.chunks == self.start.total_chunks => {
                self.enter(State::Ending);
                Step::Say(Message::FileEnd { transfer_id: self.start.transfer_id.clone() })
            }
            State::Streaming => {
                let (index, offset) = (self.chunks as u32, self.offset());
                self.chunks += 1;
                Step::Chunk { index, offset, length: (self.offset() - offset) as usize }
            }
        }
    }

    fn wait(&mut self, what: &str, limit: Duration, now: Instant) -> Step {
        let late = now >= *self.since.get_or_insert(now) + limit;
        if late { Step::Done(Err(timed_out(what, limit))) } else { Step::Wait }
    }

    pub fn handle(&mut self, item: Item) {
        let Item::Message(message) = item else { return };
        match (self.state, message) {
            (State::Greeting, Message::HandshakeAck { accepted: true, .. }) => {
                self.enter(State::Offering);
                self.steps.push_back(Step::Say(Message::Ping { payload: Some(OUR_APP.into()) }));
                self.steps.push_back(Step::Say(Message::FileStart(self.start.clone())));
            }
            (State::Greeting, Message::HandshakeAck { message, .. }) => {
                self.end(Err(refusal(Code::FORBIDDEN, "refused the connection", message)));
            }
            (State::Offering, Message::FileStartAck { transfer_id, accepted, message })
                if transfer_id == self.start.transfer_id =>
            {
                match accepted {
                    true => self.enter(State::Streaming),
                    false => self.end(Err(refusal(Code::FORBIDDEN, "refused it", message))),
                }
            }
            (_, Message::FileComplete(completion))
                if completion.transfer_id == self.start.transfer_id =>
            {
                self.complete(completion);
            }
            _ => {}
        }
    }

    /// The phone reports success without looking at the checksum, so that alone verifies nothing.
    fn complete(&mut self, completion: FileComplete) {
        let size = self.start.file_size;
        let outcome = match completion.received_bytes {
            _ if !completion.success => {
                let code = completion.error.as_deref().map_or(Code::INTERNAL, infer_code);
                Err(refusal(code, "failed", completion.error))
            }
            _ if self.state != State::Ending => return,
            Some(got) if got != size => {
                Err(Fault::new(Code::BAD_DIGEST, format!("the receiver has {got} of {size} bytes")))
            }
            _ if completion.verified == Some(true) => Ok(Assurance::Verified),
            _ => Ok(Assurance::Delivered),
        };
        self.end(outcome);
    }

    fn end(&mut self, outcome: Result<Assurance, Fault>) {
        if !matches!(self.steps.front(), Some(Step::Done(_))) {
            self.steps = [Step::Done(outcome)].into();
        }
    }

    /// What to tell the receiver when giving up, if it knows of the file.
    pub fn cancellation(&self, cause: &Fault) -> Option<Message> {
        let (transfer_id, reason) = (self.start.transfer_id.clone(), Some(cause.to_string()));
        (self.state != State::Greeting).then_some(Message::FileCancel { transfer_id, reason })
    }
}

fn refusal(code: Code, did: &str, why: Option<String>) -> Fault {
    let why = why.unwrap_or_else(|| "it gave no reason".into());
    Fault::new(code, format!("the receiver {did}: {why}"))
}
