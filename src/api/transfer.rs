//! A node's calls that move files.
//!
//! All of them skip or resume what an earlier attempt delivered, wait while the destination is
//! busy, and go on by themselves after a lost link or damaged data.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::thread;

use super::node::{Node, failed, shown};
use crate::error::{Error, ErrorKind, Result};
use crate::job::{self, Event, Job, Summary, TransferOptions};
use crate::node::{StreamSink, Transferred};
use crate::wire::file::{Dir, Fault, FilePath};
use crate::wire::{NodeId, printable};

impl Node {
    /// Sends one file into a folder of `node`, under its own name.
    pub fn send(
        &self,
        file: impl AsRef<Path>,
        node: NodeId,
        remote_dir: &str,
        options: &TransferOptions,
    ) -> Result<Transferred> {
        let paths = [file.as_ref().to_owned()];
        let what = format!("send {} to node {node}", shown(&paths[0]));
        if paths[0].is_dir() {
            return Err(Error::invalid(format!("cannot {what}: it is a folder; use send_all")));
        }
        self.one(what, options, |job| job.send(&paths, node, Dir::parse(remote_dir)?))
    }

    /// Gets one file of `node` into a local folder, made if need be, under its own name.
    pub fn get(
        &self,
        node: NodeId,
        remote_path: &str,
        local_dir: impl AsRef<Path>,
        options: &TransferOptions,
    ) -> Result<Transferred> {
        let (paths, local) = ([(node, remote_path.to_owned())], local_dir.as_ref());
        self.one(getting(&paths), options, |job| job.get(&paths, local, false))
    }

    /// Sends files and whole folders into a folder of `node`, each under its own name.
    ///
    /// An entry that fails does not stop the others: the call then ends with
    /// [`ErrorKind::Incomplete`], and [`TransferOptions::events`] names each.
    pub fn send_all(
        &self,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        node: NodeId,
        remote_dir: &str,
        options: &TransferOptions,
    ) -> Result<Summary> {
        let paths: Vec<PathBuf> = paths.into_iter().map(|path| path.as_ref().into()).collect();
        let what = match &paths[..] {
            [path] => format!("send {} to node {node}", shown(path)),
            paths => format!("send {} paths to node {node}", paths.len()),
        };
        self.all(what, options, |job| job.send(&paths, node, Dir::parse(remote_dir)?))
    }

    /// Gets files and whole folders into a local folder, made if need be, each under its own
    /// name. The empty path stands for all that its node shares. Fails like [`Node::send_all`].
    pub fn get_all(
        &self,
        paths: impl IntoIterator<Item = (NodeId, impl Into<String>)>,
        local_dir: impl AsRef<Path>,
        options: &TransferOptions,
    ) -> Result<Summary> {
        let paths: Vec<_> = paths.into_iter().map(|(node, path)| (node, path.into())).collect();
        let local = local_dir.as_ref();
        self.all(getting(&paths), options, |job| job.get(&paths, local, true))
    }

    /// Sends all that `stream` gives as the file `remote_path`, which appears once it has ended.
    ///
    /// It is read on a thread of its own. It survives a lost link, but not a receiver that is
    /// killed. For a plain peer it is first stored in the temporary folder.
    pub fn send_stream(
        &self,
        stream: impl Read + Send + 'static,
        node: NodeId,
        remote_path: &str,
        options: &TransferOptions,
    ) -> Result<Transferred> {
        let what = format!("send {} to node {node}", printable(remote_path));
        self.one(what, options, |job| job.send_stream(stream, node, &FilePath::parse(remote_path)?))
    }

    /// Sends a file that is open, whatever it is called here.
    pub(crate) fn send_open(
        &self,
        file: &std::fs::File,
        (node, remote): (NodeId, &FilePath),
        options: &TransferOptions,
    ) -> Result<Transferred> {
        let what = format!("send {remote} to node {node}");
        self.one(what, options, |job| job.send_open(file, node, remote))
    }

    /// Writes a file of `node` to `out`, from another thread. The digest is checked only at the
    /// end: after an error, do not trust what was written.
    pub fn get_stream(
        &self,
        node: NodeId,
        remote_path: &str,
        out: impl Write + Send,
        options: &TransferOptions,
    ) -> Result<Transferred> {
        self.drain((node, remote_path), None, out, options)
    }

    /// Like [`Node::get_stream`], for as much of `range` as the file has. Needs a ringhaul node.
    pub fn get_range(
        &self,
        node: NodeId,
        remote_path: &str,
        range: std::ops::Range<u64>,
        out: impl Write + Send,
        options: &TransferOptions,
    ) -> Result<Transferred> {
        let range = (range.start, range.end.saturating_sub(range.start));
        self.drain((node, remote_path), Some(range), out, options)
    }

    fn drain(
        &self,
        (node, path): (NodeId, &str),
        range: Option<(u64, u64)>,
        out: impl Write + Send,
        options: &TransferOptions,
    ) -> Result<Transferred> {
        let (sink, write) = StreamSink::to(out);
        thread::scope(|threads| {
            threads.spawn(write);
            let get = |job: &Job| job.get_stream((node, &FilePath::parse(path)?), range, sink);
            self.one(getting(&[(node, path.into())]), options, get)
        })
    }

    fn one(
        &self,
        what: String,
        options: &TransferOptions,
        work: impl FnOnce(&Job) -> Result<(), Fault> + Send,
    ) -> Result<Transferred> {
        if options.is_dry_run() {
            return Err(Error::invalid(format!(
                "cannot {what}: a dry run needs send_all or get_all"
            )));
        }
        let mut outcome = Err(Fault::exists().while_trying_to(&what));
        let observe = |event: &Event| match event {
            Event::File(file) => outcome = Ok(file.clone()),
            Event::Failed { error, .. } => outcome = Err(error.clone()),
            _ => {}
        };
        job::run(&self.driver, options, observe, work).map_err(failed(&what))?;
        outcome
    }

    fn all(
        &self,
        what: String,
        options: &TransferOptions,
        work: impl FnOnce(&Job) -> Result<(), Fault> + Send,
    ) -> Result<Summary> {
        let mut first = None;
        let observe = |event: &Event| {
            if let Event::Failed { error, .. } = event {
                first.get_or_insert_with(|| error.clone());
            }
        };
        let summary = job::run(&self.driver, options, observe, work).map_err(failed(what))?;
        let Some(first) = first else { return Ok(summary) };
        let message = match summary.failed - 1 {
            0 => first.to_string(),
            more => format!("{first} (and {more} more failed)"),
        };
        Err(Error::new(ErrorKind::Incomplete, message).with_summary(summary))
    }
}

fn getting(paths: &[(NodeId, String)]) -> String {
    match paths {
        [(node, path)] if path.is_empty() => format!("get the shared folder from node {node}"),
        [(node, path)] => format!("get {} from node {node}", printable(path)),
        paths => format!("get {} paths", paths.len()),
    }
}
