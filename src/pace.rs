//! Rate limits: on bytes, on each peer's requests, and on log lines.
//!
//! Each limit is a token bucket, kept as the one instant at which its debt will have drained
//! (GCRA). Use above the rate delays the next use.

use std::cell::Cell;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::threads::lock;

/// Time left unused counts for this long, which covers a timer that fires late.
const CREDIT: Duration = Duration::from_millis(100);

/// A bandwidth limit that several threads share. Bytes are charged after they have moved, and those
/// over the rate delay the next read or write.
#[derive(Debug)]
pub struct TokenBucket(Mutex<Instant>);

impl Default for TokenBucket {
    fn default() -> Self {
        Self(Mutex::new(Instant::now()))
    }
}

impl TokenBucket {
    pub fn charge(&self, bytes: usize, per_second: u64) {
        let mut resume_at = lock(&self.0);
        let unused = resume_at.elapsed().saturating_sub(CREDIT);
        *resume_at += unused + Duration::from_secs_f64(bytes as f64 / per_second as f64);
    }

    /// How long to wait before moving more, if at all.
    pub fn pause(&self, now: Instant) -> Option<Duration> {
        lock(&self.0).checked_duration_since(now).filter(|pause| !pause.is_zero())
    }
}

/// A token bucket for each key. The owner bounds their number.
#[derive(Debug)]
pub struct KeyedRateLimiter<K>(HashMap<K, Instant>);

impl<K> Default for KeyedRateLimiter<K> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Eq + Hash> KeyedRateLimiter<K> {
    /// How long until `key`'s bucket is full again.
    pub fn debt(&self, key: &K, now: Instant) -> Duration {
        self.0.get(key).map_or(Duration::ZERO, |clear_at| clear_at.saturating_duration_since(now))
    }

    /// Charges `cost`, unless the debt has reached `max_debt`. Gives whether it did.
    pub fn spend(&mut self, key: K, now: Instant, cost: Duration, max_debt: Duration) -> bool {
        let clear_at = self.0.entry(key).or_insert(now);
        let allowed = *clear_at < now + max_debt;
        if allowed {
            *clear_at = now.max(*clear_at) + cost;
        }
        allowed
    }

    /// Charges `cost` whatever the debt, for work whose size is known only once it is done.
    pub fn charge(&mut self, key: K, now: Instant, cost: Duration) {
        let clear_at = self.0.entry(key).or_insert(now);
        *clear_at = now.max(*clear_at) + cost;
    }

    /// Whether charging `key` keeps the number of buckets within `most`.
    pub fn has_room_for(&self, key: &K, most: usize) -> bool {
        self.0.len() < most || self.0.contains_key(key)
    }

    pub fn remove_idle(&mut self, now: Instant) {
        self.0.retain(|_, clear_at| *clear_at > now);
    }
}

/// Limits repeated log lines: one passes if its subject is new, or else after an interval.
#[derive(Debug)]
pub struct LogThrottle<T: Copy = ()>(Cell<Option<(T, Instant)>>);

impl<T: Copy> Default for LogThrottle<T> {
    fn default() -> Self {
        Self(None.into())
    }
}

impl<T: Copy + PartialEq> LogThrottle<T> {
    pub fn allows(&self, subject: T, now: Instant, interval: Duration) -> bool {
        let passes = self.0.get().is_none_or(|(last, at)| last != subject || now >= at + interval);
        if passes {
            self.0.set(Some((subject, now)));
        }
        passes
    }

    /// The subject of the last report that passed.
    pub fn subject(&self) -> Option<T> {
        self.0.get().map(|(subject, _)| subject)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_key_gets_its_burst_then_one_for_each_cost_and_takes_none_of_anothers() {
        let (mut limiter, now) = (KeyedRateLimiter::default(), Instant::now());
        let mut spent =
            |key, at| (0..9).filter(|_| limiter.spend(key, at, SECOND, SECOND * 3)).count();
        assert_eq!([spent('a', now), spent('b', now), spent('a', now + SECOND)], [3, 3, 1]);
        assert!(limiter.has_room_for(&'a', 2) && !limiter.has_room_for(&'c', 2));
        limiter.remove_idle(now + SECOND * 3);
        assert!(limiter.has_room_for(&'c', 2) && limiter.debt(&'a', now) == SECOND * 4);
    }

    #[test]
    fn a_report_passes_when_its_subject_changes_or_the_interval_is_over() {
        let (throttle, now) = (LogThrottle::default(), Instant::now());
        let reports =
            [('a', now), ('a', now + SECOND / 2), ('a', now + SECOND), ('b', now + SECOND)];
        assert_eq!(
            reports.map(|(it, at)| throttle.allows(it, at, SECOND)),
            [true, false, true, true]
        );
    }
}
