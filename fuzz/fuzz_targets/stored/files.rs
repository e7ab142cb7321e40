//! The file system's inodes and entries. They are objects, so a tenant can write anything there.

use crate::{Map, from_map, to_map};
use atoll_fs::{Change, Entry, Fs, Ino, Inode, Kind, New, Page, Result, Store, Time};

const NOW: Time = 1_000;

struct Space {
    objects: Map,
    draws: u64,
}

pub fn check(input: &[u8]) -> bool {
    let mut fs = Fs::new(Space { objects: to_map(input), draws: 100 });
    let Ok(entries) = fs.read_directory("/") else { return false };
    // The others are moved into `z`.
    let entries = entries.iter().filter(|entry| entry.name != b"z").take(8);
    let faults = entries.filter(|entry| exercise(&mut fs, entry).is_err());
    faults.count() == 0 && fs.sweep().is_ok()
}

/// An inode is stored again as it was read, and what is appended to a file is read back.
fn exercise(fs: &mut Fs<Space>, Entry { name, ino, .. }: &Entry) -> Result<()> {
    assert!(!name.contains(&b'/') && name != b"..", "a name leads out of its directory");
    let before = fs.stat(*ino)?;
    fs.change(*ino, Change::default())?;
    let mut after: Inode = fs.stat(*ino)?;
    after.changed = before.changed;
    assert_eq!(after, before);

    let target = fs.metadata(name)?;
    if target.kind == Kind::File {
        fs.append_file(name, "tail")?;
        assert_eq!(fs.read(target.ino, target.size, 9)?.0, b"tail");
    }
    fs.rename_path(name, "z/moved")?;
    fs.remove_path("z/moved")
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |kind: Kind| {
        let mut fs = Fs::new(Space { objects: Map::new(), draws: 0 });
        fs.make_directories("z").unwrap();
        fs.write_file("z/file", "text").unwrap();
        let target = if kind == Kind::Symlink { &b"/z/../z/file"[..] } else { b"" };
        fs.create((Ino::ROOT, b"a"), New { target, ..New::of(kind, 0o644, (1, 2)) }).unwrap();
        from_map(std::mem::take(&mut fs.store().objects))
    };
    [Kind::File, Kind::Directory, Kind::Symlink, Kind::Fifo].map(seed).into()
}

impl Store for Space {
    fn get(&mut self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        Ok(keys.iter().map(|key| self.objects.get(key).cloned()).collect())
    }

    fn scan(&mut self, start: &[u8], end: &[u8], limit: u32, _: bool) -> Result<Page> {
        let found = self.objects.range(start.to_vec()..).take_while(|(key, _)| ***key < *end);
        let mut found = found.map(|(key, value)| (key.clone(), value.clone()));
        let page = found.by_ref().take(limit as usize).collect();
        Ok((page, found.next().map(|(key, _)| key)))
    }

    fn read(&mut self, parts: &[(Vec<u8>, u64, u32)]) -> Result<Vec<Vec<u8>>> {
        let read = |(key, offset, length): &(Vec<u8>, u64, u32)| {
            let rest = self.objects.get(key)?.get(*offset as usize..)?;
            Some(rest[..rest.len().min(*length as usize)].to_vec())
        };
        Ok(parts.iter().map(read).map(Option::unwrap_or_default).collect())
    }

    fn set(&mut self, key: Vec<u8>, value: &[u8], _: Option<u64>) -> Result<()> {
        self.objects.insert(key, value.to_vec());
        Ok(())
    }

    fn write(&mut self, key: Vec<u8>, offset: u64, bytes: &[u8]) -> Result<()> {
        let (object, end) = (self.objects.entry(key).or_default(), offset as usize + bytes.len());
        object.extend_from_slice(&vec![0; end.saturating_sub(object.len())]);
        object[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn delete(&mut self, key: Vec<u8>) -> Result<()> {
        self.objects.remove(&key);
        Ok(())
    }

    fn add(&mut self, key: Vec<u8>, delta: i64) -> Result<()> {
        let object = self.objects.entry(key).or_default();
        let count = String::from_utf8_lossy(object).parse().unwrap_or(0i64);
        *object = count.saturating_add(delta).to_string().into();
        Ok(())
    }

    fn now(&mut self) -> Time {
        NOW
    }

    fn random(&mut self) -> u64 {
        self.draws += 4;
        self.draws
    }
}
