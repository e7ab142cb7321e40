//! Watches, as server-sent events. What they report is decided in [`atoll_service::watch`].

use super::codec::encoding::Encoding;
use super::codec::outcomes::text;
use super::headers;
use super::query;
use super::request::Request;
use super::response::{self, Response};
use crate::admission::{Account, Admission, AuthorizedSpace, Uptime};
use crate::env::Tokio;
use atoll_model::api::ErrorBody;
use atoll_model::{Code, Error, Result, Version, watch};
use atoll_service::watch::{Change, Charge, Scope, Watch, Watches};
use atoll_txn::Cluster;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::stream;
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use std::io::Write;
use std::sync::Arc;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

/// Events are sent in pieces of about this size.
const PIECE_BYTES: usize = 64 << 10;
/// About the most that a watch holds for each change that it has yet to send, besides the shared page.
const LISTED_CHANGE_BYTES: usize = 160;

/// The node's watches, whose memory counts against the shares of the tenants that are watched.
pub fn watches(cluster: Cluster, admission: Arc<Admission>) -> Arc<Watches<Tokio>> {
    Watches::new(Tokio, cluster, move |tenant, bytes| {
        Ok(Box::new(admission.accounts.of_tenant(tenant).claim_buffer(bytes)?) as Charge)
    })
}

pub async fn open(
    watches: &Arc<Watches<Tokio>>,
    closing: &CancellationToken,
    space: AuthorizedSpace,
    request: Request<'_>,
) -> Result<Response> {
    let [prefix, after] = request.query(["prefix", "after"])?;
    let last_event = request.head.headers.get("last-event-id").map(HeaderValue::as_bytes);
    let resumed = last_event.filter(|id| !id.is_empty()).or(after.as_deref());
    let unfit = || Error::invalid("a watch resumes from a version that this space has given");
    let resumed =
        resumed.map(|text| query::parse(text).map(Version).ok_or_else(unfit)).transpose()?;
    let counted = request.account.claim_watch()?;
    // No key starts with more than this, or with all of it.
    let prefix =
        prefix.unwrap_or_default().iter().copied().take(request.limits.max_key + 1).collect();
    let scope = Scope { space: space.at, tenant: space.tenant, prefix };
    let watch = watches.open(scope, resumed).await?;

    let (client, mut pieces) = mpsc::channel(1);
    let (admission, account) = (request.admission.clone(), request.account.clone());
    let token = headers::token(&request.head.headers)?.into();
    let (events, closing) = (EventStream { admission, account, token, client }, closing.clone());
    tokio::spawn(async move {
        events.run(watch, closing).await;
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

/// The body of a watch's response.
struct EventStream {
    admission: Arc<Admission>,
    account: Arc<Account>,
    token: Box<[u8]>,
    client: mpsc::Sender<Bytes>,
}

impl EventStream {
    /// Until the client hangs up, or has been told why the watch ends.
    async fn run(self, watch: Watch<Tokio>, closing: CancellationToken) {
        let error = tokio::select! {
            Err(error) = self.send_events(watch) => error,
            () = self.client.closed() => return,
            () = closing.cancelled() => {
                Error::unavailable("this node is stopping; resume the watch on another")
            }
        };
        let error = serde_json::to_string(&ErrorBody { error: response::detail(&error).1 });
        let event = format!("event: error\ndata: {}\n\n", error.expect("an error encodes"));
        _ = self.client.send(event.into()).await;
    }

    async fn send_events(&self, mut watch: Watch<Tokio>) -> Result<()> {
        let mut piece = Vec::new();
        loop {
            // An event with no data only moves the place from which a client would resume.
            if piece.is_empty() {
                _ = write!(piece, "id: {}\n\n", watch.position());
            }
            self.send(std::mem::take(&mut piece)).await?;
            let batch = watch.next().await?;
            let commits = batch.commits();
            let count = commits.values().map(Vec::len).sum::<usize>();
            let _listed = self.account.claim_buffer(count * LISTED_CHANGE_BYTES)?;
            for (version, changes) in commits {
                if piece.len() > PIECE_BYTES {
                    self.send(std::mem::take(&mut piece)).await?;
                }
                let changes = changes.into_iter().map(describe).collect();
                let event = watch::Event { version: version.to_string(), changes };
                _ = write!(piece, "id: {version}\ndata: ");
                serde_json::to_writer(&mut piece, &event).expect("an event encodes");
                piece.extend_from_slice(b"\n\n");
            }
        }
    }

    /// Nothing is sent under a token that has been revoked.
    async fn send(&self, piece: Vec<u8>) -> Result<()> {
        let piece = self.account.claim_buffer(piece.len())?.cover(piece);
        let hung_up = |_| Error::new(Code::RequestTimeout, "the reader has hung up");
        let room = self.client.reserve().await.map_err(hung_up)?;
        self.admission.auth.authenticate(&self.token, Uptime::now()).await?;
        room.send(piece);
        Ok(())
    }
}

fn describe(Change { key, object }: Change<'_>) -> watch::Change {
    let bytes = object.and_then(|object| object.value.as_deref());
    let value = bytes.and_then(|bytes| text(Encoding::Json, bytes));
    watch::Change {
        key: String::from_utf8_lossy(key).into_owned(),
        key_base64: str::from_utf8(key).is_err().then(|| BASE64_STANDARD.encode(key)),
        deleted: object.is_none(),
        size: object.map(|object| object.size),
        value: value.map(Into::into),
        value_base64: bytes.filter(|_| value.is_none()).map(|bytes| BASE64_STANDARD.encode(bytes)),
        expires_at_ms: object.and_then(|object| object.expires_at_ms),
    }
}
