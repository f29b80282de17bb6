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
        let (id, from) = (applicant.id(), applicant.from.and_then(origin));
        let neighbours =
            self.0.values().filter(|it| from.is_some() && it.from.and_then(origin) == from);
        let new = !self.0.contains_key(&id);
        if new && (self.0.len() >= MOST_WAITING || neighbours.count() >= MOST_PER_ADDRESS) {
            return None;
        }
        let asked_at = applicant.asked_at;
        let entry = self.0.entry(id).or_insert(applicant);
        if !entry.rejected {
            entry.asked_at = asked_at;
        }
        Some((entry, new))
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

#[cfg(test)]
mod tests {
    use super::*;

    fn applicant(key: usize, from: &str, asked_at: i64) -> Applicant {
        let (name, pubkey, from) = ("pc".into(), key.to_string(), from.parse().ok());
        Applicant { name, pubkey, hub: false, from, asked_at, rejected: false }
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
