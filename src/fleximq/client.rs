//! A blocking client. A thread of its own does the I/O and the keepalive.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::runtime::{Handle, Runtime};
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};

use super::frame::{self, Frame, MAX_BYTES, MAX_HEADER_BYTES};
use super::header::{self, Header, ReqRep};
use super::message::{BROKER, Fault, Kind, Message, UNASSIGNED, now_ms, status};
use super::transport::{self, ReadHalf, WriteHalf};
use super::{Login, Url};
use crate::error::{Error, ErrorKind, Result};
use crate::settings::{Settings, TlsSettings};
use crate::wire::printable;

/// For connecting, and for any answer from the broker itself.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
/// After this long with nothing to send, a PING goes out.
const KEEPALIVE: Duration = Duration::from_secs(20);
/// Silence that ends the connection. Half-way through it, a PING goes out.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// Messages on their way to and from the thread.
const QUEUED_MESSAGES: usize = 256;
/// Of those on their way from it. A larger one goes alone.
const QUEUED_BYTES: usize = 4 << 20;
/// What may arrive, to be received later, while a call waits for its own answer.
const HELD_BYTES: usize = 64 << 20;

/// Whose messages a client is given.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SenderFilter {
    Everyone,
    /// For one that only publishes, so that others can neither fill its memory nor hold it up.
    Broker,
}

/// A message, and its part of [`QUEUED_BYTES`].
type Arrival = Result<(Message, OwnedSemaphorePermit)>;

/// A connection to a fleximq broker.
///
/// Calls block, so from async code use the runtime's blocking pool. Payloads are MessagePack, which
/// the caller encodes. Sending only queues a message: [`Client::flush`] tells whether the broker
/// took it. A client does not reconnect.
///
/// ```no_run
/// let mut client = ringhaul::fleximq::Client::connect("tcp://127.0.0.1:9200", None)?;
/// client.subscribe("file.*")?;
/// println!("{:?}", client.receive()?.topic());
/// # Ok::<(), ringhaul::Error>(())
/// ```
pub struct Client {
    id: u32,
    outgoing: Sender<Bytes>,
    incoming: Receiver<Arrival>,
    held: VecDeque<Message>,
    held_bytes: usize,
    /// Tells the answer to each request and flush from those to earlier ones.
    serial: u64,
    handle: Handle,
    _thread: Background,
}

/// Does not wait when dropped, so that may happen anywhere.
struct Background(Option<Runtime>);

impl Drop for Background {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Client {
    /// Joins the broker at a `tcp://`, `ipc://`, `ws://` or `wss://` URL. A program that the broker
    /// has spawned gives `stdio://`, and must then leave stdin and stdout alone.
    pub fn connect(url: &str, login: Option<Login>) -> Result<Self> {
        Self::join(&url.parse()?, login, &TlsSettings::default(), SenderFilter::Everyone)
    }

    /// The login of `events.login`.
    pub(crate) fn login_in(settings: &Settings) -> Result<Option<Login>> {
        let login = settings.events.login.as_ref().map(|text| text.0.parse()).transpose();
        login.map_err(|error| Error::invalid(format!("events.login: {error}")))
    }

    pub(crate) fn join(
        url: &Url,
        auth: Option<Login>,
        tls: &TlsSettings,
        filter: SenderFilter,
    ) -> Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("fleximq").enable_all().build();
        let runtime = runtime.map_err(|cause| Error::io("cannot start a thread", cause))?;
        let (handle, _thread) = (runtime.handle().clone(), Background(Some(runtime)));
        let joining = async {
            let (mut read_half, mut write_half) =
                transport::dial(url, tls).await.map_err(unreachable)?;
            let hello =
                frame::encode(Kind::Join, UNASSIGNED, &Header { auth, ..Header::default() }, &[]);
            write_half.send(&[hello]).await.map_err(unreachable)?;
            Ok((assigned_id(&next(&mut read_half).await?)?, read_half, write_half))
        };
        let joined = handle.block_on(async { timeout(REPLY_TIMEOUT, joining).await });
        let (id, read_half, write_half) =
            joined.unwrap_or_else(|_| Err(timed_out())).map_err(|error| {
                Error::new(error.kind(), format!("cannot join the broker at {url}: {error}"))
            })?;
        let (outgoing, to_write) = mpsc::channel(QUEUED_MESSAGES);
        let (arrived, incoming) = mpsc::channel(QUEUED_MESSAGES);
        handle.spawn(write(id, write_half, to_write));
        let answers = outgoing.clone();
        handle.spawn(async move {
            let ended = read(id, read_half, &answers, &arrived, filter).await;
            drop(arrived.send(Err(ended.err().unwrap_or_else(lost))).await);
        });
        let held = VecDeque::new();
        Ok(Self { id, outgoing, incoming, held, held_bytes: 0, serial: 0, handle, _thread })
    }

    /// The ClientID that the broker has given to this connection.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// Returns once the subscription is in force. `*` is every topic, and `a.*` each that begins
    /// with `a.`.
    pub fn subscribe(&mut self, topic: &str) -> Result<()> {
        self.send(Kind::Subscribe, &Header::on(topic), &[]).and_then(|()| self.flush())
    }

    /// Returns once the subscription has ended.
    pub fn unsubscribe(&mut self, topic: &str) -> Result<()> {
        self.send(Kind::Unsubscribe, &Header::on(topic), &[]).and_then(|()| self.flush())
    }

    /// Sends to the subscribers of `topic`.
    pub fn publish(&self, topic: &str, payload: &[u8]) -> Result<()> {
        self.send(Kind::Publication, &Header::on(topic), payload)
    }

    /// Sends to every client, this one too.
    pub fn broadcast(&self, payload: &[u8]) -> Result<()> {
        self.send(Kind::Broadcast, &Header::default(), payload)
    }

    /// Sends to one client, and expects no reply.
    pub fn notify(&self, client: u32, path: &str, payload: &[u8]) -> Result<()> {
        self.send(Kind::Notification, &Header::to(client, path), payload)
    }

    /// Sends a request, and waits up to `limit` for the reply, whose status may be a failure.
    pub fn request(
        &mut self,
        client: u32,
        path: &str,
        payload: &[u8],
        limit: Duration,
    ) -> Result<Message> {
        self.serial += 1;
        let id = format!("{}-{}", self.id, self.serial);
        let reqrep = Some(ReqRep::Request(id.clone()));
        self.send(Kind::Request, &Header { reqrep, ..Header::to(client, path) }, payload)?;
        let wanted = Some(ReqRep::Correlation(id));
        let reply = self.wait(limit, |it| {
            it.header.reqrep == wanted && [client, BROKER].contains(&it.sender)
        })?;
        if reply.sender == BROKER {
            Err(refused(reply.status(), &reply.payload))
        } else {
            Ok(reply)
        }
    }

    /// Answers a message of the kind [`Kind::Request`].
    pub fn reply(&self, request: &Message, status: u16, payload: &[u8]) -> Result<()> {
        let Some(ReqRep::Request(id)) = &request.header.reqrep else {
            return Err(Error::invalid("only a request can be replied to"));
        };
        let routed = Header::to(request.sender, request.path_for(self.id).unwrap_or_default());
        let reqrep = Some(ReqRep::Correlation(id.clone()));
        self.send(Kind::Reply, &Header { reqrep, status: Some(status), ..routed }, payload)
    }

    /// Waits until the broker has dealt with everything sent so far. Fails with the first of its
    /// refusals that [`Client::receive`] has not given out.
    pub fn flush(&mut self) -> Result<()> {
        // Keepalives carry the real time, so no PONG of theirs is taken for this one.
        self.serial += 1;
        let serial = self.serial;
        // If it cannot be sent the connection has ended, and waiting finds out why.
        let sent = self.send(Kind::Ping, &Header::alive(serial, None), &[]);
        let answer =
            self.wait(REPLY_TIMEOUT, |it| it.kind == Kind::Pong && it.header.timestamp() == serial);
        let refusal = |it: &Message| it.kind == Kind::Reply && it.sender == BROKER;
        let found = self.held.iter().position(refusal).and_then(|at| self.release(at));
        found.map_or(answer.and(sent), |it| Err(refused(it.status(), &it.payload)))
    }

    /// Waits for the next message. An error means that the connection has ended.
    pub fn receive(&mut self) -> Result<Message> {
        loop {
            if let Some(message) = self.receive_within(IDLE_TIMEOUT)? {
                return Ok(message);
            }
        }
    }

    /// As [`Client::receive`], but gives `None` after `limit`.
    pub fn receive_within(&mut self, limit: Duration) -> Result<Option<Message>> {
        match self.release(0).map_or_else(|| self.wait(limit, |it| it.kind != Kind::Pong), Ok) {
            Err(error) if error.kind() == ErrorKind::TimedOut => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn send(&self, kind: Kind, header: &Header, payload: &[u8]) -> Result<()> {
        let bytes = frame::encode(kind, self.id, header, payload);
        // The broker would end the connection, and a reply's header is the requester's to choose.
        if bytes.len() - payload.len() > frame::FIXED_BYTES + MAX_HEADER_BYTES {
            let cause = format!("a topic, path or request id is too long for {}", kind.name());
            return Err(Error::new(ErrorKind::TooLarge, cause));
        }
        let sending = self.outgoing.send_timeout(bytes, IDLE_TIMEOUT);
        self.handle.block_on(sending).map_err(|_| lost())
    }

    fn release(&mut self, at: usize) -> Option<Message> {
        self.held.remove(at).inspect(|message| self.held_bytes -= weight(message))
    }

    /// Holds the messages that come before the `wanted` one.
    fn wait(&mut self, limit: Duration, wanted: impl Fn(&Message) -> bool) -> Result<Message> {
        let started = Instant::now();
        while self.held_bytes < HELD_BYTES {
            let left = limit.saturating_sub(started.elapsed());
            let next = self.handle.block_on(async { timeout(left, self.incoming.recv()).await });
            let (message, _) = next.map_err(|_| timed_out())?.ok_or_else(lost)??;
            if wanted(&message) {
                return Ok(message);
            } else if message.kind != Kind::Pong {
                self.held_bytes += weight(&message);
                self.held.push_back(message);
            }
        }
        Err(Error::new(ErrorKind::Busy, "too many messages wait to be received"))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("id", &self.id).finish_non_exhaustive()
    }
}

/// The header is kept twice: decoded, and as it came.
fn weight(message: &Message) -> usize {
    size_of::<Message>() + 2 * message.header_bytes + message.payload.len()
}

fn ping(id: u32) -> Bytes {
    frame::encode(Kind::Ping, id, &Header::alive(now_ms(), None), &[])
}

async fn write(id: u32, mut write_half: WriteHalf, mut queue: Receiver<Bytes>) {
    let mut batch = Vec::new();
    loop {
        match timeout(KEEPALIVE, queue.recv_many(&mut batch, QUEUED_MESSAGES)).await {
            Ok(0) => return,
            Ok(_) => {}
            Err(_) => batch.push(ping(id)),
        }
        if write_half.send(&batch).await.is_err() {
            return;
        }
        batch.clear();
    }
}

async fn read(
    id: u32,
    mut read_half: ReadHalf,
    answers: &Sender<Bytes>,
    arrived: &Sender<Arrival>,
    filter: SenderFilter,
) -> Result<()> {
    let room = Arc::new(Semaphore::new(QUEUED_BYTES));
    loop {
        let deadline = Instant::now() + IDLE_TIMEOUT;
        let frame = match timeout(IDLE_TIMEOUT / 2, next(&mut read_half)).await {
            Ok(frame) => frame?,
            Err(_) => {
                let before = read_half.buffer.len();
                drop(answers.try_send(ping(id)));
                match timeout_at(deadline, next(&mut read_half)).await {
                    Ok(frame) => frame?,
                    Err(_) if read_half.buffer.len() > before => continue,
                    Err(_) => return Err(unreachable("the broker has fallen silent")),
                }
            }
        };
        let message = frame.message().map_err(broken)?;
        match message.kind {
            // If the queue is full, what is in it shows that we are alive.
            Kind::Ping => {
                let echo = Header::alive(message.header.timestamp(), None);
                drop(answers.try_send(frame::encode(Kind::Pong, id, &echo, &[])));
            }
            Kind::Pong if message.header.timestamp() > u32::MAX.into() => {}
            Kind::Notification
                if message.sender == BROKER && message.status() >= status::BAD_REQUEST =>
            {
                return Err(unreachable(refused(message.status(), &message.payload)));
            }
            _ if filter == SenderFilter::Broker && message.sender != BROKER => {}
            _ => {
                let part =
                    room.clone().acquire_many_owned(weight(&message).min(QUEUED_BYTES) as u32);
                let part = part.await.map_err(|_| lost())?;
                arrived.send(Ok((message, part))).await.map_err(|_| lost())?;
            }
        }
    }
}

async fn next(read_half: &mut ReadHalf) -> Result<Frame> {
    loop {
        if let Some(frame) =
            Frame::take_from(&mut read_half.buffer, MAX_BYTES, false).map_err(broken)?
        {
            return Ok(frame);
        }
        if !read_half.fill().await.map_err(broken)? {
            return Err(lost());
        }
    }
}

/// The ClientID in the answer to a JOIN, which is a REP that lacks a REP's required fields.
fn assigned_id(frame: &Frame) -> Result<u32> {
    let header = header::parse(frame.header()).map_err(broken)?;
    let code = header::fields(&header, ["status"]).filter(|_| frame.kind() == Ok(Kind::Reply));
    let [code] = code.ok_or_else(|| broken(Fault::bad("a JOIN must get a REP")))?;
    match code.and_then(|it| it.as_u64()?.try_into().ok()).unwrap_or(status::OK) {
        200..300 => Ok(frame.sender()),
        code => Err(refused(code, &frame.payload())),
    }
}

fn refused(code: u16, payload: &[u8]) -> Error {
    let cause = header::parse(payload)
        .ok()
        .and_then(|it| header::text(header::fields(&it, ["error"])?[0]?));
    let kind = match code {
        status::UNAUTHORIZED | status::FORBIDDEN | status::BAD_AUTH => ErrorKind::Denied,
        status::NOT_FOUND | status::NO_CLIENT | status::NO_TOPIC => ErrorKind::NotFound,
        status::TOO_LARGE => ErrorKind::TooLarge,
        status::JOIN_REJECTED
        | status::SUBSCRIPTION_FAILED
        | status::TOO_MANY
        | status::UNAVAILABLE => ErrorKind::Busy,
        _ => ErrorKind::Invalid,
    };
    Error::new(
        kind,
        format!("{} (status {code})", printable(cause.as_deref().unwrap_or("refused"))),
    )
}

fn broken(fault: Fault) -> Error {
    Error::new(ErrorKind::Protocol, format!("the broker broke the protocol: {}", fault.cause))
}

fn unreachable(cause: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Unreachable, cause.to_string())
}

fn lost() -> Error {
    unreachable("the connection to the broker has ended")
}

fn timed_out() -> Error {
    Error::new(ErrorKind::TimedOut, "no answer came in time")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 16 broadcasts of 1 MiB the reader queues for a caller that takes none.
    async fn queued(filter: SenderFilter) -> usize {
        let one = frame::encode(Kind::Broadcast, 1001, &Header::default(), &vec![0; 1 << 20]);
        let (read_half, _) = transport::stream((std::io::Cursor::new(one.repeat(16)), Vec::new()));
        let ((answers, _), (arrived, incoming)) =
            (mpsc::channel(1), mpsc::channel(QUEUED_MESSAGES));
        // The clock is asked only once the reader waits, which it does only for room.
        let reading = tokio::task::unconstrained(read(1000, read_half, &answers, &arrived, filter));
        drop(timeout(Duration::ZERO, reading).await);
        incoming.len()
    }

    #[tokio::test]
    async fn what_others_send_is_queued_within_a_limit_and_not_at_all_for_a_publisher() {
        assert_eq!(
            [queued(SenderFilter::Everyone).await, queued(SenderFilter::Broker).await],
            [3, 0]
        );
    }
}
