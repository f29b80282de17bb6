//! A view of a running hub, for any thread. It does not keep the hub running.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use crossbeam_channel::Sender;

use crate::control::{Control, ControlStats, Order, Roll};
use crate::plane::relay::{CoreStats, Relay};
use crate::threads::lock;

const BUSIEST_LINKS: usize = 8;

#[derive(Clone)]
pub struct Probe {
    pub name: Arc<str>,
    pub started: Instant,
    pub relay: Relay,
    pub control: Arc<ControlStats>,
    pub(super) draining: Arc<AtomicBool>,
    orders: Sender<Order>,
}

impl Probe {
    pub(super) fn new(
        name: &str,
        relay: Relay,
        control: Arc<ControlStats>,
        orders: Sender<Order>,
    ) -> Self {
        Self {
            name: name.into(),
            started: Instant::now(),
            relay,
            control,
            draining: Arc::default(),
            orders,
        }
    }

    /// Waits for the control thread. `None` if that has stopped.
    pub(super) fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Control) -> T + Send + 'static,
    ) -> Option<T> {
        let (answers, answer) = crossbeam_channel::bounded(1);
        self.orders.send(Box::new(move |control| drop(answers.send(question(control))))).ok()?;
        answer.recv_timeout(std::time::Duration::from_secs(5)).ok()
    }

    pub fn is_alive(&self) -> bool {
        self.ask(|_| ()).is_some()
    }

    /// Why new nodes should go elsewhere, if they should.
    pub fn unready(&self) -> Option<&'static str> {
        match self.draining.load(Relaxed) {
            true => Some("draining"),
            false => (!self.control.is_placed()).then_some("no link to the parent"),
        }
    }

    pub fn relayed_bytes(&self) -> u64 {
        self.relay.stats().iter().map(CoreStats::relayed_bytes).sum()
    }

    pub fn roll(&self) -> Option<Roll> {
        let of_core = |core: &CoreStats| lock(&core.busiest).clone();
        let mut busiest: Vec<_> = self.relay.stats().iter().flat_map(of_core).collect();
        busiest.sort_unstable_by_key(|(rate, _)| Reverse(*rate));
        busiest.truncate(BUSIEST_LINKS);
        self.ask(|control| control.roll(busiest))
    }
}
