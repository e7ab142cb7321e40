//! `atoll fs`: a space's files, for machines without FUSE.

mod copy;

use crate::confirm::Confirm;
use crate::output::{Output, escape, size, time};
use crate::space::NAME;
use crate::table::table;
use anyhow::{Context, Result, bail};
use atoll_client::Client;
use atoll_fs::{Change, Entry, Error, Ino, Inode, Kind};
use atoll_mount::{Remote, collect, unlink};
use copy::Copy;
use serde_json::json;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio::runtime::Handle;

const PAGE_ENTRIES: u32 = 1_000;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List a directory, or show a file
    Ls {
        #[arg(value_name = NAME)]
        space: String,
        path: Option<PathBuf>,
        /// Show modes, sizes and times
        #[arg(short)]
        long: bool,
    },
    /// Copy into or out of a space. Each file appears whole or not at all
    Cp {
        /// A local path, TENANT/SPACE:PATH, or - for standard input
        from: OsString,
        /// The same, or - for standard output. A copy goes into a directory that exists
        to: OsString,
        /// Copy directories, with all that is in them
        #[arg(short, long)]
        recursive: bool,
    },
    /// Delete a file, a link or an empty directory
    Rm {
        #[arg(value_name = NAME)]
        space: String,
        path: PathBuf,
        /// Delete a directory with all that is in it
        #[arg(short, long)]
        recursive: bool,
        #[command(flatten)]
        confirm: Confirm,
    },
    /// Choose how a file's writes appear, or those of the files that a directory gets from now on
    Data {
        #[arg(value_name = NAME)]
        space: String,
        path: PathBuf,
        #[arg(value_parser = ["transactional", "plain"])]
        kind: String,
    },
}

fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

/// The space and the path of `TENANT/SPACE:PATH`.
fn in_space(argument: &OsStr) -> Option<(&str, &Path)> {
    let colon = argument.as_bytes().iter().position(|&byte| byte == b':')?;
    let (space, path) = argument.as_bytes().split_at(colon);
    let space = str::from_utf8(space).ok()?;
    let fits = |name| atoll_model::check_name("space", name).is_ok();
    space.split_once('/').filter(|(tenant, name)| fits(tenant) && fits(name))?;
    Some((space, Path::new(OsStr::from_bytes(&path[1..]))))
}

impl Command {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let (client, runtime) = (client.clone(), Handle::current());
        let open =
            move |space: &str| Ok(Arc::new(Remote::new(client.space(space)?, runtime.clone())));
        tokio::task::spawn_blocking(move || self.work(open, output)).await?
    }

    fn work(self, open: impl Fn(&str) -> Result<Arc<Remote>>, output: Output) -> Result<()> {
        match self {
            Self::Ls { space, path, long } => {
                let path = path.unwrap_or_else(|| "/".into());
                list(&*open(&space)?, &path, long, output)
                    .with_context(|| path.display().to_string())
            }
            Self::Cp { from, to, recursive } => {
                let mut copy = Copy { recursive, files: 0, bytes: 0 };
                let copied = match (in_space(&from), in_space(&to)) {
                    (None, Some((space, to))) => {
                        let remote = open(space)?;
                        let put = copy.put(&remote, from.as_ref(), to);
                        put.and(collect(&remote, None).map_err(Into::into))
                    }
                    (Some((space, from)), None) => copy.take(&*open(space)?, from, to.as_ref()),
                    _ => bail!("one of the two must be TENANT/SPACE:PATH, and the other local"),
                };
                let Copy { files, bytes, .. } = copy;
                let summary = format!("copied {files} files, {}", size(bytes));
                copied.with_context(|| format!("{summary}, and then stopped"))?;
                if to == "-" {
                    return Ok(());
                }
                output.show(&json!({"files": files, "bytes": bytes}), || summary)
            }
            Self::Rm { space, path, recursive, confirm } => {
                let remote = open(&space)?;
                let name = path.display().to_string();
                let place = remote.run(|fs| fs.place(bytes(&path))).context(name.clone())?;
                let is_tree = |entry: Entry| recursive && entry.kind == Kind::Directory;
                if confirm.is_needed() && remote.run(|fs| fs.find(place))?.is_some_and(is_tree) {
                    confirm.ask(&format!("{name} in {space}, with all that is in it"))?;
                }
                remove(&remote, place, recursive).context(name.clone())?;
                collect(&remote, None)?;
                output.deleted("path", &name)
            }
            Self::Data { space, path, kind } => {
                let change =
                    Change { is_transactional: Some(kind != "plain"), ..Change::default() };
                let name = path.display().to_string();
                (open(&space)?
                    .run(|fs| fs.resolve(bytes(&path)).and_then(|it| fs.change(it, change))))
                .context(name.clone())?;
                output.show(&json!({"data": kind}), || escape(&format!("{name} is {kind}")))
            }
        }
    }
}

/// Goes through a directory a page at a time.
fn each_entry(
    remote: &Remote,
    directory: Ino,
    mut visit: impl FnMut(Entry) -> Result<()>,
) -> Result<()> {
    let mut next = Some(Vec::new());
    while let Some(first) = next {
        let entries;
        (entries, next) = remote.run(|fs| fs.list(directory, &first, PAGE_ENTRIES))?;
        entries.into_iter().try_for_each(&mut visit)?;
    }
    Ok(())
}

fn list(remote: &Remote, path: &Path, long: bool, output: Output) -> Result<()> {
    let (top, mut found) = (remote.run(|fs| fs.metadata(bytes(path)))?, Vec::new());
    let mut visit = |Entry { name, ino, kind }| {
        let name = String::from_utf8_lossy(&name).into_owned();
        match (long || output.json).then(|| remote.run(|fs| fs.stat(ino))).transpose() {
            Err(Error::Stale) => {}
            inode => found.push((name, kind, inode?)),
        }
        Ok(())
    };
    match top.kind {
        Kind::Directory => each_entry(remote, top.ino, visit)?,
        kind => visit(Entry { name: bytes(path).into(), ino: top.ino, kind })?,
    }
    let described = found.iter().filter_map(|(name, _, inode)| Some((name, inode.as_ref()?)));
    let kind = |inode: &Inode| format!("{:?}", inode.kind).to_lowercase();
    let data = |inode: &Inode| if inode.is_transactional { "transactional" } else { "plain" };
    let modified_ms = |inode: &Inode| u64::try_from(inode.modified / 1_000_000).unwrap_or(0);
    let entries = described.clone().map(|(name, it)| {
        json!({"name": name, "kind": kind(it), "mode": it.mode, "size": it.size,
               "modified_ms": modified_ms(it), "data": data(it)})
    });
    output.show(&json!({"entries": entries.collect::<Vec<_>>()}), || {
        if long {
            let row = |(name, it): (&String, &Inode)| {
                let mode = format!("{:04o}", it.mode);
                [
                    kind(it),
                    mode,
                    size(it.size),
                    time(modified_ms(it)),
                    data(it).into(),
                    name.clone(),
                ]
            };
            return table(["KIND", "MODE", "SIZE", "MODIFIED", "DATA", "NAME"], described.map(row));
        }
        let end = |kind| if kind == Kind::Directory { "/\n" } else { "\n" };
        found.iter().map(|(name, kind, _)| escape(name) + end(*kind)).collect()
    })
}

fn remove(remote: &Remote, place: (Ino, &[u8]), recursive: bool) -> Result<()> {
    let entry = remote.run(|fs| fs.find(place)?.ok_or(Error::NotFound))?;
    if entry.kind != Kind::Directory {
        return Ok(unlink(remote, place)?);
    }
    if recursive {
        each_entry(remote, entry.ino, |child| remove(remote, (entry.ino, &child.name), true))?;
    }
    Ok(remote.run(|fs| fs.remove_directory(place))?)
}
