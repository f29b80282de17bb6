//! Credit per flow, on a link between two hubs that have agreed on it.
//!
//! The sending hub holds back a flow that has used up its credit, and so slows only that flow's
//! source. The receiving hub gives credit back as the flow's bytes leave it. So it need not pause
//! the link.
//!
//! For each flow: the sender's credit, the bytes and grants on their way, what is queued at the
//! receiver and what it owes always add up to the flow's window. Neither end keeps anything about a
//! flow that is idle.

use std::collections::VecDeque;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::batch::FrameBatch;
use crate::wire::credit::{Flow, Grant, INITIAL_CREDIT_BYTES};

/// Smaller amounts wait for the next sweep.
const GRANT_MIN_BYTES: i64 = INITIAL_CREDIT_BYTES / 4;
const WINDOW_MAX_BYTES: i64 = 32 << 20;
/// By how much all the windows of one link may have grown.
const GROWTH_MAX_BYTES: i64 = 64 << 20;
/// A window is at most what its flow has moved in this many sweeps.
const WINDOW_SWEEPS: i64 = 2;

/// A slow reader may rightly take many times the stall timeout over one large frame.
const HELD_LIMIT_FACTOR: u32 = 20;
/// A node may name any number of targets. Beyond this many flows, a new one goes without credit.
const MAX_OUTFLOWS: usize = 1 << 18;
/// For the same reason, idle flows are forgotten after this many new ones, without waiting for the
/// next sweep.
const MAX_NEW_INFLOWS: usize = 1 << 14;

/// The sending end.
#[derive(Default)]
pub(super) struct Outflows(FxHashMap<Flow, Outflow>);

struct Outflow {
    /// A batch may go while this is above zero, so it can fall below.
    credit: i64,
    held: VecDeque<FrameBatch>,
    held_bytes: usize,
    since_grant: Duration,
    held_for: Duration,
}

impl Default for Outflow {
    fn default() -> Self {
        let (held, since_grant, held_for) = Default::default();
        Self { credit: INITIAL_CREDIT_BYTES, held, held_bytes: 0, since_grant, held_for }
    }
}

impl Outflow {
    fn release(&mut self, all: bool, released: &mut Vec<FrameBatch>) {
        while (all || self.credit > 0)
            && let Some(mut batch) = self.held.pop_front()
        {
            self.credit -= batch.len() as i64;
            self.held_bytes -= batch.len();
            self.held_for = Duration::ZERO;
            batch.charge.set_released();
            released.push(batch);
        }
    }

    fn is_idle(&self) -> bool {
        self.credit == INITIAL_CREDIT_BYTES && self.held.is_empty()
    }
}

impl Outflows {
    fn get(&mut self, flow: Flow) -> Option<&mut Outflow> {
        let has_room = self.0.len() < MAX_OUTFLOWS || self.0.contains_key(&flow);
        has_room.then(|| self.0.entry(flow).or_default())
    }

    /// Gives the batch back if it may go now, as it does if `regardless` and nothing is held.
    pub fn admit(&mut self, mut batch: FrameBatch, regardless: bool) -> Option<FrameBatch> {
        let Some(outflow) = batch.charge.flow().and_then(|flow| self.get(flow)) else {
            return Some(batch);
        };
        if outflow.held.is_empty() && (outflow.credit > 0 || regardless) {
            outflow.credit -= batch.len() as i64;
            return Some(batch);
        }
        batch.unpin();
        batch.charge.set_held(outflow.held_bytes);
        outflow.held_bytes += batch.len();
        outflow.held.push_back(batch);
        None
    }

    /// Gives the batches that may go now.
    pub fn apply(&mut self, grants: impl Iterator<Item = Grant>) -> Vec<FrameBatch> {
        let mut released = Vec::new();
        for Grant { flow, bytes } in grants {
            let Some(outflow) = self.get(flow) else { continue };
            outflow.credit = outflow.credit.saturating_add(bytes.into());
            outflow.since_grant = Duration::ZERO;
            outflow.release(false, &mut released);
            if outflow.is_idle() {
                self.0.remove(&flow);
            }
        }
        released
    }

    /// Gives all that is held of the flows that are `chosen`, whatever their credit.
    pub fn release(&mut self, chosen: impl Fn(&Flow) -> bool) -> Vec<FrameBatch> {
        let mut released = Vec::new();
        let outflows = self.0.iter_mut().filter(|(flow, _)| chosen(flow));
        outflows.for_each(|(_, outflow)| outflow.release(true, &mut released));
        released
    }

    /// The receiver names each flow that it knows at each of its sweeps. So one that has not been
    /// named for `time_limit` starts afresh. So does one that is named but never let go, much later.
    pub fn sweep(&mut self, elapsed: Duration, time_limit: Duration) -> Vec<FrameBatch> {
        let mut released = Vec::new();
        self.0.retain(|_, outflow| {
            outflow.since_grant += elapsed;
            outflow.held_for += if outflow.held.is_empty() { Duration::ZERO } else { elapsed };
            if outflow.since_grant < time_limit && outflow.held_for / HELD_LIMIT_FACTOR < time_limit
            {
                return true;
            }
            (outflow.credit, outflow.since_grant) = (INITIAL_CREDIT_BYTES, Duration::ZERO);
            outflow.release(false, &mut released);
            !outflow.is_idle()
        });
        released
    }

    pub fn held(&self) -> impl Iterator<Item = &FrameBatch> {
        self.0.values().flat_map(|outflow| &outflow.held)
    }
}

/// The receiving end.
#[derive(Default)]
pub(super) struct Inflows {
    flows: FxHashMap<Flow, Inflow>,
    /// Over all flows.
    queued: usize,
    growth: i64,
    /// How many flows were left when idle ones were last forgotten.
    kept: usize,
}

#[derive(Default)]
struct Inflow {
    /// Bytes that have arrived and are not queued, for which no credit has gone back.
    owed: i64,
    queued: usize,
    /// Its window, less the initial credit.
    growth: i64,
    /// Given back since the last sweep.
    moved: i64,
    /// [`Inflows::grant`] is about to be called.
    is_due: bool,
}

impl Inflow {
    fn becomes_due(&mut self) -> bool {
        self.owed >= GRANT_MIN_BYTES && !std::mem::replace(&mut self.is_due, true)
    }

    /// Gives back what is owed, and changes the window.
    fn grant(&mut self, flow: Flow, change: i64) -> Grant {
        let bytes = (self.owed + change).clamp(i32::MIN.into(), i32::MAX.into());
        self.moved += self.owed;
        self.owed += change - bytes;
        self.growth += change;
        Grant { flow, bytes: bytes as i32 }
    }
}

impl Inflows {
    /// Counts a frame that has arrived. Says whether to call [`Self::grant`].
    pub fn arrived(&mut self, flow: Flow, bytes: usize) -> bool {
        let inflow = self.flows.entry(flow).or_default();
        inflow.owed += bytes as i64;
        inflow.becomes_due() || self.flows.len() > self.kept + MAX_NEW_INFLOWS
    }

    /// Gives how much was queued ahead of these bytes: of their flow, and of all.
    pub fn queue(&mut self, flow: Flow, bytes: usize) -> (usize, usize) {
        let inflow = self.flows.entry(flow).or_default();
        inflow.owed -= bytes as i64;
        inflow.queued += bytes;
        self.queued += bytes;
        (inflow.queued - bytes, self.queued - bytes)
    }

    /// Says whether to call [`Self::grant`].
    pub fn dequeue(&mut self, flow: Flow, bytes: usize) -> bool {
        self.queued -= bytes;
        self.flows.entry(flow).or_default().queued -= bytes;
        self.arrived(flow, bytes)
    }

    /// While its destination keeps up, a flow's window doubles in each round trip.
    pub fn grant(&mut self, flow: Flow) -> Vec<Grant> {
        if self.flows.len() > self.kept + MAX_NEW_INFLOWS {
            return self.grant_to_all(false);
        }
        let Some(inflow) = self.flows.get_mut(&flow) else { return Vec::new() };
        inflow.is_due = false;
        if inflow.owed < GRANT_MIN_BYTES {
            return Vec::new();
        }
        let room = WINDOW_MAX_BYTES - INITIAL_CREDIT_BYTES - inflow.growth;
        let keeps_up = inflow.queued as i64 <= inflow.owed.max(inflow.growth / 4);
        let change =
            if keeps_up { inflow.owed.min(room).min(GROWTH_MAX_BYTES - self.growth) } else { 0 };
        self.growth += change;
        vec![inflow.grant(flow, change)]
    }

    /// A grant for every flow, which shrinks a window to its flow's rate.
    pub fn sweep(&mut self) -> Vec<Grant> {
        self.grant_to_all(true)
    }

    /// Forgets the flows that are idle.
    fn grant_to_all(&mut self, shrink: bool) -> Vec<Grant> {
        let mut grants = Vec::with_capacity(self.flows.len());
        self.flows.retain(|flow, inflow| {
            let needed = (inflow.moved + inflow.owed) * WINDOW_SWEEPS - INITIAL_CREDIT_BYTES;
            let change = if shrink { needed.clamp(0, inflow.growth) - inflow.growth } else { 0 };
            self.growth += change;
            grants.push(inflow.grant(*flow, change));
            (inflow.moved, inflow.is_due) = (if shrink { 0 } else { inflow.moved }, false);
            inflow.queued > 0 || inflow.growth > 0 || inflow.owed != 0
        });
        self.kept = self.flows.len();
        grants
    }
}

#[cfg(test)]
mod tests;
