//! How long the operations of one job wait for something busy or full.
//!
//! They share one clock, which runs only while none of them gets anywhere: a transfer that is
//! queued behind the job's own transfers waits for as long as those take.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::threads::lock;
use crate::wire::file::Fault;

const USUAL_LIMIT: Duration = Duration::from_secs(3600);
/// A shorter wait may be the gap between two of our own transfers. It is neither told nor ended.
const GRACE: Duration = Duration::from_secs(1);
/// A peer chooses the words of its causes, so no more than this many are told.
const MAX_CAUSES: usize = 8;

#[derive(Debug, Default)]
struct State {
    progressed: Option<Instant>,
    waiting_since: Option<Instant>,
    causes: Vec<Fault>,
    /// How many of `causes` have been taken.
    told: usize,
}

#[derive(Debug, Default)]
pub struct BusyTimer {
    limit: Option<Duration>,
    state: Mutex<State>,
}

impl BusyTimer {
    /// An hour, without a `limit`.
    pub fn new(limit: Option<Duration>) -> Self {
        Self { limit, ..Self::default() }
    }

    pub(super) fn handle_progress(&self, now: Instant) {
        let mut state = lock(&self.state);
        (state.progressed, state.waiting_since) = (Some(now), None);
    }

    /// A request made at `asked` was refused for `cause`. Fails once it is time to give up.
    pub(super) fn handle_refusal(
        &self,
        (asked, now): (Instant, Instant),
        cause: Fault,
    ) -> Result<(), Fault> {
        let (mut state, limit) = (lock(&self.state), self.limit.unwrap_or(USUAL_LIMIT));
        let began = state.progressed.map_or(asked, |at| at.max(asked));
        let waited = now.saturating_duration_since(*state.waiting_since.get_or_insert(began));
        if waited < GRACE {
            return Ok(());
        } else if limit.is_zero() {
            return Err(cause);
        }
        if state.causes.len() < MAX_CAUSES && !state.causes.contains(&cause) {
            state.causes.push(cause.clone());
        }
        if waited < limit {
            return Ok(());
        }
        let words = format!("{}, and {} s of waiting did not help", cause.cause, waited.as_secs());
        Err(Fault::new(cause.code, words))
    }

    /// What is being waited for. Each cause is given once.
    pub fn take_cause(&self) -> Option<Fault> {
        let mut state = lock(&self.state);
        let cause = state.causes.get(state.told)?.clone();
        state.told += 1;
        Some(cause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_counts_from_the_last_progress_and_a_cause_is_told_once() {
        let (timer, start) = (BusyTimer::new(Some(Duration::from_secs(10))), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let refused = |seconds| timer.handle_refusal((at(seconds), at(seconds)), Fault::busy());
        assert_eq!((refused(0), timer.take_cause()), (Ok(()), None));
        assert_eq!((refused(9), timer.take_cause()), (Ok(()), Some(Fault::busy())));
        timer.handle_progress(at(9));
        assert_eq!((refused(11), refused(20), timer.take_cause()), (Ok(()), Ok(()), None));
        assert!(refused(21).is_err_and(|fault| fault.is_busy() && fault.cause.contains("10 s")));
    }
}
