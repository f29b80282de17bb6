//! Checks logins, and limits each address's failures and its connections that have not joined.
//! Loopback has no limit.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::fleximq::Login;
use crate::fleximq::message::{Fault, status};
use crate::identity::{FailureLimiter, origin};
use crate::pace::LogThrottle;
use crate::threads::lock;

/// Connections of one address that have not joined. More could take every spare slot.
const MAX_UNAUTHENTICATED: usize = super::SPARE_SLOTS / 2;
const SWEEP_EVERY: Duration = Duration::from_secs(1);
/// A secret of this many bytes is taken to be beyond guessing at any rate.
const LONG_SECRET_BYTES: usize = 32;
const MAX_KNOWN_WRONG: usize = 4096;

pub(super) struct Authenticator {
    logins: Vec<Login>,
    records: Mutex<Records>,
}

#[derive(Default)]
struct Records {
    failures: FailureLimiter,
    /// The failures that told their address something new.
    guesses: FailureLimiter,
    /// Digests of logins that have been counted as guesses.
    known_wrong: HashSet<(IpAddr, [u8; 32])>,
    /// Spaces out the sweeps for addresses whose failures have expired.
    sweeps: LogThrottle,
    unauthenticated: HashMap<IpAddr, usize>,
}

/// A connection that has not joined. It counts against its address until it is dropped.
pub(super) struct Unauthenticated {
    authenticator: Arc<Authenticator>,
    /// `None` on a Unix socket.
    address: Option<IpAddr>,
}

impl Authenticator {
    pub fn new(logins: Vec<Login>) -> Arc<Self> {
        Arc::new(Self { logins, records: Mutex::default() })
    }

    pub fn has_logins(&self) -> bool {
        !self.logins.is_empty()
    }

    /// `None` if the address has too many already.
    pub fn enter(self: &Arc<Self>, address: Option<IpAddr>) -> Option<Unauthenticated> {
        if let Some(origin) = address.and_then(origin) {
            let mut records = lock(&self.records);
            let count = records.unauthenticated.entry(origin).or_default();
            if *count == MAX_UNAUTHENTICATED {
                return None;
            }
            *count += 1;
        }
        Some(Unauthenticated { authenticator: self.clone(), address })
    }
}

impl Unauthenticated {
    /// An address that has made too many guesses is refused even the right login, unless that is
    /// long, or it could go on guessing. Repeating a wrong login is no guess, so a client with an
    /// old secret keeps no neighbour out. One lock covers it all, so connections side by side get
    /// no more guesses.
    pub fn authenticate(&self, login: Option<&Login>, now: Instant) -> Result<(), Fault> {
        let cause = match login {
            _ if !self.authenticator.has_logins() => None,
            Some(login) if login.is_among(&self.authenticator.logins) => None,
            Some(_) => Some("the login is wrong"),
            None => Some("this broker needs a login"),
        };
        if let Some(address) = self.address.and_then(origin) {
            let Records { failures, guesses, known_wrong, sweeps, .. } =
                &mut *lock(&self.authenticator.records);
            if sweeps.allows((), now, SWEEP_EVERY) {
                failures.remove_idle(now);
                guesses.remove_idle(now);
            }
            let may_guess = guesses.allows(address, now);
            let throttled = match cause {
                None => !may_guess && login.is_some_and(|it| it.secret().len() < LONG_SECRET_BYTES),
                Some(_) => !may_guess || !failures.allows(address, now),
            };
            if cause.is_some() {
                failures.record_failure(address, now);
                if known_wrong.len() == MAX_KNOWN_WRONG {
                    known_wrong.clear();
                }
                if may_guess && login.is_some_and(|it| known_wrong.insert((address, it.digest()))) {
                    guesses.record_failure(address, now);
                }
            }
            if throttled {
                let cause = "too many failed logins from this address";
                return Err(Fault::new(status::TOO_MANY, cause));
            }
        }
        cause.map_or(Ok(()), |cause| Err(Fault::new(status::UNAUTHORIZED, cause)))
    }
}

impl Drop for Unauthenticated {
    fn drop(&mut self) {
        let Some(origin) = self.address.and_then(origin) else { return };
        let unauthenticated = &mut lock(&self.authenticator.records).unauthenticated;
        if let Some(count @ 2..) = unauthenticated.remove(&origin) {
            unauthenticated.insert(origin, count - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses() -> [Option<IpAddr>; 4] {
        ["192.0.2.1", "192.0.2.2", "127.0.0.1", "a Unix socket"].map(|it| it.parse().ok())
    }

    #[test]
    fn an_address_that_keeps_guessing_must_wait_even_with_the_right_login() {
        let [right, wrong] = ["right", "wrong"].map(|it| Login::Token(it.into()));
        let (authenticator, now) = (Authenticator::new(vec![right.clone()]), Instant::now());
        let refusal = |address, login: &Login, now| {
            authenticator
                .enter(address)
                .unwrap()
                .authenticate(Some(login), now)
                .err()
                .map(|it| it.status)
        };
        let [guesser, _, local, socket] = addresses();
        for address in [guesser, local, socket] {
            assert_eq!(refusal(address, &wrong, now), Some(401));
            for guess in 0..200 {
                assert!(refusal(address, &Login::Token(guess.to_string()), now).is_some());
            }
        }
        assert_eq!(addresses().map(|it| refusal(it, &right, now)), [Some(429), None, None, None]);
        assert_eq!(refusal(guesser, &right, now + Duration::from_secs(60)), None);
    }

    #[test]
    fn a_repeated_wrong_login_keeps_nobody_out_and_guessing_no_long_secret() {
        let [short, long, wrong] =
            ["right", &"r".repeat(32), "old"].map(|it| Login::Token(it.into()));
        let (authenticator, now) =
            (Authenticator::new(vec![short.clone(), long.clone()]), Instant::now());
        let refusal = |login: Option<&Login>| {
            authenticator
                .enter(addresses()[0])
                .unwrap()
                .authenticate(login, now)
                .err()
                .map(|it| it.status)
        };
        (0..200).for_each(|_| assert!(refusal(Some(&wrong)).and(refusal(None)).is_some()));
        assert_eq!([&wrong, &short, &long].map(|it| refusal(Some(it))), [Some(429), None, None]);
        (0..200).for_each(|it| assert!(refusal(Some(&Login::Token(it.to_string()))).is_some()));
        assert_eq!([&short, &long].map(|it| refusal(Some(it))), [Some(429), None]);
    }

    #[test]
    fn one_address_cannot_take_every_slot_without_joining() {
        let authenticator = Authenticator::new(Vec::new());
        let entered =
            addresses().map(|it| Vec::from_iter((0..200).filter_map(|_| authenticator.enter(it))));
        assert_eq!(
            entered.each_ref().map(Vec::len),
            [MAX_UNAUTHENTICATED, MAX_UNAUTHENTICATED, 200, 200]
        );
        drop(entered);
        assert!(lock(&authenticator.records).unauthenticated.is_empty());
    }
}
