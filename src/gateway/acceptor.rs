//! Accepts or refuses the files that a gateway is offered, and writes them to its destination.
//!
//! - A file reaches its destination only if its size and digest are those of its [`Offer`].
//! - [`IncomingFile::finish`] succeeds only once the folder, or the target node, holds the file.
//! - Every offer ends in exactly one audit line.
//! - A [`Fault`] from here names no local path, so the peer may be told it.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::node_sink::NodeSink;
use crate::store::{Store, Writer, check_size};
use crate::transfer::{Content, Hasher, Proof};
use crate::wire::file::{Code, Digest, Dir, Fault, FilePath, Terms};
use crate::wire::printable;
use crate::{Assurance, Cancel, Node};

/// Smaller writes are buffered, so that a datagram costs no system call.
const BUFFER_BYTES: usize = 256 << 10;
/// How long stopping waits for transfers to tidy up.
const SHUTDOWN_LIMIT: Duration = Duration::from_secs(5);

/// Who may send what.
pub struct AcceptPolicy {
    /// Empty for anyone who can reach the socket.
    pub allowed: Vec<IpNet>,
    /// 0 for no limit.
    pub max_size_bytes: u64,
    pub max_transfers: usize,
    pub overwrite: bool,
}

pub enum Destination {
    Folder(Store),
    /// A folder of the node called `name`, which is looked up for each file.
    Node {
        local_node: Arc<Node>,
        name: String,
        dir: Dir,
    },
}

/// A file that a peer wants to send.
#[derive(Clone, Debug)]
pub struct Offer {
    /// For the log.
    pub protocol: &'static str,
    pub peer: IpAddr,
    /// Relative to the destination.
    pub path: FilePath,
    pub size: u64,
    pub digest: Digest,
    /// Seconds since 1970. A stream carries none, so it is kept only in a local folder.
    pub mtime: Option<i64>,
    /// Whether the peer can go on from [`IncomingFile::offset`]. If not, a failure leaves nothing behind.
    pub resumable: bool,
}

impl Offer {
    fn audit(&self, outcome: Result<Assurance, &Fault>) {
        let Self { protocol, peer, path, size, .. } = self;
        let peer = peer.to_canonical();
        match outcome {
            Ok(assurance) => tracing::info!(
                audit = "transfer", ok = true, %peer, protocol, size,
                digest = self.digest.tagged(), verified = assurance == Assurance::Verified,
                "received {path}"
            ),
            Err(fault) => tracing::info!(
                audit = "transfer", ok = false, %peer, protocol, size,
                "failed to receive {path}: {fault}"
            ),
        }
    }
}

/// The audit line for a file that was refused before it came to [`FileAcceptor::begin`].
pub fn audit_refusal(protocol: &str, peer: IpAddr, name: &str, cause: &Fault) {
    let peer = peer.to_canonical();
    tracing::info!(
        audit = "transfer", ok = false, %peer, protocol,
        "failed to receive {:.255}: {cause}", printable(name)
    );
}

/// Held while a peer awaits a reply; shutdown waits until it is dropped. A file that is committed
/// without its sender being told would be sent again, and refused.
pub struct ReplyGuard(#[expect(dead_code, reason = "it is only counted")] Arc<()>);

/// Shared by all the transfers of one gateway.
pub struct FileAcceptor {
    policy: AcceptPolicy,
    destination: Destination,
    running: AtomicUsize,
    pending_replies: Arc<()>,
    stopping: Cancel,
}

impl FileAcceptor {
    pub fn new(policy: AcceptPolicy, destination: Destination) -> Arc<Self> {
        let (running, pending_replies) = Default::default();
        Arc::new(Self { policy, destination, running, pending_replies, stopping: Cancel::new() })
    }

    pub fn policy(&self) -> &AcceptPolicy {
        &self.policy
    }

    /// Whether a broken transfer can leave anything to go on from.
    pub fn can_resume(&self) -> bool {
        matches!(self.destination, Destination::Folder(_))
    }

    /// Ask this before reading or answering anything.
    pub fn admits(&self, peer: IpAddr) -> bool {
        // A socket of both families reports an IPv4 peer as ::ffff:a.b.c.d.
        let (allowed, peer) = (&self.policy.allowed, peer.to_canonical());
        allowed.is_empty() || allowed.iter().any(|network| network.contains(&peer))
    }

    /// Accepts or refuses a file. It may wait for the disk, or some seconds for the target node.
    pub fn begin(self: &Arc<Self>, offer: Offer) -> Result<IncomingFile, Fault> {
        let (permit, sink) = self.open(&offer).inspect_err(|it| offer.audit(Err(it)))?;
        Ok(IncomingFile {
            offer,
            offset: sink.hasher().offset(),
            sink: Some(sink),
            buffer: Vec::new(),
            permit,
        })
    }

    /// The refusals that do not depend on other transfers or on the destination. It never waits.
    pub fn precheck(&self, offer: &Offer) -> Result<(), Fault> {
        if !self.admits(offer.peer) {
            return Err(Fault::new(Code::FORBIDDEN, "this address may not send files"));
        }
        check_size(offer.size, self.policy.max_size_bytes)
    }

    fn open(self: &Arc<Self>, offer: &Offer) -> Result<(TransferPermit, Sink), Fault> {
        self.precheck(offer)?;
        let (permit, overwrite) = (TransferPermit::take(self)?, self.policy.overwrite);
        self.check_running()?;
        Ok(match &self.destination {
            Destination::Folder(store) => {
                let content = Content { size: offer.size, proof: Proof::Digest(offer.digest) };
                let partial = store.receive(&offer.path, overwrite)?;
                let mut writer = partial.writer(content, &Terms::default(), offer.resumable)?;
                if let Some(seconds) = offer.mtime.filter(|seconds| *seconds >= 0) {
                    writer.set_mtime((seconds, 0));
                }
                (permit, Sink::Folder(Box::new(writer)))
            }
            Destination::Node { local_node, name, dir } => {
                let path = dir.join(offer.path.joined().trim_start_matches("./"))?;
                let node_sink = NodeSink::open(local_node, name, (&path, offer.size), overwrite)?;
                (permit, Sink::Node(node_sink, Box::new(Hasher::new(offer.digest.parts().0))))
            }
        })
    }

    /// Fails once the gateway is stopping. A driver looks at least five times a second.
    pub fn check_running(&self) -> Result<(), Fault> {
        match self.stopping.is_cancelled() {
            true => Err(Fault::new(Code::UNAVAILABLE, "the gateway is stopping")),
            false => Ok(()),
        }
    }

    pub fn reply_guard(&self) -> ReplyGuard {
        ReplyGuard(self.pending_replies.clone())
    }

    /// Refuses new files, and gives those under way a moment to tidy up and to tell their peers.
    pub fn stop(&self) {
        self.stopping.cancel();
        let started = Instant::now();
        let busy = || self.running.load(SeqCst) > 0 || Arc::strong_count(&self.pending_replies) > 1;
        while busy() && started.elapsed() < SHUTDOWN_LIMIT {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

/// Counts against `max_transfers` until it is dropped.
struct TransferPermit(Arc<FileAcceptor>);

impl TransferPermit {
    fn take(acceptor: &Arc<FileAcceptor>) -> Result<Self, Fault> {
        let limit = acceptor.policy.max_transfers;
        let taken =
            acceptor.running.fetch_update(SeqCst, SeqCst, |it| (it < limit).then_some(it + 1));
        let cause = || format!("too many transfers at once (file.max_concurrent is {limit})");
        taken.map(|_| Self(acceptor.clone())).map_err(|_| Fault::new(Code::TOO_MANY, cause()))
    }
}

impl Drop for TransferPermit {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, SeqCst);
    }
}

enum Sink {
    Folder(Box<Writer>),
    Node(NodeSink, Box<Hasher>),
}

impl Sink {
    /// Covers every byte written to the sink.
    fn hasher(&self) -> &Hasher {
        match self {
            Self::Folder(writer) => writer.hasher().expect("an incoming file only appends"),
            Self::Node(_, hasher) => hasher,
        }
    }
}

/// A file that is being received. Dropping it abandons it.
pub struct IncomingFile {
    offer: Offer,
    /// Gone once the transfer has ended.
    sink: Option<Sink>,
    /// How much the sink has taken.
    offset: u64,
    buffer: Vec<u8>,
    permit: TransferPermit,
}

impl IncomingFile {
    /// Where the next byte belongs. It starts above 0 if an earlier attempt is being resumed.
    pub fn offset(&self) -> u64 {
        self.offset + self.buffer.len() as u64
    }

    /// Takes the next bytes, and waits while the destination is behind. An error ends the transfer.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.append(bytes).inspect_err(|fault| self.end(fault))
    }

    fn append(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.permit.0.check_running()?;
        if bytes.len() as u64 > self.offer.size - self.offset() {
            let cause = format!("more than the announced {} bytes arrived", self.offer.size);
            return Err(Fault::new(Code::INVALID, cause));
        }
        if self.buffer.len() + bytes.len() > BUFFER_BYTES {
            self.flush()?;
        }
        if bytes.len() >= BUFFER_BYTES {
            return self.write_to_sink(bytes);
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Fault> {
        let mut buffer = std::mem::take(&mut self.buffer);
        self.write_to_sink(&buffer)?;
        buffer.clear();
        self.buffer = buffer;
        Ok(())
    }

    fn write_to_sink(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        match self.sink.as_mut().ok_or_else(Fault::cancelled)? {
            _ if bytes.is_empty() => Ok(()),
            Sink::Folder(writer) => writer.append(bytes),
            Sink::Node(node_sink, hasher) => node_sink.write(bytes).map(|()| hasher.update(bytes)),
        }?;
        self.offset += bytes.len() as u64;
        Ok(())
    }

    /// The digest of all that has arrived. An error ends the transfer.
    pub fn digest(&mut self) -> Result<Digest, Fault> {
        self.flush().inspect_err(|fault| self.end(fault))?;
        Ok(self.sink.as_ref().ok_or_else(Fault::cancelled)?.hasher().digest())
    }

    /// Checks the size and the digest, and commits. Less than [`Assurance::Verified`] means that
    /// the target node is not ringhaul.
    pub fn finish(mut self) -> Result<Assurance, Fault> {
        let assurance = self.commit().inspect_err(|fault| self.end(fault))?;
        self.sink = None;
        self.offer.audit(Ok(assurance));
        Ok(assurance)
    }

    fn commit(&mut self) -> Result<Assurance, Fault> {
        let (arrived, got, Offer { size, digest, .. }) =
            (self.digest()?, self.offset(), &self.offer);
        if got != *size {
            return Err(Fault::new(Code::INVALID, format!("only {got} of {size} bytes arrived")));
        } else if arrived != *digest {
            let cause = format!("the file does not match its {} checksum", digest.algorithm());
            return Err(Fault::new(Code::BAD_DIGEST, cause));
        }
        match self.sink.as_mut().ok_or_else(Fault::cancelled)? {
            Sink::Folder(writer) => writer.commit().map(|()| Assurance::Verified),
            Sink::Node(node_sink, _) => node_sink.commit(),
        }
    }

    /// Gives up. What has arrived is kept if the offer is resumable and `cause` is an outage or a
    /// cancellation.
    pub fn abandon(mut self, cause: &Fault) {
        self.end(cause);
    }

    fn end(&mut self, cause: &Fault) {
        let keep = self.offer.resumable && (cause.is_outage() || cause.code == Code::CANCELLED);
        let keep = keep && self.flush().is_ok();
        match self.sink.take() {
            None => return,
            Some(Sink::Folder(mut writer)) if keep => writer.keep(),
            Some(sink) => drop(sink),
        }
        self.offer.audit(Err(cause));
    }
}

impl Drop for IncomingFile {
    fn drop(&mut self) {
        self.end(&Fault::cancelled());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Algorithm;

    const BODY: &[u8] = b"first half, second half";

    fn acceptor(folder: &tempfile::TempDir) -> Arc<FileAcceptor> {
        let allowed = vec!["10.0.0.0/8".parse().unwrap()];
        let policy =
            AcceptPolicy { allowed, max_size_bytes: 100, max_transfers: 1, overwrite: false };
        FileAcceptor::new(policy, Destination::Folder(Store::open(folder.path()).unwrap()))
    }

    fn offer(resumable: bool) -> Offer {
        Offer {
            protocol: "test",
            peer: "::ffff:10.1.2.3".parse().unwrap(),
            path: FilePath::parse("f").unwrap(),
            size: BODY.len() as u64,
            digest: Hasher::digest_of(Algorithm::Sha256, BODY),
            mtime: Some(1000),
            resumable,
        }
    }

    #[test]
    fn a_dropped_file_is_resumed_only_if_its_peer_can() {
        for (resumable, kept) in [(true, 10), (false, 0)] {
            let folder = tempfile::tempdir().unwrap();
            let acceptor = acceptor(&folder);
            acceptor.begin(offer(resumable)).unwrap().write(&BODY[..10]).unwrap();
            assert_eq!(folder.path().read_dir().unwrap().count() > 0, resumable);
            let mut again = acceptor.begin(offer(true)).unwrap();
            assert_eq!(again.offset(), kept as u64);
            again.write(&BODY[kept..]).unwrap();
            assert_eq!(again.finish(), Ok(Assurance::Verified));
            let file = folder.path().join("f");
            assert_eq!(std::fs::read(&file).unwrap(), BODY);
            assert_eq!(rustix::fs::stat(&file).unwrap().st_mtime, 1000);
        }
    }

    #[test]
    fn offers_beyond_the_policy_are_refused() {
        let folder = tempfile::tempdir().unwrap();
        let acceptor = acceptor(&folder);
        let refusal = |offer| acceptor.begin(offer).err().map(|fault| fault.code);
        let peer = "11.0.0.1".parse().unwrap();
        assert_eq!(refusal(Offer { peer, ..offer(true) }), Some(Code::FORBIDDEN));
        assert_eq!(refusal(Offer { size: 101, ..offer(true) }), Some(Code::TOO_LARGE));
        let mut first = acceptor.begin(offer(true)).unwrap();
        assert_eq!(refusal(offer(true)), Some(Code::TOO_MANY));
        first.write(&[0; BODY.len()]).unwrap();
        assert_eq!(first.finish().unwrap_err().code, Code::BAD_DIGEST);
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
        assert_eq!(refusal(offer(true)), None);
    }
}
