//! Finds a project's source files.

use super::Project;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::time::SystemTime;

const MAX_ENTRIES: usize = 50_000;
/// Hidden files and folders are left out too.
const NOT_SOURCES: [&str; 4] = ["target", "node_modules", "__pycache__", "venv"];

/// Each file, with the time and the size that tell when it is saved.
pub type Sources = BTreeMap<PathBuf, (SystemTime, u64)>;

impl Project {
    pub(super) fn sources(&self) -> Result<Sources> {
        let (mut sources, mut folders, mut seen) = (Sources::new(), vec![self.folder.clone()], 0);
        while let Some(folder) = folders.pop() {
            let entries = fs::read_dir(&folder);
            for entry in entries.with_context(|| format!("cannot list {}", folder.display()))? {
                let entry = entry?;
                seen += 1;
                ensure!(seen <= MAX_ENTRIES, "the project has over {MAX_ENTRIES} files");
                let name = entry.file_name().to_string_lossy().into_owned();
                if name.starts_with('.') || NOT_SOURCES.contains(&&*name) {
                    continue;
                }
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    folders.push(entry.path());
                } else if self.language.endings().iter().any(|ending| name.ends_with(ending))
                    // An editor may be replacing it just now.
                    && let Ok(file) = fs::metadata(entry.path())
                {
                    sources.insert(entry.path(), (file.modified()?, file.len()));
                }
            }
        }
        Ok(sources)
    }
}
