//! Running compilers, and fetching those that come from a package registry.

use crate::output::note;
use anyhow::{Context, Result, ensure};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{env, fs, io};
use tempfile::TempDir;
use tokio::process::Command;

/// Runs a program to its end. All that it prints goes to standard error.
pub async fn run(command: &mut Command) -> Result<()> {
    read(command.stdout(io::stderr())).await.map(drop)
}

/// Runs a program to its end, and gives what it printed if its standard output is piped.
pub async fn read(command: &mut Command) -> Result<String> {
    let program = command.as_std().get_program().to_string_lossy().into_owned();
    let child = command.stdin(Stdio::null()).kill_on_drop(true).spawn();
    let output = child.with_context(|| format!("cannot run {program}"))?.wait_with_output().await?;
    ensure!(output.status.success(), "{program} failed ({}); its output is above", output.status);
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// What a trial of a program prints. Fails with `advice` unless it succeeds.
pub async fn require(trial: &mut Command, advice: &str) -> Result<String> {
    let tried = read(trial.stdout(Stdio::piped()).stderr(Stdio::null())).await;
    tried.ok().with_context(|| advice.to_owned())
}

/// A folder in `parent` that is deleted when it is dropped.
pub fn scratch(parent: &Path) -> Result<TempDir> {
    let made = fs::create_dir_all(parent).and_then(|()| tempfile::tempdir_in(parent));
    made.with_context(|| format!("cannot write in {}", parent.display()))
}

/// A folder of the user's cache, which `install` fills the first time that these pins are asked
/// for. It is there whole or not at all, however many builds run at once or are cut short.
pub async fn fetched(
    name: &str,
    pins: &str,
    install: impl AsyncFnOnce(&Path) -> Result<()>,
) -> Result<PathBuf> {
    let mut hasher = DefaultHasher::new();
    pins.hash(&mut hasher);
    let tools = cache()?.join("atoll/tools");
    let folder = tools.join(format!("{name}-{:016x}", hasher.finish()));
    if !folder.is_dir() {
        note(&format!("fetching {name} into {} (once)", tools.display()));
        let scratch = scratch(&tools)?;
        install(scratch.path()).await.with_context(|| format!("cannot fetch {name}"))?;
        if let Err(error) = fs::rename(scratch.path(), &folder) {
            ensure!(folder.is_dir(), "cannot write {}: {error}", folder.display());
        }
    }
    Ok(folder)
}

fn cache() -> Result<PathBuf> {
    let named = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
    let folder = named.or_else(|| Some(env::home_dir()?.join(".cache")));
    folder.context("there is no folder to keep tools in: set HOME or XDG_CACHE_HOME")
}
