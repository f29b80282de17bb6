//! One client, from its JOIN to its end.
//!
//! A broken rule gets a REP, and the client goes on. It is closed only if it has not joined, or if
//! the start of its next message cannot be found.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::time::{Instant, sleep, sleep_until};

use super::Shared;
use super::auth::Unauthenticated;
use super::outbox::Outbox;
use crate::fleximq::frame::{self, FIXED_BYTES, Frame, MAX_HEADER_BYTES};
use crate::fleximq::header::{Header, ReqRep, request_id};
use crate::fleximq::message::{BROKER, Fault, Kind, UNASSIGNED, now_ms, status};
use crate::fleximq::transport::{Halves, ReadHalf};

/// The most that a client can make us hold before it joins.
const JOIN_BYTES: usize = FIXED_BYTES + MAX_HEADER_BYTES;
/// Keepalive intervals of silence that end a client. Each earlier one gets a PING.
const SILENT_INTERVALS: u32 = 3;
/// A client that is working through a backlog may answer a PING much later.
const REMEMBERED_PINGS: usize = 64;
/// How long a closed client has to read its last messages.
const LINGER: Duration = Duration::from_secs(30);
/// The same for one that never joined, or whose connection has failed in one direction.
const SHORT_LINGER: Duration = Duration::from_secs(1);

struct Session<'a> {
    shared: &'a Shared,
    outbox: &'a Arc<Outbox>,
    /// Where it came from, for the log.
    peer: &'a str,
    /// Until it joins. A program that the broker has started is none, and needs no login.
    unauthenticated: &'a mut Option<Unauthenticated>,
    id: u32,
    topics: HashSet<String>,
    pings: VecDeque<u64>,
}

pub(super) async fn serve(
    shared: &Shared,
    (mut read_half, write_half): Halves,
    peer: &str,
    mut unauthenticated: Option<Unauthenticated>,
) {
    let account = shared.budget.open(shared.settings.queue_bytes);
    let outbox = &account.outbox;
    let reading = async {
        let ((topics, pings), unauthenticated) = (Default::default(), &mut unauthenticated);
        let mut session =
            Session { shared, outbox, peer, unauthenticated, id: UNASSIGNED, topics, pings };
        let last =
            outbox.closed.run_until_cancelled(session.listen(&mut read_half)).await.flatten();
        drop(session);
        let told = last.is_some();
        outbox.close(last);
        // Closing with bytes unread would reset the connection, and the peer might lose our last
        // message. A WebSocket goes on gathering whole messages meanwhile.
        read_half.buffer = BytesMut::new();
        outbox.set_unfinished(read_half.unfinished());
        while read_half.fill().await != Ok(false) {
            read_half.buffer.clear();
            outbox.set_unfinished(read_half.unfinished());
            shared.budget.make_room().await;
        }
        // A WebSocket that has failed cannot be drained, so its peer gets time instead.
        if told {
            sleep(SHORT_LINGER).await;
        }
    };
    let writing = async {
        // It will hear no more, but what it sent before it left may still be unread.
        if outbox.write_to(write_half).await.is_err() {
            outbox.closed.run_until_cancelled(sleep(SHORT_LINGER)).await;
            outbox.close(None);
            outbox.discard();
        }
    };
    let overdue = async {
        outbox.closed.cancelled().await;
        sleep(outbox.id.get().map_or(SHORT_LINGER, |_| LINGER)).await;
    };
    tokio::select! {
        _ = async { tokio::join!(reading, writing) } => {}
        () = overdue => {}
        () = outbox.aborted.cancelled() => {}
    }
}

impl Session<'_> {
    /// Gives the last message for the client, unless it was the one to leave.
    async fn listen(&mut self, read_half: &mut ReadHalf) -> Option<Bytes> {
        let settings = &self.shared.settings;
        let (mut due, mut silences) = (Instant::now() + settings.join_timeout, 0);
        loop {
            let filled = tokio::select! {
                biased;
                filled = read_half.fill() => Some(filled),
                () = sleep_until(due) => None,
            };
            match filled {
                Some(Ok(false)) => return None,
                Some(Err(fault)) => return Some(self.outbox.refusal(&fault, None)),
                Some(Ok(true)) => silences = 0,
                None => silences += 1,
            }
            if let Err(last) = self.handle_messages(read_half) {
                return Some(last);
            }
            self.outbox.set_unfinished(read_half.unfinished());
            self.shared.budget.make_room().await;
            if self.id != UNASSIGNED {
                due = Instant::now() + settings.keepalive;
            } else if Instant::now() >= due {
                let fault = Fault::new(status::TIMEOUT, "no JOIN came in time");
                return Some(self.outbox.refusal(&fault, None));
            }
            match silences {
                // The writers that now have work go before the next read.
                0 => tokio::task::yield_now().await,
                SILENT_INTERVALS => {
                    return Some(self.outbox.notice(&Fault::new(status::TIMEOUT, "no PONG came")));
                }
                _ => self.ping(),
            }
        }
    }

    fn ping(&mut self) {
        let (now, interval) = (now_ms(), self.shared.settings.keepalive.as_secs().max(1));
        self.pings.truncate(REMEMBERED_PINGS - 1);
        self.pings.push_front(now);
        let header = Header::alive(now, interval.try_into().ok());
        self.outbox.push_own(frame::encode(Kind::Ping, BROKER, &header, &[]));
    }

    /// Acts on every whole message. An error is the client's last message.
    fn handle_messages(&mut self, read_half: &mut ReadHalf) -> Result<(), Bytes> {
        let mut first = true;
        loop {
            let joined = self.id != UNASSIGNED;
            let limit = if joined { self.shared.settings.max_message_bytes } else { JOIN_BYTES };
            let taken = Frame::take_from(&mut read_half.buffer, limit, true);
            let Some(mut frame) = taken.map_err(|fault| self.outbox.refusal(&fault, None))? else {
                return Ok(());
            };
            if std::mem::take(&mut first) {
                // It has finished a message, which must not count twice.
                self.outbox.set_unfinished(0);
            }
            frame.bytes = self.shared.budget.hold(frame.bytes);
            let outcome = if joined {
                self.act(&frame)
            } else {
                self.join(&frame).map(|()| read_half.lift_quota())
            };
            let Err(fault) = outcome else { continue };
            // The id in a REP is another client's, and would be taken for one of this client's.
            let request = request_id(frame.header()).filter(|_| frame.kind() != Ok(Kind::Reply));
            let refusal = self.outbox.refusal(&fault, request);
            if !joined {
                let peer = self.peer;
                tracing::info!(audit = "login", allowed = false, peer, "refused a client: {fault}");
                return Err(refusal);
            }
            let refusal = self.shared.budget.hold(refusal);
            (0..frame.count).for_each(|_| self.outbox.push(refusal.clone()));
        }
    }

    fn join(&mut self, frame: &Frame) -> Result<(), Fault> {
        if frame.kind() != Ok(Kind::Join) || frame.sender() != UNASSIGNED {
            return Err(Fault::bad("the first message must be a JOIN with ClientID 0"));
        }
        let Shared { router, settings, .. } = self.shared;
        let auth = Header::decode(Kind::Join, frame.header())?.auth;
        if let Some(unauthenticated) = self.unauthenticated {
            unauthenticated.authenticate(auth.as_ref(), Instant::now().into_std())?;
        }
        let reqrep = request_id(frame.header()).map(ReqRep::Correlation);
        let header = Header { reqrep, status: Some(status::OK), ..Header::default() };
        let welcome = |id| frame::encode(Kind::Reply, id, &header, &[]);
        self.id = router.join(self.outbox, settings.clients, welcome)?;
        *self.unauthenticated = None;
        let peer = self.peer;
        tracing::info!(audit = "login", allowed = true, peer, "client {} joined", self.id);
        Ok(())
    }

    fn act(&mut self, frame: &Frame) -> Result<(), Fault> {
        let (kind, router) = (frame.kind()?, &self.shared.router);
        if kind != Kind::Join && frame.sender() != self.id {
            return Err(Fault::new(status::FORBIDDEN, format!("your ClientID is {}", self.id)));
        }
        let header = Header::decode(kind, frame.header())?;
        let topic = header.topic.as_deref().unwrap_or_default();
        match kind {
            Kind::Join => return Err(Fault::new(status::CONFLICT, "you have joined already")),
            Kind::Request | Kind::Reply | Kind::Notification => {
                router.deliver(header.routes(), &frame.bytes)?;
            }
            Kind::Broadcast => router.broadcast(&frame.bytes),
            Kind::Publication => router.publish(topic, header.routes(), &frame.bytes)?,
            Kind::Subscribe => self.subscribe(topic)?,
            Kind::Unsubscribe if self.topics.remove(topic) => router.unsubscribe(self.id, topic),
            Kind::Unsubscribe => {
                return Err(Fault::new(status::NO_TOPIC, "you do not subscribe to that topic"));
            }
            Kind::Ping => {
                let echo = Header::alive(header.timestamp(), None);
                self.outbox.push_own(frame::encode(Kind::Pong, BROKER, &echo, &[]));
            }
            Kind::Pong => {
                let asked = self.pings.iter().position(|sent| *sent == header.timestamp());
                self.pings.remove(asked.ok_or_else(|| Fault::bad("no PING had that timestamp"))?);
            }
        }
        Ok(())
    }

    fn subscribe(&mut self, topic: &str) -> Result<(), Fault> {
        if self.topics.len() >= self.shared.settings.subscriptions && !self.topics.contains(topic) {
            let cause = "too many subscriptions (broker.subscriptions)";
            return Err(Fault::new(status::SUBSCRIPTION_FAILED, cause));
        }
        self.shared.router.subscribe(self.id, self.outbox, topic)?;
        self.topics.insert(topic.into());
        Ok(())
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.topics.iter().for_each(|topic| self.shared.router.unsubscribe(self.id, topic));
        self.shared.router.leave(self.id);
    }
}
