//! Serving deltas: the sums of a file's blocks, and the offer and the pull that follow from them.
//!
//! A delta's offer needs only the right to write, yet its outcome tells of the basis. So it must
//! bring a token, which only a `signature` gives, and that needs the right to read. The
//! device must still have that right.

use std::sync::Arc;

use subtle::ConstantTimeEq;

use super::request::{Served, acquire};
use crate::identity::FILE_READ;
use crate::link::Session;
use crate::session::{Literals, Payload, SharedPatch, Sink};
use crate::store::{Meter, Patch, Replace, Resumable, Source, Store};
use crate::wire::file::{Base64, Code, Copies, Delta, Entry, Fault, FilePath, Response, Work};

impl Served {
    /// For a write that copies from what is here: the folder as far as its sender may read it.
    /// A MyFlowHub hub does not say whether it may, and then only a token shows that.
    pub(super) async fn readable(&self, is_wanted: bool) -> Option<Store> {
        (is_wanted && !self.server.access.write_only).then_some(())?;
        let verdict = self.server.verdict(self.header.source.device()).await;
        let may_read = verdict
            .grant
            .as_ref()
            .map_or(self.request.delta.is_some() && !self.request.copies, |grant| {
                grant.allows(FILE_READ)
            });
        may_read.then(|| self.authorization().readable.clone())
    }

    fn token(&self, path: &FilePath, stamp: u64) -> Vec<u8> {
        let facts = format!("{} {stamp} {}", self.header.source.device(), path.joined());
        blake3::keyed_hash(&self.server.secret, facts.as_bytes()).as_bytes()[..16].to_vec()
    }

    /// Gives the sums of `blocks`, and with a `hash` the digest and the terms that a pull would.
    pub(super) async fn signature(&self, store: Store) -> Result<(), Fault> {
        let (path, terms, blocks) =
            (self.request.path()?, self.request.terms, self.request.blocks.clone());
        let _permit = match blocks.ranges.is_empty() {
            true => None,
            false => Some(acquire(&self.server.signatures, "too many signatures at once")?),
        };
        let wanted = path.clone();
        let read = move |meter: &Meter| {
            let mut source = store.source(&wanted)?;
            if let Some(algorithm) = terms.hash {
                source = source.allowing_growth(terms.growing, algorithm, meter)?;
            }
            let digest = terms.hash.map(|algorithm| source.digest(algorithm, meter)).transpose()?;
            let sums = (!blocks.ranges.is_empty()).then(|| source.sums(&blocks, meter));
            Ok((digest, sums.transpose()?.unwrap_or_default(), source))
        };
        let (digest, sums, source) = self.blocking(Work::Hashing, read).await?;
        self.respond(&Response {
            size: source.size(),
            terms: source.content(terms.hash).1,
            entries: vec![Entry { digest, stamp: source.stamp(), ..Entry::default() }],
            sums: Base64(sums),
            token: Base64(self.token(&path, source.stamp())),
            ..self.request.granted()
        })
    }

    /// The request's `size` is that of the file whose signature it had, which may have grown since.
    pub(super) fn literals(&self, source: Source, delta: &Delta) -> Result<Payload, Fault> {
        if source.size() < self.request.size {
            return Err(Fault::stale_basis());
        }
        let copies = Copies::decode(&delta.copies.0, self.request.size, u64::MAX)?;
        Ok(Payload::Delta(Arc::new(Literals::new(source.into(), copies))))
    }

    pub(super) async fn receive_delta(
        &self,
        (session, delta): (&Session<'_>, &Delta),
        store: Store,
        replace: Replace,
    ) -> Result<(), Fault> {
        let (path, basis) = (self.request.path()?, FilePath::parse(&delta.basis)?);
        let (size, terms, stamp) = (self.request.size, self.request.terms, delta.stamp);
        let digest = delta.digest.filter(|it| Some(it.parts().0) == terms.hash && !terms.stream);
        let digest =
            digest.ok_or_else(|| Fault::new(Code::INVALID, "a delta needs its file's digest"))?;
        let has_token = bool::from(self.token(&basis, stamp).ct_eq(&delta.token.0));
        let share = self.readable(has_token).await.ok_or_else(Fault::stale_basis)?;
        let (wanted, packed) = (path.clone(), delta.copies.clone());
        let begin = move |_: &Meter| {
            let basis = share.source(&basis).ok().filter(|it| it.stamp() == stamp);
            let basis = basis.ok_or_else(Fault::stale_basis)?;
            let copies = Copies::decode(&packed.0, size, basis.size())?;
            let begun = Patch::begin(
                store.receive(&wanted, replace)?,
                (basis.into(), &copies),
                (&terms, digest),
            )?;
            let patch = SharedPatch::new(begun);
            Ok((patch.content(&copies, &terms), patch))
        };
        let (content, patch) = self.blocking(Work::Checking, begin).await?;
        let received =
            self.accept(session, Sink::Patch(patch.clone()), Resumable::at_start(content)).await;
        patch.close().await;
        self.audit_file(&path, received?.map(|_| (size, Some(digest))));
        Ok(())
    }
}
