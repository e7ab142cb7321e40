//! The send buffer of a follower to which changes are pushed, with a sliding window over what it
//! has yet to acknowledge.

use std::collections::VecDeque;

/// Each message covers the entries of the log from the end of the last one, so its receiver sees
/// any gap.
pub(super) struct SendBuffer<T> {
    /// The follower has been sent the entries up to here, and `items` are of later ones.
    sent: u64,
    items: Vec<T>,
    item_bytes: usize,
    /// The last index and the size of each message that has not been acknowledged.
    in_flight: VecDeque<(u64, usize)>,
    in_flight_bytes: usize,
}

impl<T> SendBuffer<T> {
    pub fn after(index: u64) -> Self {
        let (items, item_bytes, in_flight, in_flight_bytes) = Default::default();
        Self { sent: index, items, item_bytes, in_flight, in_flight_bytes }
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn unsent_bytes(&self) -> usize {
        self.item_bytes
    }

    /// The bytes that have not been acknowledged, whether or not they have been sent.
    pub fn backlog(&self) -> usize {
        self.in_flight_bytes + self.item_bytes
    }

    pub fn push(&mut self, item: T, size: usize) {
        self.item_bytes += size;
        self.items.push(item);
    }

    /// The items of the next message, which covers the entries after [`Self::sent`] and up to `to`.
    pub fn take(&mut self, to: u64) -> Vec<T> {
        if self.item_bytes > 0 {
            self.in_flight_bytes += self.item_bytes;
            self.in_flight.push_back((to, self.item_bytes));
        }
        self.skip_to(to)
    }

    /// Goes on after the entry `to`, and gives the items that will not be sent.
    pub fn skip_to(&mut self, to: u64) -> Vec<T> {
        assert!(to >= self.sent, "a cursor falls from {} to {to}", self.sent);
        (self.sent, self.item_bytes) = (to, 0);
        std::mem::take(&mut self.items)
    }

    pub fn acknowledge(&mut self, position: u64) {
        while let Some((_, size)) = self.in_flight.pop_front_if(|(to, _)| *to <= position) {
            self.in_flight_bytes -= size;
        }
    }
}
