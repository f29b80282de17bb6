//! A core's periodic pass over its links, for timeouts, heartbeats and statistics. So no link needs
//! a timer.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use super::Link;
use super::batch::FrameBatch;
use super::core::{Core, OpenLink, SharedCore};
use super::stats::Cut;
use crate::plane::heartbeat::Heartbeat;
use crate::plane::runtime::{sleep, yield_now};
use crate::routing::AuthState;
use crate::settings::MIN_HEARTBEAT;
use crate::threads::lock;
use crate::wire::NodeId;

const SWEEP_EVERY: Duration = MIN_HEARTBEAT;
/// Each is a system call, and thousands may be due at once.
const HEARTBEATS_PER_TURN: usize = 32;
const BUSIEST_LINKS: usize = 8;

/// What one sweep keeps of a link for the next.
#[derive(Default)]
pub(super) struct SweepState {
    received: u64,
    /// With the bytes that wait in the kernel, while it is in the middle of a frame.
    arrived: u64,
    stuck_sweeps: u32,
}

pub(super) async fn run(core: SharedCore) {
    let mut last = Instant::now();
    loop {
        sleep(SWEEP_EVERY).await;
        let elapsed = std::mem::replace(&mut last, Instant::now()).elapsed();
        core.borrow_mut().update_stats(elapsed);
        let owed = core.borrow_mut().check_timers();
        for links in owed.chunks(HEARTBEATS_PER_TURN) {
            core.borrow_mut().send_heartbeats(links);
            yield_now().await;
        }
    }
}

impl OpenLink {
    /// For how long it has sent nothing more of a frame that it has begun.
    fn stuck_for(&mut self) -> Duration {
        let socket = self.owned.socket();
        let waited_for = self.owned.link().unfinished() > 0 && self.paused.is_none();
        let arrived = if waited_for { socket.received() + socket.unread() } else { 0 };
        let stuck =
            waited_for && std::mem::replace(&mut self.last_sweep.arrived, arrived) == arrived;
        self.last_sweep.stuck_sweeps = if stuck { self.last_sweep.stuck_sweeps + 1 } else { 0 };
        SWEEP_EVERY * self.last_sweep.stuck_sweeps
    }
}

impl Core {
    /// Closes the links that have timed out. Gives those whose heartbeat is due.
    fn check_timers(&mut self) -> Vec<Link> {
        let (now, time_limit) = (Instant::now(), self.settings.hub.stall_timeout);
        while let Some(&(_, id)) = self.deadlines.front().filter(|(due, _)| *due <= now) {
            self.deadlines.pop_front();
            if self
                .links
                .open
                .get(&id)
                .is_some_and(|open| open.auth_state == AuthState::Unauthenticated)
            {
                self.close(id, "it did not log in in time");
            }
        }
        if self.links.core == 0 {
            self.pipes.trim();
        }
        let (mut owed, mut dead) = (Vec::new(), Vec::new());
        for open in self.links.open.values_mut() {
            if open.stuck_for() >= time_limit {
                let cause = format!("it has left a frame unfinished for {time_limit:?}");
                dead.push((open.owned.link().clone(), Cut::HalfFrame, cause));
            }
            let (owned, outbox) = (&open.owned, &mut open.owned.state().outbox);
            outbox.shrink();
            let Some(heartbeat_timer) = &mut open.heartbeat_timer else { continue };
            if let Some(silence) =
                heartbeat_timer.silence(owned.socket(), open.paused.is_some(), now)
            {
                dead.push((
                    owned.link().clone(),
                    Cut::Silent,
                    format!("it has been silent for {silence:?}"),
                ));
            } else if outbox.is_empty() && heartbeat_timer.take_beat(now) {
                owed.push(owned.link().clone());
            }
        }
        dead.into_iter().for_each(|(link, reason, cause)| self.cut(&link, reason, &cause));
        owed
    }

    fn send_heartbeats(&mut self, links: &[Link]) {
        let frame = Heartbeat::frame();
        for link in links {
            self.links.dispatch(FrameBatch::of_bytes(frame.clone(), link, link, NodeId::NONE));
        }
        self.flush();
    }

    fn update_stats(&mut self, elapsed: Duration) {
        let (mut queued, mut unfinished, mut busiest) = (0, 0, Vec::new());
        for open in self.links.open.values_mut() {
            let (link, received) = (open.owned.link(), open.owned.socket().received());
            (queued, unfinished) = (queued + link.queued(), unfinished + link.unfinished());
            if let fresh @ 1.. =
                received - std::mem::replace(&mut open.last_sweep.received, received)
            {
                busiest.push(((fresh as f64 / elapsed.as_secs_f64()) as u64, link.clone()));
            }
        }
        busiest.sort_unstable_by_key(|(rate, _)| Reverse(*rate));
        busiest.truncate(BUSIEST_LINKS);
        let stats = self.stats();
        *lock(&stats.busiest) = busiest;
        stats.links.set(self.links.open.len() as u64);
        stats.queued_bytes.set(queued as u64);
        stats.unfinished_bytes.set(unfinished as u64);
        let cpu = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        stats.cpu_nanos.set(cpu.as_nanos() as u64);
        self.enforce_memory_limit((queued + unfinished) as u64);
    }

    /// Pausing would free nothing, and could leave every frame waiting for room to finish. So the
    /// links that hold the most are closed, on each core that holds more than its share.
    fn enforce_memory_limit(&mut self, mut own: u64) {
        let limit = self.settings.limit.buffer_bytes;
        let all: u64 =
            self.all_stats.iter().map(|it| it.queued_bytes.get() + it.unfinished_bytes.get()).sum();
        if all <= limit {
            return;
        }
        let links = self.links.open.values().map(|open| open.owned.link().clone());
        let mut holders: Vec<_> =
            links.map(|it| ((it.queued() + it.unfinished()) as u64, it)).collect();
        holders.sort_unstable_by_key(|(held, _)| *held);
        while own > limit / self.all_stats.len() as u64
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
