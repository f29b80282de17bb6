//! A core's periodic pass over its links, for timeouts, heartbeats, credit and statistics. So no
//! link needs a timer.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use super::batch::FrameBatch;
use super::core::Core;
use super::link::{Link, PeerKind};
use super::open_link::OpenLink;
use super::stats::Cut;
use crate::plane::heartbeat::Heartbeat;
use crate::routing::AuthState;
use crate::settings::MIN_HEARTBEAT;
use crate::threads::lock;

const SWEEP_EVERY: Duration = MIN_HEARTBEAT;
/// Each is a write, and thousands may be due at once.
const HEARTBEATS_PER_TURN: usize = 32;
/// Enough for the data connections of the busiest few devices.
const BUSIEST_LINKS: usize = 64;

/// What a core keeps between sweeps.
pub(super) struct Sweeps {
    last: Instant,
    /// When each new link must have logged in, soonest first.
    deadlines: VecDeque<(Instant, u64)>,
    heartbeats_due: Vec<Link>,
}

impl Sweeps {
    pub fn new() -> Self {
        Self { last: Instant::now(), deadlines: VecDeque::new(), heartbeats_due: Vec::new() }
    }

    pub fn due(&self) -> Instant {
        self.last + SWEEP_EVERY
    }

    pub fn expect_login(&mut self, id: u64, time_limit: Duration) {
        self.deadlines.push_back((Instant::now() + time_limit, id));
    }

    pub fn owes_heartbeats(&self) -> bool {
        !self.heartbeats_due.is_empty()
    }
}

/// What one sweep keeps of a link for the next.
#[derive(Default)]
pub(super) struct SweepState {
    received: u64,
    written: u64,
    /// With the bytes that wait in the kernel, while it is in the middle of a frame.
    arrived: u64,
    stuck_sweeps: u32,
    stalled_sweeps: u32,
}

impl OpenLink {
    /// For how long it has sent nothing more of a frame that it has begun.
    fn stuck_for(&mut self) -> Duration {
        let waited_for = self.reader.unfinished() > 0 && !self.is_paused();
        let arrived = if waited_for { self.socket.received() + self.socket.unread() } else { 0 };
        let stuck =
            waited_for && std::mem::replace(&mut self.last_sweep.arrived, arrived) == arrived;
        self.last_sweep.stuck_sweeps = if stuck { self.last_sweep.stuck_sweeps + 1 } else { 0 };
        SWEEP_EVERY * self.last_sweep.stuck_sweeps
    }

    /// For how long it has taken no byte of those that wait for it.
    fn stalled_for(&mut self) -> Duration {
        let written = self.outbox.written();
        let fresh = written - std::mem::replace(&mut self.last_sweep.written, written);
        self.link.recently_sent().store(fresh, Relaxed);
        let stalled = self.outbox.is_blocked() && fresh == 0;
        self.last_sweep.stalled_sweeps =
            if stalled { self.last_sweep.stalled_sweeps + 1 } else { 0 };
        SWEEP_EVERY * self.last_sweep.stalled_sweeps
    }
}

impl Core {
    pub fn sweep(&mut self, now: Instant) {
        let elapsed = now - std::mem::replace(&mut self.sweeps.last, now);
        // Copies of a broadcast are counted rightly only once they are in an outbox.
        self.read_mail();
        self.pipes.trim();
        self.check_logins(now);
        self.check_timers(now, elapsed);
        self.update_stats(elapsed);
    }

    fn check_logins(&mut self, now: Instant) {
        while let Some(&(_, id)) = self.sweeps.deadlines.front().filter(|(due, _)| *due <= now) {
            self.sweeps.deadlines.pop_front();
            let open = self.links.open.get(&id);
            if open.is_some_and(|open| open.link.auth_state() == AuthState::Unauthenticated) {
                self.close(id, "it did not log in in time");
            }
        }
    }

    fn check_timers(&mut self, now: Instant, elapsed: Duration) {
        let time_limit = self.settings.hub.stall_timeout;
        let (mut dead, mut blocked, mut credited) = (Vec::new(), Vec::new(), Vec::new());
        for (id, open) in &mut self.links.open {
            if open.stuck_for() >= time_limit {
                let cause = format!("it has left a frame unfinished for {time_limit:?}");
                dead.push((open.link.clone(), Cut::HalfFrame, cause));
            }
            let is_overdue = open.stalled_for() >= time_limit;
            if open.outbox.is_blocked() {
                blocked.push((open.link.clone(), is_overdue.then(|| open.outbox.written())));
            }
            if open.outflows.is_some() || open.link.is(PeerKind::CreditedHub) {
                credited.push(*id);
            }
            open.outbox.shrink();
            let paused = open.is_paused();
            let Some(heartbeat_timer) = &mut open.heartbeat_timer else { continue };
            if let Some(silence) = heartbeat_timer.silence(&open.socket, paused, now) {
                let cause = format!("it has been silent for {silence:?}");
                dead.push((open.link.clone(), Cut::Silent, cause));
            } else if open.outbox.is_empty() && heartbeat_timer.take_beat(now) {
                self.sweeps.heartbeats_due.push(open.link.clone());
            }
        }
        for (link, written) in blocked {
            // A socket counts as writable only when much of it is free, and a ring cannot wait for
            // one that is half closed.
            self.write(link.id());
            if self
                .links
                .open
                .get(&link.id())
                .is_some_and(|it| Some(it.outbox.written()) == written)
            {
                dead.push((link, Cut::Stalled, format!("it has read nothing for {time_limit:?}")));
            }
        }
        dead.into_iter().for_each(|(link, reason, cause)| self.cut(&link, reason, &cause));
        for id in credited {
            self.links.update(id, |open| {
                let grants = open.link.inflows().sweep();
                open.send_grants(&grants);
                // The grants for a link that is not read are on their way.
                let elapsed = if open.is_paused() { Duration::ZERO } else { elapsed };
                open.release(|outflows| outflows.sweep(elapsed, time_limit.max(SWEEP_EVERY * 4)));
            });
        }
    }

    /// Sends some of those that are due.
    pub fn send_heartbeats(&mut self) {
        if self.sweeps.owes_heartbeats() {
            let (due, frame) = (&mut self.sweeps.heartbeats_due, Heartbeat::frame());
            for link in due.drain(due.len().saturating_sub(HEARTBEATS_PER_TURN)..) {
                self.links.dispatch(FrameBatch::of_bytes(frame.clone(), &link, &link, None));
            }
        }
    }

    fn update_stats(&mut self, elapsed: Duration) {
        let (mut queued, mut unfinished, mut busiest) = (0, 0, Vec::new());
        for open in self.links.open.values_mut() {
            (queued, unfinished) =
                (queued + open.queued_bytes(), unfinished + open.reader.unfinished());
            let received = open.socket.received();
            if let fresh @ 1.. =
                received - std::mem::replace(&mut open.last_sweep.received, received)
            {
                busiest.push((fresh, open.link.clone()));
            }
        }
        busiest.sort_unstable_by_key(|(fresh, _)| Reverse(*fresh));
        let cpu = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        let used = cpu.saturating_sub(Duration::from_nanos(self.stats().cpu_nanos.get()));
        self.balance_cores((used.div_duration_f64(elapsed) * 1000.0) as u32, &busiest);
        let rate = |(fresh, link)| ((fresh as f64 / elapsed.as_secs_f64()) as u64, link);
        let stats = self.stats();
        *lock(&stats.busiest) = busiest.drain(..).take(BUSIEST_LINKS).map(rate).collect();
        stats.links.set(self.links.open.len() as u64);
        stats.queued_bytes.set(queued as u64);
        stats.unfinished_bytes.set(unfinished as u64);
        stats.cpu_nanos.set(cpu.as_nanos() as u64);
        self.enforce_memory_limit((queued + unfinished) as u64);
    }

    /// Pausing would free nothing, and could leave every frame waiting for room to finish. So the
    /// links that hold the most are closed, on each core that holds more than its share.
    fn enforce_memory_limit(&mut self, mut own: u64) {
        let (limit, cores) = (self.settings.limit.buffer_bytes, &self.hub.stats);
        let all: u64 =
            cores.iter().map(|it| it.queued_bytes.get() + it.unfinished_bytes.get()).sum();
        if all <= limit {
            return;
        }
        let share = limit / cores.len() as u64;
        let held = |open: &OpenLink| (open.queued_bytes() + open.reader.unfinished()) as u64;
        let mut holders: Vec<_> =
            self.links.open.values().map(|open| (held(open), open.link.clone())).collect();
        holders.sort_unstable_by_key(|(held, _)| *held);
        while own > share
            && let Some((held @ 1.., link)) = holders.pop()
        {
            own = own.saturating_sub(held);
            self.cut(
                &link,
                Cut::Memory,
                &format!("it holds {held} bytes, and the hub is above limit.buffer_bytes"),
            );
        }
    }
}
