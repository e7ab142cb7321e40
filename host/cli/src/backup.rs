//! `atoll backup` and `restore`. The bytes pass through this process, which reads and writes the URL
//! with the rights of its own user. No node learns of the URL.

use crate::output::{Output, escape, note, progress, size, time};
use crate::space::NAME;
use crate::table::{or_dash, table};
use anyhow::{Result, anyhow, ensure};
use atoll_backup::format::{Frame, Reader};
use atoll_backup::{Candidate, Findings, Location, Sink, Source, Stamp};
use atoll_client::{Client, Upload};
use atoll_model::backup::Header;
use atoll_testkit::interrupted;
use indicatif::ProgressBar;
use serde_json::json;
use std::time::{Duration, UNIX_EPOCH};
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
        let mut download = Download { backup: space.backup().await?, reader: Reader::default() };
        let (header, start) = download.header().await?;
        let (mut sink, interrupt) = (Sink::new(file.clone(), &header)?, interrupted()?);
        let copied = tokio::select! {
            copied = download.copy(start, &mut sink, &bar) => copied,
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

/// A backup whose bytes are checked on their way, so that only a whole one becomes a file.
struct Download {
    backup: atoll_client::Backup,
    reader: Reader,
}

impl Download {
    /// The header, and all the bytes that were read to get it.
    async fn header(&mut self) -> Result<(Header, Vec<u8>)> {
        let mut start = Vec::new();
        while let Some(chunk) = self.backup.chunk().await? {
            start.extend_from_slice(&chunk);
            if let Some(header) = self.check(&chunk)? {
                return Ok((header, start));
            }
        }
        Err(anyhow!("the node's reply ended before the backup began; try again"))
    }

    async fn copy(&mut self, start: Vec<u8>, sink: &mut Sink, bar: &ProgressBar) -> Result<()> {
        sink.write(&start).await?;
        bar.inc(start.len() as u64);
        while let Some(chunk) = self.backup.chunk().await? {
            self.check(&chunk)?;
            sink.write(&chunk).await?;
            bar.inc(chunk.len() as u64);
        }
        self.reader.finish().map_err(|error| anyhow!(error.message))?;
        sink.finish().await
    }

    /// Gives the header, if it ends in this chunk.
    fn check(&mut self, chunk: &[u8]) -> Result<Option<Header>> {
        self.reader.push(chunk);
        let mut found = None;
        while let Some(frame) = self.reader.poll().map_err(|error| anyhow!(error.message))? {
            if let Frame::Header(header) = frame {
                found = Some(header);
            }
        }
        Ok(found)
    }
}

#[derive(clap::Args)]
pub struct Restore {
    /// The space to create
    #[arg(value_name = NAME)]
    space: String,
    /// file:///PATH or s3://BUCKET/PATH. Of a folder, the newest backup is taken
    #[arg(value_name = "URL")]
    source: String,
    /// Only list the backups that it would choose from, the newest first
    #[arg(long)]
    list: bool,
}

impl Restore {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let space = client.space(&self.space)?;
        let Findings { mut backups, warnings } =
            Location::parse(&self.source)?.find(&self.space).await?;
        warnings.iter().for_each(|warning| note(&format!("warning: {warning}")));
        if self.list {
            return list(&backups, output);
        }
        let newest = backups.remove(0);
        let tomorrow_ms = (UNIX_EPOCH.elapsed()? + Duration::from_secs(86_400)).as_millis() as u64;
        let is_future = |it: &Candidate| it.header.is_some() && it.time_ms > tomorrow_ms;
        ensure!(
            !is_future(&newest) || backups.iter().all(is_future),
            "{} is dated {}, so a clock has been wrong, and it may not be the newest; see --list, \
             and add the file to restore from to the URL",
            newest.source.location(),
            time(newest.time_ms)
        );
        if !output.json && backups.iter().any(|older| older.identity() != newest.identity()) {
            note("There are also backups of an earlier space of that name. --list shows them.");
        }
        let source = newest.source;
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
                "restored {} from {url}, a backup of {} at {} (objects: {}, modules: {}, size: {})",
                self.space,
                restored.source,
                time(restored.started_at_ms),
                restored.objects,
                restored.modules.len(),
                size(restored.bytes)
            ))
        })
    }
}

fn list(backups: &[Candidate], output: Output) -> Result<()> {
    let url = |backup: &Candidate| backup.source.location().to_string();
    let describe = |it: &Candidate| {
        json!({
            "url": url(it), "source": it.space(), "identity": it.identity(),
            "started_at_ms": it.time_ms, "bytes": it.source.size(),
        })
    };
    let row = |it: &Candidate| {
        [
            time(it.time_ms),
            or_dash(it.space()),
            or_dash(it.identity()),
            size(it.source.size()),
            url(it),
        ]
    };
    output.show(&json!({"backups": Vec::from_iter(backups.iter().map(describe))}), || {
        table(["TIME", "SPACE", "IDENTITY", "SIZE", "URL"], backups.iter().map(row))
    })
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
