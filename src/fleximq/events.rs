//! Publishing what a node or a hub does, and showing it as JSON.
//!
//! - Whoever reports an event only adds it to a backlog, so no broker can slow a transfer.
//! - Each topic's events are numbered as they happen, so one that is lost leaves a gap.
//! - An event is sent until the broker has confirmed it, so after a lost link it may come twice.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use rmpv::ValueRef;
use serde_json::{Map, Value};

use super::header::{pack, parse};
use super::message::now_ms;
use super::{Client, Login, Message, SenderFilter, Url};
use crate::dial::Backoff;
use crate::error::Result;
use crate::identity::random_hex;
use crate::observer::{Notice, Observer};
use crate::plane::runtime::spawn_thread;
use crate::settings::{Settings, TlsSettings};
use crate::threads::lock;

/// Events that are sent before the broker is asked to confirm them.
const BATCH_EVENTS: usize = 1024;
/// How often an idle publisher looks whether it has lost the broker, or should stop.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How long a process that is stopping waits for its last events to leave.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);

type Event = (&'static str, Vec<u8>);

#[derive(Default)]
struct Backlog {
    events: VecDeque<Event>,
    bytes: usize,
    numbers: HashMap<&'static str, u64>,
    dropped: u64,
    stopping: bool,
}

struct Shared {
    backlog: Mutex<Backlog>,
    limit: usize,
    source: String,
    /// New at each start, when the numbers begin again.
    run: String,
    wakeup: Sender<()>,
}

/// Sends what is left when it is dropped, if the broker is there.
pub struct Publisher {
    shared: Arc<Shared>,
    ended: Receiver<()>,
}

impl Publisher {
    /// `source` is the name of the node or hub.
    pub fn start(url: Url, source: String, settings: &Settings) -> Result<Self> {
        let ((wakeup, woken), (running, ended)) = (bounded(1), bounded(0));
        let (limit, run) = (settings.events.buffer_bytes, random_hex::<8>());
        let shared = Arc::new(Shared { backlog: Mutex::default(), limit, source, run, wakeup });
        let (login, tls) = (Client::login_in(settings)?, settings.tls.clone());
        let mut worker = Worker { shared: shared.clone(), woken, unconfirmed: Vec::new() };
        spawn_thread("events", move || {
            worker.run(&url, login, &tls);
            drop(running);
        })?;
        Ok(Self { shared, ended })
    }

    pub fn observer(&self) -> Observer {
        let shared = self.shared.clone();
        Observer::new(move |notice| shared.add(&notice))
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        lock(&self.shared.backlog).stopping = true;
        self.shared.wake();
        if self.ended.recv_timeout(SHUTDOWN_GRACE) == Err(RecvTimeoutError::Timeout) {
            tracing::warn!("stopping before the broker has confirmed the last events");
        }
    }
}

impl Backlog {
    fn pop(&mut self) -> Option<Event> {
        self.events.pop_front().inspect(|(_, payload)| self.bytes -= payload.capacity())
    }
}

impl Shared {
    fn wake(&self) {
        // It fails if a wake-up is pending already.
        let _ = self.wakeup.try_send(());
    }

    fn add(&self, notice: &Notice) {
        let mut backlog = lock(&self.backlog);
        let number = *backlog.numbers.entry(notice.topic).and_modify(|it| *it += 1).or_insert(1);
        let payload = pack([
            ("source", Some(self.source.as_str().into())),
            ("run", Some(self.run.as_str().into())),
            ("seq", Some(number.into())),
            ("time_ms", Some(now_ms().into())),
            ("node", Some(notice.node.0.into())),
            ("name", notice.name.as_deref().map(Into::into)),
            ("direction", notice.direction.map(Into::into)),
            ("path", notice.path.as_deref().map(Into::into)),
            ("size", notice.size.map(Into::into)),
            ("digest", notice.digest.as_deref().map(Into::into)),
            ("cause", notice.cause.as_deref().map(Into::into)),
        ]);
        backlog.bytes += payload.capacity();
        backlog.events.push_back((notice.topic, payload));
        // The oldest go, so that the gap shows as soon as the broker is back.
        while backlog.bytes > self.limit && backlog.pop().is_some() {
            backlog.dropped += 1;
        }
        drop(backlog);
        self.wake();
    }
}

struct Worker {
    shared: Arc<Shared>,
    woken: Receiver<()>,
    unconfirmed: Vec<Event>,
}

impl Worker {
    fn run(&mut self, url: &Url, login: Option<Login>, tls: &TlsSettings) {
        let (mut backoff, mut last_cause) = (Backoff::default(), String::new());
        loop {
            let (started, last_try) = (Instant::now(), lock(&self.shared.backlog).stopping);
            if last_try && self.waiting() == 0 {
                return;
            }
            let outcome =
                Client::join(url, login.clone(), tls, SenderFilter::Broker).and_then(|client| {
                    tracing::info!("publishing events to {url}");
                    last_cause.clear();
                    self.deliver(client)
                });
            let Err(error) = outcome else { return };
            if last_try {
                let count = self.waiting();
                return tracing::warn!("stopping with events not published ({count}): {error}");
            }
            if std::mem::replace(&mut last_cause, error.to_string()) != last_cause {
                tracing::warn!("keeping events for later: {error}");
            }
            backoff.held_for(started.elapsed());
            let until = Instant::now() + backoff.pause();
            while Instant::now() < until && !lock(&self.shared.backlog).stopping {
                let _ = self.woken.recv_deadline(until);
            }
        }
    }

    fn waiting(&self) -> usize {
        self.unconfirmed.len() + lock(&self.shared.backlog).events.len()
    }

    /// Gives `Ok` once the process is stopping and nothing is left.
    fn deliver(&mut self, mut client: Client) -> Result<()> {
        loop {
            // This is how a lost link shows.
            while client.receive_within(Duration::ZERO)?.is_some() {}
            let mut backlog = lock(&self.shared.backlog);
            let room = BATCH_EVENTS - self.unconfirmed.len();
            self.unconfirmed.extend(std::iter::from_fn(|| backlog.pop()).take(room));
            let (dropped, stopping) = (std::mem::take(&mut backlog.dropped), backlog.stopping);
            drop(backlog);
            if dropped > 0 {
                tracing::warn!("dropped {dropped} events, which did not fit events.buffer_bytes");
            }
            if !self.unconfirmed.is_empty() {
                self.unconfirmed
                    .iter()
                    .try_for_each(|(topic, event)| client.publish(topic, event))?;
                client.flush()?;
                self.unconfirmed.clear();
            } else if stopping {
                return Ok(());
            } else {
                let _ = self.woken.recv_timeout(POLL_INTERVAL);
            }
        }
    }
}

/// A publication as one JSON object: its topic and its payload's fields. A payload that is no map
/// goes under `payload`, and one that is no MessagePack under `base64`.
pub fn json_line(message: &Message) -> Value {
    let mut line = match parse(message.payload()).map(|value| json(&value)) {
        Ok(Value::Object(fields)) => fields,
        Ok(other) => Map::from_iter([("payload".into(), other)]),
        Err(_) => {
            Map::from_iter([("base64".into(), BASE64_STANDARD.encode(message.payload()).into())])
        }
    };
    line.insert("topic".into(), message.topic().into());
    line.into()
}

fn json(value: &ValueRef) -> Value {
    // A key that is itself a map is not written as JSON, whose escapes would double at each level.
    let key = |key: &ValueRef| super::header::text(key).unwrap_or_else(|| key.to_string());
    match value {
        ValueRef::Nil => Value::Null,
        ValueRef::Boolean(flag) => (*flag).into(),
        ValueRef::Integer(whole) => whole.as_u64().map_or(whole.as_i64().into(), Into::into),
        ValueRef::F32(real) => (*real).into(),
        ValueRef::F64(real) => (*real).into(),
        ValueRef::String(text) => String::from_utf8_lossy(text.as_bytes()).into(),
        ValueRef::Binary(bytes) | ValueRef::Ext(_, bytes) => BASE64_STANDARD.encode(bytes).into(),
        ValueRef::Array(items) => items.iter().map(json).collect(),
        ValueRef::Map(entries) => entries.iter().map(|(name, it)| (key(name), json(it))).collect(),
    }
}
