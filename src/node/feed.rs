//! Where a provider's bytes come from.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::trial::TRIAL_BYTES;
use super::{Spout, Trial};
use crate::plane::disk::DiskFile;
use crate::plane::runtime::blocking;
use crate::store::{Meter, Source, disk_fault};
use crate::transfer::{Content, Provider};
use crate::wire::file::{Algorithm, Code, Fault, Seal, Terms};

/// What is sent.
#[derive(Clone, Debug)]
pub enum Supply {
    File(Arc<Source>),
    Bundle(Bytes),
    Stream(Arc<Spout>),
    Trial(Arc<Trial>),
}

impl Supply {
    /// With `seal` for a ringhaul node. Only a file can go to any other.
    pub(super) fn announce(&self, seal: Option<Algorithm>) -> (Content, Terms) {
        let (size, terms) = match self {
            Self::File(source) => return source.content(seal),
            Self::Bundle(bytes) => (bytes.len() as u64, Terms { hash: seal, ..Terms::default() }),
            Self::Stream(spout) => (0, spout.terms()),
            Self::Trial(trial) => {
                (TRIAL_BYTES, Terms { hash: seal.filter(|_| trial.hashed), ..Terms::default() })
            }
        };
        (Content::announced(size, None, &terms), terms)
    }

    /// Whether the consumer may begin at `start`.
    pub(super) fn check_start(&self, start: u64) -> Result<(), Fault> {
        match self {
            Self::File(source) if start <= source.size() => Ok(()),
            Self::Bundle(_) | Self::Trial(_) if start == 0 => Ok(()),
            Self::Stream(spout) => spout.check_start(start),
            _ => Err(Fault::new(Code::INVALID, "the receiver asked to resume beyond the end")),
        }
    }
}

/// How far the supply can be read, and its seal once that is known.
type News = LocalBoxFuture<'static, Result<(u64, Option<Seal>), Fault>>;

/// A read in flight. It fails if its bytes may belong to a later version of the source.
pub(super) type Read = LocalBoxFuture<'static, Result<Bytes, Fault>>;

/// A supply, opened on the node's thread.
pub(super) struct Feed {
    supply: Supply,
    file: Option<DiskFile>,
    news: Option<News>,
    hashing: Arc<Meter>,
}

impl Feed {
    pub fn open(supply: &Supply, content: Content, provider: &Provider) -> Result<Self, Fault> {
        let mut feed =
            Self { supply: supply.clone(), file: None, news: None, hashing: Arc::default() };
        match supply.clone() {
            Supply::File(source) => {
                let file = DiskFile::new(source.file());
                feed.file = Some(file.map_err(|error| disk_fault("read the file", error))?);
                // A resumed file does not all pass the provider, so it is hashed beside it.
                let meter = feed.hashing.clone();
                let hash = move || {
                    let digest = source.digest(content.algorithm(), &meter)?;
                    Ok((content.size, Some(Seal { size: content.size, digest })))
                };
                feed.news = provider.needs_seal().then(|| blocking(hash).boxed_local());
            }
            Supply::Stream(_) => feed.await_stream(0),
            Supply::Bundle(_) | Supply::Trial(_) => {}
        }
        Ok(feed)
    }

    fn await_stream(&mut self, known: u64) {
        if let Supply::Stream(spout) = self.supply.clone() {
            self.news = Some(blocking(move || spout.wait_beyond(known)).boxed_local());
        }
    }

    pub fn read(&self, offset: u64, length: usize) -> Read {
        let ready = match (&self.supply, &self.file) {
            (Supply::File(source), Some(file)) => {
                let (read, source) = (file.read(source.base() + offset, length), source.clone());
                let is_last = offset + length as u64 == source.size();
                return async move {
                    let body = read.await.map_err(|error| disk_fault("read the file", error));
                    // Asked after the read, so that no byte of a later version is ever sent.
                    match is_last {
                        true => blocking(move || source.confirm_unchanged()).await,
                        false => source.check_unchanged(),
                    }
                    .and(body)
                }
                .boxed_local();
            }
            (Supply::File(_), None) => unreachable!("a file is opened with its feed"),
            (Supply::Bundle(bytes), _) => bytes.slice(offset as usize..offset as usize + length),
            (Supply::Stream(spout), _) => spout.read(offset, length),
            (Supply::Trial(_), _) => Trial::read(length),
        };
        std::future::ready(Ok(ready)).boxed_local()
    }

    /// Nothing before `acked` will be read again.
    pub fn release(&self, acked: u64) {
        match &self.supply {
            Supply::Stream(spout) => spout.release(acked),
            Supply::Trial(trial) => trial.acked.store(acked, Relaxed),
            _ => {}
        }
    }

    /// Tells `provider` what has become known, if anything.
    pub fn poll_news(&mut self, context: &mut Context, provider: &mut Provider) -> bool {
        let Some(Poll::Ready(news)) = self.news.as_mut().map(|it| it.poll_unpin(context)) else {
            return false;
        };
        self.news = None;
        match news {
            Ok((_, Some(seal))) => provider.handle_seal(seal),
            Ok((end, None)) => {
                provider.handle_supply(end);
                self.await_stream(end);
            }
            Err(fault) => provider.stop(fault),
        }
        true
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.hashing.cancel();
    }
}
