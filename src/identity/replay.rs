//! Refuses a login that is stale, or that has been seen before.

use std::collections::BTreeSet;

use sha2::{Digest, Sha256};

use crate::wire::auth::Login;

/// About 25 MiB. Only logins with a true signature get this far.
const MOST_REMEMBERED: usize = 1 << 20;

/// When a login was signed, and a digest of what was signed. The signature is left out, since
/// anyone can turn an ECDSA signature into a second valid one.
pub type Mark = (i64, u64);

pub fn mark_of(login: &Login) -> Mark {
    let digest = Sha256::digest(login.signed_text());
    (login.ts, u64::from_be_bytes(*digest.first_chunk().expect("32 bytes")))
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stale {
    #[error("the device's clock is {0} s off the hub's; set both clocks right")]
    Skewed(u64),
    #[error("this login has been used before")]
    Replayed,
}

#[derive(Debug, Default)]
pub struct SeenLogins {
    marks: BTreeSet<Mark>,
    /// Logins signed at or before this have been forgotten, so they are all refused.
    floor: i64,
}

impl SeenLogins {
    pub fn restore(&mut self, mark: Mark) {
        self.marks.insert(mark);
    }

    pub fn admit(&mut self, mark: Mark, now: i64, window_secs: u64) -> Result<(), Stale> {
        let skew = now.abs_diff(mark.0);
        if skew > window_secs {
            return Err(Stale::Skewed(skew));
        }
        let expired = now.saturating_sub_unsigned(window_secs);
        while let Some(&(signed_at, _)) = self.marks.first() {
            if self.marks.len() >= MOST_REMEMBERED {
                self.floor = self.floor.max(signed_at);
            } else if signed_at >= expired {
                break;
            }
            self.marks.pop_first();
        }
        if mark.0 > self.floor && self.marks.insert(mark) { Ok(()) } else { Err(Stale::Replayed) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_works_once_and_only_near_its_time() {
        let mut seen = SeenLogins::default();
        assert_eq!(seen.admit((1000, 1), 700, 300), Ok(()));
        assert_eq!(seen.admit((1000, 1), 1300, 300), Err(Stale::Replayed));
        assert_eq!(seen.admit((1000, 1), 1301, 300), Err(Stale::Skewed(301)));
        assert_eq!(seen.admit((i64::MIN, 2), 1000, 300), Err(Stale::Skewed((1 << 63) + 1000)));
        assert_eq!(seen.admit((2000, 3), 2000, 300), Ok(()));
        assert_eq!(seen.marks.len(), 1);
    }
}
