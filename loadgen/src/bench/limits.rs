//! `bench limits`: input just past each default limit, to a node that the kernel gives little memory.

use super::atoll::{self, Tenant};
use super::{CLIENT_CORE, process};
use crate::figures::{MIB, verdict};
use crate::load::http::{self, Requests};
use crate::load::read_more;
use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use atoll_client::api::{SpaceKind, SpaceOptions};
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use std::path::Path;
use std::time::{Duration, Instant};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

/// What the node may map, to write to, besides what it has when it is idle.
const CAP_BYTES: u64 = 512 << 20;
const QUICK: Duration = Duration::from_secs(1);
const MEBI: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Limits {
    #[command(flatten)]
    stage: Stage,
}

impl Limits {
    pub async fn run(self) -> Result<()> {
        process::pin_self(CLIENT_CORE)?;
        self.stage.run(async |folder| self.measure(folder).await).await
    }

    async fn measure(&self, folder: &Path) -> Result<()> {
        let cluster = atoll::start(&self.stage, folder, 1, &[("memory", "128MiB")]).await?;
        let durable = &Tenant::create(&cluster, "durable", SpaceOptions::default()).await?;
        let options = SpaceOptions { kind: Some(SpaceKind::Cache), ..SpaceOptions::default() };
        let cache = &Tenant::create(&cluster, "cache", options).await?;
        self.stage.deploy(&durable.space, "rogue").await?;
        durable.space.set("large", vec![b'v'; 65 * MEBI]).await?;
        let pid = atoll::pids(&cluster)[0];
        let most = Some(process::writable_bytes(pid)? + CAP_BYTES);
        prlimit(
            Pid::from_raw(pid as i32),
            Resource::Data,
            Rlimit { current: most, maximum: most },
        )?;

        let gets = |key, count| {
            format!("[{}]", vec![format!(r#"{{"op":"get","key":"{key}"}}"#); count].join(","))
        };
        let (long_key, zeros) = (format!("objects/{}", "k".repeat(1_025)), |bytes| vec![0; bytes]);
        let cases: [(&str, &Tenant, &str, &str, Vec<u8>); 9] = [
            ("max_key", durable, "PUT", &long_key, zeros(1)),
            ("max_object", durable, "PUT", "objects/key", zeros(1_024 * MEBI + 1)),
            ("max_item", cache, "PUT", "objects/key", zeros(MEBI + 1)),
            ("max_module", durable, "PUT", "modules/large", zeros(128 * MEBI + 1)),
            ("max_transaction", durable, "POST", "txn", zeros(16 * MEBI + 1)),
            ("max_operations", durable, "POST", "batch", gets("key", 500_000).into()),
            ("max_read", durable, "POST", "txn", gets("large", 1).into()),
            ("max_nesting", durable, "POST", "call/rogue/panic", vec![b'['; 16 * MEBI]),
            ("function_memory", durable, "POST", "call/rogue/hog", b"{}".into()),
        ];
        say!("\nRefusals, by a node that may map {} MiB more", CAP_BYTES >> 20);
        for (setting, tenant, method, path, body) in cases {
            let (start, path) = (Instant::now(), format!("{}/{path}", tenant.space.path()));
            let refusal = send(&tenant.requests(0)?, method, &path, &body).await;
            let (status, text) = refusal.with_context(|| format!("no reply past {setting}"))?;
            let time = start.elapsed();
            ensure!(status >= 400 && text.contains(setting), "past {setting}: {status} {text}");
            say!("  {setting:<16} {status} in {time:.1?}, {}", verdict(time < QUICK));
        }
        durable.space.set("key", "still serving").await?;
        say!("  It had {:.0} MiB at most", process::peak_bytes(pid)? as f64 / MIB);
        Ok(())
    }
}

/// Sends the body until the reply has come.
async fn send(requests: &Requests, method: &str, path: &str, body: &[u8]) -> Result<(u16, String)> {
    let (mut stream, mut head) = (TcpStream::connect(&requests.address).await?, Vec::new());
    requests.write_head(&mut head, method, &[path], body.len());
    let (mut reader, mut writer) = stream.split();
    let sending = async {
        _ = writer.write_all(&head).await.and(writer.write_all(body).await);
        std::future::pending().await
    };
    let reading = async {
        let mut input = Vec::new();
        loop {
            read_more(&mut reader, &mut input).await?;
            if let Some((status, body)) = http::parse(&input)? {
                return Ok((status, String::from_utf8_lossy(&body).into_owned()));
            }
        }
    };
    tokio::select! {
        never = sending => never,
        reply = reading => reply,
    }
}
