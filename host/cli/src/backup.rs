//! `atoll backup` and `restore`. The bytes pass through this process, which reads and writes the URL
//! with the rights of its own user. No node learns of the URL.

use crate::output::{Output, escape, progress, size};
use crate::space::NAME;
use anyhow::{Result, anyhow};
use atoll_backup::format::Reader;
use atoll_backup::{Location, Sink, Source, Stamp};
use atoll_client::local::interrupted;
use atoll_client::{Client, Space, Upload};
use indicatif::ProgressBar;
use serde_json::json;
use std::time::UNIX_EPOCH;
use tokio::io::{AsyncWriteExt, DuplexStream};

/// How far reading a backup may run ahead of the node.
const AHEAD_BYTES: usize = 4 << 20;

#[derive(clap::Args)]
pub struct Backup {
    #[arg(value_name = NAME)]
    space: String,
    /// file:///PATH or s3://BUCKET/PATH. In a folder, the file is TENANT/SPACE/TIME.atoll
    #[arg(value_name = "URL")]
    destination: String,
}

impl Backup {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let (space, mut file) = (client.space(&self.space)?, Location::parse(&self.destination)?);
        if file.is_folder() {
            let time_ms = UNIX_EPOCH.elapsed()?.as_millis() as u64;
            file = file.folder_of(&self.space).file(Stamp { time_ms, is_scheduled: false });
        }
        let bar = progress(output, "{binary_bytes} at {binary_bytes_per_sec}", 0)?;
        let (mut sink, interrupt) = (Sink::new(file.clone()), interrupted()?);
        let copied = tokio::select! {
            copied = copy(&space, &mut sink, &bar) => copied,
            () = interrupt => Err(anyhow!("the backup was interrupted")),
        };
        sink.close().await;
        let bytes = bar.position();
        drop(bar);
        copied?;
        output.show(&json!({"url": file.to_string(), "bytes": bytes}), || {
            escape(&format!("backed up {} to {file}: {}", self.space, size(bytes)))
        })
    }
}

/// Checks the bytes on their way, so that only a whole backup becomes a file.
async fn copy(space: &Space, sink: &mut Sink, bar: &ProgressBar) -> Result<()> {
    let (mut backup, mut reader) = (space.backup().await?, Reader::default());
    while let Some(chunk) = backup.chunk().await? {
        reader.push(&chunk);
        while reader.poll().map_err(|error| anyhow!(error.message))?.is_some() {}
        sink.write(&chunk).await?;
        bar.inc(chunk.len() as u64);
    }
    reader.finish().map_err(|error| anyhow!(error.message))?;
    sink.finish().await
}

#[derive(clap::Args)]
pub struct Restore {
    /// The space to create
    #[arg(value_name = NAME)]
    space: String,
    /// file:///PATH or s3://BUCKET/PATH. Of a folder, the newest backup is taken
    #[arg(value_name = "URL")]
    source: String,
}

impl Restore {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let space = client.space(&self.space)?;
        let source = Location::parse(&self.source)?.find(&self.space).await?;
        let url = source.location().to_string();
        let bar = progress(output, "{bar} {binary_bytes} of {binary_total_bytes}", source.size())?;
        let (reader, writer) = tokio::io::duplex(AHEAD_BYTES);
        let restored = tokio::select! {
            restored = async { space.restore(Upload::reader(reader).await?).await } => restored?,
            Err(error) = feed(source, writer, &bar) => return Err(error),
        };
        drop(bar);
        let mut shown = json!(restored);
        shown["url"] = url.as_str().into();
        output.show(&shown, || {
            escape(&format!(
                "restored {} from {url}, a backup of {} (objects: {}, modules: {}, size: {})",
                self.space,
                restored.source,
                restored.objects,
                restored.modules.len(),
                size(restored.bytes)
            ))
        })
    }
}

/// Stops quietly if the request has ended, as that has its own error to tell.
async fn feed(mut source: Source, mut writer: DuplexStream, bar: &ProgressBar) -> Result<()> {
    while let Some(chunk) = source.chunk().await? {
        if writer.write_all(&chunk).await.is_err() {
            break;
        }
        bar.inc(chunk.len() as u64);
    }
    Ok(())
}
