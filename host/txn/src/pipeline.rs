//! Requests to a cache space, answered in order.
//!
//! A request that takes no other node runs at once. Otherwise those that are waiting go out
//! together, as one task for each region. So requests for one key keep their order, and those for
//! different keys may take effect in any.

use crate::Cluster;
use atoll_cluster::cache::{MAX_KEY, Name, Reply, Task};
use atoll_model::item::{Action, Outcome, Request, Size};
use atoll_model::{Error, Result, SpaceId};
use std::collections::{BTreeMap, VecDeque};

/// The most requests in a wave.
const WAVE_REQUESTS: usize = 256;
/// The bytes of values that a wave may send, and fetch, besides those of its first request.
const WAVE_BYTES: usize = 1 << 20;

struct Queued {
    request: Request,
    region: u16,
    outcome: Option<Result<Outcome>>,
}

/// One client's requests to one cache space.
pub struct Pipeline {
    cluster: Cluster,
    space: SpaceId,
    regions: u16,
    queue: VecDeque<Queued>,
    /// How far into the queue a wave reaches. It falls while values are too large for it.
    width: usize,
    held_bytes: usize,
}

fn bytes_of(outcome: &Result<Outcome>) -> usize {
    outcome.iter().flat_map(|it| &it.item).map(|item| item.value.len()).sum()
}

fn surprise(reply: &Reply) -> Error {
    Error::internal(format!("a holder gave the wrong kind of reply: {reply:?}"))
}

impl Pipeline {
    /// An empty pipeline, to a space of so many regions.
    pub fn new(cluster: Cluster, space: SpaceId, regions: u16) -> Self {
        Self {
            cluster,
            space,
            regions,
            queue: VecDeque::new(),
            width: WAVE_REQUESTS,
            held_bytes: 0,
        }
    }

    /// Queues a request. The caller bounds how many wait.
    pub fn push(&mut self, request: Request) {
        let outcome = self.check(&request.key).err().map(Err);
        let region = Name::new(self.space, self.regions, &request.key).region;
        self.queue.push_back(Queued { request, region, outcome });
    }

    fn check(&self, key: &[u8]) -> Result<()> {
        self.cluster.limits().check_key(key)?;
        if key.len() > MAX_KEY {
            let what = format_args!("a key of {} bytes", key.len());
            return Err(Error::limit(what, "the longest key in a cache space", MAX_KEY));
        }
        Ok(())
    }

    /// The outcome of the first request that is waiting. If this is dropped before it resolves, so
    /// must the pipeline be.
    pub async fn next(&mut self) -> Option<Result<Outcome>> {
        loop {
            let first = self.queue.front_mut()?;
            let fetched = first.outcome.take().inspect(|it| self.held_bytes -= bytes_of(it));
            let outcome =
                fetched.or_else(|| self.cluster.run_item(self.space, first.region, &first.request));
            if outcome.is_some() {
                self.queue.pop_front();
                return outcome;
            }
            Box::pin(self.run_wave()).await;
        }
    }

    /// The bytes of values that have been fetched, and wait for [`Self::next`].
    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// Frees those values, and gives `error` in place of each.
    pub fn drop_held(&mut self, error: &Error) {
        let outcomes = self.queue.iter_mut().flat_map(|queued| &mut queued.outcome);
        outcomes.filter(|it| bytes_of(it) > 0).for_each(|it| *it = Err(error.clone()));
        self.held_bytes = 0;
    }

    /// Runs one request, when none is waiting.
    pub async fn run(&mut self, request: Request) -> Result<Outcome> {
        self.check(&request.key)?;
        let region = Name::new(self.space, self.regions, &request.key).region;
        if let Some(outcome) = self.cluster.run_item(self.space, region, &request) {
            return outcome;
        }
        self.push(request);
        Box::pin(self.next()).await.expect("a request has an outcome")
    }

    /// Removes all items of the space, now or at a time in milliseconds since 1970.
    pub async fn flush(&mut self, at_ms: Option<u64>) -> Result<()> {
        self.everywhere(Task::Flush(at_ms)).await.map(drop)
    }

    /// What the space holds, counting one copy.
    pub async fn size(&mut self) -> Result<Size> {
        let mut whole = Size::default();
        for reply in self.everywhere(Task::Measure).await? {
            let Reply::Size(part) = reply else { return Err(surprise(&reply)) };
            whole += part;
        }
        Ok(whole)
    }

    async fn everywhere(&self, task: Task) -> Result<Vec<Reply>> {
        let start = |region| self.cluster.start_task(self.space, region, task.clone());
        let started: Vec<_> = (0..self.regions).map(start).collect();
        let mut replies = Vec::with_capacity(started.len());
        for reply in started {
            replies.push(reply.await);
        }
        replies.into_iter().collect()
    }

    async fn run_wave(&mut self) {
        let (mut by_region, mut sent) = (BTreeMap::<u16, Vec<usize>>::new(), 0);
        for (at, queued) in self.queue.iter().enumerate().take(self.width) {
            if sent > WAVE_BYTES {
                break;
            }
            if queued.outcome.is_none() {
                by_region.entry(queued.region).or_default().push(at);
                sent += if let Action::Store(store) = &queued.request.action {
                    store.value.len()
                } else {
                    0
                };
            }
        }
        let share = WAVE_BYTES / by_region.len();

        let start = |(region, places): (u16, Vec<usize>)| {
            let requests = places.iter().map(|&at| self.queue[at].request.clone()).collect();
            let task = Task::Items { requests, bytes: share, takes_first: places[0] == 0 };
            (places, self.cluster.start_task(self.space, region, task))
        };
        let started: Vec<_> = by_region.into_iter().map(start).collect();

        let mut is_cut_short = false;
        for (places, reply) in started {
            let outcomes = match reply.await {
                Ok(Reply::Items(outcomes)) => outcomes,
                Ok(other) => vec![Err(surprise(&other)); places.len()],
                Err(error) => vec![Err(error); places.len()],
            };
            is_cut_short |= outcomes.len() < places.len();
            for (at, outcome) in places.into_iter().zip(outcomes) {
                self.held_bytes += bytes_of(&outcome);
                self.queue[at].outcome = Some(outcome);
            }
        }
        self.width =
            if is_cut_short { self.width.div_ceil(2) } else { WAVE_REQUESTS.min(self.width + 1) };
    }
}
