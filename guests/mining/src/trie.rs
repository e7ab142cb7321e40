//! Counts candidates in baskets. Those that start alike share their way down a tree, so a basket
//! costs neither a look at every candidate nor one at each of its own subsets.

use std::ops::Range;

/// The nodes at one depth.
#[derive(Clone, Default)]
struct Layer {
    items: Vec<u32>,
    /// Where each node's children start in the next layer, and where the last one's end.
    children: Vec<usize>,
}

pub struct Trie {
    layers: Vec<Layer>,
    /// For each leaf, and so for each candidate.
    counts: Vec<u32>,
}

impl Trie {
    /// Takes different sets of `size` items, in order and one after another.
    pub fn new(candidates: &[u32], size: usize) -> Self {
        let (mut layers, mut last) = (vec![Layer::default(); size], &[][..]);
        for set in candidates.chunks(size) {
            let shared = set.iter().zip(last).take_while(|(one, other)| one == other).count();
            for (depth, &item) in set.iter().enumerate().skip(shared) {
                let first_child = layers.get(depth + 1).map(|next| next.items.len());
                layers[depth].items.push(item);
                layers[depth].children.extend(first_child);
            }
            last = set;
        }
        for depth in 1..size {
            let end = layers[depth].items.len();
            layers[depth - 1].children.push(end);
        }
        Self { layers, counts: vec![0; candidates.len() / size] }
    }

    /// Counts the candidates among a basket's items, which are in order.
    pub fn count(&mut self, basket: &[u32]) {
        descend(&self.layers, 0..self.layers[0].items.len(), basket, &mut self.counts);
    }

    pub fn into_counts(self) -> Vec<u32> {
        self.counts
    }
}

fn descend(layers: &[Layer], nodes: Range<usize>, basket: &[u32], counts: &mut [u32]) {
    let Some((layer, below)) = layers.split_first() else { return };
    // A match must leave an item for each layer below.
    let items = &basket[..basket.len().saturating_sub(below.len())];
    let (first, siblings) = (nodes.start, &layer.items[nodes]);
    let mut matched = |sibling: usize, item: usize| {
        let node = first + sibling;
        if below.is_empty() {
            counts[node] += 1;
        } else {
            let children = layer.children[node]..layer.children[node + 1];
            descend(below, children, &basket[item + 1..], counts);
        }
    };
    // Dense baskets meet few siblings, and sparse ones many.
    if siblings.len() < items.len() {
        intersect(siblings, items, matched);
    } else {
        intersect(items, siblings, |item, sibling| matched(sibling, item));
    }
}

/// Gives both places of each item that is in both lists.
fn intersect(few: &[u32], many: &[u32], mut found: impl FnMut(usize, usize)) {
    for (at, item) in few.iter().enumerate() {
        if let Ok(place) = many.binary_search(item) {
            found(at, place);
        }
    }
}
