//! Our own requests, and matching answers to them.
//!
//! Success is believed only from the node that was asked. A refusal may come from any hub on the
//! way, so it must repeat a MsgID that no third node can guess. Anything else is not even parsed.
//! To an encrypted request, an unencrypted answer can say only that it did not get through.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::sync::Notify;
use super::{Endpoint, Key, Link, TICK};
use crate::identity::random;
use crate::plane::runtime::{sleep, timeout};
use crate::transfer::{SILENCE_LIMIT, STALL_LIMIT, timed_out};
use crate::wire::envelope::{self, Envelope};
use crate::wire::file::{Action, Code, Control, Fault, Op, Pending, Reason, Request, Response};
use crate::wire::{Header, Major, NodeId, SubProto, auth, management, unix_now};

/// How long the true answer is waited for, once an altered one has come.
const ALTERED_WAIT: Duration = Duration::from_secs(5);

enum Sent {
    File(Op, Box<Request>),
    Management,
    Auth,
}

enum Answer {
    File(Box<Response>),
    Management(Box<management::Response>),
    Auth(Box<auth::Reply>),
}

struct Waiting {
    target: Endpoint,
    sent: Sent,
    /// Of its packet, if it is encrypted.
    number: Cell<u64>,
    /// What claimed to be its answer has failed its check.
    saw_altered: Cell<bool>,
    answer: RefCell<Option<Result<Answer, Fault>>>,
    /// The target's latest word that it is still working.
    pending: Cell<Option<Pending>>,
    answered: Notify,
}

impl Waiting {
    fn is_unencrypted_to(&self, node: NodeId) -> bool {
        self.target.node == node && self.target.channel.is_none()
    }

    fn complete(&self, answer: Result<Answer, Fault>) {
        self.answer.borrow_mut().get_or_insert(answer);
        self.answered.notify();
    }
}

#[derive(Default)]
pub struct Requests(RefCell<HashMap<u32, Rc<Waiting>>>);

impl Requests {
    pub fn fail_all(&self, cause: &Fault) {
        self.0.borrow().values().for_each(|call| call.complete(Err(cause.clone())));
    }

    /// Whether DATA for `session` may be ahead of the response that opens it.
    pub fn pulling_from(&self, session: Key) -> bool {
        let pulls = |call: &Waiting| matches!(call.sent, Sent::File(Op::Pull | Op::PullBundle, _));
        let asked = |call: &Waiting| call.target.session(session.id, session.role) == session;
        self.0.borrow().values().any(|call| asked(call) && pulls(call))
    }

    /// Takes a response or a `pending` that came through a channel, and quotes `number`.
    pub fn handle_encrypted(
        &self,
        from: &Endpoint,
        number: u64,
        action: Action,
        control: &Control,
    ) {
        let requests = self.0.borrow();
        let is_meant = |call: &&Rc<Waiting>| {
            (call.target.node, call.target.channel_id(), call.number.get())
                == (from.node, from.channel_id(), number)
        };
        match requests.values().find(is_meant) {
            Some(call) if action == Action::Pending => call.pending.set(control.data().ok()),
            Some(call) => call.complete(control.data().map(Answer::File)),
            None => {}
        }
    }

    /// A packet with this header has failed its check.
    pub fn handle_rejected(&self, header: &Header) {
        self.0.borrow().get(&header.msg_id).inspect(|call| call.saw_altered.set(true));
    }

    pub fn handle_response(&self, header: &Header, action: Action, control: &Control) {
        let requests = self.0.borrow();
        let request = |call: &'_ Waiting| match &call.sent {
            Sent::File(op, request) if op.action().response() == action => Some(request.clone()),
            _ => None,
        };
        if let Some(call) = requests.get(&header.msg_id).filter(|call| request(call).is_some()) {
            let response = control.data::<Box<Response>>();
            let refusal = response.as_ref().is_ok_and(|response| response.code != Code::OK);
            if call.target.channel.is_some() {
                call.complete(Err(not_delivered(&call.target, response.unwrap_or_default())));
            } else if refusal || header.source == call.target.node {
                call.complete(response.map(Answer::File));
            }
            return;
        }
        // One peer answers with Major Cmd and a MsgID of its own.
        let mut asked =
            requests.values().filter(|call| call.is_unencrypted_to(header.source)).peekable();
        if (header.major == Major::Cmd || header.msg_id == 0)
            && asked.peek().is_some()
            && let Ok(response) = control.data::<Box<Response>>()
            && let Some(call) = asked.find(|call| {
                call.answer.borrow().is_none()
                    && request(call).is_some_and(|request| response.repeats(&request))
            })
        {
            call.complete(Ok(Answer::File(response)));
        }
    }

    pub fn handle_pending(&self, header: &Header, pending: Pending) {
        let requests = self.0.borrow();
        if let Some(call) =
            requests.get(&header.msg_id).filter(|call| call.is_unencrypted_to(header.source))
        {
            call.pending.set(Some(pending));
        }
    }

    pub fn handle_auth(&self, header: &Header, payload: &[u8]) {
        if let Some(call) = self.0.borrow().get(&header.msg_id)
            && matches!(call.sent, Sent::Auth)
            && header.source == call.target.node
            && let Ok(reply) = Envelope::parse(payload).and_then(|message| message.data())
        {
            call.complete(Ok(Answer::Auth(reply)));
        }
    }

    pub fn handle_management(&self, header: &Header, envelope: &Envelope) {
        if let Some(call) = self.0.borrow().get(&header.msg_id)
            && matches!(call.sent, Sent::Management)
            && let Ok(response) = envelope.data::<management::Response>()
            && (header.source == call.target.node || response.code != envelope::OK)
        {
            call.complete(Ok(Answer::Management(Box::new(response))));
        }
    }
}

/// What an unencrypted answer to an encrypted request is taken for. Any hub could have sent it, so
/// it must not pass for the node's own word, such as that a file exists or is missing.
fn not_delivered(target: &Endpoint, response: Box<Response>) -> Fault {
    let Response { code, msg, .. } = *response;
    if [Code::FORBIDDEN, Code::TOO_MANY].contains(&code) {
        return Fault::new(code, msg);
    }
    target.channel.iter().for_each(|channel| channel.mark_lost());
    match code {
        Code::UNAVAILABLE => Fault::new(code, msg),
        Code::NOT_FOUND => Fault::offline(target.node),
        _ => Fault::new(Code::UNAVAILABLE, "an encrypted request was answered without encryption"),
    }
}

/// A request that is waiting for its answer, and is forgotten when dropped.
struct InFlight<'a> {
    link: &'a Link,
    msg_id: u32,
    waiting: Rc<Waiting>,
}

impl<'a> InFlight<'a> {
    fn open(link: &'a Link, target: Endpoint, sent: Sent) -> Result<Self, Fault> {
        link.check()?;
        let mut requests = link.requests.0.borrow_mut();
        let mut msg_id = 0;
        while msg_id == 0 || requests.contains_key(&msg_id) {
            msg_id = u32::from_ne_bytes(random());
        }
        let (number, saw_altered, answer, pending, answered) = Default::default();
        let waiting =
            Rc::new(Waiting { target, sent, number, saw_altered, answer, pending, answered });
        requests.insert(msg_id, waiting.clone());
        Ok(Self { link, msg_id, waiting })
    }

    fn header(&self, sub: SubProto, target: NodeId) -> Header {
        let header = Header::new(Major::Cmd, sub, self.link.node, target);
        let (msg_id, timestamp) = (self.msg_id, unix_now() as u32);
        Header { msg_id, trace_id: msg_id, timestamp, ..header }
    }

    /// Waits for `limit`, counted afresh each time the target says that it is working.
    async fn answer(
        &self,
        limit: Duration,
        mut tick: impl FnMut(Pending) -> Result<(), Fault>,
    ) -> Result<Answer, Fault> {
        let waiting = &self.waiting;
        let (mut heard_at, mut advanced_at) = (Instant::now(), Instant::now());
        let mut latest = Pending::default();
        loop {
            timeout(TICK, waiting.answered.until(|| waiting.answer.borrow().is_some())).await;
            if let Some(answer) = waiting.answer.take() {
                return answer;
            }
            if let Some(pending) = waiting.pending.take() {
                heard_at = Instant::now();
                waiting.saw_altered.set(false);
                advanced_at = if pending.done != latest.done { heard_at } else { advanced_at };
                latest = pending;
            }
            if waiting.saw_altered.get() && heard_at.elapsed() >= ALTERED_WAIT {
                let cause = "the answer was altered on the way, by a hub or a faulty link";
                return Err(Fault::new(Code::UNAVAILABLE, cause));
            } else if heard_at.elapsed() >= limit {
                return Err(timed_out("there was no answer", limit));
            } else if advanced_at.elapsed() >= STALL_LIMIT {
                return Err(timed_out("the node made no progress", STALL_LIMIT));
            }
            tick(latest)?;
        }
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.link.requests.0.borrow_mut().remove(&self.msg_id);
    }
}

impl Link {
    /// Makes a file request by way of our hub. `tick` hears what the node is doing meanwhile.
    pub async fn request(
        &self,
        to: &Endpoint,
        (op, request): (Op, Request),
        limit: Duration,
        tick: impl FnMut(Pending) -> Result<(), Fault>,
    ) -> Result<Response, Fault> {
        let (name, form, target) = (op.as_str().to_owned(), op.form().to_owned(), to.node);
        let may_be_held = to.channel.is_some() && op.action() == Action::Write;
        let voids = if may_be_held { self.trust.abandoned().at(target) } else { Vec::new() };
        let request = Request { voids, ..request };
        let request = Request { op: name, form, target, abilities: self.abilities(), ..request };
        let mut payload = self.compress_control(to, op.action().encode(&request));
        let voids = request.voids.clone();
        let kept = Box::new(Request { entries: Vec::new(), bundle: Default::default(), ..request });
        let call = InFlight::open(self, to.clone(), Sent::File(op, kept))?;
        if let Some(channel) = &to.channel {
            let number;
            (payload, number) = channel.wrap(op.action(), target, &payload);
            call.waiting.number.set(number);
        }
        self.outbox.message(call.header(SubProto::FILE, self.hub), payload);
        let answer = call.answer(limit, tick).await;
        match &answer {
            Ok(_) => self.trust.abandoned().remove(&voids),
            Err(_) if may_be_held => {
                self.trust.abandoned().add(to, Some(call.waiting.number.get()), None)
            }
            Err(_) => {}
        }
        match answer? {
            Answer::File(response) if response.code == Code::OK => Ok(*response),
            Answer::File(response) => Err(self.refusal(op, *response)),
            _ => unreachable!("answers are matched to their kind of request"),
        }
    }

    /// What our own hub says of a device.
    pub async fn get_perms(&self, query: &auth::Query) -> Result<auth::Reply, Fault> {
        let call = InFlight::open(self, Endpoint::unencrypted(self.hub), Sent::Auth)?;
        let payload = envelope::encode(auth::GET_PERMS, query).into();
        self.outbox.message(call.header(SubProto::AUTH, self.hub), payload);
        match call.answer(SILENCE_LIMIT / 3, |_| Ok(())).await? {
            Answer::Auth(reply) => Ok(*reply),
            _ => unreachable!("answers are matched to their kind of request"),
        }
    }

    fn refusal(&self, op: Op, response: Response) -> Fault {
        let mut fault = response.fault();
        // MyFlowHub hubs refuse an operation that they do not know, even one meant for a node.
        if fault.reason == Some(Reason::UnknownOp) {
            let (hub, op) = (self.hub, op.as_str());
            fault.cause = format!("hub {hub}, or one beyond it, lacks the operation {op}");
        }
        fault
    }

    /// Makes a management request of a node or a hub, waiting out our hub's limit on requests.
    pub async fn manage(
        &self,
        target: NodeId,
        action: &str,
        request: &management::Request,
        limit: Duration,
    ) -> Result<management::Response, Fault> {
        let started = Instant::now();
        loop {
            let call = InFlight::open(self, Endpoint::unencrypted(target), Sent::Management)?;
            let payload = envelope::encode(action, request).into();
            self.outbox.message(call.header(SubProto::MANAGEMENT, target), payload);
            let fault = match call.answer(limit, |_| Ok(())).await? {
                Answer::Management(it) if it.code == envelope::OK => return Ok(*it),
                Answer::Management(it) => Fault::from_peer(Code(it.code.cast_signed()), it.msg),
                _ => unreachable!("answers are matched to their kind of request"),
            };
            if !fault.is_busy() || started.elapsed() >= SILENCE_LIMIT {
                return Err(fault);
            }
            sleep(TICK).await;
        }
    }
}
