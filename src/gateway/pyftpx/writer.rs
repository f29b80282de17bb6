//! The thread that carries out one receiver's steps, so that the socket never waits for a disk.

use std::net::IpAddr;
use std::sync::Arc;

use crossbeam_channel::Receiver;

use super::PROTOCOL;
use super::messages::Offer;
use super::receiver::Step;
use crate::Assurance;
use crate::gateway::{self, FileAcceptor, IncomingFile};
use crate::wire::file::{Code, Digest, Fault, FilePath};

pub enum WriterEvent {
    Opened { held: u64, resumable: bool },
    Written(usize),
    Checked { kept: Option<Assurance>, digest: [u8; 32] },
    Failed(Fault),
}

/// The offer as the acceptor takes it, if its name and path keep the rules.
pub fn translate(offer: &Offer, peer: IpAddr) -> Result<gateway::Offer, Fault> {
    // The specification does not say whether the hint ends in the file's name, so it may.
    let hint = offer.path.as_deref().unwrap_or_default();
    let folder = hint.strip_suffix(&offer.name).filter(|it| it.is_empty() || it.ends_with('/'));
    let digest = offer.digest[..].try_into().expect("the receiver has checked its length");
    Ok(gateway::Offer {
        protocol: PROTOCOL,
        peer,
        path: FilePath::new(folder.unwrap_or(hint), &offer.name)?,
        size: offer.size,
        digest: Digest::Sha256(digest),
        mtime: offer.mtime.and_then(|seconds| seconds.try_into().ok()),
        resumable: offer.resume,
    })
}

/// The last event comes after the destination has been released.
pub fn run(
    acceptor: &Arc<FileAcceptor>,
    offer: gateway::Offer,
    steps: &Receiver<Step>,
    emit: impl Fn(WriterEvent),
) {
    let work = || {
        let mut incoming = acceptor.begin(offer)?;
        emit(WriterEvent::Opened { held: incoming.offset(), resumable: acceptor.can_resume() });
        loop {
            match steps.recv().map_err(|_| Fault::cancelled())? {
                Step::Open(_) => unreachable!("a receiver opens once"),
                Step::Write(block) => {
                    incoming.write(&block)?;
                    emit(WriterEvent::Written(block.len()));
                }
                Step::Commit(claimed) => return commit(incoming, &claimed),
                Step::Abandon(fault) => {
                    incoming.abandon(&fault);
                    return Err(fault);
                }
            }
        }
    };
    emit(work().unwrap_or_else(WriterEvent::Failed));
}

fn commit(mut incoming: IncomingFile, claimed: &[u8]) -> Result<WriterEvent, Fault> {
    let digest = *incoming.digest()?.parts().1;
    if digest != claimed {
        incoming
            .abandon(&Fault::new(Code::BAD_DIGEST, "the file does not match the digest in FIN"));
        return Ok(WriterEvent::Checked { kept: None, digest });
    }
    match incoming.finish() {
        Err(fault) if fault.code != Code::BAD_DIGEST => Err(fault),
        outcome => Ok(WriterEvent::Checked { kept: outcome.ok(), digest }),
    }
}
