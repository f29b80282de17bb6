//! Serving many entries at once: surveys, and bundles in both directions.

use super::{Served, place};
use crate::node::Payload;
use crate::node::gauge::Permit;
use crate::node::journal::{self, Way};
use crate::node::link::TICK;
use crate::node::sessions::{Key, Role, Session};
use crate::node::sink::{SharedBundle, Sink};
use crate::plane::runtime::sleep;
use crate::store::{IncomingBundle, Meter, Resumable, Rules, Store, check_size, pack};
use crate::transfer::Content;
use crate::wire::file::{Algorithm, Code, Dir, Fault, MAX_BUNDLE_BYTES, Pending, Response, Work};

impl Served {
    fn bundle_places(&self) -> Result<[Permit; 2], Fault> {
        Ok([self.transfer_place()?, place(&self.link.served_bundles, "too many bundles at once")?])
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
                self.say_pending(Pending::default());
                sleep(TICK / 10).await;
            }
        }
        let (hash, overwrite) = (request.terms.hash, request.overwrite != Some(false));
        let survey =
            move |meter: &Meter| store.survey((&dir, &request.entries), hash, overwrite, meter);
        let entries = self.work(Work::Checking, survey).await?;
        self.respond(&Response { entries, ..self.request.granted() })
    }

    /// `max_bytes` is how much file data the bundle may carry.
    pub(super) async fn pull_bundle(&self, store: Store) -> Result<(), Fault> {
        let (request, peer) = (&self.request, self.header.source);
        let (dir, entries) = (Dir::parse(&request.dir)?, request.entries.clone());
        let how = (self.bundle_algorithm()?, request.max_bytes);
        let (base, max_size) = (dir.clone(), self.link.config.settings.file.max_size_bytes);
        let _places = self.bundle_places()?;
        let packed = move |meter: &Meter| {
            let open = |path: &str| {
                let source = store.source(&base.join(path)?)?;
                check_size(source.size(), max_size).map(|()| source)
            };
            let bundle = pack(entries, open, how, meter)?;
            Ok((bundle.encode(), bundle.entries))
        };
        let (bytes, entries) = self.work(Work::Hashing, packed).await?;
        match self.answer_pull(&Payload::Bundle(bytes)).await? {
            Err(fault) => journal::bundle_failed(self.observer(), Way::Out, peer, &fault),
            Ok(_) if request.max_bytes == 0 => {}
            Ok(_) => journal::bundle(self.observer(), Way::Out, &dir, peer, &entries),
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
        let _places = self.bundle_places()?;
        let key = Key { peer, id: request.session()?, role: Role::Consumer };
        let session = Session::open(link, key, None)?;
        let max_size = link.config.settings.file.max_size_bytes;
        let rules = Rules { overwrite: request.overwrite != Some(false), max_size };
        let bundle = SharedBundle::new(IncomingBundle::offered((store, dir.clone(), rules)));
        bundle.lock().expect(content.size);
        let sink = Sink::Bundle(bundle.clone());
        match self.accept(&session, sink, Resumable::at_start(content)).await? {
            Err(fault) if fault.code != Code::IN_PART => {
                journal::bundle_failed(self.observer(), Way::In, peer, &fault)
            }
            _ => journal::bundle(self.observer(), Way::In, &dir, peer, &bundle.lock().entries),
        }
        Ok(())
    }
}
