//! The broker: one tokio task for each client, around one table.
//!
//! - No client waits for another. Each has a queue of its own, with a limit in bytes, and all
//!   of them share a budget.
//! - A message is forwarded as the bytes that came. Its payload is never decoded, and its receivers
//!   share one copy.
//! - Messages from one client to another keep their order.
//! - A panic in any task stops the whole broker.

mod auth;
mod budget;
mod listen;
mod outbox;
mod router;
mod session;

use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::{Url, transport};
use crate::error::{Error, Result};
use crate::identity::StateDir;
use crate::plane::tls::Certificate;
use crate::settings::{BrokerSettings, Settings};
use auth::Authenticator;
use budget::Budget;
use listen::Listener;
use router::Router;

/// Connections beyond `broker.clients`: those that are joining, being refused, or leaving.
const SPARE_SLOTS: usize = 256;
/// How long clients get to hear that the broker stops, and a child to end by itself.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(1);

struct Shared {
    settings: BrokerSettings,
    authenticator: Arc<Authenticator>,
    budget: Budget,
    router: Router,
    /// One for each connection.
    slots: Arc<Semaphore>,
    panicked: CancellationToken,
}

impl Shared {
    /// Call within the runtime. A panic of `task` closes the listeners and every session.
    fn spawn(self: &Arc<Self>, task: impl Future<Output = ()> + Send + 'static) {
        let shared = self.clone();
        tokio::spawn(async move {
            if AssertUnwindSafe(task).catch_unwind().await.is_err() {
                shared.panicked.cancel();
                shared.router.stop();
            }
        });
    }
}

/// When dropped it tells its clients, ends its children and removes its socket files.
pub struct Broker {
    /// Where clients reach it.
    pub urls: Vec<Url>,
    shared: Arc<Shared>,
    runtime: Runtime,
}

impl Broker {
    /// `state` keeps the certificate of a `wss` listener, unless the settings name one.
    pub fn start(listen: &[Url], settings: &Settings, state: Option<PathBuf>) -> Result<Self> {
        let logins = settings.broker.logins.iter().map(|text| text.0.parse());
        let logins = logins.collect::<Result<_>>();
        let logins = logins.map_err(|error| Error::invalid(format!("broker.logins: {error}")))?;
        // Or one message would be enough to drop its receivers.
        if settings.broker.buffer_bytes / 2 < settings.broker.max_message_bytes {
            let next = "raise broker.buffer_bytes to at least twice broker.max_message_bytes";
            return Err(Error::invalid(format!("the largest message would not fit: {next}")));
        }
        let shared = Arc::new(Shared {
            authenticator: Authenticator::new(logins),
            budget: Budget::new(settings.broker.buffer_bytes),
            settings: settings.broker.clone(),
            router: Router::default(),
            slots: Arc::new(Semaphore::new(settings.broker.clients + SPARE_SLOTS)),
            panicked: CancellationToken::new(),
        });
        let runtime =
            tokio::runtime::Builder::new_multi_thread().thread_name("broker").enable_all().build();
        let runtime = runtime.map_err(|cause| Error::io("cannot start the broker", cause))?;
        let certificate =
            || Certificate::open(&settings.tls, &StateDir::open(state.clone())?.broker_folder()?);
        let mut urls = Vec::new();
        for url in listen {
            let _entered = runtime.enter();
            let (listener, url) = Listener::bind(url, &shared, certificate)?;
            let accepting = listener.run(shared.clone());
            shared.spawn(shared.panicked.clone().run_until_cancelled_owned(accepting).map(drop));
            urls.push(url);
        }
        Ok(Self { urls, shared, runtime })
    }

    /// Starts `program` as a client on its stdin and stdout. It is ended when its session is.
    pub fn spawn(&self, program: &str, arguments: &[String]) -> Result<()> {
        if self.shared.panicked.is_cancelled() {
            return Err(Error::io("the broker has stopped", "one of its tasks panicked"));
        }
        let _entered = self.runtime.enter();
        let mut command = tokio::process::Command::new(program);
        command.args(arguments).env_remove("RINGHAUL_BROKER_LOGINS").kill_on_drop(true);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = child.map_err(|cause| Error::io(format!("cannot run {program}"), cause))?;
        let pipes = child.stdout.take().zip(child.stdin.take()).expect("both are piped");
        let (shared, program) = (self.shared.clone(), program.to_owned());
        self.shared.spawn(async move {
            let _slot = shared.slots.acquire().await;
            session::serve(&shared, transport::stream(pipes), &program, None).await;
            match timeout(SHUTDOWN_GRACE, child.wait()).await {
                Ok(Ok(status)) => tracing::info!("{program} has ended, with {status}"),
                _ => tracing::warn!("killing {program}, which is no longer a client"),
            }
        });
        Ok(())
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        let Shared { router, slots, settings, .. } = &*self.shared;
        router.stop();
        let all = slots.acquire_many((settings.clients + SPARE_SLOTS) as u32);
        self.runtime.block_on(async { drop(timeout(SHUTDOWN_GRACE, all).await) });
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::fleximq::Client;

    #[test]
    fn a_panic_in_one_task_closes_every_session_and_listener() {
        let listen = ["tcp://127.0.0.1:0".parse().unwrap()];
        let broker = Broker::start(&listen, &Settings::default(), None).unwrap();
        let Url::Tcp(address) = &broker.urls[0] else { panic!("it listens on TCP") };
        let mut client = Client::connect(&broker.urls[0].to_string(), None).unwrap();
        broker.runtime.block_on(async { broker.shared.spawn(async { panic!("on purpose") }) });
        let limit = Duration::from_secs(20);
        assert!(client.receive_within(limit).unwrap_err().to_string().contains("stopping"));
        assert!(broker.spawn("true", &[]).unwrap_err().to_string().contains("panicked"));
        let started = Instant::now();
        while std::net::TcpStream::connect(address.to_string()).is_ok() {
            assert!(started.elapsed() < limit, "it still listens");
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
