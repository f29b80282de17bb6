//! How a layer above hears of transfers, and of nodes that come and go.

use std::fmt;
use std::sync::Arc;

use crate::wire::NodeId;

/// Something that has happened. Each topic fills the fields that it knows.
#[derive(Debug, Default)]
pub struct Notice {
    pub topic: &'static str,
    /// The device at the other end, or the one that came or went.
    pub node: NodeId,
    pub name: Option<String>,
    pub direction: Option<&'static str>,
    pub path: Option<String>,
    pub size: Option<u64>,
    pub digest: Option<String>,
    pub cause: Option<String>,
}

/// By default, nobody.
#[derive(Clone, Default)]
pub struct Observer(Option<Arc<dyn Fn(Notice) + Send + Sync>>);

impl Observer {
    /// `listener` runs on a node's thread or the control thread, so it must not block.
    pub fn new(listener: impl Fn(Notice) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(listener)))
    }

    pub fn is_listening(&self) -> bool {
        self.0.is_some()
    }

    pub fn tell(&self, notice: impl FnOnce() -> Notice) {
        if let Some(listener) = &self.0 {
            listener(notice());
        }
    }
}

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Observer").field(&self.is_listening()).finish()
    }
}

// A listener keeps its state behind a lock, so the builders that hold one may cross a panic.
impl std::panic::UnwindSafe for Observer {}
impl std::panic::RefUnwindSafe for Observer {}
