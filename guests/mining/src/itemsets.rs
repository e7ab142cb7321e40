//! The frequent itemsets of one size, and the candidates that they give for the next.

use std::cmp::Ordering;

/// The items of each set are in order, and so are the sets.
pub struct Level {
    size: usize,
    items: Vec<u32>,
    supports: Vec<u32>,
}

impl Level {
    pub fn new(size: usize) -> Self {
        Self { size, items: Vec::new(), supports: Vec::new() }
    }

    /// Adds a set that comes after all others.
    pub fn push(&mut self, set: &[u32], support: u32) {
        self.items.extend_from_slice(set);
        self.supports.push(support);
    }

    /// The items in each set.
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn len(&self) -> usize {
        self.supports.len()
    }

    /// One set after another.
    pub fn items(&self) -> &[u32] {
        &self.items
    }

    pub fn sets(&self) -> impl Iterator<Item = (&[u32], u32)> {
        self.items.chunks(self.size).zip(self.supports.iter().copied())
    }

    /// The baskets that have a set, if it is frequent.
    pub fn support(&self, set: &[u32]) -> Option<u32> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.set(middle).cmp(set) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Some(self.supports[middle]),
                Ordering::Greater => high = middle,
            }
        }
        None
    }

    /// How many pairs of sets [`Self::candidates`] has to look at.
    pub fn joins(&self) -> u64 {
        let earlier_siblings = (1..self.len()).scan(0, |run, at| {
            *run = if self.are_siblings(at - 1, at) { *run + 1 } else { 0 };
            Some(*run)
        });
        earlier_siblings.sum()
    }

    /// In order, the sets of one more item all of whose subsets are frequent.
    pub fn candidates(&self) -> impl Iterator<Item = Vec<u32>> {
        let joined = (0..self.len()).flat_map(move |first| {
            (first + 1..self.len())
                .take_while(move |&second| self.are_siblings(first, second))
                .map(move |second| [self.set(first), &self.set(second)[self.size - 1..]].concat())
        });
        // Without either of its last two items, it is one of the sets that it was made of.
        joined.filter(move |set| {
            (0..self.size - 1).all(|at| self.support(&without(set, at)).is_some())
        })
    }

    fn set(&self, at: usize) -> &[u32] {
        &self.items[at * self.size..][..self.size]
    }

    /// Whether two sets differ only in their last items.
    fn are_siblings(&self, one: usize, other: usize) -> bool {
        self.set(one)[..self.size - 1] == self.set(other)[..self.size - 1]
    }
}

pub fn without(set: &[u32], at: usize) -> Vec<u32> {
    [&set[..at], &set[at + 1..]].concat()
}
