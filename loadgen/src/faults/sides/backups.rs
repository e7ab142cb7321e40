//! A backup that is made during transfers restores to one moment, with all that came before it.

use super::{Side, SideWorkload, Site};
use crate::faults::shell::Shell;
use anyhow::{Context, Result, ensure};
use atoll_client::api::SpaceKind;
use atoll_client::{Entry, Operation, Space, Upload};
use std::convert::Infallible;
use std::time::Duration;

const TENANT: &str = "faults";
const SPACE: &str = "faults/books";
const ACCOUNTS: u32 = 8;
/// An object of this size lies between any two accounts, so that a backup has several pages.
const FILLER_BYTES: usize = 200 << 10;
const COUNT: &str = "count";
const TRANSFER_PAUSE: Duration = Duration::from_millis(2);
/// The names of copies come round again, as a scheduled backup outlives its space.
const COPY_NAMES: u64 = 16;

pub struct Backups {
    acknowledged: i64,
    copies: u64,
    shell: Shell,
    /// The URL of the space's scheduled backups.
    scheduled: String,
}

impl SideWorkload for Backups {
    const NAME: &str = "Backups";
    const PAUSE: Duration = Duration::from_secs(2);
    const NEEDED: &[&str] = &["made", "restored", "scheduled ones restored"];

    async fn prepare(site: &Site<'_>) -> Result<Self> {
        let space = site.create(SPACE, SpaceKind::Durable, 4).await?;
        for account in 0..ACCOUNTS {
            space.set(format!("{account}/filler"), vec![b'.'; FILLER_BYTES]).await?;
        }
        Ok(Self {
            acknowledged: 0,
            copies: 0,
            shell: site.shell.clone(),
            scheduled: format!("{}/{SPACE}", site.backup_url),
        })
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        let before = self.acknowledged;
        let backup = tokio::select! {
            backup = side.insist(SPACE, download) => backup?,
            never = self.transfer(side) => match never {},
        };
        side.count("made");
        self.restore(side, backup.into(), before).await?;
        side.count("restored");
        Ok(())
    }

    async fn conclude(&mut self, side: &Side) -> Result<()> {
        let copy = format!("{TENANT}/scheduled-{}", rand::random::<u32>());
        let mut command = tokio::process::Command::from(self.shell.command(&side.endpoints));
        let ended = command.args(["restore", &copy, &self.scheduled]).output().await?;
        let cause = String::from_utf8_lossy(&ended.stderr);
        ensure!(ended.status.success(), "cannot restore a scheduled backup: {cause}");
        judge(&side.list(&copy, "").await?, 0)?;
        side.count("scheduled ones restored");
        Ok(())
    }
}

impl Backups {
    async fn transfer(&mut self, side: &Side) -> Infallible {
        let add = |delta| Operation::add(rand::random_range(0..ACCOUNTS).to_string(), delta);
        loop {
            let adds = [add(-1), add(1), Operation::add(COUNT, 1)];
            let result = async { side.space(SPACE)?.txn(&adds).await }.await;
            self.acknowledged += i64::from(result.is_ok());
            tokio::time::sleep(TRANSFER_PAUSE).await;
        }
    }

    async fn restore(&mut self, side: &Side, backup: Upload, least: i64) -> Result<()> {
        let client = side.client();
        for space in client.spaces(TENANT).await? {
            let name = space.name.rsplit('/').next().unwrap_or_default();
            if name.starts_with("copy-") {
                match client.space(&format!("{TENANT}/{name}"))?.destroy().await {
                    // An earlier request, of unknown outcome, has deleted it.
                    Err(error) if error.status() == Some(404) => {}
                    result => result?,
                }
            }
        }
        self.copies += 1;
        let copy = format!("{TENANT}/copy-{}", self.copies % COPY_NAMES);
        client.space(&copy)?.restore(backup).await.context("a restore failed")?;
        judge(&side.list(&copy, "").await?, least)
    }
}

async fn download(space: Space) -> atoll_client::Result<Vec<u8>> {
    let (mut backup, mut bytes) = (space.backup().await?, Vec::new());
    while let Some(chunk) = backup.chunk().await? {
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

/// `least` transfers were acknowledged before the backup began. A filler is listed with no value.
fn judge(copy: &[Entry], least: i64) -> Result<()> {
    let (mut count, mut total) = (0, 0);
    for Entry { key, value, .. } in copy {
        let value: i64 = str::from_utf8(value.as_deref().unwrap_or(b"0"))?.parse()?;
        *(if key == COUNT.as_bytes() { &mut count } else { &mut total }) += value;
    }
    ensure!(total == 0, "the balances of a restored backup add up to {total}, and not to 0");
    ensure!(count >= least, "a restored backup has {count} of the {least} transfers before it");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backup_with_half_of_a_transfer_or_without_an_earlier_one_is_caught() {
        let copy = [(COUNT, "1"), ("0", "-1"), ("1", "1")].map(|(key, value)| Entry {
            key: key.into(),
            value: Some(value.into()),
            expires_at_ms: None,
        });
        assert!(
            judge(&copy, 1).is_ok() && judge(&copy, 2).is_err() && judge(&copy[..2], 1).is_err()
        );
    }
}
