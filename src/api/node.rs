//! A node: the end of a link that sends, gets and shares files.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::files::{Listing, NodeInfo, Preview, TransferOptions};
use crate::dial::{Dialer, Joined, Number};
use crate::error::{Error, ErrorKind, Result};
use crate::identity::{StateDir, host_name};
use crate::node::{Config, Driver, Errand, Transferred};
use crate::plane::runtime::Io;
use crate::settings::Settings;
use crate::store::Store;
use crate::wire::file::{Code, Dir, Fault, FilePath, Op, Request};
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

    /// The `file.*` and `link.*` settings apply to a node.
    pub fn settings(self, settings: Settings) -> Self {
        Self { settings, ..self }
    }

    /// How to wait for sockets and files.
    pub fn io(self, io: Io) -> Self {
        Self { io, ..self }
    }

    /// Serves this folder, made if need be, under the device's own number, and reconnects whenever
    /// the link is lost. Without it the node takes a temporary number, so that any number of them
    /// can run under one name, and refuses file requests.
    pub fn share(self, folder: impl Into<PathBuf>) -> Self {
        Self { share: Some(folder.into()), ..self }
    }

    /// Dials the hub, enrols the device if it is new, and logs in.
    pub fn connect(self) -> Result<Node> {
        let hubs = self.hubs.iter().map(|hub| hub.parse()).collect::<Result<_>>()?;
        let name = self.name.unwrap_or_else(host_name);
        let store = self.share.as_deref().map(open_share).transpose()?;
        let number = if store.is_some() { Number::Own } else { Number::Temporary };
        let state = StateDir::open(self.state)?;
        let dialer = Dialer::new(hubs, &name, &state, number, &self.settings)?.permit(self.permit);
        let joined = dialer.join()?;
        let name = joined.slot.as_ref().map_or(name, |slot| slot.name.clone());
        let dialer = store.is_some().then_some(dialer);
        Node::start(Config { name, settings: self.settings, store }, self.io, joined, dialer)
    }
}

pub(super) fn open_share(folder: &Path) -> Result<Store> {
    Store::open(folder).map_err(|fault| Error::io(format!("cannot share {}", shown(folder)), fault))
}

/// A logged-in node, running on a thread of its own.
///
/// Every call blocks until it has its answer, and any number may run at once from different
/// threads. From async code, use the runtime's blocking pool. Dropping the node stops it.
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
    driver: Driver,
}

impl Node {
    /// Starts to set up a node.
    pub fn builder() -> NodeBuilder {
        NodeBuilder::default()
    }

    /// Shares `store` over a link that needs no dialling, as a hub's own node does.
    pub(crate) fn attach(
        joined: Joined,
        name: &str,
        store: Store,
        settings: Settings,
        io: Io,
    ) -> Result<Self> {
        let config = Config { name: name.to_owned(), settings, store: Some(store) };
        Self::start(config, io, joined, None)
    }

    fn start(config: Config, io: Io, joined: Joined, dialer: Option<Dialer>) -> Result<Self> {
        Ok(Self { name: config.name.clone(), driver: Driver::start(config, io, joined, dialer)? })
    }

    /// The number that this node is logged in under.
    pub fn id(&self) -> NodeId {
        self.driver.node()
    }

    /// The device's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The number of the node that is online under this name. A number stands for itself.
    pub fn resolve(&self, node: &str) -> Result<NodeId> {
        if let Ok(number @ 1..) = node.parse() {
            return Ok(NodeId(number));
        }
        let name = printable(node);
        let found = self.driver.find(node.to_owned()).map_err(failed(format!("find {name}")))?;
        found.ok_or_else(|| {
            let message = format!("no node called {name} is online; `ringhaul nodes` lists them");
            Error::new(ErrorKind::NotFound, message)
        })
    }

    /// The nodes that are online, by number.
    pub fn nodes(&self) -> Result<Vec<NodeInfo>> {
        let nodes = self.driver.nodes().map_err(failed("list the nodes"))?;
        Ok(nodes.into_iter().map(NodeInfo::new).collect())
    }

    /// The time of one round trip to `node`.
    pub fn ping(&self, node: NodeId) -> Result<Duration> {
        self.driver.ping(node).map_err(failed(format!("reach node {node}")))
    }

    /// What a folder of `node` holds. The empty path is its shared folder.
    pub fn list(&self, node: NodeId, dir: &str, recursive: bool) -> Result<Listing> {
        let listed = Dir::parse(dir).and_then(|dir| {
            let request = Request { dir: dir.as_str().to_owned(), recursive, ..Request::default() };
            self.driver.ask(node, Op::List, request)
        });
        let dir = printable(if dir.is_empty() { "the shared folder" } else { dir });
        let response = listed.map_err(failed(format!("list {dir} on node {node}")))?;
        let (dirs, files) = (response.dirs.unwrap_or_default(), response.files.unwrap_or_default());
        Ok(Listing { dirs, files })
    }

    /// The start of a text file: at most `max_bytes` of it, up to 256 KiB, or 64 KiB for 0.
    pub fn read_text(&self, node: NodeId, path: &str, max_bytes: u32) -> Result<Preview> {
        let read = FilePath::parse(path).and_then(|path| {
            let request = Request { max_bytes: max_bytes.into(), ..Request::about(&path) };
            self.driver.ask(node, Op::ReadText, request)
        });
        let response = read.map_err(failed(format!("read {} on node {node}", printable(path))))?;
        let text = response.text.unwrap_or_default();
        Ok(Preview { text, size: response.size, truncated: response.truncated })
    }

    /// Makes a folder, and those above it. One that exists is success.
    pub fn mkdir(&self, node: NodeId, path: &str) -> Result<()> {
        FilePath::parse(path.trim_end_matches('/'))
            .and_then(|path| self.driver.ask(node, Op::Mkdir, Request::about(&path)))
            .map(drop)
            .map_err(failed(format!("make {} on node {node}", printable(path))))
    }

    /// Sends a file into a folder of `node`, under its own name, resuming an earlier attempt if it
    /// can. Waits while the destination is busy or the node is full.
    pub fn send(
        &self,
        file: impl AsRef<Path>,
        node: NodeId,
        remote_dir: &str,
        options: &TransferOptions,
    ) -> Result<Transferred> {
        let file = file.as_ref();
        let name = file.file_name().unwrap_or_default().to_str();
        name.ok_or_else(|| Fault::new(Code::INVALID, "the protocol needs a name in UTF-8"))
            .and_then(|name| FilePath::new(remote_dir, name))
            .map(|remote| Errand { node, remote, local: file.into(), overwrite: options.overwrite })
            .and_then(|errand| self.driver.send(errand, &|progress| options.report(progress)))
            .map_err(failed(format!("send {} to node {node}", shown(file))))
    }

    /// Gets a file of `node` into a local folder, made if need be, under its own name, resuming an
    /// earlier attempt if it can. Waits while the destination is busy or the node is full.
    pub fn get(
        &self,
        node: NodeId,
        remote_path: &str,
        local_dir: impl AsRef<Path>,
        options: &TransferOptions,
    ) -> Result<Transferred> {
        let local = local_dir.as_ref().to_owned();
        FilePath::parse(remote_path)
            .map(|remote| Errand { node, remote, local, overwrite: options.overwrite })
            .and_then(|errand| self.driver.get(errand, &|progress| options.report(progress)))
            .map_err(failed(format!("get {} from node {node}", printable(remote_path))))
    }

    /// Blocks until the node stops: with `Ok` after [`Node::stop`], and otherwise with the cause.
    pub fn wait(&self) -> Result<()> {
        self.driver.wait()
    }

    /// Stops the node, from any thread. Transfers fail, keeping what has arrived for a later
    /// attempt, and their other ends are told. Returns once that is done.
    pub fn stop(&self) {
        self.driver.stop();
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("id", &self.id()).field("name", &self.name).finish()
    }
}

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy()).into_owned()
}

/// Turns a fault into the error of the call that was to `what`.
fn failed(what: impl fmt::Display) -> impl FnOnce(Fault) -> Error {
    move |fault| {
        let (kind, next_step) = match fault.code {
            _ if fault.passes() => (ErrorKind::Busy, "; try again later"),
            Code::INVALID | Code::NOT_TEXT => (ErrorKind::Invalid, ""),
            Code::FORBIDDEN => (ErrorKind::Denied, ""),
            Code::NOT_FOUND => (ErrorKind::NotFound, ""),
            Code::TIMED_OUT => (ErrorKind::TimedOut, "; check that the node is running"),
            Code::CONFLICT => (ErrorKind::Conflict, ""),
            Code::TOO_LARGE => (ErrorKind::TooLarge, ""),
            Code::SOURCE_CHANGED => (ErrorKind::Changed, "; try again once it is at rest"),
            Code::BAD_DIGEST => (ErrorKind::Changed, "; try again"),
            Code::UNAVAILABLE => (ErrorKind::Unreachable, "; try again when it is back"),
            Code::INTERNAL => (ErrorKind::Io, ""),
            _ => (ErrorKind::Protocol, ""),
        };
        Error::new(kind, format!("cannot {what}: {fault}{next_step}"))
    }
}
