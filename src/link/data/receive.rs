//! The consumer's end of data connections.

use std::rc::Rc;

use super::Joined;
use crate::channel::Rejected;
use crate::link::{Endpoint, Link};
use crate::plane::buffers;
use crate::plane::runtime::spawn;
use crate::wire::NodeId;
use crate::wire::data::{MAX_DATA_CONNECTIONS, Tickets};
use crate::wire::file::{FileMessage, SessionId};

impl Link {
    /// Opens the connections, if `hub` is the one for a session that we consume.
    pub fn handle_data_offer(self: &Rc<Self>, hub: NodeId, tickets: Tickets) {
        let Some(id) = SessionId::parse(&tickets.session_id) else { return };
        let Some((peer, inbox)) = self.sessions.consuming(tickets.peer, id) else { return };
        if self.data_hub(&peer) != Some(hub) {
            return;
        }
        let tickets = Rc::new(tickets);
        for index in 0..tickets.tickets.len().min(MAX_DATA_CONNECTIONS) {
            let Some(permit) = self.data.receivers.try_acquire(1) else { return };
            let (link, peer, closer, tickets) =
                (self.clone(), peer.clone(), inbox.data.clone(), tickets.clone());
            spawn(async move {
                let receive = async {
                    let joined = link.join_data(hub, &tickets, &tickets.tickets[index]).await?;
                    link.receive_data(&joined, &peer, id).await
                };
                // The link may have TLS, or take another way, and so be spared what has struck here.
                if closer.race(receive).await.flatten().is_some() {
                    tracing::debug!("a data connection brought an altered frame; using the link");
                    closer.close();
                }
                drop(permit);
            });
        }
    }

    /// Gives `Some` at the first frame that is not this session's own, and `None` at the end.
    async fn receive_data(&self, joined: &Joined, peer: &Endpoint, id: SessionId) -> Option<()> {
        let channel = peer.channel.as_ref()?;
        loop {
            self.unwritten.wait_for_room().await;
            let mut held = self.data.arriving.acquire(0);
            let admit = |length| {
                held.set(0);
                (length <= self.data.arriving.room()).then(|| held.set(length)).is_some()
            };
            let mut payload = joined.0.recv_if(admit).await.ok()?.1;
            let opened = channel.decrypt(&mut payload);
            // One connection may lag so far behind the others that its packets pass for replays.
            if opened == Err(Rejected::Replayed) {
                continue;
            }
            match opened.ok().and_then(|_| FileMessage::decode(buffers::share(payload))) {
                Some(FileMessage::Data(its, chunk)) if its == id => {
                    self.handle_data(peer, id, chunk)
                }
                Some(FileMessage::Compressed(its, chunk)) if its == id => {
                    self.handle_compressed(peer, id, chunk)
                }
                Some(FileMessage::Probe(its, probe)) if its == id => {
                    self.handle_probe(peer, id, probe)
                }
                _ => return Some(()),
            }
        }
    }

    /// The hub at which a session's data connections meet, if both of its nodes want any.
    pub(super) fn data_hub(&self, peer: &Endpoint) -> Option<NodeId> {
        let channel = peer.channel.as_ref()?;
        let (ours, theirs) = (self.own_info.data_hub()?, channel.data_hub?);
        Some(if channel.is_ours() { theirs } else { ours })
    }
}
