//! Serving many entries at once: surveys, and bundles in both directions.

use super::request::{Served, acquire};
use crate::link::{Key, Permit, Role, Session, TICK};
use crate::plane::runtime::sleep;
use crate::session::{Payload, SharedBundle, Sink};
use crate::store::{IncomingBundle, Meter, Resumable, Store, UnpackPolicy, check_size, pack};
use crate::transfer::Content;
use crate::wire::file::{Algorithm, Code, Dir, Fault, MAX_BUNDLE_BYTES, Pending, Response, Work};

impl Served {
    fn bundle_permits(&self) -> Result<[Permit; 2], Fault> {
        Ok([self.transfer_permit()?, acquire(&self.server.bundles, "too many bundles at once")?])
    }

    fn bundle_algorithm(&self) -> Result<Algorithm, Fault> {
        self.request.terms.hash.ok_or_else(|| Fault::new(Code::INVALID, "a bundle needs a hash"))
    }

    pub(super) async fn survey(&self, store: Store) -> Result<(), Fault> {
        let request = self.request.clone();
        let dir = Dir::parse(&request.dir)?;
        // A sender that missed the final ACK asks about its one file. That may be just arriving.
        if let [only] = &request.entries[..]
            && let Ok(path) = dir.join(&only.path)
        {
            let writer = || self.link.sessions.writing(&path, |key| key.role == Role::Consumer);
            while writer().is_some_and(|(_, inbox)| inbox.closing.get()) {
                self.send_pending(Pending::default());
                sleep(TICK / 10).await;
            }
        }
        let (hash, overwrite) = (request.terms.hash, request.overwrite != Some(false));
        let survey =
            move |meter: &Meter| store.survey((&dir, &request.entries), hash, overwrite, meter);
        let entries = self.blocking(Work::Checking, survey).await?;
        self.respond(&Response { entries, ..self.request.granted() })
    }

    /// `max_bytes` is how much file data the bundle may carry.
    pub(super) async fn pull_bundle(&self, store: Store) -> Result<(), Fault> {
        let request = &self.request;
        let (dir, entries) = (Dir::parse(&request.dir)?, request.entries.clone());
        let how = (self.bundle_algorithm()?, request.max_bytes);
        let (base, max_size) = (dir.clone(), self.link.settings.file.max_size_bytes);
        let _permits = self.bundle_permits()?;
        let packed = move |meter: &Meter| {
            let open = |path: &str| {
                let source = store.source(&base.join(path)?)?;
                check_size(source.size(), max_size).map(|()| source)
            };
            let bundle = pack(entries, open, how, meter)?;
            Ok((bundle.encode(), bundle.entries))
        };
        let (bytes, entries) = self.blocking(Work::Hashing, packed).await?;
        match self.answer_pull(&Payload::Bundle(bytes)).await? {
            Err(fault) => self.audit_failed_bundle(fault),
            Ok(_) if request.max_bytes == 0 => {}
            Ok(_) => self.audit_bundle(&dir, &entries),
        }
        Ok(())
    }

    pub(super) async fn offer_bundle(&self, store: Store) -> Result<(), Fault> {
        let (link, request, peer) = (&self.link, &self.request, self.header.source);
        let dir = Dir::parse(&request.dir)?;
        let content = Content::announced(request.size, None, &request.terms);
        self.bundle_algorithm()?;
        if content.size > MAX_BUNDLE_BYTES {
            return Err(Fault::new(Code::TOO_LARGE, "the bundle is too large"));
        }
        let _permits = self.bundle_permits()?;
        let key = Key { peer, id: request.session()?, role: Role::Consumer };
        let session = Session::open(link, key, None)?;
        let max_size = link.settings.file.max_size_bytes;
        let rules = UnpackPolicy { overwrite: request.overwrite != Some(false), max_size };
        let bundle = SharedBundle::new(IncomingBundle::offered((store, dir.clone(), rules)));
        bundle.lock().expect(content.size);
        let sink = Sink::Bundle(bundle.clone());
        match self.accept(&session, sink, Resumable::at_start(content)).await? {
            Err(fault) if fault.code != Code::IN_PART => self.audit_failed_bundle(fault),
            _ => self.audit_bundle(&dir, &bundle.lock().entries),
        }
        Ok(())
    }
}
