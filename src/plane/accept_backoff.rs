//! The pause of a listener on tokio after `accept` has failed.

use std::io;
use std::time::{Duration, Instant};

use crate::pace::LogThrottle;

/// The cause may last, and the listener must not spin on it.
const PAUSE: Duration = Duration::from_millis(50);
const WARN_EVERY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct AcceptBackoff(LogThrottle);

impl AcceptBackoff {
    pub async fn pause_after(&mut self, cause: io::Error) {
        let no_descriptors = matches!(cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE));
        if no_descriptors && self.0.allows((), Instant::now(), WARN_EVERY) {
            tracing::warn!("new connections must wait: {cause}; see `ulimit -n`");
        }
        tokio::time::sleep(PAUSE).await;
    }
}
