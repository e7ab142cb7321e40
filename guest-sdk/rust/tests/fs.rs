//! The file system, against simple models of it.

use atoll_sdk::fs::{CHUNK_BYTES, Draft, Error, Ino, Kind, New, Replace, Session};
use atoll_sdk::testing::Space;
use atoll_sdk::{KeyRange, Result, ScanOptions};
use std::collections::BTreeMap;
use std::time::Duration;

struct Dice(u64);

impl Dice {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 33) as usize % bound
    }
}

/// The keys of the objects that files take, which leaves out the top directory's own.
fn leftovers(space: &Space) -> Vec<String> {
    let all = KeyRange { start: Vec::new(), end: None };
    let page = space.run(|tx| tx.scan(all, 100, ScanOptions::default())).unwrap();
    let keys = page.entries.into_iter().map(|(key, _)| String::from_utf8(key).unwrap());
    keys.filter(|key| !key.ends_with("/0000000000000001")).collect()
}

#[test]
fn a_file_reads_as_a_vector_would_before_and_after_its_drafts_are_applied() -> Result<()> {
    for seed in 0..6 {
        let (space, mut dice, mut model) = (Space::new(), Dice(seed), Vec::new());
        let ino = space.run(|tx| Ok(tx.fs().touch_file("f", 0o644)?))?;
        for _ in 0..12 {
            let mut draft = Draft::default();
            for _ in 0..dice.below(6) {
                // Near the borders of chunks, so that writes overlap and straddle them.
                let at = (dice.below(3) * CHUNK_BYTES + dice.below(60)).saturating_sub(30);
                let bytes = vec![dice.below(255) as u8 + 1; dice.below(40) + 1];
                match dice.below(5) {
                    0 => (draft.truncate(at as u64)?, model.resize(at, 0)),
                    1 => (draft.append(model.len() as u64, &bytes)?, model.extend(&bytes)),
                    _ => {
                        model.resize(model.len().max(at + bytes.len()), 0);
                        (
                            draft.write(at as u64, &bytes)?,
                            model[at..][..bytes.len()].copy_from_slice(&bytes),
                        )
                    }
                };
            }
            let mut seen = space.run(|tx| Ok(tx.fs().read_file("f")?))?;
            let stored = seen.len() as u64;
            seen.truncate(draft.kept(stored) as usize);
            seen.resize(draft.size(stored) as usize, 0);
            draft.overlay(0, &mut seen);
            assert!(seen == model, "seed {seed}");
            space.run(|tx| Ok(tx.fs().apply(ino, &draft)?))?;
            assert!(space.run(|tx| Ok(tx.fs().read_file("f")?))? == model, "seed {seed}");
        }
        space.run(|tx| Ok(tx.fs().remove_path("f")?))?;
        assert_eq!(leftovers(&space), [""; 0]);
    }
    Ok(())
}

#[test]
fn random_changes_of_a_tree_match_a_map_of_paths() -> Result<()> {
    for seed in 0..20 {
        let (space, mut dice) = (Space::new(), Dice(seed));
        // Whether each path is a directory.
        let mut model = BTreeMap::from([(String::new(), true)]);
        for _ in 0..150 {
            let mut path = || -> String {
                (0..=dice.below(3)).map(|_| ["/a", "/b", "/c"][dice.below(3)]).collect()
            };
            let (from, to) = (path(), path());
            let is_below = |path: &str, top: &str| path.starts_with(&format!("{top}/"));
            let has_parent = |path: &str| model.get(&path[..path.len() - 2]) == Some(&true);
            let is_leaf = |path: &str| !model.keys().any(|other| is_below(other, path));
            let (choice, kind) = (dice.below(4), model.get(&from).copied());
            let holds = match choice {
                0 | 1 => has_parent(&from) && kind.is_none(),
                2 => kind.is_some() && is_leaf(&from),
                _ => {
                    let fits = |other| Some(other) == kind.as_ref() && (from == to || is_leaf(&to));
                    let is_free = model.get(&to).is_none_or(fits);
                    kind.is_some() && has_parent(&to) && !is_below(&to, &from) && is_free
                }
            };
            let result = space.run(|tx| {
                let mut fs = tx.fs();
                let new = |kind| New::of(kind, 0o700, (0, 0));
                match choice {
                    0 | 1 => {
                        let place = fs.place(from.as_bytes())?;
                        fs.create(place, new([Kind::File, Kind::Directory][choice]))?;
                    }
                    2 => fs.remove_path(&from)?,
                    _ => fs.rename_path(&from, &to)?,
                }
                Ok(())
            });
            assert_eq!(result.is_ok(), holds, "seed {seed}: {choice} {from} {to}: {result:?}");
            match choice {
                _ if !holds => {}
                0 | 1 => _ = model.insert(from, choice == 1),
                2 => _ = model.remove(&from),
                _ => {
                    let is_moved =
                        |path: &String, _: &mut bool| *path == from || is_below(path, &from);
                    let moved: Vec<_> = model.extract_if(.., is_moved).collect();
                    model.extend(
                        moved.into_iter().map(|(it, kind)| (it.replacen(&from, &to, 1), kind)),
                    );
                }
            }
        }
        for (path, _) in model.iter().filter(|(_, is_directory)| **is_directory) {
            let (entries, inode) =
                space.run(|tx| Ok((tx.fs().read_directory(path)?, tx.fs().metadata(path)?)))?;
            let name = |name: &[u8]| format!("{path}/{}", name.escape_ascii());
            let found = entries.iter().map(|it| (name(&it.name), it.kind == Kind::Directory));
            let is_child =
                |it: &(String, bool)| it.0.len() == path.len() + 2 && it.0.starts_with(path);
            let children: Vec<_> = model.clone().into_iter().filter(is_child).collect();
            assert_eq!(found.collect::<Vec<_>>(), children);
            assert_eq!(inode.links as usize, 2 + children.iter().filter(|it| it.1).count());
        }
        for path in model.keys().skip(1).rev() {
            space.run(|tx| Ok(tx.fs().remove_path(path)?))?;
        }
        assert_eq!(leftovers(&space), [""; 0]);
    }
    Ok(())
}

#[test]
fn links_are_followed_and_swapped_and_appends_go_to_the_true_end() -> Result<()> {
    Space::new().run(|tx| {
        let mut fs = tx.fs();
        let deep = fs.make_directories("a/b")?;
        for (name, target) in [("up", "../b/f"), ("top", "/a"), ("loop", "loop")] {
            let new = New { target: target.as_bytes(), ..New::of(Kind::Symlink, 0o777, (0, 0)) };
            fs.create((deep, name.as_bytes()), new)?;
        }
        fs.write_file("a/b/top/b/up", "one")?;
        fs.append_file("/a/./b/f", " two")?;
        let file = fs.resolve("a/b/f")?;
        assert_eq!(fs.link(file, (Ino::ROOT, b"g"))?.links, 2);
        fs.rename(((Ino::ROOT, b"g"), (Ino::ROOT, b"a")), Replace::Exchange, None)?;
        assert_eq!(
            (fs.read_file("a")?, fs.read_file("g/b/f")?),
            (b"one two".into(), b"one two".into())
        );
        assert_eq!(fs.read_file("g/b/loop"), Err(Error::Loop));
        assert_eq!(fs.write_file("a/x", ""), Err(Error::NotDirectory));
        assert_eq!(fs.write_file("x".repeat(256), ""), Err(Error::NameTooLong));
        Ok(())
    })
}

#[test]
fn an_orphan_lives_as_long_as_its_session_and_then_leaves_nothing() -> Result<()> {
    let (space, session) = (Space::new(), Session(7));
    let orphan = space.run(|tx| {
        let (mut fs, mut draft) = (tx.fs(), Draft::default());
        let ino = fs.touch_file("sparse", 0o644)?;
        (0..300).try_for_each(|index| draft.write(index << 30, b"x"))?;
        assert_eq!(fs.apply(ino, &draft)?.stored, 300);
        fs.renew(session, 10)?;
        Ok(fs.unlink((Ino::ROOT, b"sparse"), Some(session))?.unwrap())
    })?;
    let abandoned = || space.run(|tx| Ok(tx.fs().abandoned(Ino::ROOT, None)?.0));
    assert_eq!(space.run(|tx| Ok(tx.fs().read(orphan, (1 << 30) - 1, 3)?.0))?, b"\0x\0");
    assert_eq!(abandoned()?, []);
    space.advance(Duration::from_secs(10));
    assert_eq!(abandoned()?, [orphan]);
    while space.run(|tx| Ok(tx.fs().purge(&[orphan])?))? == 0 {}
    while space.run(|tx| Ok(tx.fs().sweep()?))? {}
    assert_eq!(leftovers(&space), [""; 0]);
    Ok(())
}

#[test]
fn an_orphan_that_is_partly_deleted_cannot_be_adopted() -> Result<()> {
    let space = Space::new();
    let (file, shadow) = space.run(|tx| {
        let (mut fs, mut draft) = (tx.fs(), Draft::default());
        (0..200).try_for_each(|chunk| draft.write(chunk << 20, b"x"))?;
        let shadow = fs.create_orphan(Session(1))?;
        fs.apply(shadow, &draft)?;
        Ok((fs.touch_file("f", 0o644)?, shadow))
    })?;
    assert_eq!(space.run(|tx| Ok(tx.fs().abandoned(Ino::ROOT, Some(Session(1)))?.0))?, []);
    assert_eq!(space.run(|tx| Ok(tx.fs().purge(&[shadow])?))?, 0);
    assert!(space.run(|tx| Ok(matches!(tx.fs().adopt(file, shadow), Err(Error::Stale))))?);
    Ok(())
}
