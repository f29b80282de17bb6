//! What a hub does with a frame from a data connection, which has no use of the tree's routes.

use super::{Discard, Verdict};
use crate::wire::file::{SessionId, claimed_data_session};
use crate::wire::{Header, Major, NodeId, SubProto};

/// The provider's connection sends one session's DATA to the consumer's, which sends nothing.
#[derive(Debug, Clone)]
pub struct DataRoute<L> {
    pub to: Option<L>,
    pub provider: NodeId,
    pub consumer: NodeId,
    pub session: SessionId,
}

impl<L> DataRoute<L> {
    /// `payload` must have its whole prefix, if it has one.
    pub fn decide(&self, header: &Header, payload: &[u8]) -> Verdict<'_, L> {
        let is_ours = (header.sub, header.major) == (SubProto::FILE, Major::Msg)
            && (header.source, header.target) == (self.provider, self.consumer)
            && claimed_data_session(payload) == Some(self.session);
        match &self.to {
            Some(link) if is_ours => Verdict::Forward { link, hop_limit: 1 },
            _ if header.is_heartbeat() => Verdict::Discard(Discard::Heartbeat),
            _ => Verdict::Discard(Discard::NoRoute),
        }
    }
}
