//! The thread that carries out one receiver's steps, so that the socket never waits for a disk.

use std::net::IpAddr;
use std::sync::Arc;

use crossbeam_channel::Receiver;

use super::PROTOCOL;
use super::messages::Offer;
use super::receiver::Step;
use crate::Assurance;
use crate::gateway::{self, Arrival, Intake};
use crate::wire::file::{Code, Digest, Fault, FilePath};

pub enum Report {
    Opened { held: u64, resumable: bool },
    Written(usize),
    Verdict { kept: Option<Assurance>, digest: [u8; 32] },
    Failed(Fault),
}

/// The offer in the intake's terms, if its name and path keep the rules.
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

/// The last report comes after the destination has been let go.
pub fn run(
    intake: &Arc<Intake>,
    offer: gateway::Offer,
    steps: &Receiver<Step>,
    tell: impl Fn(Report),
) {
    let work = || {
        let mut arrival = intake.begin(offer)?;
        tell(Report::Opened { held: arrival.offset(), resumable: intake.can_resume() });
        loop {
            match steps.recv().map_err(|_| Fault::cancelled())? {
                Step::Open(_) => unreachable!("a receiver opens once"),
                Step::Write(block) => {
                    arrival.write(&block)?;
                    tell(Report::Written(block.len()));
                }
                Step::Commit(claimed) => return commit(arrival, &claimed),
                Step::Abandon(fault) => {
                    arrival.abandon(&fault);
                    return Err(fault);
                }
            }
        }
    };
    tell(work().unwrap_or_else(Report::Failed));
}

fn commit(mut arrival: Arrival, claimed: &[u8]) -> Result<Report, Fault> {
    let digest = *arrival.digest()?.parts().1;
    if digest != claimed {
        arrival.abandon(&Fault::new(Code::BAD_DIGEST, "the file does not match the digest in FIN"));
        return Ok(Report::Verdict { kept: None, digest });
    }
    match arrival.finish() {
        Err(fault) if fault.code != Code::BAD_DIGEST => Err(fault),
        outcome => Ok(Report::Verdict { kept: outcome.ok(), digest }),
    }
}
