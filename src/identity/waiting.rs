//! Devices that wait for approval. They ask again and again, so none of this is stored.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::attempts::origin;
use super::digest_of;

const MOST_WAITING: usize = 256;
const MOST_PER_ADDRESS: usize = 16;
/// Counted from the last time that the device asked.
const PATIENCE_SECS: i64 = 3600;
const ID_DIGITS: usize = 12;

#[derive(Debug, Clone, PartialEq)]
pub struct Applicant {
    pub name: String,
    pub pubkey: String,
    pub hub: bool,
    pub from: Option<IpAddr>,
    pub asked_at: i64,
    pub rejected: bool,
}

impl Applicant {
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
pub struct WaitingRoom(BTreeMap<String, Applicant>);

impl WaitingRoom {
    /// Gives the entry and whether it is new, or `None` if there is no room.
    pub fn enter(&mut self, applicant: Applicant) -> Option<(&Applicant, bool)> {
        self.expire(applicant.asked_at);
        let id = applicant.id();
        let new = !self.0.contains_key(&id);
        if new && !self.make_room_for(&applicant) {
            return None;
        }
        let asked_at = applicant.asked_at;
        let entry = self.0.entry(id).or_insert(applicant);
        if !entry.rejected {
            entry.asked_at = asked_at;
        }
        Some((entry, new))
    }

    /// A full room is shared evenly among addresses, and a full address among names.
    fn make_room_for(&mut self, applicant: &Applicant) -> bool {
        let address = |it: &Applicant| it.from.and_then(origin);
        let from = address(applicant);
        let neighbours = self.0.iter().filter(|(_, it)| from.is_some() && address(it) == from);
        let displaced = if neighbours.clone().count() >= MOST_PER_ADDRESS {
            stalest_of_largest(neighbours, applicant, |it| it.name.clone())
        } else if self.0.len() >= MOST_WAITING {
            stalest_of_largest(self.0.iter(), applicant, address)
        } else {
            return true;
        };
        displaced.is_some_and(|id| self.0.remove(&id).is_some())
    }

    pub fn expire(&mut self, now: i64) {
        self.0.retain(|_, applicant| applicant.asked_at + PATIENCE_SECS > now);
    }

    pub fn waiting(&self) -> impl Iterator<Item = &Applicant> {
        self.0.values().filter(|applicant| !applicant.rejected)
    }

    /// By its identifier, or by a name that only one has.
    pub fn find(&self, wanted: &str) -> Result<Applicant, &'static str> {
        let mut named = self.waiting().filter(|applicant| applicant.name == wanted);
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
        self.0.get_mut(id).into_iter().for_each(|applicant| applicant.rejected = true);
    }

    pub fn remove(&mut self, id: &str) {
        self.0.remove(id);
    }
}

/// The ID of the entry to give up: from the largest group, if that would be no smaller than the
/// newcomer's afterwards.
fn stalest_of_largest<'a, G: Ord>(
    entries: impl Iterator<Item = (&'a String, &'a Applicant)>,
    newcomer: &Applicant,
    group_of: impl Fn(&Applicant) -> G,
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

    fn applicant(key: usize, from: &str, asked_at: i64) -> Applicant {
        let (name, pubkey, from) = ("pc".into(), key.to_string(), from.parse().ok());
        Applicant { name, pubkey, hub: false, from, asked_at, rejected: false }
    }

    #[test]
    fn whoever_holds_the_most_places_gives_one_up() {
        let mut room = WaitingRoom::default();
        for key in 0..2 * MOST_WAITING {
            room.enter(applicant(key, &format!("192.0.2.{}", key / MOST_PER_ADDRESS % 16), 0));
        }
        assert_eq!(room.waiting().count(), MOST_WAITING);
        for (name, from) in [("neighbour", "192.0.2.1"), ("far", "198.51.100.1")] {
            assert!(room.enter(Applicant { name: name.into(), ..applicant(0, from, 0) }).is_some());
        }
        assert!((1000..2000).all(|key| room.enter(applicant(key, "192.0.2.1", 1)).is_none()));
        assert!(room.find("neighbour").is_ok() && room.find("far").is_ok());
        assert_eq!(room.waiting().count(), MOST_WAITING);
    }

    #[test]
    fn one_address_cannot_fill_the_room_and_a_shared_name_picks_nobody() {
        let mut room = WaitingRoom::default();
        let entered = (0..100).filter(|key| room.enter(applicant(*key, "192.0.2.1", 0)).is_some());
        assert_eq!(entered.count(), MOST_PER_ADDRESS);
        assert!(room.enter(applicant(0, "192.0.2.1", 10)).is_some_and(|(_, new)| !new));
        assert!(room.enter(applicant(100, "192.0.2.2", 0)).is_some() && room.find("pc").is_err());
        room.expire(PATIENCE_SECS);
        assert_eq!(room.find("pc").unwrap().pubkey, "0");
    }
}
