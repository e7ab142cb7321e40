//! Watches: the commits to the keys under a prefix, in order, as server-sent events.
//!
//! A watch is nothing but a version, up to which it has sent all. It takes stretches of the lane's
//! log from the `hub`, and asks the leader for any that lie between. Versions are places in that
//! log, so a watch goes on through a failover, and a reader can resume it on any node. The reader sees
//! them with the space's offset, so it cannot resume in another space.

mod events;
mod hub;

pub use hub::Hub;

use super::Door;
use super::request::Request;
use super::response::{self, Response};
use crate::admission::auth::{Caller, Entered};
use crate::admission::budgets::Lease;
use atoll_cluster::catalog::Grant;
use atoll_model::api::{ErrorBody, Role};
use atoll_model::{Code, Error, Result, Version, VersionOffset};
use bytes::Bytes;
use futures_util::stream;
use hub::{Lender, Stretch};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::http::request::Parts;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::broadcast::Receiver;
use tokio::sync::mpsc;
use tokio::time::timeout;

/// A reader hears something at least this often, while the lane has a leader.
const QUIET_TIME: Duration = Duration::from_secs(2);
/// After this long with no word from a leader the watch ends, so that its reader tries another node.
const STALL_TIME: Duration = Duration::from_secs(15);
/// Events are sent in pieces of about this size.
const PIECE_BYTES: usize = 64 << 10;

struct Watch {
    door: Arc<Door>,
    head: Parts,
    caller: Caller,
    space: Entered,
    prefix: Vec<u8>,
    offset: VersionOffset,
    /// All up to this version of the lane has been sent.
    position: Version,
    reader: mpsc::Sender<Bytes>,
    sent_at: Instant,
}

fn foreign_version() -> Error {
    let message = "this space has not given that version, though one that had its name may have; \
                   start a new watch, and then read the objects again";
    Error::new(Code::TooFarBehind, message)
}

impl Door {
    pub(super) async fn watch(
        &self,
        caller: Caller,
        space: Entered,
        request: Request<'_>,
    ) -> Result<Response> {
        let [prefix, after] = request.query(["prefix", "after"])?;
        let last_event = request.head.headers.get("last-event-id").map(HeaderValue::as_bytes);
        let resumed = last_event.filter(|id| !id.is_empty()).or(after.as_deref());
        let parse = |text| str::from_utf8(text).ok()?.parse().ok().map(Version);
        let unfit = || Error::invalid("a watch resumes from a version that this space has given");
        let resumed = resumed.map(|text| parse(text).ok_or_else(unfit)).transpose()?;
        let offset = self.cluster.version_offset(space.at.id)?;
        let to_lane = |version| offset.to_lane(version).ok_or_else(foreign_version);
        let resumed = resumed.map(to_lane).transpose()?;
        let counted = self.shares.watch(caller)?;

        let door = self.this.upgrade().expect("the door is in use");
        let stretches = self.hub.subscribe(&self.cluster, space.at, door.lender(space));
        if let Some(resumed) = resumed {
            let look = |transaction| async { (transaction, Ok(())) };
            let ((), latest) = self.cluster.transact(space.at, look).await?;
            if resumed.index() > to_lane(latest)?.index() {
                return Err(foreign_version());
            }
        }
        let from = resumed.map(Version::whole_entries);
        let first = self.hub.catch_up(&self.cluster, space, from, &door.lender(space)).await?;

        let (reader, mut pieces) = mpsc::channel(1);
        let position = resumed.unwrap_or(Version::end_of(first.to));
        let (head, prefix) = (request.head.clone(), prefix.unwrap_or_default());
        let sent_at = Instant::now();
        let watch = Watch { door, head, caller, space, prefix, offset, position, reader, sent_at };
        tokio::spawn(async move {
            watch.run(first, stretches).await;
            drop(counted);
        });
        let frames = stream::poll_fn(move |context| {
            pieces.poll_recv(context).map(|piece| piece.map(|piece| Ok(Frame::data(piece))))
        });
        let mut response = response::live(response::empty(StatusCode::OK), frames);
        response.headers_mut().extend([
            (CONTENT_TYPE, HeaderValue::from_static("text/event-stream")),
            (CACHE_CONTROL, HeaderValue::from_static("no-store")),
        ]);
        Ok(response)
    }

    /// What is read for a space's watches is charged to its tenant, whoever watches.
    fn lender(self: &Arc<Self>, space: Entered) -> impl Lender + use<> {
        let grant = Grant { tenant: space.tenant, role: Role::Read, id: 0 };
        let door = self.clone();
        move |bytes| Lease::new(&door.shares, Caller::Tenant(grant), bytes)
    }
}

impl Watch {
    /// Until the reader hangs up, or has been told why the watch ends.
    async fn run(mut self, first: Stretch, stretches: Receiver<Arc<Stretch>>) {
        let (mut closing, reader) = (self.door.closing.subscribe(), self.reader.clone());
        let error = tokio::select! {
            Err(error) = self.follow(first, stretches) => error,
            () = reader.closed() => return,
            _ = closing.wait_for(|&is_closing| is_closing) => {
                Error::unavailable("this node is stopping; resume the watch on another")
            }
        };
        let error = serde_json::to_string(&ErrorBody { error: response::detail(&error).1 });
        let event = format!("event: error\ndata: {}\n\n", error.expect("an error encodes"));
        drop(closing);
        _ = reader.send(event.into()).await;
    }

    async fn follow(
        &mut self,
        first: Stretch,
        mut stretches: Receiver<Arc<Stretch>>,
    ) -> Result<()> {
        self.send(self.progress()).await?;
        self.tell(&first).await?;
        drop(first);
        loop {
            let next = timeout(STALL_TIME, stretches.recv()).await.map_err(|_| {
                Error::unavailable("this node hears nothing of the space; resume the watch")
            })?;
            // If it has lagged, the next stretch shows the gap.
            let Ok(stretch) = next else { continue };
            while self.position.whole_entries() < stretch.from {
                let from = Some(self.position.whole_entries());
                let lend = self.door.lender(self.space);
                let missed =
                    self.door.hub.catch_up(&self.door.cluster, self.space, from, &lend).await?;
                self.door.charge(&self.space, 1)?;
                self.tell(&missed).await?;
            }
            self.tell(&stretch).await?;
        }
    }

    /// Sends what is new in a stretch, which starts at or before the position.
    async fn tell(&mut self, stretch: &Stretch) -> Result<()> {
        if self.door.cluster.lock().catalog().is_deleted(self.space.at.id) {
            return Err(Error::not_found("the space has been deleted"));
        }
        let mut piece = Vec::new();
        let new = stretch.changes.partition_point(|change| change.version <= self.position);
        for commit in stretch.changes[new..].chunk_by(|one, next| one.version == next.version) {
            events::commit(&mut piece, commit, &self.prefix, self.offset);
            if piece.len() > PIECE_BYTES {
                self.send(std::mem::take(&mut piece)).await?;
            }
        }
        self.position = self.position.max(Version::end_of(stretch.to));
        if piece.is_empty() && self.sent_at.elapsed() >= QUIET_TIME {
            piece = self.progress();
        }
        if piece.is_empty() { Ok(()) } else { self.send(piece).await }
    }

    fn progress(&self) -> Vec<u8> {
        events::progress(self.offset.to_public(self.position))
    }

    /// Nothing is sent under a token that has been revoked.
    async fn send(&mut self, piece: Vec<u8>) -> Result<()> {
        let piece = Lease::new(&self.door.shares, self.caller, piece.len())?.cover(piece);
        let hung_up = |_| Error::new(Code::RequestTimeout, "the reader has hung up");
        let room = self.reader.reserve().await.map_err(hung_up)?;
        self.door.identify(&self.head, crate::admission::uptime::Uptime::now()).await?;
        room.send(piece);
        self.sent_at = Instant::now();
        Ok(())
    }
}
