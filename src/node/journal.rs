//! The record of what other nodes have sent here and fetched from here.

use crate::observer::{Notice, Observer};
use crate::wire::NodeId;
use crate::wire::file::{Digest, Dir, Disposition, Entry, Fault, FilePath, Kind};

/// Up to this many files of a bundle get a line each.
const NAMED_FILES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Way {
    In,
    Out,
}

impl Way {
    fn words(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::In => ("received", "receive", "from"),
            Self::Out => ("sent", "send", "to"),
        }
    }
}

/// The size, and the digest if the file was checked against one.
type Outcome = Result<(u64, Option<Digest>), Fault>;

pub(super) fn notice(way: Way, path: Option<FilePath>, peer: NodeId, outcome: Outcome) -> Notice {
    let (topic, direction) = match way {
        Way::In => ("file.received", Some("in")),
        Way::Out => ("file.sent", Some("out")),
    };
    let path = path.map(|path| path.joined());
    let known = Notice { topic, node: peer.device(), direction, path, ..Notice::default() };
    match outcome {
        Ok((size, digest)) => {
            Notice { size: Some(size), digest: digest.map(|it| it.tagged()), ..known }
        }
        Err(fault) => Notice { topic: "file.failed", cause: Some(fault.to_string()), ..known },
    }
}

pub(super) fn file(observer: &Observer, way: Way, path: &FilePath, peer: NodeId, outcome: Outcome) {
    observer.tell(|| notice(way, Some(path.clone()), peer, outcome.clone()));
    log_file(way, path, peer, outcome);
}

fn log_file(way: Way, path: &FilePath, peer: NodeId, outcome: Outcome) {
    let (did, to_do, by) = way.words();
    match outcome {
        Ok((size, digest)) => {
            let checked = digest.map_or("checked by size alone", |digest| digest.algorithm());
            tracing::info!(
                audit = "transfer",
                ok = true,
                peer = peer.device().0,
                size,
                digest = digest.map(|it| it.tagged()),
                "{did} {path} {by} node {peer}, {size} bytes, {checked}"
            );
        }
        Err(fault) => tracing::info!(
            audit = "transfer",
            ok = false,
            peer = peer.device().0,
            "failed to {to_do} {path} {by} node {peer}: {fault}"
        ),
    }
}

/// `entries` are those of a bundle that is durable, but for the ones with a fault.
pub(super) fn bundle(observer: &Observer, way: Way, dir: &Dir, peer: NodeId, entries: &[Entry]) {
    let moved = |it: &&Entry| it.kind == Kind::File && it.disposition == Disposition::Included;
    let files: Vec<_> = entries.iter().filter(moved).collect();
    let outcome = |entry: &Entry| entry.fault.clone().map_or(Ok((entry.size, entry.digest)), Err);
    for entry in &files {
        observer.tell(|| notice(way, dir.join(&entry.path).ok(), peer, outcome(entry)));
    }
    if files.len() <= NAMED_FILES {
        for entry in files {
            dir.join(&entry.path).iter().for_each(|path| log_file(way, path, peer, outcome(entry)));
        }
        return;
    }
    let ((did, _, by), count) = (way.words(), files.len());
    let failed = files.iter().filter(|entry| entry.fault.is_some()).count();
    let bytes: u64 = files.iter().map(|entry| entry.included_bytes()).sum();
    let first = dir.join(&files[0].path).map(|path| path.to_string()).unwrap_or_default();
    let failed = if failed == 0 { String::new() } else { format!(", of which {failed} failed") };
    tracing::info!(
        audit = "transfer",
        ok = failed.is_empty(),
        peer = peer.device().0,
        size = bytes,
        "{did} {first} and {} more files {by} node {peer}, {bytes} bytes{failed}",
        count - 1
    );
}

pub(super) fn bundle_failed(observer: &Observer, way: Way, peer: NodeId, fault: &Fault) {
    observer.tell(|| notice(way, None, peer, Err(fault.clone())));
    let (_, to_do, by) = way.words();
    tracing::info!(
        audit = "transfer",
        ok = false,
        peer = peer.device().0,
        "failed to {to_do} a bundle of files {by} node {peer}: {fault}"
    );
}
