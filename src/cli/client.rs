//! Joining a hub, for every verb that acts as a node.

use std::sync::Arc;

use clap::Args;
use crossbeam_channel::Receiver;
use tracing::Level;

use super::args::Common;
use super::join_target::JoinTarget;
use super::{Failure, process};
use crate::dial::Address;
use crate::error::Result;
use crate::plane::runtime::spawn_thread;
use crate::{Node, NodeBuilder, Settings};

#[derive(Args)]
pub struct Client {
    /// The hub to join; several are tried in order [default: the one enrolled with, or 127.0.0.1:9000]
    #[arg(
        long,
        global = true,
        value_delimiter = ',',
        value_name = "ADDR",
        env = "RINGHAUL_HUB",
        help_heading = "Common options"
    )]
    pub hub: Vec<Address>,
    #[command(flatten)]
    pub common: Common,
}

impl Client {
    /// The name and the hubs that the flags give, or else the remembered ones.
    pub fn join_target(&self) -> Result<JoinTarget> {
        JoinTarget::find(&self.hub, &self.common)
    }

    /// Joins through `connect`, which may try more than once, and remembers an enrolment.
    pub fn join(
        &self,
        settings: Settings,
        connect: impl FnOnce(NodeBuilder) -> Result<Node>,
    ) -> Result<Node> {
        let (Common { state, io, permit, .. }, join_target) = (&self.common, self.join_target()?);
        let mut builder = Node::builder().settings(settings).io(*io).name(&join_target.name);
        builder = join_target.hubs.iter().fold(builder, |builder, hub| builder.hub(hub));
        builder = permit.iter().fold(builder, |builder, permit| builder.permit(permit));
        builder = state.iter().fold(builder, |builder, state| builder.state(state));
        join_target.record_login(connect(builder), &self.common)
    }

    /// A node for one command, under a temporary number.
    pub fn connect(&self) -> Result<Arc<Node>, Failure> {
        stop_when_interrupted(self.join(self.prepare()?, NodeBuilder::connect)?)
    }

    /// Reads the settings and starts the log, as a command does before it connects.
    pub fn prepare(&self) -> Result<Settings, Failure> {
        let settings = self.common.settings()?;
        self.common.output.start_log(Level::WARN);
        Ok(settings)
    }
}

/// Stopping lets transfers save a checkpoint and tell their other ends.
pub fn stop_when_interrupted(node: Node) -> Result<Arc<Node>, Failure> {
    stop_on(process::interruption()?, node)
}

pub fn stop_on(interrupted: Receiver<()>, node: Node) -> Result<Arc<Node>, Failure> {
    let node = Arc::new(node);
    let watched = Arc::downgrade(&node);
    spawn_thread("interrupt", move || {
        if let Some(node) = interrupted.recv().ok().and_then(|()| watched.upgrade()) {
            node.stop();
        }
    })?;
    Ok(node)
}
