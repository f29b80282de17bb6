//! A node: the end of a link that sends, gets and shares files.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_lite::future::block_on;

use super::files::NodeInfo;
use crate::dial::{Dialer, Joined, Number};
use crate::error::{Error, ErrorKind, Result};
use crate::identity::{KnownNodes, StateDir, folder_id, host_name};
use crate::link::{OwnKeys, PeerTrust};
use crate::node::{Config, NodeHandle};
use crate::observer::Observer;
use crate::plane::runtime::Io;
use crate::server::Access;
use crate::settings::Settings;
use crate::store::Store;
use crate::wire::file::Fault;
use crate::wire::{NodeId, printable};

/// Sets up a [`Node`]. Made by [`Node::builder`].
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct NodeBuilder {
    hubs: Vec<String>,
    permit: Option<String>,
    name: Option<String>,
    state: Option<PathBuf>,
    settings: Settings,
    io: Io,
    share: Option<PathBuf>,
    access: Access,
    observer: Observer,
}

impl NodeBuilder {
    /// Adds a hub to dial, as `HOST:PORT`. They are tried in order. By default `127.0.0.1:9000`.
    pub fn hub(mut self, address: impl ToString) -> Self {
        self.hubs.push(address.to_string());
        self
    }

    /// A one-time permit, for a hub that does not admit new devices freely.
    pub fn permit(self, token: impl Into<String>) -> Self {
        Self { permit: Some(token.into()), ..self }
    }

    /// The device's name, by which others find it. By default the host's name.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// The folder that keeps the device's key. By default `ringhaul` in the XDG state folder.
    pub fn state(self, folder: impl Into<PathBuf>) -> Self {
        Self { state: Some(folder.into()), ..self }
    }

    /// The `file.*`, `link.*` and `share.*` settings apply to a node.
    pub fn settings(self, settings: Settings) -> Self {
        Self { settings, ..self }
    }

    /// How to wait for sockets and files.
    pub fn io(self, io: Io) -> Self {
        Self { io, ..self }
    }

    /// Serves this folder, made if need be, under the device's own number. Without it the node
    /// takes a temporary number, so that any number of them can run under one name, and refuses
    /// file requests.
    pub fn share(self, folder: impl Into<PathBuf>) -> Self {
        Self { share: Some(folder.into()), ..self }
    }

    /// Refuses every request that would change the shared folder.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.access.read_only = read_only;
        self
    }

    /// Takes files and makes folders, but refuses to list, send, remove or rename anything.
    pub fn write_only(mut self, write_only: bool) -> Self {
        self.access.write_only = write_only;
        self
    }

    /// Adds a device, by name, number or key fingerprint, to those that may use the shared folder.
    /// Once there is one, all others are refused. A name or number is pinned to the first key that
    /// has it, in the state folder; `ringhaul trust` accepts another.
    pub fn allow(mut self, device: impl ToString) -> Self {
        self.access.allowed.push(device.to_string());
        self
    }

    pub(crate) fn observer(self, observer: Observer) -> Self {
        Self { observer, ..self }
    }

    /// Dials the hub, enrols the device if it is new, and logs in. From then on the node
    /// reconnects by itself whenever the link is lost.
    ///
    /// One node at a time may share a folder under a name and key. A second one fails, here or in
    /// [`Node::wait`], with [`ErrorKind::Conflict`].
    pub fn connect(self) -> Result<Node> {
        let hubs = self.hubs.iter().map(|hub| hub.parse()).collect::<Result<_>>()?;
        let name = self.name.unwrap_or_else(host_name);
        let state = StateDir::locate(self.state)?;
        let access = self.access.open(&name, &state, &self.settings)?;
        let store = self.share.as_deref().map(|it| open_share(it, &state, &access)).transpose()?;
        let number = if store.is_some() { Number::Own } else { Number::Temporary };
        let state = StateDir::open(Some(state.path().into()))?;
        let dialer = Dialer::new(hubs, &name, &state, number, &self.settings)?.permit(self.permit);
        let joined = dialer.join()?;
        let name = joined.slot.as_ref().map_or(name, |slot| slot.name.clone());
        let config = Config {
            name,
            settings: self.settings,
            keys: OwnKeys::of(&dialer),
            trust: PeerTrust::new(KnownNodes::new(&state)),
            store,
            folder_id: self.share.as_deref().and_then(folder_id),
            access,
            observer: self.observer,
        };
        let node = Node::start(config, self.io, joined, Some(dialer))?;
        if number == Number::Own {
            let _ = block_on(node.handle.spawn(async |_, server| server.wait_for_pins().await));
        }
        Ok(node)
    }

    /// Like [`NodeBuilder::connect`], as a future.
    pub async fn connect_async(self) -> Result<Node> {
        ::blocking::unblock(move || self.connect()).await
    }
}

pub(super) fn open_share(folder: &Path, state: &StateDir, access: &Access) -> Result<Store> {
    access.check_pins()?;
    Store::excluding(Some(state.path()), folder, Store::open)
        .map_err(|fault| Error::io(format!("cannot share {}", shown(folder)), fault))
}

/// A logged-in node, running on a thread of its own.
///
/// Each call comes in two forms: one that blocks, and a future named `…_async` that runs on any
/// runtime whose tasks can be woken from other threads. Any number may run at once. Dropping a future cancels its transfer, keeping what has
/// arrived for a later one. Dropping the node stops it, and blocks until that is done.
///
/// ```no_run
/// use ringhaul::{Node, TransferOptions};
///
/// let node = Node::builder().hub("hub.example:9000").name("laptop").connect()?;
/// let nas = node.resolve("nas")?;
/// let sent = node.send("report.pdf", nas, "inbox", &TransferOptions::new())?;
/// println!("{} bytes, {:?}", sent.size, sent.assurance);
/// # Ok::<(), ringhaul::Error>(())
/// ```
pub struct Node {
    name: String,
    pub(crate) handle: NodeHandle,
}

impl Node {
    /// Starts to set up a node.
    pub fn builder() -> NodeBuilder {
        NodeBuilder::default()
    }

    /// Without a `dialer`, the node ends with its link.
    pub(crate) fn start(
        config: Config,
        io: Io,
        joined: Joined,
        dialer: Option<Dialer>,
    ) -> Result<Self> {
        Ok(Self {
            name: config.name.clone(),
            handle: NodeHandle::start(config, io, joined, dialer)?,
        })
    }

    /// The number that this node is logged in under.
    pub fn id(&self) -> NodeId {
        self.handle.node()
    }

    /// The device's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The number of the node that is online under this name. A number stands for itself.
    ///
    /// Calls to that number are then held to the key that is pinned for the name.
    pub async fn resolve_async(&self, node: &str) -> Result<NodeId> {
        if let Ok(number @ 1..) = node.parse() {
            self.handle.trust.note_name(NodeId(number), &NodeId(number).device().to_string());
            return Ok(NodeId(number));
        }
        let name = printable(node);
        let wanted = node.to_owned();
        let found = self.handle.call(async move |link| link.find(&wanted).await).await;
        let found = found.map_err(failed(format!("find {name}")))?;
        found.ok_or_else(|| {
            let message = format!("no node called {name} is online; `ringhaul nodes` lists them");
            Error::new(ErrorKind::NotFound, message)
        })
    }

    /// The nodes that are online, by number.
    pub async fn nodes_async(&self) -> Result<Vec<NodeInfo>> {
        let nodes = self.handle.call(async |link| link.nodes().await).await;
        Ok(nodes.map_err(failed("list the nodes"))?.into_iter().map(NodeInfo::new).collect())
    }

    /// The time of one round trip to `node`.
    pub async fn ping_async(&self, node: NodeId) -> Result<Duration> {
        let time = self.handle.call(async move |link| link.ping(node).await).await;
        time.map_err(failed(format!("reach node {node}")))
    }

    /// Waits until the node stops: with `Ok` after [`Node::stop`], and otherwise with the cause.
    pub async fn wait_async(&self) -> Result<()> {
        self.handle.wait().await
    }

    /// Stops the node, from any thread. Transfers fail, keeping what has arrived for a later
    /// attempt, and their other ends are told. Returns once that is done.
    pub fn stop(&self) {
        self.handle.stop();
    }

    /// Like [`Node::stop`], as a future.
    pub async fn stop_async(&self) {
        self.handle.request_stop();
        let _ = self.handle.wait().await;
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("id", &self.id()).field("name", &self.name).finish()
    }
}

pub(super) fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy()).into_owned()
}

/// Turns a fault into the error of the call that was to `what`.
pub(super) fn failed(what: impl fmt::Display) -> impl FnOnce(Fault) -> Error {
    move |fault| fault.while_trying_to(what)
}
