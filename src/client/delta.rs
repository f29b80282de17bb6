//! Moving a file as a delta, in either direction.
//!
//! The other node only sums blocks of its file, and keeps nothing between requests. We search ours
//! for them: for large blocks first, and then for small ones in what is left of both files.

use std::ops::Range;
use std::sync::Arc;

use futures_util::future::join;

use super::{PeerClient, Transferred};
use crate::session::{Literals, Payload, Phase, SharedPatch};
use crate::store::{Meter, Patch, Signature, Source, Store};
use crate::wire::file::{
    BLOCK_BYTES, Blocks, Code, Copied, Copies, Delta, Digest, Dir, Fault, Feature, FilePath,
    MAX_ENTRIES, MAX_SUMS, Op, Request, Response, Terms, bytes_in, uncovered,
};

/// The most blocks of one size.
const MAX_BLOCKS: u64 = 256 << 10;
const MIN_BLOCK_BYTES: u64 = 1 << 10;
/// How many small blocks make a large one.
const REFINEMENT: u64 = 32;
/// Where no large block has matched, this many are tried in small ones before all are.
const SAMPLES: u64 = 64;

/// What the destination holds that a file may be built from.
#[derive(Clone, Debug, Default)]
pub(super) enum Basis {
    #[default]
    Nothing,
    /// An older version, of this size.
    Old(u64),
    /// Paths of files of the same size, of which it may be a copy.
    Elsewhere(Vec<String>),
}

fn whole_copy(size: u64) -> Vec<Copied> {
    vec![Copied { new: 0, old: 0, length: size }]
}

fn digest_in(response: &Response) -> Option<Digest> {
    response.entries.first()?.digest
}

/// A file here, and one there of this size.
struct Pair<'a> {
    ours: &'a Arc<Source>,
    ours_is_new: bool,
    theirs: (&'a FilePath, u64),
}

impl PeerClient<'_> {
    /// What goes wrong with a basis is no reason not to move the file whole.
    fn unless_unusable<T>(&self, found: Result<Option<T>, Fault>) -> Result<Option<T>, Fault> {
        match found {
            Err(fault) if self.worker.job.is_ended_by(&fault) || fault.has_grown() => Err(fault),
            found => Ok(found.unwrap_or(None)),
        }
    }

    /// Asks about a file there, and with `growing` for its digest too.
    async fn describe(&self, path: &FilePath, growing: Option<bool>) -> Result<Response, Fault> {
        let (hash, growing) = (growing.map(|_| self.algorithm()), growing == Some(true));
        let terms = Terms { hash, growing, reread: self.options().checksum, ..Terms::default() };
        self.request(Op::Signature, Request { terms, ..Request::about(path) }).await
    }

    async fn signature(
        &self,
        path: &FilePath,
        bytes: u64,
        ranges: &[Range<u64>],
    ) -> Result<Signature, Fault> {
        let mut signature = Signature { block_bytes: bytes, blocks: Vec::new() };
        let mut left =
            Vec::from_iter(ranges.iter().filter(|it| it.end - it.start >= bytes).rev().cloned());
        while !left.is_empty() {
            let (mut blocks, mut room) = (Blocks { bytes, ranges: Vec::new() }, MAX_SUMS);
            while let Some(range) = left.pop_if(|_| room > 0 && blocks.ranges.len() < MAX_ENTRIES) {
                let count = ((range.end - range.start) / bytes).min(room);
                blocks.ranges.push((range.start, count * bytes));
                left.extend(
                    Some(range.start + count * bytes..range.end)
                        .filter(|it| it.end - it.start >= bytes),
                );
                room -= count;
            }
            let request = Request { blocks: blocks.clone(), ..Request::about(path) };
            let Response { size, sums, .. } = self.request(Op::Signature, request).await?;
            let sums = sums.0.as_chunks().0.iter().map(|sum| u64::from_be_bytes(*sum));
            signature.blocks.extend(blocks.offsets(size).zip(sums));
        }
        Ok(signature)
    }

    /// Searches the parts of ours for blocks of `bytes` from the parts of theirs.
    async fn search(
        &self,
        pair: &Pair<'_>,
        bytes: u64,
        [ours, theirs]: [&[Range<u64>]; 2],
    ) -> Result<Vec<Copied>, Fault> {
        if !BLOCK_BYTES.contains(&bytes) {
            return Ok(Vec::new());
        }
        let signature = self.signature(pair.theirs.0, bytes, theirs).await?;
        let (source, is_new, within) = (pair.ours.clone(), pair.ours_is_new, ours.to_vec());
        self.blocking(Phase::Checking, move |meter| {
            signature.search((&source, is_new), &within, meter)
        })
        .await
    }

    async fn find_copies(&self, pair: Pair<'_>) -> Result<Vec<Copied>, Fault> {
        let sizes = [pair.ours.size(), pair.theirs.1];
        let left = |copies: &[Copied]| {
            [true, false].map(|ours| {
                let start = |it: &Copied| if ours == pair.ours_is_new { it.new } else { it.old };
                let covered = copies.iter().map(|it| start(it)..start(it) + it.length);
                uncovered(covered.collect(), sizes[usize::from(!ours)])
            })
        };
        let large =
            (4 * sizes[1].isqrt()).clamp(8 * MIN_BLOCK_BYTES, 1 << 20).max(sizes[1] / MAX_BLOCKS);
        let (large, [ours, theirs]) = (large.next_power_of_two(), left(&[]));
        let mut copies = self.search(&pair, large, [&ours, &theirs]).await?;
        let [ours, theirs] = left(&copies);
        // The sums may cost an eighth of what they could save.
        let most = (bytes_in(&ours).min(bytes_in(&theirs)) / 64).min(MAX_BLOCKS);
        let Some(least) = bytes_in(&theirs).checked_div(most) else { return Ok(copies) };
        let small = least.max(large / REFINEMENT).clamp(MIN_BLOCK_BYTES, large).next_power_of_two();
        if copies.is_empty() && sizes[1] > 4 * SAMPLES * large {
            let starts = (0..SAMPLES).map(|index| index * (sizes[1] / large / SAMPLES) * large);
            let samples = Vec::from_iter(starts.map(|start| start..start + large));
            if self.search(&pair, small, [&ours, &samples]).await?.is_empty() {
                return Ok(copies);
            }
        }
        if small < large {
            copies.extend(self.search(&pair, small, [&ours, &theirs]).await?);
        }
        Ok(copies)
    }

    async fn own_digest(&self, source: &Arc<Source>) -> Result<Digest, Fault> {
        let (source, algorithm) = (source.clone(), self.algorithm());
        self.blocking(Phase::Hashing, move |meter| source.digest(algorithm, meter)).await
    }

    async fn plan_offer(
        &self,
        (dir, remote): (&Dir, &FilePath),
        source: &Arc<Source>,
        basis: &Basis,
    ) -> Result<Option<(Delta, Copies)>, Fault> {
        let delta = |basis: &FilePath, described: Response, digest, copies: Vec<Copied>| {
            let is_valid = copies.iter().all(|it| it.old + it.length <= described.size);
            let (copies, stamp) =
                (Copies::new(copies, source.size()), described.entries.first()?.stamp);
            let (basis, token) = (format!("./{}", basis.joined()), described.token);
            let delta =
                Delta { copies: copies.encode(), basis, stamp, token, digest: Some(digest) };
            (is_valid && !copies.list().is_empty()).then_some((delta, copies))
        };
        match basis {
            Basis::Nothing => {}
            Basis::Old(size) => {
                let search = self.find_copies(Pair {
                    ours: source,
                    ours_is_new: true,
                    theirs: (remote, *size),
                });
                let ((described, digest), copies) =
                    join(join(self.describe(remote, None), self.own_digest(source)), search).await;
                return Ok(delta(remote, described?, digest?, copies?));
            }
            Basis::Elsewhere(paths) => {
                let digest = self.own_digest(source).await?;
                for path in paths.iter().filter_map(|path| dir.join(path).ok()) {
                    let described =
                        self.unless_unusable(self.describe(&path, Some(false)).await.map(Some))?;
                    if let Some(described) = described.filter(|it| digest_in(it) == Some(digest)) {
                        return Ok(delta(&path, described, digest, whole_copy(source.size())));
                    }
                }
            }
        }
        Ok(None)
    }

    /// `None` if the file is to be sent whole.
    pub(super) async fn offer_delta(
        &self,
        (dir, remote): (&Dir, &FilePath),
        source: &Arc<Source>,
        basis: &Basis,
    ) -> Result<Option<Transferred>, Fault> {
        let basis = if self.peer.has(Feature::Delta) { basis } else { &Basis::Nothing };
        let planned = self.plan_offer((dir, remote), source, basis).await;
        let Some((delta, copies)) = self.unless_unusable(planned)? else { return Ok(None) };
        let payload = Payload::Delta(Arc::new(Literals::new(source.clone(), copies)));
        self.offer_as(remote, payload, Some(delta)).await.map(Some)
    }

    async fn open_basis(&self, store: &Store, path: FilePath) -> Result<Arc<Source>, Fault> {
        let store = store.clone();
        self.blocking(Phase::Checking, move |_| store.source(&path).map(Arc::new)).await
    }

    async fn plan_pull(
        &self,
        (remote, size, growing): (&FilePath, u64, bool),
        (store, path): &(Store, FilePath),
        basis: &Basis,
    ) -> Result<Option<(Arc<Source>, Response, Vec<Copied>)>, Fault> {
        match basis {
            Basis::Nothing => {}
            Basis::Old(_) => {
                let ours = self.open_basis(store, path.clone()).await?;
                let search = self.find_copies(Pair {
                    ours: &ours,
                    ours_is_new: false,
                    theirs: (remote, size),
                });
                let (described, copies) = join(self.describe(remote, Some(growing)), search).await;
                return Ok(Some((ours, described?, copies?)).filter(|it| !it.2.is_empty()));
            }
            Basis::Elsewhere(paths) => {
                let described = self.describe(remote, Some(growing)).await?;
                for path in paths.iter().filter_map(|path| Dir::default().join(path).ok()) {
                    let same = async {
                        let ours = self.open_basis(store, path).await?;
                        Ok((Some(self.own_digest(&ours).await?) == digest_in(&described))
                            .then_some(ours))
                    };
                    if let Some(ours) = self.unless_unusable(same.await)? {
                        let copies = whole_copy(ours.size());
                        return Ok(Some((ours, described, copies)));
                    }
                }
            }
        }
        Ok(None)
    }

    /// `None` if the file is to be got whole. It had `size` when it was listed.
    pub(super) async fn pull_delta(
        &self,
        (remote, size, growing): (&FilePath, u64, bool),
        local: &(Store, FilePath),
        basis: &Basis,
    ) -> Result<Option<Transferred>, Fault> {
        let basis = if self.peer.has(Feature::Delta) { basis } else { &Basis::Nothing };
        let planned = self.plan_pull((remote, size, growing), local, basis).await;
        let Some((basis, described, copies)) = self.unless_unusable(planned)? else {
            return Ok(None);
        };
        let (size, terms) = (described.size, Terms { stream: false, ..described.terms });
        let digest = digest_in(&described).filter(|it| Some(it.parts().0) == terms.hash);
        let digest =
            digest.ok_or_else(|| Fault::new(Code::INVALID, "the signature has no digest"))?;
        self.link.check_size(size)?;
        let ((store, path), overwrite) = (local.clone(), self.options().overwrites());
        let begin = move |_: &Meter| {
            let copies = Copies::new(copies, size);
            let begun =
                Patch::begin(store.receive(&path, overwrite)?, (basis, &copies), (&terms, digest))?;
            Ok((SharedPatch::new(begun), copies))
        };
        let (patch, copies) = self.blocking(Phase::Checking, begin).await?;
        let delta = Delta {
            copies: copies.resumed_at(patch.start).encode(),
            digest: Some(digest),
            ..Delta::default()
        };
        let terms_asked = Terms { growing, ..Terms::default() };
        let request =
            Request { size, delta: Some(delta), terms: terms_asked, ..Request::about(remote) };
        let (start, pulled) = (
            patch.start,
            self.pull_literals(request, &patch, patch.content(&copies, &terms).size).await,
        );
        patch.close().await;
        Ok(Some(pulled?.built((size, start), digest)))
    }
}
