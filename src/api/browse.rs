//! A node's calls that move no file: looking at another node's folder, and changing its names.

use super::files::{Listing, Preview};
use super::node::{Node, failed};
use crate::error::Result;
use crate::job::{self, Event, FileInfo, TransferOptions};
use crate::node::{Errand, Peer};
use crate::wire::file::{Dir, Fault, FilePath, Kind, Op, Request, Response};
use crate::wire::{NodeId, printable};

/// As a person writes it, who may end a folder's name with a slash.
fn named(path: &str) -> Result<FilePath, Fault> {
    FilePath::parse(path.trim_end_matches('/'))
}

fn listing(node: NodeId, dir: &str) -> String {
    format!(
        "list {} on node {node}",
        printable(if dir.is_empty() { "the shared folder" } else { dir })
    )
}

/// Requests to other nodes, which wait for what is busy as their options say.
pub(crate) struct Requests<'a> {
    node: &'a Node,
    options: TransferOptions,
}

impl Requests<'_> {
    fn with<T>(&self, peer: Peer, call: impl FnOnce(Errand) -> T) -> T {
        let manner = &self.options.fresh_manner();
        let tell_waits = || {
            while let Some(cause) = manner.busy.take_cause() {
                self.options.tell(&Event::Retrying(cause.to_string()));
            }
        };
        let outcome =
            call(Errand { driver: &self.node.driver, peer, manner, listener: &|_| tell_waits() });
        tell_waits();
        outcome
    }

    fn ask(&self, node: NodeId, op: Op, request: Request) -> Result<Response, Fault> {
        self.with(Peer::plain(node), |errand| errand.ask(op, request))
    }

    /// Runs `call`, unless the node lacks the extensions that it needs for `what`.
    fn extended<T>(
        &self,
        node: NodeId,
        what: &str,
        call: impl FnOnce(Errand) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let peer = self.node.driver.meet(node, None)?;
        if peer.extended { self.with(peer, call) } else { Err(Fault::unsupported(what)) }
    }

    pub fn mkdir(&self, node: NodeId, path: &str) -> Result<()> {
        named(path)
            .and_then(|path| self.ask(node, Op::Mkdir, Request::about(&path)))
            .map(drop)
            .map_err(failed(format!("make {} on node {node}", printable(path))))
    }

    pub fn stat(&self, node: NodeId, path: &str) -> Result<FileInfo> {
        self.extended(node, "an entry's details", |errand| job::stat(errand, &named(path)?, false))
            .map(FileInfo::new)
            .map_err(failed(format!("inspect {} on node {node}", printable(path))))
    }

    pub fn remove(&self, node: NodeId, path: &str, recursive: bool) -> Result<()> {
        let remove =
            |it: Errand| it.ask(Op::Remove, Request { recursive, ..Request::about(&named(path)?) });
        let removed = self.extended(node, "a removal", remove).map(drop);
        removed.map_err(failed(format!("remove {} on node {node}", printable(path))))
    }

    pub fn rename(&self, node: NodeId, from: &str, to: &str, overwrite: bool) -> Result<()> {
        let rename = |errand: Errand| {
            let (to, overwrite) = (named(to)?.joined(), Some(overwrite));
            errand.ask(Op::Rename, Request { to, overwrite, ..Request::about(&named(from)?) })
        };
        let (from, to) = (printable(from), printable(to));
        let renamed = self.extended(node, "a new name", rename).map(drop);
        renamed.map_err(failed(format!("move {from} to {to} on node {node}")))
    }
}

impl Node {
    pub(crate) fn requests_with(&self, options: TransferOptions) -> Requests<'_> {
        Requests { node: self, options }
    }

    /// With no callback to tell of a wait, the log does.
    fn requests(&self) -> Requests<'_> {
        self.requests_with(TransferOptions::new().events(|event| {
            if let Event::Retrying(cause) = event {
                tracing::warn!("{cause}; trying again");
            }
        }))
    }

    /// What a folder of `node` holds. The empty path is its shared folder. This is the plain
    /// protocol's listing, of at most 100,000 names; [`Node::entries`] has no such limit.
    pub fn list(&self, node: NodeId, dir: &str, recursive: bool) -> Result<Listing> {
        let listed = Dir::parse(dir).and_then(|dir| {
            let request = Request { dir: dir.as_str().to_owned(), recursive, ..Request::default() };
            self.requests().ask(node, Op::List, request)
        });
        let response = listed.map_err(failed(listing(node, dir)))?;
        let (dirs, files) = (response.dirs.unwrap_or_default(), response.files.unwrap_or_default());
        Ok(Listing { dirs, files })
    }

    /// The start of a text file: at most `max_bytes` of it, up to 256 KiB, or 64 KiB for 0.
    pub fn read_text(&self, node: NodeId, path: &str, max_bytes: u32) -> Result<Preview> {
        let read = FilePath::parse(path).and_then(|path| {
            let request = Request { max_bytes: max_bytes.into(), ..Request::about(&path) };
            self.requests().ask(node, Op::ReadText, request)
        });
        let response = read.map_err(failed(format!("read {} on node {node}", printable(path))))?;
        let text = response.text.unwrap_or_default();
        Ok(Preview { text, size: response.size, truncated: response.truncated })
    }

    /// Makes a folder, and those above it. One that exists is success.
    pub fn mkdir(&self, node: NodeId, path: &str) -> Result<()> {
        self.requests().mkdir(node, path)
    }

    /// Calls `visit` with each entry of a folder of `node`, in no order but that a folder comes
    /// before what it holds. Links are not followed. Memory does not grow with their number.
    pub fn entries(
        &self,
        node: NodeId,
        dir: &str,
        recursive: bool,
        mut visit: impl FnMut(FileInfo),
    ) -> Result<()> {
        let take = |page: Vec<_>| {
            page.into_iter()
                .map(FileInfo::new)
                .filter(|it| it.kind != Kind::Partial)
                .for_each(&mut visit);
            Ok(())
        };
        let list = || {
            let (dir, peer) = (Dir::parse(dir)?, self.driver.meet(node, None)?);
            self.requests().with(peer, |errand| job::each_page(errand, (&dir, recursive), take))
        };
        list().map_err(failed(listing(node, dir)))
    }

    /// Describes one entry of a ringhaul node, without following it if it is a link.
    pub fn stat(&self, node: NodeId, path: &str) -> Result<FileInfo> {
        self.requests().stat(node, path)
    }

    /// Removes a file, a link or an empty folder from a ringhaul node. With `recursive`, also a
    /// folder with all that it holds.
    pub fn remove(&self, node: NodeId, path: &str, recursive: bool) -> Result<()> {
        self.requests().remove(node, path, recursive)
    }

    /// Gives an entry of a ringhaul node the path `to`, making the folders above that. Fails if
    /// `to` exists, unless `overwrite` is set.
    pub fn rename(&self, node: NodeId, from: &str, to: &str, overwrite: bool) -> Result<()> {
        self.requests().rename(node, from, to, overwrite)
    }
}
