//! Devices that wait for approval. They ask again and again, so none of this is stored.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::digest_of;
use super::failures::origin;

const MAX_WAITING: usize = 256;
const MAX_PER_ADDRESS: usize = 16;
/// Counted from the last time that the device asked.
const EXPIRY_SECS: i64 = 3600;
const ID_DIGITS: usize = 12;

#[derive(Debug, Clone, PartialEq)]
pub struct PendingDevice {
    pub name: String,
    pub pubkey: String,
    pub hub: bool,
    pub from: Option<IpAddr>,
    pub asked_at: i64,
    pub rejected: bool,
}

impl PendingDevice {
    /// Names the permit that an approval makes. No token has this digest, since none has a NUL.
    pub fn digest(&self) -> String {
        digest_of(&format!("{}\0{}", self.name, self.pubkey))
    }

    /// The device is shown this too, so that an administrator approves the right key.
    pub fn id(&self) -> String {
        self.digest()[..ID_DIGITS].into()
    }
}

#[derive(Debug, Default)]
pub struct ApprovalQueue(BTreeMap<String, PendingDevice>);

impl ApprovalQueue {
    /// Gives the entry and whether it is new, or `None` if there is no room.
    pub fn enter(&mut self, pending_device: PendingDevice) -> Option<(&PendingDevice, bool)> {
        self.expire(pending_device.asked_at);
        let id = pending_device.id();
        let new = !self.0.contains_key(&id);
        if new && !self.make_room_for(&pending_device) {
            return None;
        }
        let asked_at = pending_device.asked_at;
        let entry = self.0.entry(id).or_insert(pending_device);
        if !entry.rejected {
            entry.asked_at = asked_at;
        }
        Some((entry, new))
    }

    /// A full queue is shared evenly among addresses, and a full address among names.
    fn make_room_for(&mut self, pending_device: &PendingDevice) -> bool {
        let address = |it: &PendingDevice| it.from.and_then(origin);
        let from = address(pending_device);
        let neighbours = self.0.iter().filter(|(_, it)| from.is_some() && address(it) == from);
        let displaced = if neighbours.clone().count() >= MAX_PER_ADDRESS {
            stalest_of_largest(neighbours, pending_device, |it| it.name.clone())
        } else if self.0.len() >= MAX_WAITING {
            stalest_of_largest(self.0.iter(), pending_device, address)
        } else {
            return true;
        };
        displaced.is_some_and(|id| self.0.remove(&id).is_some())
    }

    pub fn expire(&mut self, now: i64) {
        self.0.retain(|_, pending_device| pending_device.asked_at + EXPIRY_SECS > now);
    }

    pub fn waiting(&self) -> impl Iterator<Item = &PendingDevice> {
        self.0.values().filter(|pending_device| !pending_device.rejected)
    }

    /// By its identifier, or by a name that only one has.
    pub fn find(&self, wanted: &str) -> Result<PendingDevice, &'static str> {
        let mut named = self.waiting().filter(|pending_device| pending_device.name == wanted);
        match (self.0.get(wanted), named.next(), named.next()) {
            (Some(found), ..) | (_, Some(found), None) => Ok(found.clone()),
            (_, Some(_), Some(_)) => {
                Err("several keys wait under that name; give the request's ID")
            }
            _ => Err("no such device is waiting"),
        }
    }

    /// The entry stays for a while, to tell the device.
    pub fn reject(&mut self, id: &str) {
        self.0.get_mut(id).into_iter().for_each(|pending_device| pending_device.rejected = true);
    }

    pub fn remove(&mut self, id: &str) {
        self.0.remove(id);
    }
}

/// The ID of the entry to give up: from the largest group, if that would be no smaller than the
/// newcomer's afterwards.
fn stalest_of_largest<'a, G: Ord>(
    entries: impl Iterator<Item = (&'a String, &'a PendingDevice)>,
    newcomer: &PendingDevice,
    group_of: impl Fn(&PendingDevice) -> G,
) -> Option<String> {
    let mut groups = BTreeMap::<G, Vec<_>>::new();
    entries.for_each(|(id, it)| groups.entry(group_of(it)).or_default().push((it.asked_at, id)));
    let own = groups.get(&group_of(newcomer)).map_or(0, Vec::len);
    let largest = groups.into_values().max_by_key(Vec::len).filter(|it| it.len() > own + 1)?;
    largest.into_iter().min().map(|(_, id)| id.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pending_device(key: usize, from: &str, asked_at: i64) -> PendingDevice {
        let (name, pubkey, from) = ("pc".into(), key.to_string(), from.parse().ok());
        PendingDevice { name, pubkey, hub: false, from, asked_at, rejected: false }
    }

    #[test]
    fn the_address_with_the_most_entries_loses_one() {
        let mut queue = ApprovalQueue::default();
        for key in 0..2 * MAX_WAITING {
            queue.enter(pending_device(key, &format!("192.0.2.{}", key / MAX_PER_ADDRESS % 16), 0));
        }
        assert_eq!(queue.waiting().count(), MAX_WAITING);
        for (name, from) in [("neighbour", "192.0.2.1"), ("far", "198.51.100.1")] {
            assert!(
                queue
                    .enter(PendingDevice { name: name.into(), ..pending_device(0, from, 0) })
                    .is_some()
            );
        }
        assert!((1000..2000).all(|key| queue.enter(pending_device(key, "192.0.2.1", 1)).is_none()));
        assert!(queue.find("neighbour").is_ok() && queue.find("far").is_ok());
        assert_eq!(queue.waiting().count(), MAX_WAITING);
    }

    #[test]
    fn one_address_cannot_fill_the_queue_and_a_shared_name_picks_nobody() {
        let mut queue = ApprovalQueue::default();
        let entered =
            (0..100).filter(|key| queue.enter(pending_device(*key, "192.0.2.1", 0)).is_some());
        assert_eq!(entered.count(), MAX_PER_ADDRESS);
        assert!(queue.enter(pending_device(0, "192.0.2.1", 10)).is_some_and(|(_, new)| !new));
        assert!(
            queue.enter(pending_device(100, "192.0.2.2", 0)).is_some() && queue.find("pc").is_err()
        );
        queue.expire(EXPIRY_SECS);
        assert_eq!(queue.find("pc").unwrap().pubkey, "0");
    }
}
