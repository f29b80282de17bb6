//! Tickets for data connections, and pairing the connections that come with them.
//!
//! - Only the hub of a session's serving node gives them, and only once it has passed a request
//!   from the other node to that one.
//! - A ticket is good once, within [`TICKET_LIFE`]. A pair of connections ends when either does,
//!   when the serving node's link does, or when either device is revoked or replaces its key.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use super::requests::Failure;
use super::{Control, PendingRequest, send_back};
use crate::identity::random_hex;
use crate::plane::Heartbeat;
use crate::plane::relay::Link;
use crate::routing::{AuthState, DataRoute};
use crate::threads::lock;
use crate::wire::auth::{Reply, code};
use crate::wire::data::{
    DATA_OFFER, JOIN_DATA, Join, MAX_DATA_CONNECTIONS, TicketRequest, Tickets, join_header,
};
use crate::wire::file::SessionId;
use crate::wire::management::{Request, Response};
use crate::wire::{Frame, Header, Major, NodeId, SubProto, envelope};

const TICKET_LIFE: Duration = Duration::from_secs(10);
/// Pairs at this hub, with those that are still tickets: of a device that calls, and of one that serves.
const MAX_PAIRS_PER_CALLER: usize = 128;
const MAX_PAIRS_PER_SERVER: usize = 1024;
/// So that neither of two devices can use up the other's.
const MAX_PAIRS_BETWEEN_TWO: usize = 64;

/// How nodes reach this hub for data connections.
#[derive(Debug, Clone, Default)]
pub struct DataAddresses {
    /// `hub.advertise`, with the pin. Empty if that is not set.
    pub advertised: String,
    /// For the hub's own node.
    pub local: String,
}

/// Everything that has two is the provider's, and then the consumer's.
struct Pair {
    nodes: [NodeId; 2],
    session: SessionId,
    /// Of the serving node and of its caller.
    devices: [NodeId; 2],
    tickets: [String; 2],
    links: [Option<Link>; 2],
    /// The serving node's own.
    server_link: Link,
    issued_at: Instant,
}

#[derive(Default)]
pub(super) struct DataConnections {
    pub addresses: DataAddresses,
    issued: u64,
    pairs: HashMap<u64, Pair>,
    tickets: HashMap<String, (u64, usize)>,
    links: HashMap<Link, (u64, usize)>,
    /// By device, and whether it is as the caller.
    held: HashMap<(NodeId, bool), usize>,
    /// The counts that are published are out of date.
    changed: bool,
}

impl DataConnections {
    fn room(&self, [server, caller]: [NodeId; 2]) -> usize {
        let held = |key| self.held.get(&key).copied().unwrap_or(0);
        let between = self.pairs.values().filter(|it| it.devices == [server, caller]).count();
        (MAX_PAIRS_PER_SERVER - held((server, false)))
            .min(MAX_PAIRS_PER_CALLER - held((caller, true)))
            .min(MAX_PAIRS_BETWEEN_TWO - between)
    }

    fn insert(&mut self, pair: Pair) {
        self.issued += 1;
        for (end, ticket) in pair.tickets.iter().enumerate() {
            self.tickets.insert(ticket.clone(), (self.issued, end));
            *self.held.entry((pair.devices[end], end == 1)).or_default() += 1;
        }
        self.pairs.insert(self.issued, pair);
    }

    fn remove(&mut self, id: u64) {
        let Some(pair) = self.pairs.remove(&id) else { return };
        for (end, ticket) in pair.tickets.iter().enumerate() {
            self.tickets.remove(ticket);
            let key = (pair.devices[end], end == 1);
            if let Some(held @ 2..) = self.held.remove(&key) {
                self.held.insert(key, held - 1);
            }
        }
        for link in pair.links.iter().flatten() {
            self.links.remove(link);
            link.close("its pair of data connections has ended");
        }
        self.changed = true;
    }

    fn remove_if(&mut self, is_over: impl Fn(&Pair) -> bool) {
        let over = self.pairs.iter().filter(|(_, pair)| is_over(pair)).map(|(id, _)| *id);
        Vec::from_iter(over).into_iter().for_each(|id| self.remove(id));
    }

    pub fn end_device(&mut self, device: NodeId) {
        self.remove_if(|pair| pair.devices.contains(&device));
    }

    pub fn link_closed(&mut self, link: &Link) {
        self.links.get(link).map(|(id, _)| *id).into_iter().for_each(|id| self.remove(id));
    }

    /// The node at the other end of a data connection.
    pub fn end_of(&self, link: &Link) -> Option<NodeId> {
        self.links.get(link).map(|(id, end)| self.pairs[id].nodes[*end])
    }
}

impl Control {
    pub fn set_data_addresses(&mut self, addresses: DataAddresses) {
        self.data.addresses = addresses;
    }

    /// Answers the `provider`, and sends the consumer its offer.
    pub(super) fn issue_tickets(
        &mut self,
        (provider, from): (NodeId, &Link),
        request: TicketRequest,
    ) -> Result<Response, Failure> {
        let TicketRequest { consumer, session_id, serves, count } = request;
        let session = SessionId::parse(&session_id).ok_or((400, "session_id is no UUID".into()))?;
        let (server, caller) = if serves { (provider, consumer) } else { (consumer, provider) };
        let routes = self.tree.routes();
        let is_here = |node| {
            node == self.hub() || self.tree.get(node).is_some_and(|it| it.home == self.hub())
        };
        let server_link = routes.link_to(server).filter(|_| is_here(server)).cloned();
        let to_consumer = routes.link_to(consumer).or(routes.parent.as_ref()).cloned();
        let (Some(server_link), Some(to_consumer)) = (server_link, to_consumer) else {
            return Err((404, "that node is not linked to this hub".into()));
        };
        if self.settings.link.data_connections == 0 {
            return Err((403, "this hub takes no data connections".into()));
        } else if !self.callers.has_called(server, caller) {
            return Err((403, "no request has been allowed between those nodes".into()));
        } else if !is_here(caller) && self.data.addresses.advertised.is_empty() {
            return Err((404, "this hub advertises no address".into()));
        }
        let (nodes, devices) = ([provider, consumer], [server.device(), caller.device()]);
        let count = count.min(MAX_DATA_CONNECTIONS).min(self.data.room(devices));
        if count == 0 {
            return Err((409, "a device has all the data connections that it may".into()));
        }
        let [mut ours, mut theirs] = [0, 1].map(|end| Tickets {
            peer: nodes[1 - end],
            session_id: session_id.clone(),
            tickets: Vec::new(),
            address: match nodes[end] == self.hub() {
                true => self.data.addresses.local.clone(),
                false => self.data.addresses.advertised.clone(),
            },
            heartbeat_ms: Heartbeat::wanted(&self.settings.link).millis(),
        });
        for _ in 0..count {
            let tickets = [random_hex::<16>(), random_hex::<16>()];
            ours.tickets.push(tickets[0].clone());
            theirs.tickets.push(tickets[1].clone());
            let (links, server_link, issued_at) =
                ([None, None], server_link.clone(), Instant::now());
            self.data.insert(Pair {
                nodes,
                session,
                devices,
                tickets,
                links,
                server_link,
                issued_at,
            });
        }
        let header = Header::new(Major::Cmd, SubProto::MANAGEMENT, self.hub(), consumer);
        let offer = Request { tickets: Some(theirs), ..Request::default() };
        to_consumer.send(from, &Frame::new(header, envelope::encode(DATA_OFFER, &offer)));
        Ok(Response { tickets: Some(ours), ..Response::ok() })
    }

    /// A wrong ticket counts as no failed login: a load balancer may have chosen the wrong hub.
    pub(super) fn join_data(&mut self, pending: PendingRequest, join: Join) {
        let link = pending.link.clone();
        let is_new = self.tree.end_of(&link).is_none() && self.data.end_of(&link).is_none();
        let Some((id, end)) = self.data.tickets.remove(&join.ticket).filter(|_| is_new) else {
            self.refuse(pending, code::REFUSED, "the ticket is unknown, used or too old");
            return link.close("it had no ticket");
        };
        link.set_data_only();
        link.set_heartbeat(Heartbeat::wanted(&self.settings.link).agree(join.heartbeat_ms));
        self.answer(pending, &Reply::ok());
        self.data.links.insert(link.clone(), (id, end));
        self.data.changed = true;
        let pair = self.data.pairs.get_mut(&id).expect("its tickets end with it");
        pair.links[end] = Some(link.clone());
        // The `Closed` event may have come and gone.
        if link.is_closed() {
            return self.data.remove(id);
        }
        let Pair { nodes: [provider, consumer], session, links: [Some(from), Some(to)], .. } =
            &*pair
        else {
            return;
        };
        from.share_core_with(to);
        for (link, node, to) in [(to, consumer, None), (from, provider, Some(to.clone()))] {
            if *node != self.tree.routes().hub {
                link.set_bandwidth_bucket(self.limits.bandwidth_bucket(*node));
            }
            link.set_data_route(DataRoute {
                to,
                provider: *provider,
                consumer: *consumer,
                session: *session,
            });
            link.set_auth_state(AuthState::LoggedIn);
        }
        let paired = envelope::encode(&envelope::response_to(JOIN_DATA), &Reply::ok());
        send_back(from, join_header().reply(self.tree.routes().hub), paired);
    }

    pub(super) fn review_data_connections(&mut self, now: Instant) {
        self.data.remove_if(|pair| {
            let is_late = pair.links.contains(&None) && now >= pair.issued_at + TICKET_LIFE;
            is_late || pair.server_link.is_closed()
        });
        if std::mem::take(&mut self.data.changed) {
            let mut counts = BTreeMap::new();
            for node in self.data.links.keys().filter_map(|link| self.data.end_of(link)) {
                *counts.entry(node.device()).or_default() += 1;
            }
            let named = |(node, count)| (node, self.name_of(node).to_owned(), count);
            *lock(&self.stats.data_connections) = counts.into_iter().map(named).collect();
        }
    }
}
