//! How a command that keeps running waits for its hub at the start.

use std::time::{Duration, Instant};

use clap::Args;
use crossbeam_channel::{Receiver, bounded, select};

use super::client::Client;
use crate::dial::Backoff;
use crate::plane::runtime::spawn_thread;
use crate::{Error, ErrorKind, Node, NodeBuilder, Result, Settings};

#[derive(Args, Clone, Copy)]
pub struct Startup {
    /// How long to wait for the hub at the start. Once joined, it reconnects without limit
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = super::transfer::retry_duration)]
    #[arg(overrides_with = "retry_for")]
    retry_for: Duration,
    #[arg(skip)]
    awaits_approval: bool,
}

impl Startup {
    /// A new device then waits for an administrator, without limit.
    pub fn awaiting_approval(self) -> Self {
        Self { awaits_approval: true, ..self }
    }

    /// `None` if it is `interrupted` first.
    pub fn join(
        self,
        client: &Client,
        settings: Settings,
        interrupted: &Receiver<()>,
        describe: impl FnOnce(NodeBuilder) -> NodeBuilder,
    ) -> Result<Option<Node>> {
        let joined = client.join(settings, |builder| {
            // A resolver cannot be interrupted, so the tries have a thread that can be left behind.
            let ((tell, outcome), builder) = (bounded(1), describe(builder));
            spawn_thread("join", move || drop(tell.send(self.keep_trying(&builder))))?;
            select! {
                recv(outcome) -> outcome => outcome.expect("the thread gives an outcome"),
                recv(interrupted) -> _ => Err(Error::new(ErrorKind::Cancelled, "it was stopped")),
            }
        });
        match joined {
            Err(error) if error.kind() == ErrorKind::Cancelled => Ok(None),
            joined => joined.map(Some),
        }
    }

    fn keep_trying(self, builder: &NodeBuilder) -> Result<Node> {
        let (started, mut backoff) = (Instant::now(), Backoff::default());
        let (mut unapproved, mut said) = (false, false);
        loop {
            let error = match builder.clone().connect() {
                Ok(node) => return Ok(node),
                Err(error) => error,
            };
            let (left, mut pause) =
                (self.retry_for.saturating_sub(started.elapsed()), backoff.pause());
            match error.kind() {
                ErrorKind::Denied | ErrorKind::Conflict => return Err(error),
                _ if unapproved => {}
                ErrorKind::Unapproved if self.awaits_approval => {
                    tracing::warn!("{error}");
                    unapproved = true;
                }
                ErrorKind::Unreachable if !left.is_zero() => {
                    if !std::mem::replace(&mut said, true) {
                        tracing::warn!("waiting up to {:?} for the hub: {error}", self.retry_for);
                    }
                    pause = pause.min(left);
                }
                _ => return Err(error),
            }
            std::thread::sleep(pause);
        }
    }
}
