//! Refuses a login that is stale, or that has been seen before.
//!
//! Each device has a memory of its own. One that fills it gets only its own logins refused.

use std::collections::{BTreeMap, HashMap};

use sha2::{Digest, Sha256};

use crate::wire::NodeId;
use crate::wire::auth::Login;

/// About 40 MiB. Only logins with a true signature get this far.
const MOST_REMEMBERED: usize = 1 << 20;
/// What one device may have of that, and what it keeps however full the memory is.
const MOST_PER_DEVICE: usize = 4096;
const LEAST_PER_DEVICE: usize = 16;

/// When a login was signed, and a digest of what was signed. The signature is left out, since
/// anyone can turn an ECDSA signature into a second valid one.
pub type Mark = (i64, u64);

pub fn mark_of(login: &Login) -> Mark {
    let digest = Sha256::digest(login.signed_text());
    (login.ts, u64::from_be_bytes(*digest.first_chunk().expect("32 bytes")))
}

/// One use of a login.
#[derive(Debug, Clone, Copy)]
pub struct Use {
    /// `NONE` in a record of the registry's version 1.
    pub device: NodeId,
    pub mark: Mark,
    /// The hub at which it was made.
    pub home: NodeId,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stale {
    #[error("the device's clock is {0} s off the hub's; set both clocks right")]
    Skewed(u64),
    /// At this hub, or `NONE` if that is not known.
    #[error("this login has been used before")]
    Replayed(NodeId),
    #[error("this device has logged in too often to tell this login from an old one; wait")]
    Forgotten,
}

#[derive(Debug, Default)]
struct DeviceLogins {
    homes: BTreeMap<Mark, NodeId>,
    /// Logins signed at or before this have been forgotten, so they are all refused.
    floor: i64,
}

#[derive(Debug, Default)]
pub struct SeenLogins {
    devices: HashMap<NodeId, DeviceLogins>,
    total: usize,
    swept_at: i64,
}

impl SeenLogins {
    pub fn restore(&mut self, Use { device, mark, home }: Use) {
        let logins = self.devices.entry(device).or_default();
        self.total += usize::from(logins.homes.insert(mark, home).is_none());
        let most = if self.total > MOST_REMEMBERED { LEAST_PER_DEVICE } else { MOST_PER_DEVICE };
        while logins.homes.len() > most && device != NodeId::NONE {
            let ((signed_at, _), _) = logins.homes.pop_first().expect("it is not empty");
            (logins.floor, self.total) = (logins.floor.max(signed_at), self.total - 1);
        }
    }

    pub fn uses(&self) -> impl Iterator<Item = Use> {
        self.devices.iter().flat_map(|(&device, logins)| {
            logins.homes.iter().map(move |(&mark, &home)| Use { device, mark, home })
        })
    }

    pub fn admit(&mut self, login: Use, now: i64, window_secs: u64) -> Result<(), Stale> {
        let skew = now.abs_diff(login.mark.0);
        if skew > window_secs {
            return Err(Stale::Skewed(skew));
        } else if now.abs_diff(self.swept_at) >= window_secs {
            self.forget_before(now.saturating_sub_unsigned(window_secs));
            self.swept_at = now;
        }
        for logins in [login.device, NodeId::NONE].iter().filter_map(|it| self.devices.get(it)) {
            if let Some(home) = logins.homes.get(&login.mark) {
                return Err(Stale::Replayed(*home));
            } else if login.mark.0 <= logins.floor {
                return Err(Stale::Forgotten);
            }
        }
        self.restore(login);
        Ok(())
    }

    fn forget_before(&mut self, expired: i64) {
        self.devices.retain(|_, logins| {
            logins.homes = logins.homes.split_off(&(expired, 0));
            !logins.homes.is_empty()
        });
        self.total = self.devices.values().map(|logins| logins.homes.len()).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by(device: u32, mark: Mark) -> Use {
        Use { device: NodeId(device), mark, home: NodeId::ROOT }
    }

    #[test]
    fn a_login_works_once_and_only_near_its_time() {
        let mut seen = SeenLogins::default();
        assert_eq!(seen.admit(by(2, (1000, 1)), 700, 300), Ok(()));
        assert_eq!(seen.admit(by(2, (1000, 1)), 1300, 300), Err(Stale::Replayed(NodeId::ROOT)));
        assert_eq!(seen.admit(by(2, (1000, 1)), 1301, 300), Err(Stale::Skewed(301)));
        let ancient = by(2, (i64::MIN, 2));
        assert_eq!(seen.admit(ancient, 1000, 300), Err(Stale::Skewed((1 << 63) + 1000)));
        assert_eq!(seen.admit(by(2, (2000, 3)), 2000, 300), Ok(()));
        assert_eq!(seen.total, 1);
    }

    #[test]
    fn a_device_that_floods_the_memory_with_logins_dated_ahead_blocks_only_itself() {
        let mut seen = SeenLogins::default();
        for number in 0..=MOST_REMEMBERED as u64 {
            let _ = seen.admit(by(2, (1299, number)), 1000, 300);
        }
        assert_eq!(seen.admit(by(3, (1000, 0)), 1000, 300), Ok(()));
        assert_eq!(seen.admit(by(2, (1299, 0)), 1000, 300), Err(Stale::Forgotten));
        assert_eq!(seen.total, MOST_PER_DEVICE + 1);
    }
}
