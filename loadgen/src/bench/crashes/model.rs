//! Random sets and deletes, and a model of what they must have left.
//!
//! Each writer has its own objects and one transaction in flight. After a kill, that one may have
//! committed or not, but only as a whole. All that were acknowledged before it must have.

use crate::bench::atoll::Tenant;
use crate::bench::objects::{KEY_BYTES, Key, Tag, Values, key};
use crate::load::txn::Connection;
use anyhow::{Context, Error, Result, bail, ensure};
use futures_util::future::try_join_all;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;

const WRITERS: u32 = 4;
const MAX_CHANGES: usize = 100;
const READERS: u32 = 16;
const OBJECTS_PER_READ: usize = 250;

/// The tag of each object's last write, by its number, or `None` if it is not there.
pub type State = Vec<Option<Tag>>;

/// One value in 64 spans several blocks.
fn length_of(tag: Tag) -> usize {
    let most = if tag.is_multiple_of(64) { 24_000 } else { 600 };
    size_of::<Tag>() + (tag / 64 % most) as usize
}

pub struct Model {
    writers: Vec<Writer>,
    numbers: HashMap<Key, u32>,
}

struct Writer {
    /// It has the objects whose number leaves this remainder.
    index: u32,
    random: SmallRng,
    /// The [`State`] of its own objects.
    acknowledged: State,
    /// The changes of its transaction, by their places in `acknowledged`.
    in_flight: BTreeMap<usize, Option<Tag>>,
    commits: u64,
}

/// What reads have found.
#[derive(Default)]
pub struct Observation {
    /// Each object comes twice, from a get and from a scan, unless one of those was refused.
    found: Vec<(u32, Option<Tag>)>,
    pub refused_reads: u32,
}

impl Observation {
    pub fn is_empty(&self) -> bool {
        self.found.is_empty()
    }

    /// Fails if any read has found something other than `state`.
    pub fn check(&self, state: &State) -> Result<()> {
        for &(number, found) in &self.found {
            match (state[number as usize], found) {
                (Some(_), None) => bail!("object {number} is lost"),
                (None, Some(_)) => bail!("object {number} has returned after it was deleted"),
                (last, _) => ensure!(found == last, "object {number} has lost its last write"),
            }
        }
        Ok(())
    }
}

impl Model {
    pub fn new(objects: u32, random: &mut SmallRng) -> Self {
        let writer = |index| Writer {
            index,
            random: SmallRng::from_rng(random),
            acknowledged: vec![None; (objects - index).div_ceil(WRITERS) as usize],
            in_flight: BTreeMap::new(),
            commits: 0,
        };
        let numbers = (0..objects).map(|number| (key(number), number)).collect();
        Self { writers: (0..WRITERS).map(writer).collect(), numbers }
    }

    /// What the acknowledged transactions have left.
    pub fn state(&self) -> State {
        let count = self.writers.len();
        (0..self.numbers.len())
            .map(|it| self.writers[it % count].acknowledged[it / count])
            .collect()
    }

    pub fn commits(&self) -> u64 {
        self.writers.iter().map(|writer| writer.commits).sum()
    }

    /// Writes until that fails or is dropped. `deletes` is their share of the changes.
    pub async fn keep_writing(&mut self, tenant: &Tenant, deletes: f64) -> Error {
        let write = async |writer: &mut Writer| -> Result<Infallible> {
            let mut connection = tenant.connect(1).await?.remove(0);
            loop {
                writer.commit(&mut connection, deletes).await?;
            }
        };
        try_join_all(self.writers.iter_mut().map(write)).await.expect_err("no writer ends well")
    }

    /// Commits one transaction, of each writer in turn.
    pub async fn commit(&mut self, connection: &mut Connection, deletes: f64) -> Result<()> {
        let turn = self.commits() as usize % self.writers.len();
        self.writers[turn].commit(connection, deletes).await
    }

    /// Makes about as many sets as there are objects.
    pub async fn fill(&mut self, tenant: &Tenant) -> Result<()> {
        let mut connection = tenant.connect(1).await?.remove(0);
        for _ in 0..2 * self.numbers.len() / MAX_CHANGES {
            self.commit(&mut connection, 0.0).await?;
        }
        Ok(())
    }

    /// Reads everything from a healthy node, learns which of the transactions in flight have
    /// committed, and checks all else.
    pub async fn check(&mut self, tenant: &Tenant) -> Result<()> {
        let observation = self.observe(tenant, OnRefusal::Retry).await?;
        let found = HashMap::from_iter(observation.found.iter().copied());
        self.writers.iter_mut().for_each(|writer| writer.resolve(&found));
        observation.check(&self.state())
    }

    /// Reads each object by a get and by a scan, which take different ways through the tables.
    pub async fn observe(&self, tenant: &Tenant, on_refusal: OnRefusal) -> Result<Observation> {
        let numbers = Vec::from_iter(0..self.numbers.len() as u32);
        let mut connections = tenant.connect(READERS).await?;
        let mut all = self.scan(&mut connections[0], on_refusal).await?;
        let shares = numbers.chunks(numbers.len().div_ceil(connections.len()));
        let gets = connections.iter_mut().zip(shares).map(|(it, share)| get(it, share, on_refusal));
        for part in try_join_all(gets).await? {
            all.found.extend(part.found);
            all.refused_reads += part.refused_reads;
        }
        Ok(all)
    }

    async fn scan(
        &self,
        connection: &mut Connection,
        on_refusal: OnRefusal,
    ) -> Result<Observation> {
        const END: [u8; KEY_BYTES + 1] = [u8::MAX; _];
        let (mut state, mut values) = (vec![None; self.numbers.len()], Values::default());
        let mut next = Some(Vec::new());
        while let Some(start) = &next {
            connection.scan(start, &END, OBJECTS_PER_READ as u32);
            if !on_refusal.send(connection).await? {
                break;
            }
            next = connection.results(|results| {
                let page = results.first().context("a scan has no result")?;
                for object in &page.objects {
                    let number =
                        *self.numbers.get(object.key).context("a key was never written")?;
                    let tag = values.check(number, object.value, length_of)?;
                    ensure!(state[number as usize].replace(tag).is_none(), "a scan repeats a key");
                }
                Ok(page.next.map(Vec::from))
            })?;
        }
        let was_reached = |number| next.as_ref().is_none_or(|next| key(number)[..] < next[..]);
        let found = (0..).zip(state).filter(|&(number, _)| was_reached(number)).collect();
        Ok(Observation { found, refused_reads: next.is_some().into() })
    }
}

/// What becomes of a read that a node cannot serve for now.
#[derive(Clone, Copy)]
pub enum OnRefusal {
    Retry,
    Count,
}

impl OnRefusal {
    async fn send(self, connection: &mut Connection) -> Result<bool> {
        match self {
            Self::Retry => connection.commit().await.map(|_| true),
            Self::Count => connection.try_commit().await,
        }
    }
}

async fn get(
    connection: &mut Connection,
    numbers: &[u32],
    on_refusal: OnRefusal,
) -> Result<Observation> {
    let (mut observation, mut values) = (Observation::default(), Values::default());
    for numbers in numbers.chunks(OBJECTS_PER_READ) {
        numbers.iter().for_each(|&number| connection.get(&key(number)));
        if !on_refusal.send(connection).await? {
            observation.refused_reads += 1;
            continue;
        }
        connection.results(|results| {
            ensure!(results.len() == numbers.len(), "a reply does not match its request in length");
            for (&number, result) in numbers.iter().zip(results) {
                let tag = result.value.map(|it| values.check(number, it, length_of)).transpose()?;
                observation.found.push((number, tag));
            }
            Ok(())
        })?;
    }
    Ok(observation)
}

impl Writer {
    fn number(&self, place: usize) -> u32 {
        self.index + WRITERS * place as u32
    }

    async fn commit(&mut self, connection: &mut Connection, deletes: f64) -> Result<()> {
        assert!(self.in_flight.is_empty(), "the last transaction's outcome is known");
        for _ in 0..self.random.random_range(1..=MAX_CHANGES) {
            let tag = (!self.random.random_bool(deletes)).then(|| self.random.random());
            self.in_flight.insert(self.random.random_range(..self.acknowledged.len()), tag);
        }
        let mut values = Values::default();
        for (&place, &tag) in &self.in_flight {
            let number = self.number(place);
            match tag {
                Some(tag) => connection.set(&key(number), values.make(number, tag, length_of(tag))),
                None => connection.delete(&key(number)),
            }
        }
        connection.commit().await?;
        self.acknowledge();
        Ok(())
    }

    fn acknowledge(&mut self) {
        for (place, tag) in std::mem::take(&mut self.in_flight) {
            self.acknowledged[place] = tag;
        }
        self.commits += 1;
    }

    /// Takes the transaction in flight as committed if all of it was found. If only a part was, that
    /// part differs from what is acknowledged.
    fn resolve(&mut self, found: &HashMap<u32, Option<Tag>>) {
        let was_found = |(&place, &tag)| found[&self.number(place)] == tag;
        if !self.in_flight.is_empty() && self.in_flight.iter().all(was_found) {
            self.acknowledge();
        }
        self.in_flight.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Object 0 is acknowledged with the tag 1. In flight are its delete and a set of object 4.
    fn verdict(first: Option<Tag>, second: Option<Tag>) -> Result<()> {
        let mut model = Model::new(8, &mut SmallRng::seed_from_u64(1));
        model.writers[0].acknowledged[0] = Some(1);
        model.writers[0].in_flight = [(0, None), (1, Some(2))].into();
        let found = vec![(0, first), (4, second)];
        model.writers[0].resolve(&found.iter().copied().collect());
        Observation { found, refused_reads: 0 }.check(&model.state())
    }

    #[test]
    fn a_transaction_in_flight_may_commit_or_not_but_only_as_a_whole() {
        assert!(verdict(Some(1), None).is_ok() && verdict(None, Some(2)).is_ok());
        for (first, second, finding) in [
            (None, None, "is lost"),
            (Some(1), Some(2), "has returned"),
            (Some(9), None, "its last write"),
        ] {
            assert!(verdict(first, second).unwrap_err().to_string().contains(finding));
        }
    }
}
