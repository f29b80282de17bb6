//! Refuses a login that is stale, or that has been seen before.
//!
//! Each device has a cache of its own. One that fills it gets only its own logins refused.

use std::collections::{BTreeMap, HashMap};

use sha2::{Digest, Sha256};

use crate::wire::NodeId;
use crate::wire::auth::Login;

/// About 40 MiB. Only logins with a valid signature get this far.
const MAX_REMEMBERED: usize = 1 << 20;
/// What one device may have of that, and what it keeps however full the cache is.
const MAX_PER_DEVICE: usize = 4096;
const MIN_PER_DEVICE: usize = 16;

/// When a login was signed, and a digest of what was signed. The signature is left out, since
/// anyone can turn an ECDSA signature into a second valid one.
pub type LoginId = (i64, u64);

pub fn login_id(login: &Login) -> LoginId {
    let digest = Sha256::digest(login.signed_text());
    (login.ts, u64::from_be_bytes(*digest.first_chunk().expect("32 bytes")))
}

/// One use of a login.
#[derive(Debug, Clone, Copy)]
pub struct LoginRecord {
    /// `NONE` in a record of the registry's version 1.
    pub device: NodeId,
    pub id: LoginId,
    /// The hub at which it was made.
    pub home: NodeId,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReplayError {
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
    homes: BTreeMap<LoginId, NodeId>,
    /// Logins signed at or before this have been forgotten, so they are all refused.
    floor: i64,
}

#[derive(Debug, Default)]
pub struct ReplayCache {
    devices: HashMap<NodeId, DeviceLogins>,
    total: usize,
    swept_at: i64,
}

impl ReplayCache {
    pub fn restore(&mut self, LoginRecord { device, id, home }: LoginRecord) {
        let logins = self.devices.entry(device).or_default();
        self.total += usize::from(logins.homes.insert(id, home).is_none());
        let most = if self.total > MAX_REMEMBERED { MIN_PER_DEVICE } else { MAX_PER_DEVICE };
        while logins.homes.len() > most && device != NodeId::NONE {
            let ((signed_at, _), _) = logins.homes.pop_first().expect("it is not empty");
            (logins.floor, self.total) = (logins.floor.max(signed_at), self.total - 1);
        }
    }

    pub fn records(&self) -> impl Iterator<Item = LoginRecord> {
        self.devices.iter().flat_map(|(&device, logins)| {
            logins.homes.iter().map(move |(&id, &home)| LoginRecord { device, id, home })
        })
    }

    pub fn admit(
        &mut self,
        login: LoginRecord,
        now: i64,
        window_secs: u64,
    ) -> Result<(), ReplayError> {
        let skew = now.abs_diff(login.id.0);
        if skew > window_secs {
            return Err(ReplayError::Skewed(skew));
        } else if now.abs_diff(self.swept_at) >= window_secs {
            self.forget_before(now.saturating_sub_unsigned(window_secs));
            self.swept_at = now;
        }
        for logins in [login.device, NodeId::NONE].iter().filter_map(|it| self.devices.get(it)) {
            if let Some(home) = logins.homes.get(&login.id) {
                return Err(ReplayError::Replayed(*home));
            } else if login.id.0 <= logins.floor {
                return Err(ReplayError::Forgotten);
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

    fn by(device: u32, id: LoginId) -> LoginRecord {
        LoginRecord { device: NodeId(device), id, home: NodeId::ROOT }
    }

    #[test]
    fn a_login_works_once_and_only_near_its_time() {
        let mut cache = ReplayCache::default();
        assert_eq!(cache.admit(by(2, (1000, 1)), 700, 300), Ok(()));
        assert_eq!(
            cache.admit(by(2, (1000, 1)), 1300, 300),
            Err(ReplayError::Replayed(NodeId::ROOT))
        );
        assert_eq!(cache.admit(by(2, (1000, 1)), 1301, 300), Err(ReplayError::Skewed(301)));
        let ancient = by(2, (i64::MIN, 2));
        assert_eq!(cache.admit(ancient, 1000, 300), Err(ReplayError::Skewed((1 << 63) + 1000)));
        assert_eq!(cache.admit(by(2, (2000, 3)), 2000, 300), Ok(()));
        assert_eq!(cache.total, 1);
    }

    #[test]
    fn a_device_that_floods_the_memory_with_logins_dated_ahead_blocks_only_itself() {
        let mut cache = ReplayCache::default();
        for number in 0..=MAX_REMEMBERED as u64 {
            let _ = cache.admit(by(2, (1299, number)), 1000, 300);
        }
        assert_eq!(cache.admit(by(3, (1000, 0)), 1000, 300), Ok(()));
        assert_eq!(cache.admit(by(2, (1299, 0)), 1000, 300), Err(ReplayError::Forgotten));
        assert_eq!(cache.total, MAX_PER_DEVICE + 1);
    }
}
