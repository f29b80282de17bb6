//! Moving a stream of unknown size, such as stdin or stdout.

use std::fs::File;
use std::io::{self, Read};
use std::sync::Arc;

use super::reporter::Reporter;
use super::send::{confirm, payload};
use super::worker::Worker;
use super::{Job, Way};
use crate::node::{Errand, Payload, StreamSink, StreamSource, Transferred};
use crate::plane::runtime::spawn_thread;
use crate::store::{Source, disk_fault};
use crate::wire::NodeId;
use crate::wire::file::{Code, Entry, Fault, FilePath};

fn entry_of(path: &FilePath) -> Entry {
    Entry { path: path.name.as_str().into(), ..Entry::default() }
}

impl Job<'_> {
    pub fn send_stream(
        &self,
        stream: impl Read + Send + 'static,
        node: NodeId,
        remote: &FilePath,
    ) -> Result<(), Fault> {
        let worker = Worker::new(self, 0);
        let sent = match worker.peer(node)?.extended {
            true => self.pour(&worker, stream, node, remote),
            false => spool(&worker, stream, node, remote),
        };
        Reporter { job: self, way: Way::Send, node }.conclude(entry_of(remote), sent)
    }

    pub fn send_open(&self, file: &File, node: NodeId, remote: &FilePath) -> Result<(), Fault> {
        let sent = offer_open(&Worker::new(self, 0), file, node, remote);
        Reporter { job: self, way: Way::Send, node }.conclude(entry_of(remote), sent)
    }

    fn pour(
        &self,
        worker: &Worker,
        stream: impl Read + Send + 'static,
        node: NodeId,
        remote: &FilePath,
    ) -> Result<Transferred, Fault> {
        let spout = Arc::new(StreamSource::new(self.manner.algorithm));
        let filled = spout.clone();
        // Nobody waits for this thread: a read can block for ever, and the job must still end.
        spawn_thread("stream", move || filled.fill(stream))
            .map_err(|error| Fault::new(Code::INTERNAL, error.to_string()))?;
        let sent = worker.attempt(node, |errand| {
            if let Some(seal) = spout.seal().filter(|_| worker.may_have_arrived.get()) {
                let entry = Entry { size: seal.size, ..entry_of(remote) };
                if let Some(file) = confirm(errand, &remote.dir, entry, || Ok(seal.digest))? {
                    return Ok(file);
                }
            }
            match errand.offer(remote.clone(), Payload::Stream(spout.clone())) {
                Err(fault) if fault.code == Code::BAD_DIGEST && !spout.is_whole() => {
                    let cause =
                        format!("{}; so long a stream cannot be read a second time", fault.cause);
                    Err(Fault::new(Code::GONE, cause))
                }
                sent => sent,
            }
        });
        spout.close();
        sent
    }

    pub fn get_stream(
        &self,
        (node, remote): (NodeId, &FilePath),
        range: Option<(u64, u64)>,
        drain: StreamSink,
    ) -> Result<(), Fault> {
        let (worker, drain) = (Worker::new(self, 0), Arc::new(drain));
        if range.is_some() && !worker.peer(node)?.extended {
            return Err(Fault::unsupported("a part of a file"));
        }
        let pull = |errand: Errand| match errand.pull_stream(remote.clone(), range, drain.clone()) {
            Err(fault) if fault.code == Code::BAD_DIGEST => {
                let cause = "what was written does not match its digest, and cannot be taken back";
                Err(Fault::new(Code::GONE, cause))
            }
            got => got,
        };
        let got = worker.attempt(node, pull);
        Reporter { job: self, way: Way::Get, node }.conclude(entry_of(remote), got)
    }
}

/// The plain protocol needs the size and the digest first, so the stream is stored until it ends.
fn spool(
    worker: &Worker,
    mut stream: impl Read,
    node: NodeId,
    remote: &FilePath,
) -> Result<Transferred, Fault> {
    let failed = |error| disk_fault("keep the stream in the temporary folder", error);
    let mut file = tempfile::tempfile().map_err(failed)?;
    while io::copy(&mut stream.by_ref().take(1 << 20), &mut file).map_err(failed)? > 0 {
        worker.job.check()?;
    }
    offer_open(worker, &file, node, remote)
}

fn offer_open(
    worker: &Worker,
    file: &File,
    node: NodeId,
    remote: &FilePath,
) -> Result<Transferred, Fault> {
    worker.attempt(node, |errand| {
        let file = file.try_clone().map_err(|error| disk_fault("open the file", error))?;
        errand.offer(remote.clone(), Payload::File(payload(errand, || Source::new(file.into()))?))
    })
}
