//! The other end of a request or a session. Whatever is sent to it is encrypted here, or nowhere.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::outbox::Outbox;
use super::{Key, Link, PeerChannel, Role};
use crate::identity::ProvenKeys;
use crate::plane::buffers;
use crate::transfer::Compressor;
use crate::wire::file::{ChannelId, SessionId, compress_control};
use crate::wire::{Header, Major, NodeId};

#[derive(Clone)]
pub struct Endpoint {
    pub node: NodeId,
    /// Without one, hubs can read and forge everything.
    pub channel: Option<Rc<PeerChannel>>,
}

impl Endpoint {
    pub fn unencrypted(node: NodeId) -> Self {
        Self { node, channel: None }
    }

    pub fn channel_id(&self) -> Option<ChannelId> {
        self.channel.as_ref().map(|channel| channel.id)
    }

    pub fn keys(&self) -> Option<&ProvenKeys> {
        self.channel.as_ref().map(|channel| &channel.keys)
    }

    pub fn session(&self, id: SessionId, role: Role) -> Key {
        Key { peer: self.node, channel: self.channel_id(), id, role }
    }
}

impl Link {
    /// Present if both ends want compression.
    pub fn compressor(&self, to: &Endpoint) -> Option<Arc<Compressor>> {
        to.channel.as_ref()?.compressor.clone().filter(|_| self.settings.file.compress)
    }

    pub(super) fn compress_control(&self, to: &Endpoint, payload: Bytes) -> Bytes {
        if self.compressor(to).is_some() { compress_control(payload) } else { payload }
    }

    /// Queues anything but a request or DATA. An answer's `reference` is its request's number.
    pub fn send_message(&self, to: &Endpoint, header: Header, payload: Bytes, reference: u64) {
        let payload = self.compress_control(to, payload);
        let encrypt = |channel: &Rc<PeerChannel>| channel.cipher().encrypt(&payload, reference).0;
        let packet = to.channel.as_ref().map(encrypt);
        self.outbox.message(header, packet.map_or(payload, Bytes::from));
    }

    /// Queues DATA, for which the caller has found room. A `body` that nothing else holds is
    /// encrypted in place.
    pub(super) fn send_data(&self, outbox: &Outbox, to: &Endpoint, prefix: &[u8], body: Bytes) {
        let header = self.header(Major::Msg, to.node);
        let Some(channel) = &to.channel else {
            let body = body.try_into_mut().map_or_else(|shared| shared, buffers::share);
            return outbox.data(header, prefix, body, Bytes::new());
        };
        let mut body = buffers::unshare(body);
        let (head, tag) = channel.cipher().encrypt_chunk(prefix, &mut body);
        outbox.data(header, &head, buffers::share(body), Bytes::copy_from_slice(&tag));
    }
}
