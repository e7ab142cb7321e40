//! A node's shards, and how they are opened.

use super::Shard;
use super::lanes::Lanes;
use crate::cache::Caches;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::control::Budget;
use crate::group::Group;
use crate::holder::Holder;
use crate::lane::Lane;
use crate::requester::Requester;
use crate::{SessionId, Start};
use atoll_model::codec;
use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;

pub(crate) struct Shards(Box<[CachePadded<Mutex<Shard>>]>);

impl Shards {
    /// Opens a shard for each context, with its part of what was stored.
    pub fn open(
        contexts: Vec<Context>,
        session: SessionId,
        catalog: &Arc<Catalog>,
        mut start: Start,
    ) -> Result<Self, codec::DecodeError> {
        let open = |cx| Ok(Mutex::new(open(cx, session, catalog, &mut start)?).into());
        contexts.into_iter().map(open).collect::<Result<_, _>>().map(Self)
    }

    pub fn lock(&self, index: usize) -> MutexGuard<'_, Shard> {
        self.0[index].lock()
    }

    /// Locks one after the other. Only the control part may hold several at once.
    pub fn each(&self) -> impl Iterator<Item = MutexGuard<'_, Shard>> {
        self.0.iter().map(|shard| shard.lock())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }
}

fn open(
    mut cx: Context,
    session: SessionId,
    catalog: &Arc<Catalog>,
    start: &mut Start,
) -> Result<Shard, codec::DecodeError> {
    let mut holder = Holder::open(&cx, &mut start.checkpoint)?;
    let mut lanes = Lanes::default();
    let own: Vec<_> = start.images.extract_if(.., |&lane, _| cx.owns_lane(lane)).collect();
    for (id, image) in own {
        if image.standing.retired {
            lanes.note_retired(id, image.standing.peer);
        } else {
            let mut lane = Lane::open(&cx, id, Group::open(&cx, id, image), &mut holder, catalog);
            lane.log.group.begin_recovery(&mut cx);
            lanes.insert(id, lane);
        }
    }
    let mut shard = Shard {
        catalog: catalog.clone(),
        is_catalog_current: false,
        budget: Budget::default(),
        lanes,
        holder,
        victims: Default::default(),
        replicas: Default::default(),
        caches: Caches::new(&cx, session, start.hash_key),
        requester: Requester::new(session),
        forwarded: Default::default(),
        swept_ms: 0,
        swept_at: 0,
        cx,
    };
    shard.follow_catalog(catalog);
    Ok(shard)
}
