//! Whether a node that has started has its cache regions back.
//!
//! A node starts with no cache items. Until it has copied them, each of its regions has a holder
//! fewer, and to stop the next node would lose items. Whoever restarts nodes in turn waits for this.

use super::Node;
use crate::catalog::Chain;

impl Node {
    /// Whether it has, at some time since its start, held all the cache regions that the ring gave
    /// it. That stays so: when a node is lost, the others take on its regions while they serve.
    pub fn has_filled_caches(&self) -> bool {
        self.has_filled_caches
    }

    pub(super) fn note_filled_caches(&mut self) {
        if self.has_filled_caches || !self.is_ready() {
            return;
        }
        let catalog = self.catalog();
        let is_missing = |(region, chain): (u8, &Chain)| {
            catalog
                .cache_ring(region)
                .take(usize::from(catalog.failures) + 1)
                .any(|it| it == self.cx.me)
                && chain.serving().iter().all(|it| it.session != self.requester.session)
        };
        self.has_filled_caches = !(0..=u8::MAX).zip(&catalog.chains).any(is_missing);
    }
}
