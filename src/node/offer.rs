//! The sessions in which this node offers a file, a stream or a bundle.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::errand::Running;
use super::provide::{Provided, provide};
use super::sessions::{Key, Role, Session};
use super::{Assurance, Errand, Payload, Transferred, Trial};
use crate::transfer::Receipt;
use crate::wire::file::{Code, Dir, Fault, FilePath, Op, Request, SessionId, Terms};

impl Errand<'_> {
    /// For a plain peer, `payload` must be a file that has been hashed.
    pub fn offer(&self, remote: FilePath, payload: Payload) -> Result<Transferred, Fault> {
        self.run(async move |running| {
            let start = Cell::new(0);
            let once = async || running.offer_file(&remote, &payload, &start).await;
            let sent = running.patiently(once).await?;
            let assurance = match sent.receipt {
                Receipt::Durable => Assurance::Verified,
                Receipt::Delivered => Assurance::Delivered,
                Receipt::Unconfirmed => Assurance::Unconfirmed,
            };
            let unsealed = || Fault::new(Code::INVALID, "the receiver ended before the digest");
            let (name, digest) = (remote.name.as_str().into(), sent.digest.ok_or_else(unsealed)?);
            Ok(Transferred::new(name, (sent.size, start.get()), digest, assurance))
        })
    }

    /// Runs until the manner's `cancel` is used, which is success.
    pub fn trial(&self, trial: Arc<Trial>) -> Result<(), Fault> {
        self.run(async move |running| {
            let session = Session::open(running.link, running.key(SessionId::random()), None)?;
            let request = (Op::Trial, running.about_bundle(&Dir::default()));
            match running.offer(&session, request, &Payload::Trial(trial), &Cell::new(0)).await {
                Err(fault) if !running.watch.manner.cancel.is_cancelled() => Err(fault),
                _ => Ok(()),
            }
        })
    }

    /// Gives the entries that failed, by their place in the bundle. The others are durable.
    pub fn offer_bundle(&self, dir: Dir, bundle: Bytes) -> Result<Vec<(usize, Fault)>, Fault> {
        self.run(async move |running| {
            let payload = Payload::Bundle(bundle);
            let once = async || {
                let session = Session::open(running.link, running.key(SessionId::random()), None)?;
                let request = (Op::OfferBundle, running.about_bundle(&dir));
                match running.offer(&session, request, &payload, &Cell::new(0)).await {
                    Err(fault) if fault.code == Code::IN_PART => {
                        Some(session.inbox.failed.take()).filter(|it| !it.is_empty()).ok_or(fault)
                    }
                    sent => sent.map(|_| Vec::new()),
                }
            };
            running.patiently(once).await
        })
    }
}

impl Running<'_> {
    fn key(&self, id: SessionId) -> Key {
        Key { peer: self.peer.node, id, role: Role::Provider }
    }

    async fn offer_file(
        &self,
        remote: &FilePath,
        payload: &Payload,
        start: &Cell<u64>,
    ) -> Result<Provided, Fault> {
        let empty = matches!(payload, Payload::File(source) if source.size() == 0);
        let lingers = empty && self.peer.is_stock_hub;
        let key = self.key(if lingers { SessionId::EMPTY_FILE } else { SessionId::random() });
        // The receiver would let a second offer of ours replace the first.
        let ours = |other: &Key| (other.peer, other.role) == (key.peer, key.role);
        let sessions = &self.link.sessions;
        if sessions.writing(remote, ours).is_some() || sessions.is_open(key) {
            return Err(Fault::busy());
        }
        let session = Session::open(self.link, key, Some(remote.clone()))?;
        self.offer(&session, (Op::Offer, Request::about(remote)), payload, start).await
    }

    /// Sets `start` to where the receiver wants us to begin.
    async fn offer(
        &self,
        session: &Session<'_>,
        (op, about): (Op, Request),
        payload: &Payload,
        start: &Cell<u64>,
    ) -> Result<Provided, Fault> {
        let (content, terms) = payload.announce(self.seal());
        let request = Request {
            session_id: session.key.id.to_string(),
            size: if terms.stream { 0 } else { content.size },
            sha256: content.digest().map(|digest| digest.to_string()).unwrap_or_default(),
            overwrite: Some(self.watch.manner.overwrite),
            terms: Terms { replaces: self.watch.manner.replaces, ..terms },
            ..about
        };
        let response = self.ask(op, request).await?;
        let peer = response.abilities;
        if response.accept != Some(true) {
            return Err(Fault::new(Code::FORBIDDEN, "the receiver declined it"));
        } else if terms.hash.is_some() && !peer.durable {
            return Err(Fault::new(
                Code::UNAVAILABLE,
                "another program has taken the node's place",
            ));
        }
        if let Payload::Trial(trial) = payload {
            trial.far_window.store(response.window_bytes, Relaxed);
        }
        start.set(response.resume_from);
        provide(session, (payload, (content, terms)), start.get(), peer, self.watch).await
    }
}
