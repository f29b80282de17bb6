//! Routes each message, by the table of clients and subscriptions.
//!
//! A message is queued while the table is locked for reading, so none follows an UNSUB.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use bytes::Bytes;

use super::outbox::Outbox;
use crate::fleximq::header::Route;
use crate::fleximq::message::{BROKER, Fault, status};

const IDS: RangeInclusive<u32> = 1000..=u32::MAX - 1;
const MAX_TOPIC_BYTES: usize = 255;

type Clients = BTreeMap<u32, Arc<Outbox>>;

#[derive(Default)]
pub(super) struct Router(RwLock<Table>);

#[derive(Default)]
struct Table {
    clients: Clients,
    last_id: u32,
    exact: HashMap<String, Clients>,
    /// By what comes before the `*`.
    wildcard: HashMap<String, Clients>,
    stopped: bool,
}

/// What a wildcard's topics begin with.
fn wildcard_prefix(topic: &str) -> Option<&str> {
    topic
        .strip_suffix('*')
        .filter(|wildcard_prefix| wildcard_prefix.is_empty() || wildcard_prefix.ends_with('.'))
}

fn check(topic: &str) -> Result<(), Fault> {
    let fits = (1..=MAX_TOPIC_BYTES).contains(&topic.len());
    fits.then_some(())
        .ok_or_else(|| Fault::bad(format!("a topic has 1 to {MAX_TOPIC_BYTES} bytes")))
}

impl Table {
    fn subscribers<'a>(&mut self, topic: &'a str) -> (&mut HashMap<String, Clients>, &'a str) {
        wildcard_prefix(topic).map_or((&mut self.exact, topic), |wildcard_prefix| {
            (&mut self.wildcard, wildcard_prefix)
        })
    }

    /// Numbers go round, so one comes back only after four billion others.
    fn next_id(&mut self) -> u32 {
        let onward = (self.last_id + 1).max(*IDS.start())..=*IDS.end();
        let free = onward.chain(IDS).find(|id| !self.clients.contains_key(id));
        self.last_id = free.expect("broker.clients is far below the count of numbers");
        self.last_id
    }
}

impl Router {
    fn read(&self) -> RwLockReadGuard<'_, Table> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Table> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// `welcome` makes the client's first message, which nothing can overtake.
    pub fn join(
        &self,
        outbox: &Arc<Outbox>,
        most: usize,
        welcome: impl FnOnce(u32) -> Bytes,
    ) -> Result<u32, Fault> {
        let mut table = self.write();
        if table.stopped {
            return Err(stopping());
        }
        if table.clients.len() >= most {
            return Err(Fault::new(status::JOIN_REJECTED, "the broker is full (broker.clients)"));
        }
        let id = *outbox.id.get_or_init(|| table.next_id());
        outbox.push_own(welcome(id));
        table.clients.insert(id, outbox.clone());
        Ok(id)
    }

    pub fn leave(&self, id: u32) {
        self.write().clients.remove(&id);
    }

    pub fn stop(&self) {
        let mut table = self.write();
        table.stopped = true;
        table.clients.values().for_each(|it| it.close(Some(it.notice(&stopping()))));
    }

    pub fn subscribe(&self, id: u32, outbox: &Arc<Outbox>, topic: &str) -> Result<(), Fault> {
        check(topic)?;
        let mut table = self.write();
        let (subscribers, key) = table.subscribers(topic);
        subscribers.entry(key.into()).or_default().insert(id, outbox.clone());
        Ok(())
    }

    pub fn unsubscribe(&self, id: u32, topic: &str) {
        let mut table = self.write();
        let (subscribers, key) = table.subscribers(topic);
        if let Some(clients) = subscribers.get_mut(key)
            && clients.remove(&id).is_some()
            && clients.is_empty()
        {
            subscribers.remove(key);
        }
    }

    /// Each subscriber gets it once. If there are `routes`, only those that they name do.
    pub fn publish(&self, topic: &str, routes: &[Route], bytes: &Bytes) -> Result<(), Fault> {
        check(topic)?;
        if wildcard_prefix(topic).is_some() {
            return Err(Fault::bad("a wildcard is for subscribing only"));
        }
        let table = self.read();
        let ends = std::iter::once(0).chain(topic.match_indices('.').map(|(at, _)| at + 1));
        let wildcard = ends.filter_map(|end| table.wildcard.get(&topic[..end]));
        let groups: Vec<_> = wildcard.chain(table.exact.get(topic)).collect();
        for (at, group) in groups.iter().enumerate() {
            for (id, outbox) in *group {
                let named = routes.is_empty() || routes.iter().any(|route| route.client == *id);
                if named && !groups[..at].iter().any(|earlier| earlier.contains_key(id)) {
                    outbox.push(bytes.clone());
                }
            }
        }
        Ok(())
    }

    pub fn broadcast(&self, bytes: &Bytes) {
        self.read().clients.values().for_each(|outbox| outbox.push(bytes.clone()));
    }

    /// Each client that is here gets it once, even if others are not.
    pub fn deliver(&self, routes: &[Route], bytes: &Bytes) -> Result<(), Fault> {
        let mut ids: Vec<_> = routes.iter().map(|route| route.client).collect();
        ids.sort_unstable();
        ids.dedup();
        let table = self.read();
        ids.retain(|id| table.clients.get(id).map(|outbox| outbox.push(bytes.clone())).is_none());
        match ids[..] {
            [] => Ok(()),
            [BROKER] => Err(Fault::new(status::NOT_FOUND, "the broker itself serves no path")),
            _ => Err(Fault::new(status::NO_CLIENT, format!("no such client: {ids:?}"))),
        }
    }
}

fn stopping() -> Fault {
    Fault::new(status::UNAVAILABLE, "the broker is stopping")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fleximq::broker::budget::Budget;

    fn outbox() -> Arc<Outbox> {
        Budget::new(0).open(1).outbox.clone()
    }

    #[test]
    fn numbers_go_round_and_pass_over_those_in_use() {
        let mut table = Table { last_id: u32::MAX - 2, ..Table::default() };
        table.clients.insert(1000, outbox());
        assert_eq!([table.next_id(), table.next_id()], [u32::MAX - 1, 1001]);
    }

    #[test]
    fn subscribers_share_one_copy() {
        let (router, bytes) = (Router::default(), Bytes::from(vec![0; 100]));
        (1000..1003).for_each(|id| router.subscribe(id, &outbox(), "a").unwrap());
        router.publish("a", &[], &bytes).unwrap();
        for id in 1000..1003 {
            assert!(!bytes.is_unique());
            router.unsubscribe(id, "a");
        }
        assert!(bytes.is_unique() && router.read().exact.is_empty());
    }
}
