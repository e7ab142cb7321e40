//! A first-in, first-out queue in chunks.
//!
//! It may have an entry for each of millions of cells. One array would hold up requests while it
//! doubled, and keep its largest size for good.

use std::collections::VecDeque;

const CHUNK_ITEMS: usize = 1_024;

pub(crate) struct Queue<T> {
    /// None is empty.
    chunks: VecDeque<VecDeque<T>>,
    len: usize,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { chunks: VecDeque::new(), len: 0 }
    }
}

impl<T> Queue<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        self.len * size_of::<T>()
    }

    pub fn front(&self) -> Option<&T> {
        self.chunks.front()?.front()
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.chunks.iter().flatten()
    }

    pub fn back_mut(&mut self) -> Option<&mut T> {
        self.chunks.back_mut()?.back_mut()
    }

    pub fn push(&mut self, item: T) {
        self.len += 1;
        match self.chunks.back_mut().filter(|chunk| chunk.len() < CHUNK_ITEMS) {
            Some(chunk) => chunk.push_back(item),
            None => self.chunks.push_back([item].into()),
        }
    }

    pub fn pop(&mut self) -> Option<T> {
        let item = self.chunks.front_mut()?.pop_front();
        self.chunks.pop_front_if(|chunk| chunk.is_empty());
        self.len -= 1;
        item
    }

    pub fn pop_if(&mut self, is_wanted: impl FnOnce(&T) -> bool) -> Option<T> {
        self.front().is_some_and(is_wanted).then(|| self.pop())?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_behaves_as_one_array_would() {
        let (mut rng, mut queue, mut model) =
            (fastrand::Rng::with_seed(1), Queue::default(), VecDeque::new());
        for step in 0..40_000 {
            if rng.u8(..10) < if step < 15_000 { 7 } else { 3 } {
                queue.push(step);
                model.push_back(step);
            } else {
                assert_eq!(queue.pop(), model.pop_front());
            }
            assert_eq!((queue.len(), queue.front()), (model.len(), model.front()));
            assert_eq!(queue.back_mut(), model.back_mut());
            assert!(queue.iter().take(3).eq(model.iter().take(3)));
        }
    }
}
