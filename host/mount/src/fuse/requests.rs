//! Each of the kernel's requests, as an operation and a reply.

use super::convert::{attributes, errno, file_type, kind_of};
use super::kernel::{Kernel, Place};
use crate::remote::time_of;
use crate::volume::{Extent, Handle, LockRequest, Node};
use atoll_client::lock::Mode;
use atoll_fs::{Change, Error, Ino, Inode, Kind, MAX_NAME_BYTES, New, Replace, Result};
use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLock, ReplyOpen,
    ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

const O_EXCL: i32 = 0o200;
const O_TRUNC: i32 = 0o1000;
const O_APPEND: i32 = 0o2000;
const O_DSYNC: i32 = 0o10_000;
/// In the order of `F_RDLCK`, `F_WRLCK` and `F_UNLCK`.
const LOCK_MODES: [Mode; 3] = [Mode::Shared, Mode::Exclusive, Mode::Unlock];
const LAST_OFFSET: u64 = i64::MAX as u64;
const BLOCK_BYTES: u32 = 4_096;
/// What is shown as free where no quota is known.
const UNLIMITED_BYTES: u64 = 1 << 50;

pub struct Requests(pub Arc<Kernel>);

fn place(directory: INodeNo, name: &OsStr) -> Place<'_> {
    (Ino(directory.0), name.as_bytes())
}

fn new(kind: Kind, mode: u32, owner: Owner) -> New<'static> {
    New::of(kind, mode as u16, (owner.uid, owner.gid))
}

fn may_write(flags: OpenFlags) -> bool {
    flags.acc_mode() != OpenAccMode::O_RDONLY
}

fn lock_request(owner: LockOwner, start: u64, last: u64, mode: i32) -> LockRequest {
    let mode = LOCK_MODES.get(mode as usize).copied().unwrap_or(Mode::Unlock);
    LockRequest { owner: owner.0, mode, start, end: (last < LAST_OFFSET).then(|| last + 1) }
}

fn done(reply: ReplyEmpty, result: Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

impl Requests {
    fn ino(&self, node: INodeNo) -> Ino {
        self.0.inodes.ino_of(Node(node.0))
    }

    fn handle(&self, node: INodeNo, handle: FileHandle) -> Handle {
        Handle { ino: self.ino(node), node: Node(node.0), number: handle.0 }
    }

    fn entry(&self, reply: ReplyEntry, found: Result<(Node, Inode)>) {
        match found {
            Ok((node, inode)) => {
                // The library sends the node as `st_ino` too, so an alias's must be asked for anew.
                let ttl = if node == Node::of(inode.ino) { self.0.ttl } else { Duration::ZERO };
                let attributes = FileAttr { ino: INodeNo(node.0), ..attributes(&inode) };
                reply.entry_with_ttls(&ttl, &self.0.name_ttl(&inode), &attributes, Generation(0));
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn attr(&self, reply: ReplyAttr, inode: Result<Inode>) {
        match inode {
            Ok(inode) => reply.attr(&self.0.ttl, &attributes(&inode)),
            Err(error) => reply.error(errno(error)),
        }
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let mut wanted = InitFlags::FUSE_AUTO_INVAL_DATA | InitFlags::FUSE_PARALLEL_DIROPS;
        // Else the truncation comes with no handle, and a transactional file would be seen empty.
        wanted |= InitFlags::FUSE_ATOMIC_O_TRUNC;
        wanted |= InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS;
        wanted |= InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let maps = config.capabilities().contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        self.0.maps_direct_files.store(maps, Relaxed);
        _ = config.add_capabilities(wanted & config.capabilities());
        _ = config.set_max_write(1 << 20);
        Ok(())
    }

    fn destroy(&mut self) {
        self.0.has_ended.store(true, Relaxed);
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, self.0.lookup(place(parent, name)));
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        if let Some(orphan) = self.0.inodes.forget(Node(node.0), lookups) {
            self.0.volume.abandon(orphan);
        }
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.attr(reply, self.0.volume.stat_node(self.ino(node), Node(node.0), self.0.ttl));
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let (ino, volume, now) = (self.ino(node), &self.0.volume, SystemTime::now());
        let time =
            |time| time_of(if let TimeOrNow::SpecificTime(time) = time { time } else { now });
        // A truncation sets the time by itself.
        let modified = modified.filter(|time| size.is_none() || !matches!(time, TimeOrNow::Now));
        let (mode, accessed, modified) =
            (mode.map(|it| it as u16), accessed.map(time), modified.map(time));
        let change = Change { mode, uid, gid, accessed, modified, is_transactional: None };
        let truncate = |size| match handle {
            Some(handle) => volume.truncate(self.handle(node, handle), Some(request.pid()), size),
            None => volume.truncate_node(ino, Node(node.0), size),
        };
        let set = || {
            size.map_or(Ok(()), truncate)?;
            if size.is_none() || change != Change::default() {
                volume.change(ino, change)?;
            }
            volume.stat_node(ino, Node(node.0), self.0.ttl)
        };
        self.attr(reply, set());
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        match self.0.volume.stat(self.ino(node), self.0.ttl) {
            Ok(inode) => reply.data(&inode.target),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = New { device, ..new(kind_of(mode), mode, owner) };
        self.entry(reply, self.0.create(place(parent, name), new));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.entry(reply, self.0.create(place(parent, name), new(Kind::Directory, mode, owner)));
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = New { target: target.as_os_str().as_bytes(), ..new(Kind::Symlink, 0o777, owner) };
        self.entry(reply, self.0.create(place(parent, name), new));
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (ino, place) = (self.ino(node), place(parent, name));
        let linked = self.0.volume.remote().run(|fs| fs.link(ino, place));
        self.entry(reply, linked.and_then(|_| self.0.announce(ino, place)));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.0.unlink(place(parent, name)));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.0.volume.remote().run(|fs| fs.remove_directory(place(parent, name))));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let replace = match flags {
            _ if flags.is_empty() => Replace::Yes,
            _ if flags == RenameFlags::RENAME_NOREPLACE => Replace::No,
            _ if flags == RenameFlags::RENAME_EXCHANGE => Replace::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (places, volume) = ((place(parent, name), place(new_parent, new_name)), &self.0.volume);
        let rename = |owner| volume.remote().run(|fs| fs.rename(places, replace, Some(owner)));
        let renamed = volume.grace().hold().and_then(rename);
        done(reply, renamed.map(|orphan| self.0.keep(orphan)));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let created = self.0.create(place(parent, name), new(Kind::File, mode, owner));
        let open = |node, inode| self.0.volume.open(inode, node, may_write(OpenFlags(flags)));
        match created.and_then(|(node, inode)| Ok((open(node, inode.clone())?, inode))) {
            Ok((handle, inode)) => {
                let (handle, flags) = (FileHandle(handle.number), FopenFlags::empty());
                let ttl = self.0.name_ttl(&inode);
                reply.created(&ttl, &attributes(&inode), Generation(0), handle, flags);
            }
            // Another mount was first. This has the kernel start over, and open that one's file.
            Err(Error::Exists) if flags & O_EXCL == 0 => reply.error(Errno::ESTALE),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = self.0.open(Node(node.0), flags.acc_mode()).and_then(|(handle, caching)| {
            if flags.0 & O_TRUNC != 0 {
                let emptied = self.0.empty(handle, request.uid() == Some(0));
                emptied.inspect_err(|_| self.0.volume.release(handle, None))?;
            }
            Ok((FileHandle(handle.number), caching))
        });
        match opened {
            Ok((handle, caching)) => reply.opened(handle, caching),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // A read that fills the kernel's cache, as for a mapping, has no owner.
        let direct = owner.map(|_| self.0.ttl);
        let extent = Extent { offset, length: length as usize };
        self.0.volume.read(self.handle(node, handle), extent, direct, |bytes| match bytes {
            Ok(bytes) => reply.data(bytes),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        origin: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (handle @ Handle { ino, .. }, volume) = (self.handle(node, handle), &self.0.volume);
        let appends = flags.0 & O_APPEND != 0 && !origin.contains(WriteFlags::FUSE_WRITE_CACHE);
        let written = volume.write(handle, request.pid(), |draft| {
            if appends { draft.append(offset, bytes) } else { draft.write(offset, bytes) }
        });
        let sync = |()| if flags.0 & O_DSYNC != 0 { volume.sync(handle) } else { Ok(()) };
        match self.0.written(ino, written.and_then(sync)) {
            Ok(()) => reply.written(bytes.len() as u32),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn flush(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        let (handle @ Handle { ino, .. }, volume) = (self.handle(node, handle), &self.0.volume);
        let flushed = if handle.may_write() { volume.flush(handle, request.pid()) } else { Ok(()) };
        done(reply, self.0.written(ino, flushed.and(volume.unlock_all(ino, owner.0))));
    }

    fn release(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        owner: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.volume.release(self.handle(node, handle), owner.map(|owner| owner.0));
        reply.ok();
    }

    fn fsync(&self, _: &Request, node: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let handle = self.handle(node, handle);
        done(reply, self.0.written(handle.ino, self.0.volume.sync(handle)));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(FileHandle(self.0.open_listing()), FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listing = self.0.listings.lock().get(&handle.0).cloned().unwrap_or_default();
        let mut listing = listing.lock();
        let entries = match listing.from(self.0.volume.remote(), self.ino(node), offset) {
            Ok(entries) => entries,
            Err(error) => return reply.error(errno(error)),
        };
        for (next, entry) in (offset + 1..).zip(entries) {
            let name = OsStr::from_bytes(&entry.name);
            if reply.add(INodeNo(entry.ino.0), next, file_type(entry.kind), name) {
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.0.listings.lock().remove(&handle.0);
        reply.ok();
    }

    /// A change of a directory has been committed by the time that its call returns.
    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let remote = self.0.volume.remote();
        let tenant = self.0.options.name.split('/').next().unwrap_or_default();
        let usage = remote.wait(remote.space.client().tenant(tenant)).unwrap_or_default();
        let free = usage.max_bytes.map_or(UNLIMITED_BYTES, |most| most.saturating_sub(usage.bytes));
        let [used, free] = [usage.bytes, free].map(|bytes| bytes / u64::from(BLOCK_BYTES));
        let spare =
            usage.max_objects.map_or(u32::MAX.into(), |it| it.saturating_sub(usage.objects));
        let (files, longest) = (usage.objects + spare, MAX_NAME_BYTES as u32);
        reply.statfs(used + free, free, free, files, spare, BLOCK_BYTES, longest, BLOCK_BYTES);
    }

    fn getlk(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        owner: LockOwner,
        start: u64,
        last: u64,
        mode: i32,
        _: u32,
        reply: ReplyLock,
    ) {
        let number = |mode| LOCK_MODES.iter().position(|&it| it == mode).unwrap_or(0) as i32;
        match self.0.volume.blocker(self.ino(node), lock_request(owner, start, last, mode)) {
            Ok(None) => reply.locked(start, last, number(Mode::Unlock), 0),
            Ok(Some(hold)) => {
                let last = hold.end.map_or(LAST_OFFSET, |end| end - 1);
                reply.locked(hold.start, last, number(hold.mode), 0);
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn setlk(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        last: u64,
        mode: i32,
        _: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let (kernel, wanted) = (self.0.clone(), lock_request(owner, start, last, mode));
        let (handle, waiter) = (self.handle(node, handle), waits.then(|| request.pid()));
        // Neither a wait nor the dropping of cached pages may take a thread that serves requests.
        // There are no more of these than threads that wait for them.
        _ = std::thread::Builder::new().spawn(move || match kernel.lock(handle, wanted, waiter) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        });
    }
}
