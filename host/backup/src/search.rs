//! Finds the backups of a space at a URL.
//!
//! A file is known by its header and not by its name, as people name and rename files as they like.

use crate::folder::{SUFFIX, is_identity_folder};
use crate::format::{self, Frame, Reader};
use crate::{Location, Source, Stamp};
use anyhow::{Result, bail};
use atoll_model::backup::Header;
use futures_util::{StreamExt, stream};

/// How many headers are read at once.
const CONCURRENT_READS: usize = 16;
/// The most files with another ending than `.atoll` that are opened to see whether they are backups.
const MAX_OTHER_FILES: usize = 1_000;

/// A backup that has been found.
pub struct Candidate {
    /// The file, at its start.
    pub source: Source,
    /// When it was begun, in milliseconds since 1970.
    pub time_ms: u64,
    /// `None` if that is damaged, and only the file's name says that it is a backup.
    pub header: Option<Header>,
}

/// What a search has found.
#[derive(Default)]
pub struct Findings {
    /// The backups, the newest first. There is at least one.
    pub backups: Vec<Candidate>,
    /// What may be a backup and was left out, each with the cause.
    pub warnings: Vec<String>,
}

impl Candidate {
    /// The `TENANT/SPACE` that it was made of.
    pub fn space(&self) -> Option<&str> {
        self.header.as_ref().map(|header| header.source.as_str())
    }

    /// The identity of that space.
    pub fn identity(&self) -> Option<&str> {
        self.header.as_ref()?.identity.as_deref()
    }
}

impl Location {
    /// This file, or the backups of one space in this folder.
    ///
    /// Among the folders of tenants and then of spaces, it goes into the one that `space` names, or
    /// else the only one. Files on the way count too, and so do those of every space that has had the
    /// name.
    pub async fn find(&self, space: &str) -> Result<Findings> {
        if !self.is_folder
            && let Some(source) = Source::open(self).await?
        {
            let header = read_header(&source).await?.ok();
            let time_ms = header.as_ref().map_or(0, |header| header.started_at_ms);
            let backups = vec![Candidate { source, time_ms, header }];
            return Ok(Findings { backups, warnings: Vec::new() });
        }
        let (files, doubt) = self.descend(space).await?;
        let mut found = examine(files).await?;
        if let Some(doubt) = doubt
            && !found.backups.iter().any(|it| it.space() == Some(space))
        {
            bail!(doubt);
        }
        if found.backups.is_empty() {
            bail!(
                [vec![format!("there is no backup at {self}")], found.warnings].concat().join("; ")
            );
        }
        let chosen = choose_space(self, &found.backups, space)?;
        found.backups.retain(|it| it.header.is_none() || it.space() == chosen.as_deref());
        Ok(found)
    }

    /// The files on the way to the backups of `space`, and why that way ends early, if it does.
    async fn descend(&self, space: &str) -> Result<(Vec<Source>, Option<String>)> {
        let (tenant, name) = space.split_once('/').unwrap_or_default();
        let (mut folder, mut all) = (self.clone(), Vec::new());
        for depth in 0..3 {
            let (mut files, folders) = folder.list().await?;
            for child in folders.iter().filter(|name| is_identity_folder(name)) {
                files.extend(folder.child(child, true).list().await?.0);
            }
            let has_arrived = files.iter().any(|file| Stamp::of(file).is_some());
            all.extend(files);
            let wanted = if depth == 0 { &[tenant, name][..] } else { &[name][..] };
            let named = wanted.iter().find_map(|name| folders.iter().find(|it| it == name));
            let others: Vec<_> = folders.iter().filter(|it| !is_identity_folder(it)).collect();
            folder = match (named, others.as_slice()) {
                _ if has_arrived => break,
                (Some(child), _) | (None, &[child]) => folder.child(child, true),
                (None, []) => break,
                (None, [one, other, ..]) => {
                    let doubt = format!(
                        "{folder} has no backup of {space}, but folders such as {one:?} and \
                         {other:?}; add the one to restore from to the URL"
                    );
                    return Ok((all, Some(doubt)));
                }
            };
        }
        Ok((all, None))
    }
}

/// The outer error is the store's, and the inner one says why the file has no header.
async fn read_header(source: &Source) -> Result<Result<Header, String>> {
    let mut reader = Reader::default();
    reader.push(&source.read(0, format::START_BYTES).await?);
    Ok(match reader.poll() {
        Ok(Some(Frame::Header(header))) => Ok(header),
        Ok(_) => Err("the backup is cut off".into()),
        Err(error) => Err(error.message),
    })
}

/// Reads the headers of files, and keeps those that are backups.
async fn examine(files: Vec<Source>) -> Result<Findings> {
    let is_marked = |file: &Source| file.name().ends_with(SUFFIX);
    let (mut files, others): (Vec<_>, Vec<_>) = files.into_iter().partition(is_marked);
    let mut found = Findings::default();
    if others.len() <= MAX_OTHER_FILES {
        files.extend(others);
    } else {
        let count = others.len();
        found.warnings.push(format!("left out {count} files whose names do not end in {SUFFIX}"));
    }
    let read = async |source: Source| (read_header(&source).await, source);
    let mut headers = stream::iter(files).map(read).buffered(CONCURRENT_READS);
    while let Some((header, source)) = headers.next().await {
        let (time_ms, header) = match (header, Stamp::of(&source)) {
            (Ok(Ok(header)), _) => (header.started_at_ms, Some(header)),
            // If it is the newest, its restore must fail, and no older one take its place.
            (Ok(Err(_)), Some(stamp)) => (stamp.time_ms, None),
            (Ok(Err(cause)), None) => {
                let warning = || format!("left out {}: {cause}", source.location());
                found.warnings.extend(is_marked(&source).then(warning));
                continue;
            }
            (Err(error), _) if is_marked(&source) => {
                // The schedule may have deleted it since the listing.
                if Source::open(source.location()).await?.is_some() {
                    return Err(error);
                }
                continue;
            }
            (Err(error), _) => {
                found.warnings.push(format!("left out a file: {error}"));
                continue;
            }
        };
        found.backups.push(Candidate { source, time_ms, header });
    }
    found.backups.sort_by_key(|it| std::cmp::Reverse(it.time_ms));
    Ok(found)
}

/// Whose backups to take, as files that people have named may be of any space: those of `wanted`,
/// of the space that the folder is for, of a space with that name in another tenant, or of the only one.
fn choose_space(folder: &Location, backups: &[Candidate], wanted: &str) -> Result<Option<String>> {
    let spaces: Vec<_> = backups.iter().filter_map(Candidate::space).collect();
    let mut stamped = backups.iter().filter(|it| Stamp::of(&it.source).is_some());
    let exact = spaces.iter().copied().find(|&space| space == wanted);
    if let Some(space) = exact.or_else(|| stamped.find_map(Candidate::space)) {
        return Ok(Some(space.into()));
    }
    let is_namesake = |space: &&str| space.rsplit('/').next() == wanted.rsplit('/').next();
    let namesakes: Vec<_> = spaces.iter().copied().filter(is_namesake).collect();
    let choices = if namesakes.is_empty() { spaces } else { namesakes };
    let Some(&one) = choices.first() else { return Ok(None) };
    if let Some(other) = choices.iter().find(|&&other| other != one) {
        bail!(
            "{folder} has no backup of {wanted}, but some of {one} and of {other}; \
             add the file to restore from to the URL"
        );
    }
    Ok(Some(one.into()))
}
