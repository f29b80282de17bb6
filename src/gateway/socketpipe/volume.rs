//! A shared folder, here or at a node: looking at it and changing its names.

use std::sync::Arc;
use std::time::Duration;

use super::codec::Listing;
use super::refusal::{Answer, Reason};
use crate::node::{Errand, Manner, Peer};
use crate::store::{Meter, Store};
use crate::wire::file::{Code, Dir, Entry, Fault, FilePath, Kind, Name, Op, Request};
use crate::{Node, TransferOptions, job};

/// How long a transfer waits for a node that has gone away, while its client waits for us.
const OUTAGE_LIMIT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub enum Volume {
    Local(Store),
    Remote(RemoteVolume),
}

#[derive(Clone)]
pub struct RemoteVolume {
    pub local_node: Arc<Node>,
    pub peer: Peer,
    pub spool: Store,
}

pub fn transfer_options() -> TransferOptions {
    TransferOptions::new().retry_for(OUTAGE_LIMIT)
}

impl RemoteVolume {
    fn errand<T>(&self, call: impl FnOnce(Errand) -> T) -> T {
        let (driver, manner) = (&self.local_node.driver, &Manner::default());
        call(Errand { driver, peer: self.peer, manner, listener: &drop })
    }

    /// Tells before an upload that it would be refused. A folder with no name is never made, but
    /// hubs and nodes check the permission first.
    pub fn check_writable(&self) -> Answer<()> {
        match self.peer.extended.then(|| self.errand(|it| it.ask(Op::Mkdir, Request::default()))) {
            Some(Err(fault)) if fault.code == Code::FORBIDDEN => Err(fault.into()),
            _ => Ok(()),
        }
    }

    /// All that a MyFlowHub peer tells of an entry is in the listing of its folder.
    fn find(&self, path: &FilePath) -> Result<Entry, Fault> {
        let mut found = None;
        let look = |page: Vec<Entry>| {
            found = found.take().or(page.into_iter().find(|it| it.path == path.name.as_str()));
            Ok(())
        };
        self.errand(|it| job::each_page(it, (&path.dir, false), look))?;
        found.ok_or_else(|| Fault::new(Code::NOT_FOUND, "no such file or folder"))
    }
}

impl Volume {
    pub fn stat(&self, path: &FilePath, follow: bool) -> Answer<Entry> {
        Ok(match self {
            Self::Local(store) => store.stat(path, follow),
            Self::Remote(remote) if remote.peer.extended => {
                remote.errand(|it| job::stat(it, path, follow))
            }
            Self::Remote(remote) => remote.find(path),
        }?)
    }

    /// Describes the regular file that `path` is or leads to.
    pub fn file(&self, path: &FilePath) -> Answer<Entry> {
        let entry = self.stat(path, true)?;
        match entry.kind {
            Kind::File => Ok(entry),
            Kind::Dir => Err(Reason::IsAFolder.because(format!("{path} is a folder"))),
            _ => Err(Reason::Denied.because(format!("{path} is not a regular file"))),
        }
    }

    /// Leaves out partial files, devices and names that no request could hold.
    pub fn list(&self, dir: &Dir, listing: &mut Listing) -> Answer<()> {
        let mut add = |entry: Entry| match (entry.kind, &entry.fault) {
            (Kind::Partial | Kind::Special, _) => Ok(()),
            (_, Some(fault)) if entry.path.is_empty() => Err(fault.clone().into()),
            (_, Some(fault)) if fault.code == Code::INVALID => Ok(()),
            _ if Name::parse(&entry.path).is_err() => Ok(()),
            _ => listing.push(&entry),
        };
        let remote = match self {
            Self::Local(store) => return store.walk(dir, false)?.try_for_each(add),
            Self::Remote(remote) => remote,
        };
        let mut added = Ok(());
        let take = |page: Vec<Entry>| {
            added = page.into_iter().try_for_each(&mut add);
            added.clone().map_err(|_| Fault::cancelled())
        };
        let listed = remote.errand(|it| job::each_page(it, (dir, false), take));
        added.and(listed.map_err(Into::into))
    }

    pub fn mkdir(&self, path: &FilePath) -> Answer<()> {
        match self {
            Self::Local(store) => Ok(store.mkdir(path)?),
            Self::Remote(remote) => {
                Ok(remote.local_node.mkdir(remote.peer.node, &path.joined())?)
            }
        }
    }

    pub fn remove(&self, path: &FilePath, recursive: bool) -> Answer<()> {
        match self {
            Self::Local(store) => Ok(store.remove(path, recursive, &Meter::default())?),
            Self::Remote(remote) => {
                Ok(remote.local_node.remove(remote.peer.node, &path.joined(), recursive)?)
            }
        }
    }

    /// Never replaces anything.
    pub fn rename(&self, from: &FilePath, to: &FilePath) -> Answer<()> {
        match self {
            Self::Local(store) => Ok(store.rename(from, to, false)?),
            Self::Remote(remote) => Ok(remote.local_node.rename(
                remote.peer.node,
                &from.joined(),
                &to.joined(),
                false,
            )?),
        }
    }
}
