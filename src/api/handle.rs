//! A handle on a running hub, for any thread. It does not keep the hub running.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use crossbeam_channel::Sender;

use crate::control::{BranchStatus, Command, Control, ControlStats};
use crate::plane::relay::{CoreStats, Relay};
use crate::threads::lock;

#[derive(Clone)]
pub struct HubHandle {
    pub name: Arc<str>,
    pub started: Instant,
    pub relay: Relay,
    pub control: Arc<ControlStats>,
    pub(super) draining: Arc<AtomicBool>,
    commands: Sender<Command>,
}

impl HubHandle {
    pub(super) fn new(
        name: &str,
        relay: Relay,
        control: Arc<ControlStats>,
        commands: Sender<Command>,
    ) -> Self {
        Self {
            name: name.into(),
            started: Instant::now(),
            relay,
            control,
            draining: Arc::default(),
            commands,
        }
    }

    /// Waits for the control thread. `None` if that has stopped.
    pub(super) fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Control) -> T + Send + 'static,
    ) -> Option<T> {
        let (answers, answer) = crossbeam_channel::bounded(1);
        self.commands.send(Box::new(move |control| drop(answers.send(question(control))))).ok()?;
        answer.recv_timeout(std::time::Duration::from_secs(5)).ok()
    }

    pub fn is_alive(&self) -> bool {
        self.ask(|_| ()).is_some()
    }

    /// Why new nodes should go elsewhere, if they should.
    pub fn unready(&self) -> Option<&'static str> {
        match self.draining.load(Relaxed) {
            true => Some("draining"),
            false => (!self.control.is_attached()).then_some("no link to the parent"),
        }
    }

    pub fn relayed_bytes(&self) -> u64 {
        self.relay.stats().iter().map(CoreStats::relayed_bytes).sum()
    }

    pub fn branch_status(&self) -> Option<BranchStatus> {
        let of_core = |core: &CoreStats| lock(&core.busiest).clone();
        let busiest: Vec<_> = self.relay.stats().iter().flat_map(of_core).collect();
        self.ask(|control| control.branch_status(busiest))
    }
}
