//! The frames that wait for a link, under one budget for all links of the node.
//!
//! The budget is a shared buffer with dynamic thresholds and tail drop, as in a network switch: a
//! queue may hold half of what the others leave. So a peer that has stalled never has all of it, and
//! a busy link has much of it however many peers there are. A frame counts until it has been written.
//!
//! - Control messages have a pool of their own, so no amount of data makes one be dropped.
//! - A queue may have one frame beyond its threshold, its *overdraft*. That counts toward no pool, so
//!   a frame of any size gets through, and neither it nor an empty pool stops those that follow.
//!
//! The node thus holds at most the budget, and one frame for each link.

use super::frame::KEPT_BYTES;
use atoll_cluster::message::Class;
use std::collections::VecDeque;
use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The part of `memory` that the budget is.
const MEMORY_PART: u64 = 16;
/// With less, a burst of ordinary requests would overflow the queue of a healthy link.
const LEAST_BYTES: usize = 16 << 20;
/// The part of the budget that is for control messages.
const CONTROL_PART: usize = 8;

/// The memory for all that a node has yet to send.
pub struct SendBudget {
    control: Arc<Pool>,
    data: Arc<Pool>,
}

impl SendBudget {
    /// The budget of a node with this setting of `memory`.
    pub fn of_memory(memory: u64) -> Self {
        Self::new(((memory / MEMORY_PART) as usize).max(LEAST_BYTES))
    }

    fn new(bytes: usize) -> Self {
        let pool = |capacity| Arc::new(Pool { capacity, held: AtomicUsize::new(0) });
        Self { control: pool(bytes / CONTROL_PART), data: pool(bytes - bytes / CONTROL_PART) }
    }

    pub(super) fn queue(&self, class: Class) -> Queue {
        let pool = if class == Class::Control { &self.control } else { &self.data }.clone();
        let (segments, spare, charged, is_overdrawn) = Default::default();
        Queue { pool, segments, spare, charged, is_overdrawn }
    }
}

struct Pool {
    capacity: usize,
    held: AtomicUsize,
}

impl Pool {
    /// Takes `bytes` for a queue that has `own` already, unless that puts it over its threshold.
    fn charge(&self, own: usize, bytes: usize) -> bool {
        let add = |held: usize| {
            let threshold = (self.capacity - (held - own)) / 2;
            (own + bytes <= threshold).then_some(held + bytes)
        };
        self.held.fetch_update(Relaxed, Relaxed, add).is_ok()
    }
}

/// Whole frames for one write. A queue is in segments so that its memory comes back as it drains.
pub(super) struct Segment {
    pub frames: Vec<u8>,
    is_overdraft: bool,
}

/// The frames for one peer and class, in order.
pub(super) struct Queue {
    pool: Arc<Pool>,
    segments: VecDeque<Segment>,
    /// The buffer of the last segment that was written, for the next.
    spare: Vec<u8>,
    /// What it has of the pool. This and the overdraft include the segment that is being written.
    charged: usize,
    is_overdrawn: bool,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// Adds a frame if there is room, and says whether there was. A large one is taken, not copied.
    pub fn push(&mut self, frame: &mut Vec<u8>) -> bool {
        let is_overdraft = !self.pool.charge(self.charged, frame.len());
        match is_overdraft {
            true if self.is_overdrawn => return false,
            true => self.is_overdrawn = true,
            false => self.charged += frame.len(),
        }
        let has_room = |last: &&mut Segment| {
            !is_overdraft && !last.is_overdraft && last.frames.len() + frame.len() <= KEPT_BYTES
        };
        if let Some(last) = self.segments.back_mut().filter(has_room) {
            last.frames.extend_from_slice(frame);
        } else if frame.len() > KEPT_BYTES {
            self.segments.push_back(Segment { frames: take(frame), is_overdraft });
        } else {
            self.spare.extend_from_slice(frame);
            self.segments.push_back(Segment { frames: take(&mut self.spare), is_overdraft });
        }
        true
    }

    /// The oldest frames. They count until [`Self::release`] or [`Self::clear`].
    pub fn pop(&mut self) -> Option<Segment> {
        self.segments.pop_front()
    }

    /// Gives back the memory of a segment that has been written.
    pub fn release(&mut self, Segment { mut frames, is_overdraft }: Segment) {
        if is_overdraft {
            self.is_overdrawn = false;
        } else {
            self.charged -= frames.len();
            self.pool.held.fetch_sub(frames.len(), Relaxed);
        }
        if frames.capacity() <= KEPT_BYTES {
            frames.clear();
            self.spare = frames;
        }
    }

    /// Drops all frames, and gives back their memory and that of a write that has failed.
    pub fn clear(&mut self) {
        self.pool.held.fetch_sub(take(&mut self.charged), Relaxed);
        (self.segments, self.spare, self.is_overdrawn) = Default::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUDGET: usize = 8 << 20;
    const FRAME: usize = 1 << 10;

    /// Pushes until a frame is dropped, and gives the bytes that went in.
    fn fill(queue: &mut Queue) -> usize {
        (0..).take_while(|_| queue.push(&mut vec![0; FRAME])).count() * FRAME
    }

    #[test]
    fn a_stalled_peer_leaves_room_for_others_and_data_leaves_all_room_for_control() {
        let budget = SendBudget::new(BUDGET);
        let mut queues = [Class::Bulk, Class::Data, Class::Data, Class::Control]
            .map(|class| budget.queue(class));
        let data = BUDGET / 8 * 7;
        let thresholds = [data / 2, data / 4, data / 8, BUDGET / 16];
        assert_eq!(queues.each_mut().map(fill), thresholds.map(|bytes| bytes + FRAME));
    }

    #[test]
    fn a_frame_over_the_budget_passes_one_at_a_time_and_takes_no_room_from_small_ones() {
        let mut queue = SendBudget::new(BUDGET).queue(Class::Data);
        assert!(queue.push(&mut vec![0; 2 * BUDGET]));
        let writing = queue.pop().unwrap();
        assert!(!queue.push(&mut vec![0; 2 * BUDGET]));
        assert_eq!(fill(&mut queue), BUDGET / 16 * 7);
        queue.release(writing);
        assert!(queue.push(&mut vec![0; 2 * BUDGET]));
    }

    #[test]
    fn frames_keep_their_order_and_to_the_budget_and_all_memory_comes_back() {
        const SMALL_BUDGET: usize = 8 * KEPT_BYTES;
        let (budget, mut rng) = (SendBudget::new(SMALL_BUDGET), fastrand::Rng::with_seed(1));
        // Each queue with the segment that is being written, and the frames of both.
        let mut links = [(); 4].map(|()| (budget.queue(Class::Data), None, VecDeque::new()));
        for step in 0..5_000 {
            let (queue, writing, unwritten) = &mut links[rng.usize(..4)];
            match rng.u8(..40) {
                0 => {
                    queue.clear();
                    (*writing, *unwritten) = (None, VecDeque::new());
                }
                1..30 => {
                    let most = if rng.bool() { FRAME } else { 2 * KEPT_BYTES };
                    let frame = vec![step as u8; rng.usize(1..most)];
                    let is_taken = queue.push(&mut frame.clone());
                    assert!(is_taken || !unwritten.is_empty(), "an idle link takes any frame");
                    unwritten.extend(is_taken.then_some(frame));
                }
                _ => match writing.take() {
                    None => *writing = queue.pop(),
                    Some(segment) => {
                        let mut rest = &segment.frames[..];
                        while !rest.is_empty() {
                            rest = rest.strip_prefix(&unwritten.pop_front().unwrap()[..]).unwrap();
                        }
                        queue.release(segment);
                    }
                },
            }
            let but_largest = |frames: &VecDeque<Vec<u8>>| {
                let sizes = frames.iter().map(Vec::len);
                sizes.clone().sum::<usize>() - sizes.max().unwrap_or(0)
            };
            assert!(links.iter().map(|link| but_largest(&link.2)).sum::<usize>() <= SMALL_BUDGET);
        }
        links.iter_mut().for_each(|link| link.0.clear());
        assert_eq!(budget.data.held.load(Relaxed), 0);
    }
}
