//! The ways into the cluster, which change as its nodes come and go.

use atoll_client::Space;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

/// One node, as its clients see it.
#[derive(Clone)]
pub struct Endpoint {
    /// The space of the lists, through a client that never retries.
    pub space: Space,
    pub memcache: String,
}

/// The endpoint of each node that takes requests, by the node's index.
#[derive(Clone, Default)]
pub struct Endpoints {
    open: Rc<RefCell<BTreeMap<usize, Endpoint>>>,
    outages: Rc<Cell<u64>>,
}

impl Endpoints {
    pub fn open(&self, index: usize, endpoint: Endpoint) {
        self.open.borrow_mut().insert(index, endpoint);
    }

    pub fn close(&self, index: usize) {
        self.open.borrow_mut().remove(&index);
    }

    pub fn pick(&self, client: usize) -> Endpoint {
        let open = self.open.borrow();
        open.values().nth(client % open.len()).expect("the index is in range").clone()
    }

    /// With commas.
    pub fn urls(&self) -> String {
        let open = self.open.borrow();
        open.values()
            .flat_map(|endpoint| endpoint.space.client().urls())
            .cloned()
            .collect::<Vec<_>>()
            .join(",")
    }

    /// How often more than `failures` nodes have been killed at once.
    pub fn outages(&self) -> u64 {
        self.outages.get()
    }

    pub fn note_outage(&self) {
        self.outages.update(|count| count + 1);
    }
}

/// A pause can outlast a request's or a function's deadline. No fault excuses a 404 or a 500.
pub fn is_expected(error: &atoll_client::Error) -> bool {
    matches!(error.code(), "unreachable" | "no_reply" | "guest_timeout")
        || matches!(error.status(), Some(408 | 429 | 503 | 504))
}
