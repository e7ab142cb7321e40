//! Numbered objects of one size in a space, and the loads on them.
//!
//! A connection writes only the objects whose number leaves its own remainder, so the last write
//! of each is known. It is kept for a sample of them, which is read back after a load.

use super::meter::{Measured, Meter};
use crate::bench::atoll::Tenant;
use crate::bench::objects::{KEY_BYTES, Tag, Values, key};
use crate::load::txn::Connection;
use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::cell::Cell;
use std::time::Duration;

const WRITES_PER_TRANSACTION: usize = 250;
const READERS: u32 = 32;
const GETS_PER_TRANSACTION: usize = 16;
const SAMPLE_OBJECTS: u32 = 2_000;

#[derive(Clone, Copy)]
pub enum Pace {
    FullSpeed,
    /// So many sets a second, over all connections.
    PerSecond(u32),
}

pub struct Dataset {
    tenant: Tenant,
    objects: u32,
    value_bytes: usize,
    writers: u32,
    live_objects: Cell<u32>,
    /// The sample has the objects whose number is a multiple of this.
    sample_step: u32,
    /// The tag of each one's last write, unless it is deleted.
    sample: Vec<Cell<Option<Tag>>>,
}

impl Dataset {
    pub fn new(tenant: Tenant, objects: u32, value_bytes: usize, writers: u32) -> Self {
        // With no factor of 2 or 5, it has objects of each writer, and both deleted and kept ones.
        let sample_step = objects / SAMPLE_OBJECTS / 10 * 10 + 1;
        let sample = vec![Cell::new(None); objects.div_ceil(sample_step) as usize];
        Self { tenant, objects, value_bytes, writers, live_objects: 0.into(), sample_step, sample }
    }

    pub fn object_bytes(&self) -> u64 {
        (KEY_BYTES + self.value_bytes) as u64
    }

    pub fn live_objects(&self) -> u64 {
        self.live_objects.get().into()
    }

    pub fn live_bytes(&self) -> u64 {
        self.live_objects() * self.object_bytes()
    }

    /// Sets every object once, in no order of keys.
    pub async fn fill(&self) -> Result<Measured> {
        self.live_objects.set(self.objects);
        self.change_each(|number| Some((number, Some(rand::random())))).await
    }

    pub async fn delete_nine_in_ten(&self) -> Result<Measured> {
        self.live_objects.set(self.objects.div_ceil(10));
        self.change_each(|number| (number % 10 != 0).then_some((number, None))).await
    }

    /// Overwrites objects that are drawn uniformly.
    pub async fn write(&self, time: Duration, pace: Pace) -> Result<Measured> {
        self.on_connections(self.writers, async |writer, mut connection, meter| {
            let (mut random, mut values) = (SmallRng::from_os_rng(), Values::default());
            let own_objects = (self.objects - writer).div_ceil(self.writers);
            let mut turn = writer;
            loop {
                if let Pace::PerSecond(rate) = pace {
                    let due = Duration::from_secs(WRITES_PER_TRANSACTION as u64) * turn / rate;
                    tokio::time::sleep(due.min(time).saturating_sub(meter.elapsed())).await;
                    turn += self.writers;
                }
                if meter.elapsed() >= time {
                    return Ok(());
                }
                for _ in 0..WRITES_PER_TRANSACTION {
                    let number = writer + self.writers * random.random_range(0..own_objects);
                    self.change(&mut connection, &mut values, number, Some(random.random()));
                }
                meter.commit(&mut connection, WRITES_PER_TRANSACTION as u64).await?;
            }
        })
        .await
    }

    /// Gets objects that are drawn uniformly, and checks each value.
    pub async fn read(&self, time: Duration) -> Result<Measured> {
        self.on_connections(READERS, async |_, mut connection, meter| {
            let mut random = SmallRng::from_os_rng();
            while meter.elapsed() < time {
                let numbers =
                    [(); GETS_PER_TRANSACTION].map(|()| random.random_range(..self.objects));
                numbers.iter().for_each(|&number| connection.get(&key(number)));
                meter.commit(&mut connection, numbers.len() as u64).await?;
                for (number, tag) in numbers.iter().zip(self.tags(&connection, &numbers)?) {
                    tag.with_context(|| format!("object {number} is lost"))?;
                }
            }
            Ok(())
        })
        .await
    }

    /// Fails unless each object of the sample is as its last write left it.
    pub async fn check_sample(&self) -> Result<()> {
        let mut connection = self.tenant.connect(1).await?.remove(0);
        let sample = Vec::from_iter((0..self.objects).step_by(self.sample_step as usize));
        for numbers in sample.chunks(WRITES_PER_TRANSACTION) {
            numbers.iter().for_each(|&number| connection.get(&key(number)));
            connection.commit().await?;
            for (number, found) in numbers.iter().zip(self.tags(&connection, numbers)?) {
                let last = self.sample[(number / self.sample_step) as usize].get();
                ensure!(found == last, "object {number} has the tag {found:?}, and not {last:?}");
            }
        }
        Ok(())
    }

    /// The tags of the objects that a connection has just got.
    fn tags(&self, connection: &Connection, numbers: &[u32]) -> Result<Vec<Option<Tag>>> {
        connection.results(|results| {
            ensure!(results.len() == numbers.len(), "a reply does not match its request in length");
            let mut values = Values::default();
            let found = numbers.iter().zip(results).map(|(&number, result)| {
                result.value.map(|it| values.check(number, it, |_| self.value_bytes)).transpose()
            });
            found.collect()
        })
    }

    /// Makes the change, if any, that `choose` gives for each object.
    async fn change_each(
        &self,
        choose: impl Fn(u32) -> Option<(u32, Option<Tag>)>,
    ) -> Result<Measured> {
        self.on_connections(self.writers, async |writer, mut connection, meter| {
            let numbers = (writer..self.objects).step_by(self.writers as usize);
            let (mut changes, mut values) = (numbers.filter_map(&choose), Values::default());
            loop {
                let mut count = 0;
                for (number, tag) in changes.by_ref().take(WRITES_PER_TRANSACTION) {
                    self.change(&mut connection, &mut values, number, tag);
                    count += 1;
                }
                if count == 0 {
                    return Ok(());
                }
                meter.commit(&mut connection, count).await?;
            }
        })
        .await
    }

    /// Adds a set to a connection's transaction, or with no tag a delete.
    fn change(
        &self,
        connection: &mut Connection,
        values: &mut Values,
        number: u32,
        tag: Option<Tag>,
    ) {
        match tag {
            Some(tag) => connection.set(&key(number), values.make(number, tag, self.value_bytes)),
            None => connection.delete(&key(number)),
        }
        if number.is_multiple_of(self.sample_step) {
            self.sample[(number / self.sample_step) as usize].set(tag);
        }
    }

    async fn on_connections(
        &self,
        count: u32,
        work: impl AsyncFn(u32, Connection, &Meter) -> Result<()>,
    ) -> Result<Measured> {
        let connections = self.tenant.connect(count).await?;
        let meter = Meter::start();
        try_join_all((0..).zip(connections).map(|(index, it)| work(index, it, &meter))).await?;
        Ok(meter.finish())
    }
}
