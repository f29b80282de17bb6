//! What a listener on tokio does when it cannot accept. The broker's do the same.

use std::io;
use std::time::{Duration, Instant};

use crate::pace::LogThrottle;

/// The cause may last, and the listener must not spin on it.
const PAUSE: Duration = Duration::from_millis(50);
const WARN_EVERY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Setbacks(LogThrottle);

impl Setbacks {
    pub async fn wait_out(&mut self, cause: io::Error) {
        let no_descriptors = matches!(cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE));
        if no_descriptors && self.0.allows((), Instant::now(), WARN_EVERY) {
            tracing::warn!("new connections must wait: {cause}; see `ulimit -n`");
        }
        tokio::time::sleep(PAUSE).await;
    }
}
