//! The measurements. Cost and latency each get a transfer of their own, so that the CPU that
//! pings take is not charged to the data.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{fs, panic, thread};

use super::cpu::{Cpu, Stopwatch};
use super::latency::Latency;
use super::payload::{Payload, failed};
use super::scratch::Scratch;
use super::testbed::Testbed;
use crate::cli::output::Output;
use crate::cli::progress::Bar;
use crate::error::Result;
use crate::{Phase, TransferOptions};

const WARM_UP_PINGS: usize = 3;
const IDLE_PINGS: u64 = 500;
/// Ends the idle pings early on a long path.
const IDLE_LIMIT: Duration = Duration::from_secs(1);
/// The same when idle and under load, so that the two can be compared.
const PING_PAUSE: Duration = Duration::from_micros(500);
/// How often an undisturbed transfer is looked in on, for Ctrl-C.
const WATCH_PAUSE: Duration = Duration::from_millis(50);

pub struct Trial<'a> {
    pub testbed: &'a Testbed,
    pub payload: &'a Payload,
    pub scratch: &'a Scratch,
    pub output: Output,
}

/// What one transfer took, from the call until the copy was verified and on the disk.
pub struct Cost {
    pub elapsed: Duration,
    pub cpu: Cpu,
}

/// When a transfer's data began to leave, and when the last of it had left.
#[derive(Default)]
struct Milestones {
    began: OnceLock<Instant>,
    left: OnceLock<Instant>,
}

impl Milestones {
    fn note(&self, phase: Phase) {
        if matches!(phase, Phase::Moving | Phase::Finishing) {
            self.began.get_or_init(Instant::now);
        }
        if phase == Phase::Finishing {
            self.left.get_or_init(Instant::now);
        }
    }

    fn moving(&self) -> bool {
        self.began.get().is_some() && self.left.get().is_none()
    }
}

impl Trial<'_> {
    pub fn idle_latency(&self) -> Result<Latency> {
        (0..WARM_UP_PINGS).try_for_each(|_| self.ping().map(drop))?;
        let (mut latency, started) = (Latency::new(), Instant::now());
        while latency.samples() < IDLE_PINGS && started.elapsed() < IDLE_LIMIT {
            thread::sleep(PING_PAUSE);
            latency.record(self.ping()?);
        }
        Ok(latency)
    }

    pub fn cost(&self) -> Result<Cost> {
        self.relay("throughput", WATCH_PAUSE, || Ok(()))
    }

    /// Round trips on the two links that carry the data, one at a time.
    pub fn loaded_latency(&self) -> Result<Latency> {
        let mut latency = Latency::new();
        self.relay("latency", PING_PAUSE, || self.ping().map(|time| latency.record(time)))?;
        Ok(latency)
    }

    fn ping(&self) -> Result<Duration> {
        self.scratch.check()?;
        self.testbed.sender.ping(self.testbed.receiver.id())
    }

    /// Sends the payload, calling `beside` after each `pause` while data is moving. Then checks
    /// the copy and removes it.
    fn relay(
        &self,
        label: &str,
        pause: Duration,
        mut beside: impl FnMut() -> Result<()>,
    ) -> Result<Cost> {
        let milestones = Arc::new(Milestones::default());
        let (name, cost) = thread::scope(|threads| {
            let sending = threads.spawn(|| self.send(label, &milestones));
            while !sending.is_finished() {
                thread::sleep(pause);
                let step = if milestones.moving() { beside() } else { Ok(()) };
                self.scratch.check().and(step).inspect_err(|_| self.testbed.sender.stop())?;
            }
            sending.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
        })?;
        let copy = self.testbed.inbox.join(name);
        self.payload.check_copy(&copy, self.scratch, self.output)?;
        fs::remove_file(&copy).map_err(failed("remove", &copy))?;
        Ok(cost)
    }

    /// Gives the copy's name too.
    fn send(&self, label: &str, milestones: &Arc<Milestones>) -> Result<(String, Cost)> {
        let Testbed { sender, receiver, .. } = self.testbed;
        let (bar, noted) = (Bar::new(self.output, label), milestones.clone());
        let options = TransferOptions::new().progress(move |progress| {
            noted.note(progress.phase);
            bar.show(progress);
        });
        let (stopwatch, started) = (Stopwatch::start(), Instant::now());
        let sent = sender.send(&self.payload.path, receiver.id(), "", &options)?;
        let (elapsed, cpu) = (started.elapsed(), stopwatch.read());
        Ok((sent.path, Cost { elapsed, cpu }))
    }
}
