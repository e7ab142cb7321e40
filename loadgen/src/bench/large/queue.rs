//! Queues: ranges of keys that are appended to at one end, and deleted from at the other.
//!
//! A consumer scans from the start of its range, and so passes over all that it has deleted. There
//! are several queues, so that the log's syncs are shared and the cost of the scans shows.

use super::VALUE_BYTES;
use super::meter::{Measured, Meter};
use crate::bench::atoll::Tenant;
use crate::bench::objects::{Key, Values};
use crate::load::txn::Connection;
use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use std::ops::Range;
use std::time::Duration;

const QUEUES: u32 = 8;
const APPENDS_PER_TRANSACTION: u32 = 250;

pub struct Queues(Vec<Queue>);

struct Queue {
    connection: Connection,
    values: Values,
    id: [u8; 2],
    /// The numbers of the items that it has.
    items: Range<u32>,
}

impl Queues {
    /// Makes queues with `backlog` items each. No two sets of them in a space have one `set` number.
    pub async fn fill(tenant: &Tenant, set: u8, backlog: u32) -> Result<Self> {
        let fill = async |(index, connection)| {
            let values = Values::default();
            let mut queue = Queue { connection, values, id: [set, index], items: 0..0 };
            while queue.items.end < backlog {
                (0..APPENDS_PER_TRANSACTION.min(backlog - queue.items.end))
                    .for_each(|_| queue.append());
                queue.connection.commit().await?;
            }
            anyhow::Ok(queue)
        };
        Ok(Self(try_join_all((0..).zip(tenant.connect(QUEUES).await?).map(fill)).await?))
    }

    /// Counts turns, each of which appends an item, scans for the first and deletes that.
    pub async fn run(&mut self, time: Duration) -> Result<Measured> {
        let meter = Meter::start();
        let run = async |queue: &mut Queue| {
            while meter.elapsed() < time {
                queue.turn(&meter).await?;
            }
            anyhow::Ok(())
        };
        try_join_all(self.0.iter_mut().map(run)).await?;
        Ok(meter.finish())
    }
}

impl Queue {
    fn key(&self, item: u32) -> Key {
        let mut key = *b"jobs......";
        key[4..6].copy_from_slice(&self.id);
        key[6..].copy_from_slice(&item.to_be_bytes());
        key
    }

    fn append(&mut self) {
        let (item, key) = (self.items.end, self.key(self.items.end));
        self.connection.set(&key, self.values.make(item, rand::random(), VALUE_BYTES));
        self.items.end += 1;
    }

    async fn turn(&mut self, meter: &Meter) -> Result<()> {
        self.scan_for_first().await?;
        self.connection.delete(&self.key(self.items.start));
        self.items.start += 1;
        self.append();
        meter.commit(&mut self.connection, 1).await
    }

    /// A page may end before its first object, and then says where to go on.
    async fn scan_for_first(&mut self) -> Result<()> {
        let (first, first_key) = (self.items.start, self.key(self.items.start));
        let mut next = Some(self.key(0).to_vec());
        while let Some(start) = next {
            self.connection.scan(&start, &self.key(u32::MAX), 1);
            self.connection.commit().await?;
            next = self.connection.results(|results| {
                let page = results.first().context("a scan has no result")?;
                let Some(found) = page.objects.first() else {
                    return Ok(Some(page.next.context("a queue is empty")?.to_vec()));
                };
                ensure!(found.key == first_key, "a queue does not start with item {first}");
                self.values.check(first, found.value, |_| VALUE_BYTES).map(|_| None)
            })?;
        }
        Ok(())
    }
}
