//! The log. No thread waits for stderr, and no peer can flood it or crowd out another's lines.

use std::fmt::Debug;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded};
use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use crate::pace::{KeyedRateLimiter, LogThrottle};
use crate::threads::lock;

const QUEUED_LINES: usize = 4096;
/// Each kind of line about each peer: this many at once, and then one for each interval.
const BURST_LINES: u32 = 500;
const INTERVAL: Duration = Duration::from_millis(50);
/// Beyond this, peers that are not yet known share one allowance.
const MAX_PEERS: usize = 16_384;
const NOTICE_EVERY: Duration = Duration::from_secs(1);

enum Entry {
    Line(Vec<u8>),
    /// Dropped once all before it is written.
    Mark(#[expect(dead_code, reason = "dropping it is the signal")] Sender<()>),
}

static QUEUE: LazyLock<(Sender<Entry>, Receiver<Entry>)> = LazyLock::new(|| bounded(QUEUED_LINES));
static HELD_BACK: AtomicU64 = AtomicU64::new(0);

pub fn start(level: Level, json: bool) {
    let format = tracing_subscriber::fmt::layer().with_writer(|| Queue).with_target(false);
    let format = if json { format.json().flatten_event(true).boxed() } else { format.boxed() };
    let log = tracing_subscriber::registry().with(format).with(RateLimitLayer::default());
    log.with(LevelFilter::from_level(level)).init();
    std::thread::spawn(write_loop);
}

/// Waits a little for the lines that are queued.
pub fn flush() {
    let (mark, passed) = bounded(0);
    if tracing::dispatcher::has_been_set() && QUEUE.0.try_send(Entry::Mark(mark)).is_ok() {
        let _ = passed.recv_timeout(Duration::from_secs(1));
    }
}

fn write_loop() {
    let mut noticed_at = Instant::now();
    loop {
        if let Ok(Entry::Line(line)) = QUEUE.1.recv_timeout(NOTICE_EVERY) {
            // There is nowhere left to report a failure to report.
            let _ = io::stderr().write_all(&line);
        }
        if noticed_at.elapsed() >= NOTICE_EVERY
            && let count @ 1.. = HELD_BACK.swap(0, Relaxed)
        {
            noticed_at = Instant::now();
            tracing::warn!(held_back = count, "left out {count} lines that came too fast");
        }
    }
}

/// The formatter writes each line in one piece.
struct Queue;

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if QUEUE.0.try_send(Entry::Line(line.into())).is_err() {
            HELD_BACK.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Limits the rate of lines for each call site and `peer`. The throttle spaces out the sweeps
/// that remove idle keys.
#[derive(Default)]
struct RateLimitLayer(Mutex<(KeyedRateLimiter<(Identifier, String)>, LogThrottle)>);

impl<S: Subscriber> Layer<S> for RateLimitLayer {
    fn event_enabled(&self, event: &Event, _: Context<S>) -> bool {
        let (mut key, now) = ((event.metadata().callsite(), String::new()), Instant::now());
        event.record(&mut |field: &Field, value: &dyn Debug| {
            if field.name() == "peer" {
                key.1 = format!("{value:?}");
            }
        });
        let (ledger, sweeps) = &mut *lock(&self.0);
        if sweeps.allows((), now, NOTICE_EVERY) {
            ledger.remove_idle(now);
        }
        if !ledger.has_room_for(&key, MAX_PEERS) {
            key.1.clear();
        }
        let allowed = ledger.spend(key, now, INTERVAL, INTERVAL * BURST_LINES);
        if !allowed {
            HELD_BACK.fetch_add(1, Relaxed);
        }
        allowed
    }
}
