//! The server: answers other nodes' requests for the shared folder, on one link.
//!
//! - Each request gets exactly one response, and runs as a task of its own.
//! - A request is authorized before it touches the store, and ends when its right is taken away.
//! - What a node calls itself proves nothing: our hub says who is asking, and the channel with
//!   which key.
//! - Requests, transfers, bundles and open listings are each limited in number.

mod access;
mod audit;
mod authorization;
mod browse;
mod bundles;
mod deltas;
mod files;
mod management;
mod pins;
mod request;
mod transfers;
mod verdicts;

use std::rc::Rc;

pub use access::Access;
pub use pins::Pins;
pub use request::Origin;
pub use verdicts::identify;

use crate::link::{Link, Semaphore};
use crate::observer::Observer;
use crate::store::Store;
use browse::Cursors;
use transfers::Transfers;
use verdicts::Verdicts;

/// Requests in hand beyond the transfers that `file.max_concurrent` allows.
const SPARE_REQUESTS: usize = 128;
/// Bundles in memory at once: arriving, leaving, and on their way to a temporary file.
const BUNDLES: usize = 6;
/// Each holds a block and its answer.
const SIGNATURES: usize = 8;
/// In temporary files, which may be in memory too.
const SPOOLED_BYTES: usize = 256 << 20;

pub struct Server {
    pub link: Rc<Link>,
    /// Without it, file requests are refused.
    store: Option<Store>,
    access: Access,
    observer: Observer,
    cursors: Cursors,
    verdicts: Verdicts,
    incoming_bundles: Semaphore,
    outgoing_bundles: Semaphore,
    spooling: Semaphore,
    spooled_bytes: Semaphore,
    /// A spooled bundle is read once more for the log, one at a time.
    reading_back: Semaphore,
    requests: Semaphore,
    transfers: Transfers,
    /// Listings and previews are built one at a time, since each may take megabytes.
    large_answers: Semaphore,
    signatures: Semaphore,
    /// Makes the tokens of deltas.
    secret: [u8; 32],
}

impl Server {
    pub fn start(
        link: Rc<Link>,
        store: Option<Store>,
        access: Access,
        observer: Observer,
    ) -> Rc<Self> {
        let transfers = Transfers::new(&link.settings);
        let server = Rc::new(Self {
            link,
            store,
            access,
            observer,
            cursors: Cursors::default(),
            verdicts: Verdicts::default(),
            incoming_bundles: Semaphore::new(BUNDLES),
            outgoing_bundles: Semaphore::new(BUNDLES),
            spooling: Semaphore::new(BUNDLES),
            spooled_bytes: Semaphore::new(SPOOLED_BYTES),
            reading_back: Semaphore::new(1),
            requests: Semaphore::new(transfers.limit + SPARE_REQUESTS),
            transfers,
            large_answers: Semaphore::new(1),
            signatures: Semaphore::new(SIGNATURES),
            secret: crate::identity::random(),
        });
        if server.store.is_some() {
            server.link.spawn(server.clone().review_requests());
        }
        server
    }
}
