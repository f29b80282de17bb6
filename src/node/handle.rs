//! How other threads, and futures on any runtime, reach a running node.

use std::rc::Rc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use super::lifecycle::{Command, Config, run};
use crate::client::{Client, Event, Job, TransferOptions, Update};
use crate::dial::{Dialer, Joined};
use crate::error::{Error, ErrorKind, Result};
use crate::link::{Link, PeerTrust};
use crate::plane::mailbox::{self, Sender};
use crate::plane::runtime::{Executor, Io};
use crate::server::{Access, Server};
use crate::threads::lock;
use crate::wire::NodeId;
use crate::wire::file::{Code, Fault};

#[derive(Debug, Default)]
struct Status {
    node: AtomicU32,
    outcome: OnceLock<Result<()>>,
}

/// Dropping it stops the node.
pub struct NodeHandle {
    commands: Sender<Command>,
    pub access: Access,
    pub trust: PeerTrust,
    status: Arc<Status>,
    /// Carries nothing, and closes when the main task ends in any way. The box keeps it `Unpin`.
    running: Box<async_channel::Receiver<()>>,
    executor: Mutex<Option<Executor>>,
}

impl NodeHandle {
    /// Runs a node on `joined`. With a `dialer` it joins again whenever the link is lost.
    pub fn start(config: Config, io: Io, joined: Joined, dialer: Option<Dialer>) -> Result<Self> {
        let (commands, inbox) = mailbox::new().map_err(|e| Error::io("cannot start a node", e))?;
        let status = Arc::new(Status { node: joined.node.0.into(), ..Status::default() });
        let (shared, access, trust) = (status.clone(), config.access.clone(), config.trust.clone());
        let (alive, running) = async_channel::bounded(1);
        let main = || async move {
            let _ = shared.outcome.set(run(config, inbox, joined, dialer, &shared.node).await);
            drop(alive);
        };
        let executor = Mutex::new(Some(Executor::start("ringhaul-node", io, None, main)?));
        Ok(Self { commands, access, trust, status, running: running.into(), executor })
    }

    pub fn node(&self) -> NodeId {
        NodeId(self.status.node.load(Relaxed))
    }

    /// Starts `task` on the executor at once. The future gives its outcome.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl AsyncFnOnce(Rc<Client>, Rc<Server>) -> Result<T, Fault> + Send + 'static,
    ) -> impl Future<Output = Result<T, Fault>> + Send {
        let (sender, outcome) = async_channel::bounded(1);
        self.commands.post(Command::Run(Box::new(|client, server| {
            Box::pin(async move { drop(sender.try_send(task(client, server).await)) })
        })));
        async move {
            if let Ok(outcome) = outcome.recv().await {
                return outcome;
            }
            let cause = self.wait().await.err().map(|error| error.to_string());
            Err(Fault::new(Code::UNAVAILABLE, cause.unwrap_or("this node has stopped".into())))
        }
    }

    /// Runs `call` on the present link.
    pub fn call<T: Send + 'static>(
        &self,
        call: impl AsyncFnOnce(&Rc<Link>) -> Result<T, Fault> + Send + 'static,
    ) -> impl Future<Output = Result<T, Fault>> + Send {
        self.spawn(async |_, server| call(&server.link).await)
    }

    /// Runs `work` as a job, and calls `observe` and the options' callbacks where this is polled.
    /// Dropping the future cancels the job.
    pub async fn run<T: Send + 'static>(
        &self,
        options: &TransferOptions,
        mut observe: impl FnMut(&Event),
        work: impl AsyncFnOnce(&Job) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        if options.cancel.is_cancelled() {
            return Err(Fault::cancelled());
        }
        let ((sender, updates), own) = (async_channel::unbounded(), options.without_callbacks());
        let outcome = self.spawn(async |client, _| {
            let job = Job::new(client, own, sender);
            let done = work(&job).await?;
            job.finish().await.map(|()| done)
        });
        while let Ok(update) = updates.recv().await {
            match update {
                Update::Progress(progress) => options.report(progress),
                Update::Event(event) => {
                    observe(&event);
                    options.emit(&event);
                }
            }
        }
        outcome.await
    }

    /// Why a transfer has ended with `fault`: the node's own end comes first.
    pub fn cause_of(&self, fault: Fault) -> Fault {
        match self.status.outcome.get().filter(|_| fault.is_outage()) {
            Some(Ok(())) => Fault::stopped(),
            Some(Err(it)) if it.kind() == ErrorKind::Denied => {
                Fault::new(Code::FORBIDDEN, it.to_string())
            }
            _ => fault,
        }
    }

    /// Waits until the node has stopped. An error says why it stopped by itself.
    pub async fn wait(&self) -> Result<()> {
        let _ = self.running.recv().await;
        let panicked = || Err(Error::new(ErrorKind::Io, "this node stopped after a panic"));
        self.status.outcome.get().cloned().unwrap_or_else(panicked)
    }

    /// Ends every transfer, saving what is partial. Returns at once.
    pub fn request_stop(&self) {
        self.commands.post(Command::Stop);
    }

    /// Also waits for the thread.
    pub fn stop(&self) {
        self.request_stop();
        let mut executor = lock(&self.executor);
        if let Some(executor) = executor.take() {
            executor.join();
        }
    }
}

impl Drop for NodeHandle {
    fn drop(&mut self) {
        self.stop();
    }
}
