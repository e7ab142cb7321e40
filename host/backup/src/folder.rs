//! Folders of backups: `FOLDER/TENANT/SPACE/TIME.atoll`, and for those that are scheduled
//! `FOLDER/TENANT/SPACE/id=IDENTITY/TIME-auto.atoll`.
//!
//! The schedule lists and prunes only the folder of one identity. So no space can push out the backups
//! of another that has had its name, in this cluster or any other.

use crate::{Location, Source};
use anyhow::{Context, Result};
use atoll_model::SpaceIdentity;
use object_store::ObjectStoreExt;
use object_store::path::Path;
use std::time::{Duration, UNIX_EPOCH};

/// Ends the name of each backup that Atoll names.
pub(crate) const SUFFIX: &str = ".atoll";
/// Starts the name of an identity's folder. No tenant or space can have such a name.
const IDENTITY_PREFIX: &str = "id=";

pub(crate) fn is_identity_folder(name: &str) -> bool {
    name.starts_with(IDENTITY_PREFIX)
}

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
        format!("{time}{}{SUFFIX}", if self.is_scheduled { "-auto" } else { "" })
    }

    pub(crate) fn of(file: &Source) -> Option<Self> {
        Self::parse(file.name())
    }

    /// Takes only what [`Self::name`] gives, so that no other file passes for ours.
    fn parse(name: &str) -> Option<Self> {
        let (time, rest) = name.split_once('Z')?;
        let (day, clock) = time.split_once('T')?;
        let text = format!("{day}T{}Z", clock.replace('-', ":"));
        let time = humantime::parse_rfc3339(&text).ok()?.duration_since(UNIX_EPOCH).ok()?;
        let stamp = Self { time_ms: time.as_millis() as u64, is_scheduled: rest != SUFFIX };
        (stamp.name() == name).then_some(stamp)
    }
}

impl Location {
    /// The folder within it for the backups of `space`, which is `TENANT/SPACE`.
    pub fn folder_of(&self, space: &str) -> Self {
        space.split('/').fold(self.clone(), |folder, name| folder.child(name, true))
    }

    /// The folder within a space's for the scheduled backups of one identity.
    pub fn folder_of_identity(&self, identity: SpaceIdentity) -> Self {
        self.child(&format!("{IDENTITY_PREFIX}{identity}"), true)
    }

    /// The backup in it that has this stamp.
    pub fn file(&self, stamp: Stamp) -> Self {
        self.child(&stamp.name(), false)
    }

    /// The backups in it, the oldest first.
    pub async fn stamps(&self) -> Result<Vec<Stamp>> {
        let mut stamps: Vec<_> = self.list().await?.0.iter().filter_map(Stamp::of).collect();
        stamps.sort_unstable();
        Ok(stamps)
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
    /// `time_ms`. Those are named `NAME#NUMBER`, and the library neither lists nor deletes them.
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

    /// The files in it, and the names of its folders.
    pub(crate) async fn list(&self) -> Result<(Vec<Source>, Vec<String>)> {
        let listed = self.store.list_with_delimiter(Some(&self.path)).await;
        let listed = listed.map_err(|error| self.failed("list", error))?;
        let files = listed.objects.into_iter().map(|file| {
            let mut location = self.clone();
            (location.path, location.is_folder) = (file.location, false);
            Source::new(location, file.size)
        });
        let folders = listed.common_prefixes.iter().filter_map(Path::filename);
        Ok((files.collect(), folders.map(str::to_owned).collect()))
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
