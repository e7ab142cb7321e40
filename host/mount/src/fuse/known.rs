//! The inodes that the kernel knows. An orphan is kept until the kernel forgets it.

use ahash::AHashMap;
use atoll_fs::Ino;
use parking_lot::Mutex;

#[derive(Default)]
struct Facts {
    lookups: u64,
    /// The name by which it was last reached, until that is found to be another's.
    place: Option<(Ino, Vec<u8>)>,
    /// The generation of the bytes that the kernel may have cached.
    generation: Option<u64>,
    is_orphan: bool,
}

#[derive(Default)]
pub struct Known(Mutex<AHashMap<Ino, Facts>>);

impl Known {
    pub fn note_lookup(&self, ino: Ino, (directory, name): (Ino, &[u8])) {
        let mut all = self.0.lock();
        let facts = all.entry(ino).or_default();
        facts.lookups += 1;
        facts.place = Some((directory, name.into()));
    }

    /// Says whether it is an orphan that nothing here can reach any more.
    pub fn forget(&self, ino: Ino, lookups: u64) -> bool {
        let mut all = self.0.lock();
        let Some(facts) = all.get_mut(&ino) else { return false };
        facts.lookups = facts.lookups.saturating_sub(lookups);
        facts.lookups == 0 && all.remove(&ino).is_some_and(|facts| facts.is_orphan)
    }

    /// Says whether the kernel knows it, and so has yet to forget it.
    pub fn note_orphan(&self, ino: Ino) -> bool {
        self.0.lock().get_mut(&ino).map(|it| (it.is_orphan, it.place) = (true, None)).is_some()
    }

    pub fn place(&self, ino: Ino) -> Option<(Ino, Vec<u8>)> {
        self.0.lock().get(&ino)?.place.clone()
    }

    pub fn forget_place(&self, ino: Ino) {
        self.0.lock().entry(ino).and_modify(|facts| facts.place = None);
    }

    pub fn forget_generation(&self, ino: Ino) {
        self.0.lock().entry(ino).and_modify(|facts| facts.generation = None);
    }

    /// Notes the generation that the kernel caches from now on, and says whether it did so before.
    pub fn is_current(&self, ino: Ino, generation: u64) -> bool {
        let replace = |facts: &mut Facts| facts.generation.replace(generation);
        self.0.lock().get_mut(&ino).and_then(replace) == Some(generation)
    }
}
