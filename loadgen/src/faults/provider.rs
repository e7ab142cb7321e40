//! The autoscaler's provider: two programs that keep a file for each node that is to run.

use anyhow::Result;
use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// With these the nemesis's joins and losses always give it something to do.
const SETTINGS: [(&str, &str); 4] = [
    ("scale_provider", "command"),
    ("scale_min", "6"),
    ("scale_max", "6"),
    ("scale_cooldown", "3s"),
];
const PROGRAMS: [(&str, &str); 2] = [("scale_start", "touch"), ("scale_stop", "rm -f")];

pub struct Provider {
    folder: PathBuf,
}

impl Provider {
    pub fn create(folder: &Path) -> Result<Self> {
        let folder = folder.join("provider");
        fs::create_dir_all(folder.join("wanted"))?;
        for (name, command) in PROGRAMS {
            let path = folder.join(name);
            fs::write(&path, format!("#!/bin/sh\n{command} \"$(dirname \"$0\")/wanted/$1\"\n"))?;
            fs::set_permissions(path, fs::Permissions::from_mode(0o755))?;
        }
        Ok(Self { folder })
    }

    pub fn settings(&self) -> impl Iterator<Item = (&'static str, String)> {
        let programs =
            PROGRAMS.map(|(name, _)| (name, self.folder.join(name).display().to_string()));
        SETTINGS.map(|(name, value)| (name, value.to_owned())).into_iter().chain(programs)
    }

    /// The names of the nodes that have been started and not stopped.
    pub fn wanted(&self) -> Result<BTreeSet<String>> {
        let files = fs::read_dir(self.folder.join("wanted"))?;
        files.map(|file| Ok(file?.file_name().to_string_lossy().into_owned())).collect()
    }
}
