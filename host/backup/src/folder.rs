//! Folders of backups: `FOLDER/TENANT/SPACE/TIME.atoll`, and `TIME-auto.atoll` if it was scheduled.

use crate::{Location, Source};
use anyhow::{Context, Result, bail};
use object_store::ObjectStoreExt;
use object_store::path::Path;
use std::time::{Duration, UNIX_EPOCH};

/// What the name of a backup in a folder says. The order is that of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    /// When it was begun, in milliseconds since 1970.
    pub time_ms: u64,
    /// Whether a node made it, and so may delete it.
    pub is_scheduled: bool,
}

impl Stamp {
    /// It has no colons, which some file systems refuse.
    fn name(self) -> String {
        let time = UNIX_EPOCH + Duration::from_millis(self.time_ms);
        let time = humantime::format_rfc3339_millis(time).to_string().replace(':', "-");
        format!("{time}{}.atoll", if self.is_scheduled { "-auto" } else { "" })
    }

    /// Takes only what [`Self::name`] gives, so that no other file passes for ours.
    fn parse(name: &str) -> Option<Self> {
        let (time, rest) = name.split_once('Z')?;
        let (day, clock) = time.split_once('T')?;
        let text = format!("{day}T{}Z", clock.replace('-', ":"));
        let time = humantime::parse_rfc3339(&text).ok()?.duration_since(UNIX_EPOCH).ok()?;
        let stamp = Self { time_ms: time.as_millis() as u64, is_scheduled: rest != ".atoll" };
        (stamp.name() == name).then_some(stamp)
    }
}

impl Location {
    /// The folder within it for the backups of `space`, which is `TENANT/SPACE`.
    pub fn folder_of(&self, space: &str) -> Self {
        space.split('/').fold(self.clone(), |folder, name| folder.child(name, true))
    }

    /// The backup in it that has this stamp.
    pub fn file(&self, stamp: Stamp) -> Self {
        self.child(&stamp.name(), false)
    }

    /// The backups in it, the oldest first.
    pub async fn stamps(&self) -> Result<Vec<Stamp>> {
        Ok(self.list().await?.0)
    }

    /// Deletes the backup in it that has this stamp, if it is there.
    pub async fn delete(&self, stamp: Stamp) -> Result<()> {
        let file = self.file(stamp);
        match file.store.delete(&file.path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(file.failed("delete", error)),
        }
    }

    /// Deletes what nodes that died have left in a local folder of scheduled backups begun before
    /// `time_ms`. The library writes to `NAME#NUMBER`, and neither lists nor deletes such files.
    pub async fn delete_unfinished(&self, time_ms: u64) -> Result<()> {
        let Some(folder) = self.local_path() else { return Ok(()) };
        let is_stale = |name: &str| {
            let (name, number) = name.split_once('#')?;
            let stamp = number.parse::<u32>().ok().and(Stamp::parse(name))?;
            Some(stamp.is_scheduled && stamp.time_ms < time_ms)
        };
        let sweep = async {
            let mut entries = tokio::fs::read_dir(folder).await?;
            while let Some(entry) = entries.next_entry().await? {
                if entry.file_name().to_str().and_then(is_stale) == Some(true) {
                    tokio::fs::remove_file(entry.path()).await?;
                }
            }
            std::io::Result::Ok(())
        };
        sweep.await.with_context(|| format!("cannot delete unfinished backups in {self}"))
    }

    /// Opens this file, or the newest backup in this folder. Among the folders of tenants and then
    /// of spaces, it takes the one that `space` names, or else the only one.
    pub async fn find(&self, space: &str) -> Result<Source> {
        if !self.is_folder
            && let Some(source) = Source::open(self).await?
        {
            return Ok(source);
        }
        let (tenant, name) = space.split_once('/').unwrap_or_default();
        let mut folder = self.clone();
        for depth in 0..3 {
            let (stamps, folders) = folder.list().await?;
            if let Some(&newest) = stamps.last() {
                let file = folder.file(newest);
                return Source::open(&file).await?.with_context(|| format!("{file} is gone"));
            }
            let wanted = if depth == 0 { &[tenant, name][..] } else { &[name][..] };
            let named = wanted.iter().find_map(|name| folders.iter().find(|it| it == name));
            folder = match (named, folders.as_slice()) {
                (Some(child), _) | (None, [child]) => folder.child(child, true),
                (None, []) => break,
                (None, [one, other, ..]) => bail!(
                    "{folder} has no backup of {space}, but folders such as {one:?} and {other:?}; \
                     add the one to restore from to the URL"
                ),
            };
        }
        bail!("there is no backup at {self}")
    }

    /// The backups in it, in order, and the names of its folders.
    async fn list(&self) -> Result<(Vec<Stamp>, Vec<String>)> {
        let listed = self.store.list_with_delimiter(Some(&self.path)).await;
        let listed = listed.map_err(|error| self.failed("list", error))?;
        let files = listed.objects.iter().filter_map(|file| file.location.filename());
        let mut stamps: Vec<_> = files.filter_map(Stamp::parse).collect();
        stamps.sort_unstable();
        let folders = listed.common_prefixes.iter().filter_map(Path::filename);
        Ok((stamps, folders.map(str::to_owned).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_names_are_stamps() {
        let stamp = Stamp { time_ms: 1_700_000_000_123, is_scheduled: true };
        assert_eq!(stamp.name(), "2023-11-14T22-13-20.123Z-auto.atoll");
        for stamp in [stamp, Stamp { time_ms: 0, is_scheduled: false }] {
            assert_eq!(Stamp::parse(&stamp.name()), Some(stamp));
        }
        for name in [
            "notes.txt",
            "TZ.atoll",
            "2023-11-14T22-13-20Z-auto.atoll",
            "2023-11-14T22-13-20.123Z-auto.atoll.keep",
            "2023-11-14T22-13-20.123Z-mine.atoll",
            "9999-12-31T23-59-60.999Z-auto.atol",
        ] {
            assert_eq!(Stamp::parse(name), None, "{name}");
        }
    }
}
