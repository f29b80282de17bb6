//! The record of what other nodes have sent here and fetched from here.

use super::request::Served;
use crate::observer::Notice;
use crate::wire::file::{Action, Code, Digest, Dir, Disposition, Entry, Fault, FilePath, Kind, Op};

/// Up to this many files of a bundle get a line each.
const NAMED_FILES: usize = 8;

/// The size, and the digest if the file was checked against one.
type Outcome = Result<(u64, Option<Digest>), Fault>;

impl Served {
    fn words(&self) -> (&'static str, &'static str, String) {
        match self.action {
            Action::Write => ("received", "receive", format!("from node {}", self.header.source)),
            _ => ("sent", "send", format!("to node {}", self.header.source)),
        }
    }

    fn notify(&self, path: Option<&FilePath>, outcome: &Outcome) {
        self.server.observer.tell(|| {
            let is_in = self.action == Action::Write;
            let topic = if is_in { "file.received" } else { "file.sent" };
            let direction = Some(if is_in { "in" } else { "out" });
            let (node, path) = (self.header.source.device(), path.map(FilePath::joined));
            let known = Notice { topic, node, direction, path, ..Notice::default() };
            match outcome {
                Ok((size, digest)) => {
                    Notice { size: Some(*size), digest: digest.map(|it| it.tagged()), ..known }
                }
                Err(it) => Notice { topic: "file.failed", cause: Some(it.to_string()), ..known },
            }
        });
    }

    fn log_failure(&self, line: std::fmt::Arguments) {
        let peer = self.header.source.device().0;
        tracing::info!(audit = "transfer", ok = false, peer, "{line}");
    }

    pub(super) fn audit_refusal(&self, op: Op, fault: &Fault) {
        let moves =
            matches!(op, Op::Pull | Op::Offer | Op::PullBundle | Op::OfferBundle | Op::OfferInline);
        let (is_final, peer) = (moves && !fault.is_busy(), self.header.source);
        if is_final || fault.code == Code::FORBIDDEN {
            self.log_failure(format_args!("refused {} from node {peer}: {fault}", op.as_str()));
        }
        if is_final {
            self.notify(self.request.path().ok().as_ref(), &Err(fault.clone()));
        }
    }

    pub(super) fn audit_file(&self, path: &FilePath, outcome: Outcome) {
        self.notify(Some(path), &outcome);
        self.log_file(path, outcome);
    }

    fn log_file(&self, path: &FilePath, outcome: Outcome) {
        let ((did, to_do, by), peer) = (self.words(), self.header.source.device().0);
        let (size, digest) = match outcome {
            Ok(moved) => moved,
            Err(it) => {
                return self.log_failure(format_args!("failed to {to_do} {path} {by}: {it}"));
            }
        };
        let checked = digest.map_or("checked by size alone", |digest| digest.algorithm());
        let line = format_args!("{did} {path} {by}, {size} bytes, {checked}");
        let (digest, encrypted) = (digest.map(|it| it.tagged()), self.peer.channel.is_some());
        tracing::info!(audit = "transfer", ok = true, peer, size, digest, encrypted, "{line}");
    }

    /// `entries` are those of a bundle that is durable, but for the ones with a fault.
    pub(super) fn audit_bundle(&self, dir: &Dir, entries: &[Entry]) {
        let moved = |it: &&Entry| it.kind == Kind::File && it.disposition == Disposition::Included;
        let files: Vec<_> = entries.iter().filter(moved).collect();
        let is_named = files.len() <= NAMED_FILES;
        for entry in files.iter().filter(|_| is_named || self.server.observer.is_listening()) {
            let outcome = entry.fault.clone().map_or(Ok((entry.size, entry.digest)), Err);
            let path = dir.join(&entry.path).ok();
            self.notify(path.as_ref(), &outcome);
            path.filter(|_| is_named).inspect(|path| self.log_file(path, outcome));
        }
        if !is_named {
            let ((did, _, by), peer) = (self.words(), self.header.source.device().0);
            let (failed, more) =
                (files.iter().filter(|it| it.fault.is_some()).count(), files.len() - 1);
            let size: u64 = files.iter().map(|entry| entry.included_bytes()).sum();
            let first = dir.join(&files[0].path).map(|path| path.to_string()).unwrap_or_default();
            let tail = if failed == 0 { "".into() } else { format!(", of which {failed} failed") };
            let line = format_args!("{did} {first} and {more} more files {by}, {size} bytes{tail}");
            let (ok, encrypted) = (failed == 0, self.peer.channel.is_some());
            tracing::info!(audit = "transfer", ok, peer, size, encrypted, "{line}");
        }
    }

    pub(super) fn audit_failed_bundle(&self, fault: Fault) {
        let (_, to_do, by) = self.words();
        self.log_failure(format_args!("failed to {to_do} a bundle of files {by}: {fault}"));
        self.notify(None, &Err(fault));
    }
}
