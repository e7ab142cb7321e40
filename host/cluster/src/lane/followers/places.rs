//! The cells that one reader follows, by their places.
//!
//! A place is a hash, and the blocks of a stripe share one. So a reader may be told of a cell that it
//! has not read, which does no harm. It is never told of fewer: nothing is taken out.

use std::collections::BTreeSet;

/// Past this many, which take about 4 MiB, a reader follows everything.
const MAX_PLACES: usize = 1 << 18;

pub(super) enum Places {
    Some(BTreeSet<u64>),
    All,
}

impl Default for Places {
    fn default() -> Self {
        Self::Some(BTreeSet::new())
    }
}

impl Places {
    pub fn contains(&self, place: u64) -> bool {
        match self {
            Self::Some(places) => places.contains(&place),
            Self::All => true,
        }
    }

    pub fn insert(&mut self, place: u64) {
        if let Self::Some(places) = self
            && places.insert(place)
            && places.len() > MAX_PLACES
        {
            *self = Self::All;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_that_outgrows_its_bound_forgets_nothing() {
        let (mut places, most) = (Places::default(), MAX_PLACES as u64);
        (0..most).for_each(|place| places.insert(place));
        assert!(places.contains(0) && !places.contains(most));
        places.insert(most);
        assert!(matches!(places, Places::All) && places.contains(0));
    }
}
