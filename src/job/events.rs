//! What becomes of each entry of a transfer, and the count of it all.

use crate::error::{Error, Summary};
use crate::node::Transferred;
use crate::wire::file::Kind;

/// Something that happened during a transfer. Each `path` is relative to the destination folder,
/// and may be a peer's text: escape it before showing it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A file is at its destination.
    File(Transferred),
    /// A folder or a link is at its destination.
    #[non_exhaustive]
    Made {
        /// Where.
        path: String,
        /// Which of the two.
        kind: Kind,
    },
    /// In a dry run: this file or link would be moved.
    #[non_exhaustive]
    Planned {
        /// Where to.
        path: String,
        /// Which of the two.
        kind: Kind,
        /// In bytes, or 0 where the sender does not say.
        size: u64,
    },
    /// An entry was left out on purpose, which is no failure.
    #[non_exhaustive]
    Skipped {
        /// Where it would have gone.
        path: String,
        /// Why, in words.
        reason: String,
    },
    /// An entry was not delivered. The others go on.
    #[non_exhaustive]
    Failed {
        /// Where it would have gone.
        path: String,
        /// The cause, in a line that names the entry.
        error: Error,
    },
    /// Something is tried again for this cause: the hub or the node has gone away, the destination
    /// is busy or full, or data arrived damaged.
    Retrying(String),
}

impl Summary {
    pub(crate) fn count(&mut self, event: &Event) {
        match event {
            Event::File(file) if file.unchanged => self.unchanged += 1,
            Event::File(file) => {
                self.files += 1;
                self.bytes = self.bytes.saturating_add(file.size);
                self.moved = self.moved.saturating_add(file.moved);
            }
            Event::Made { kind: Kind::Link, .. } | Event::Planned { kind: Kind::Link, .. } => {
                self.links += 1;
            }
            Event::Made { .. } => self.folders += 1,
            Event::Planned { size, .. } => {
                self.files += 1;
                self.bytes = self.bytes.saturating_add(*size);
            }
            Event::Skipped { .. } => self.skipped += 1,
            Event::Failed { .. } => self.failed += 1,
            Event::Retrying(_) => {}
        }
    }
}
