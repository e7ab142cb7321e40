//! The routes that give a backup and take one. The bytes go through the caller's own connection.
//!
//! Both take an owner: a backup has the code of modules, which no other role can read.

use super::admin::{describe_space, put_space};
use super::request::Request;
use super::response::{self, Response};
use crate::admission::{Permission, SpaceName};
use crate::backup::{Export, Load, Restores, Staging};
use crate::host::Service;
use atoll_backup::format::{FRAME_BYTES, Frame, Reader, Writer};
use atoll_cluster::SpaceRef;
use atoll_cluster::catalog::Command;
use atoll_model::api::SpaceKind;
use atoll_model::backup::{Header, Restored};
use atoll_model::item::Size;
use atoll_model::{Code, Error, Format, Result};
use atoll_txn::Cluster;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream;
use hyper::StatusCode;
use std::sync::Arc;
use std::time::Duration;

/// What a transfer has in memory, besides the writes of one transaction: pages, frames, and their
/// cells once they are decoded.
const WORKING_BYTES: usize = 8 * FRAME_BYTES;
/// Hyper drops what it has not sent when a body fails, and the cause is to get out first.
const FLUSH_TIME: Duration = Duration::from_millis(200);

/// A space that is whole, and lacks only its name.
struct Staged {
    space: SpaceRef,
    header: Header,
    size: Size,
    modules: Vec<String>,
}

fn no_caches() -> Error {
    Error::invalid("a cache space has no backups, as it may evict any item at any time")
}

async fn next_frame(reader: &mut Reader, request: &mut Request<'_>) -> Result<Option<Frame>> {
    loop {
        if let Some(frame) = reader.poll()? {
            return Ok(Some(frame));
        }
        let Some(piece) = request.piece().await? else { return reader.finish().map(|()| None) };
        reader.push(&piece);
    }
}

fn cut_off() -> Error {
    Error::unavailable("the restore was cut off by a failure; nothing was done, so try again")
}

pub async fn backup(
    cluster: &Cluster,
    name: SpaceName<'_>,
    request: Request<'_>,
) -> Result<Response> {
    let space = request.authorize_space(name, Permission::Owner).await?;
    request.account_of(space.tenant).spend_quota(1)?;
    if space.kind == SpaceKind::Cache {
        return Err(no_caches());
    }
    let claim = request.account.claim_buffer(WORKING_BYTES + 2 * request.limits.max_transaction)?;
    let export = Export::start(cluster, space.at).await?;
    // After a failure the connection breaks, so that no client takes the body for whole.
    let pieces = stream::try_unfold(Ok(export), move |export: Result<Export>| {
        let claim = claim.clone();
        async move {
            let mut export = match export {
                Ok(export) => export,
                Err(error) => {
                    tokio::time::sleep(FLUSH_TIME).await;
                    return Err(error);
                }
            };
            let made = export.next().await;
            let (piece, next) = match made {
                Ok(None) => return Ok(None),
                Ok(Some(piece)) => (piece, Ok(export)),
                Err(error) => (Writer::failure(&response::detail(&error).1.message), Err(error)),
            };
            Ok(Some((hyper::body::Frame::data(claim.cover(piece)), next)))
        }
    });
    Ok(response::live(response::bytes(StatusCode::OK, Format::Bytes, Bytes::new()), pieces))
}

pub async fn restore(
    service: &Service,
    restores: &Arc<Restores>,
    name: SpaceName<'_>,
    mut request: Request<'_>,
) -> Result<Response> {
    let cluster = service.cluster();
    let tenant = request.authorize_tenant(name.tenant, Permission::Owner).await?;
    request.account_of(tenant).spend_quota(1)?;
    cluster.refresh_catalog().await?;
    let label = name.to_string();
    if cluster.catalog().space(name.tenant, name.space).is_some() {
        let message = format!("{label} exists; restore under another name, or delete it first");
        return Err(Error::new(Code::Conflict, message));
    }
    request.claim_body(WORKING_BYTES)?;

    let staging = restores.begin(tenant);
    let renamed = async {
        // Boxed, as it is large and every route of the catalog would carry it.
        let stage: BoxFuture<'_, Result<Staged>> =
            Box::pin(stage(service, &staging, &label, &mut request));
        let staged = stage
            .await
            .map_err(|error| if error.code == Code::OutcomeUnknown { cut_off() } else { error })?;
        request.confirm().await?;
        let rename = Command::RenameSpace { space: staged.space.id, name: name.space.into() };
        cluster.command(rename).await.map(|_| staged)
    };
    let Staged { space, header, size, modules } = match renamed.await {
        Ok(staged) => staged,
        Err(error) if error.code == Code::NotFound && staging.is_taken_away().await => {
            return Err(cut_off());
        }
        Err(error) => {
            staging.abandon().await;
            return Err(error);
        }
    };
    tracing::info!("restored {label}, with {} objects", size.items);
    let found = cluster.catalog().spaces.get(&space.id).map(describe_space);
    let mut space = found.ok_or_else(|| name.not_found())?;
    // This node's catalog may not have the rename yet.
    space.name = name.space.into();
    let Header { source, started_at_ms, .. } = header;
    let (objects, bytes) = (size.items, size.bytes);
    let restored = Restored { space, source, started_at_ms, objects, bytes, modules };
    Ok(request.respond(StatusCode::CREATED, &restored))
}

/// Fills a staging space from the body, and checks all of it.
async fn stage(
    service: &Service,
    staging: &Staging,
    label: &str,
    request: &mut Request<'_>,
) -> Result<Staged> {
    let (cluster, mut reader) = (service.cluster(), Reader::default());
    let Some(Frame::Header(header)) = next_frame(&mut reader, request).await? else {
        return Err(Error::invalid("the backup has no header"));
    };
    if header.options.kind == Some(SpaceKind::Cache) {
        return Err(no_caches());
    }
    cluster.command(put_space(staging.tenant, &staging.name, &header.options)?).await?;
    let space = staging.space().await?;

    let mut load = Load::start(cluster.clone(), space, staging.tenant).await?;
    while let Some(frame) = next_frame(&mut reader, request).await? {
        let Frame::Cells(cells) = frame else {
            return Err(Error::invalid("the backup has two headers"));
        };
        load.put(cells).await?;
    }
    let (size, mut modules) = (load.finish().await?, Vec::new());
    for (name, bytes) in service.modules.staged(space).list().await? {
        let _claim = request.account.claim_buffer(bytes as usize)?;
        service.modules.staged(space).check(label, &name).await?;
        modules.push(name);
    }
    Ok(Staged { space, header, size, modules })
}
