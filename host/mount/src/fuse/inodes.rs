//! The inodes that the kernel has looked up and not yet forgotten. An orphan is kept until it has.
//!
//! The kernel names an inode by a [`Node`]. That is the inode's own number, except for the aliases
//! of a transactional file.

use crate::volume::Node;
use ahash::AHashMap;
use atoll_fs::{Ino, Inode};
use dashmap::DashMap;
use parking_lot::Mutex;

#[derive(Default)]
struct Entry {
    /// Those of all its nodes.
    lookups: u64,
    /// The name by which it was last reached, until that is found to be another's.
    place: Option<(Ino, Vec<u8>)>,
    /// A node whose cached pages are known to be no older than this generation.
    cached: Option<(Node, u64)>,
    is_orphan: bool,
}

#[derive(Default)]
pub struct Inodes {
    entries: Mutex<AHashMap<Ino, Entry>>,
    /// Each with its count of look-ups.
    aliases: DashMap<Node, (Ino, u64)>,
}

impl Inodes {
    pub fn ino_of(&self, node: Node) -> Ino {
        self.aliases.get(&node).map_or(Ino(node.0), |alias| alias.0)
    }

    pub fn note_lookup(&self, node: Node, ino: Ino, directory: Ino, name: &[u8]) {
        if node != Node::of(ino) {
            self.aliases.entry(node).or_insert((ino, 0)).1 += 1;
        }
        let mut entries = self.entries.lock();
        let entry = entries.entry(ino).or_default();
        entry.lookups += 1;
        entry.place = Some((directory, name.into()));
    }

    /// Gives the inode if it is an orphan that nothing here can reach any more.
    pub fn forget(&self, node: Node, lookups: u64) -> Option<Ino> {
        let ino = self.ino_of(node);
        self.aliases.remove_if_mut(&node, |_, (_, count)| {
            *count = count.saturating_sub(lookups);
            *count == 0
        });
        let mut entries = self.entries.lock();
        let entry = entries.get_mut(&ino)?;
        entry.lookups = entry.lookups.saturating_sub(lookups);
        (entry.lookups == 0 && entries.remove(&ino)?.is_orphan).then_some(ino)
    }

    /// Says whether the kernel knows it, and so has yet to forget it.
    pub fn note_orphan(&self, ino: Ino) -> bool {
        let mut entries = self.entries.lock();
        entries.get_mut(&ino).map(|it| (it.is_orphan, it.place) = (true, None)).is_some()
    }

    pub fn place(&self, ino: Ino) -> Option<(Ino, Vec<u8>)> {
        self.entries.lock().get(&ino)?.place.clone()
    }

    pub fn forget_place(&self, ino: Ino) {
        self.entries.lock().entry(ino).and_modify(|entry| entry.place = None);
    }

    pub fn forget_generation(&self, ino: Ino) {
        self.entries.lock().entry(ino).and_modify(|entry| entry.cached = None);
    }

    /// Notes the generation that a node caches from now on, and says whether it did so before.
    pub fn is_current(&self, node: Node, inode: &Inode) -> bool {
        let cached = Some((node, inode.generation));
        let replace = |entry: &mut Entry| std::mem::replace(&mut entry.cached, cached);
        self.entries.lock().get_mut(&inode.ino).and_then(replace) == cached
    }
}
