//! Damage to each kind of file, on a fresh copy of the folder each time.
//!
//! The node may refuse to start if it names the file, refuse reads, or be right. The one exception
//! is the end of the log, where damage cannot be told from a write that a crash has torn.

use super::Subject;
use super::model::{OnRefusal, State};
use crate::bench::folder;
use anyhow::{Context, Result, ensure};
use rand::{Rng, rngs::SmallRng, seq::IndexedRandom};
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

/// How the name of each kind of file ends.
const KINDS: [&str; 4] = [".table", "manifest", ".wal", "node.json"];
/// A read of damaged data waits this long for another holder.
const REQUEST_TIMEOUT: &str = "500ms";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Damage {
    Altered,
    Cut,
    Deleted,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    RefusedToStart,
    RefusedAllReads,
    RefusedSomeReads,
    Right,
    TornLog,
}

pub async fn run(mut subject: Subject, rounds: u32, random: &mut SmallRng) -> Result<()> {
    let states = subject.leave_commits_in_log().await?;
    subject.cluster.nodes[0].kill();
    subject.cluster.set("request_timeout", REQUEST_TIMEOUT);
    let data = subject.cluster.nodes[0].data().to_owned();
    let (files, whole) = (folder::files(&data), data.with_file_name("whole"));
    folder::copy(&data, &whole)?;

    let mut has_failed = false;
    for kind in KINDS {
        let files = Vec::from_iter(files.iter().filter(|it| it.to_string_lossy().ends_with(kind)));
        for damage in [Damage::Altered, Damage::Cut, Damage::Deleted] {
            let mut outcomes = BTreeMap::<_, u32>::new();
            for _ in 0..rounds {
                let file =
                    files.choose(random).with_context(|| format!("no file ends in {kind}"))?;
                let is_log_end = kind == ".wal" && files.last() == Some(file);
                let allowed = match damage {
                    Damage::Cut if is_log_end => states.len(),
                    Damage::Altered if is_log_end => 2,
                    _ => 1,
                };
                folder::copy(&whole, &data)?;
                let what = damage.inflict(file, random)?;
                let outcome = judge(&mut subject, file, &states[states.len() - allowed..]).await;
                subject.cluster.nodes[0].kill();
                *outcomes.entry(outcome.context(what)?).or_default() += 1;
            }
            let counts = outcomes.iter().map(|(it, count)| format!("{count} {}", it.describe()));
            let counts = Vec::from_iter(counts).join(", ");
            // Its log ends before its checkpoint, so it would take new commits for applied ones.
            let is_failure = kind == ".wal" && outcomes.contains_key(&Outcome::RefusedAllReads);
            has_failed |= is_failure;
            let verdict = if is_failure { "BAD" } else { "ok" };
            say!("{verdict:<4}{kind:<9}  {:<7}  {counts}", format!("{damage:?}"));
        }
    }
    ensure!(!has_failed, "a node has started on a damaged log from which it can serve nothing");
    Ok(())
}

impl Damage {
    /// Gives what it has done, in words.
    fn inflict(self, file: &Path, random: &mut SmallRng) -> Result<String> {
        let mut bytes = fs::read(file)?;
        // A log segment ends in zeros that are yet to be written over.
        let used = bytes.iter().rposition(|&byte| byte != 0).context("a file is blank")?;
        let (at, shown) = (random.random_range(..=used), file.display());
        match self {
            Self::Altered => bytes[at] ^= 1 << random.random_range(0..8),
            Self::Cut => bytes.truncate(at),
            Self::Deleted => return Ok(fs::remove_file(file).map(|()| format!("without {shown}"))?),
        }
        fs::write(file, bytes)?;
        Ok(format!("with {shown} {} at byte {at}", format!("{self:?}").to_lowercase()))
    }
}

/// Starts the node and reads everything. It may serve any of `states`, of which the last is right.
async fn judge(subject: &mut Subject, file: &Path, states: &[State]) -> Result<Outcome> {
    if let Err(error) = subject.cluster.restart(0).await {
        let node = &mut subject.cluster.nodes[0];
        node.exit_status().ok_or(error)?;
        // Of a log with no segment left, or with whole frames missing, there is only the folder to name.
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        let output = node.latest_output();
        let names_log = ["lost its log", "log lacks entries"].iter().any(|it| output.contains(it));
        let is_named = output.contains(&*name) || name.ends_with(".wal") && names_log;
        ensure!(is_named, "the node does not start, and does not name the file:\n{output}");
        return Ok(Outcome::RefusedToStart);
    }
    let observation = subject.model.observe(&subject.tenant, OnRefusal::Count).await?;
    let (last, earlier) = states.split_last().expect("one state is right");
    match observation.check(last) {
        Ok(()) if observation.is_empty() => Ok(Outcome::RefusedAllReads),
        Ok(()) if observation.refused_reads > 0 => Ok(Outcome::RefusedSomeReads),
        Ok(()) => Ok(Outcome::Right),
        Err(_) if earlier.iter().any(|state| observation.check(state).is_ok()) => {
            Ok(Outcome::TornLog)
        }
        Err(error) => Err(error),
    }
}

impl Outcome {
    fn describe(&self) -> &'static str {
        match self {
            Self::RefusedToStart => "refused to start and named the file",
            Self::RefusedAllReads => "refused all reads",
            Self::RefusedSomeReads => "refused some reads and served the rest",
            Self::Right => "served all",
            Self::TornLog => "dropped the log's last commits as torn",
        }
    }
}
