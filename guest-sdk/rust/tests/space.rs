//! The in-memory space, and the collections on top of it.

use atoll_sdk::testing::Space;
use atoll_sdk::{Error, Id, KeyRange, Map, Result, ScanOptions};
use std::time::Duration;

const SQUARES: Map<u64, u64> = Map::new("square/");

#[test]
fn an_error_rolls_back_every_kind_of_write() -> Result<()> {
    let space = Space::new();
    space.run(|tx| ["a", "b", "c"].into_iter().try_for_each(|key| tx.set(key, "1")))?;
    let mut id = 0;
    let failed = space.run(|tx| {
        tx.delete("a")?;
        tx.add("b", 1)?;
        tx.add("b", 1)?;
        tx.write("c", 5, "x")?;
        tx.set("d", "new")?;
        id = tx.allocate("new", None)?;
        Err::<(), _>(Error::new("no"))
    });
    assert_eq!(failed, Err(Error::new("no")));
    let one = Some(b"1".to_vec());
    assert_eq!(
        space.run(|tx| tx.get_many(["a", "b", "c", "d"]))?,
        [one.clone(), one.clone(), one, None]
    );
    assert_eq!(space.run(|tx| tx.get(id))?, None);
    Ok(())
}

#[test]
fn an_expired_object_is_gone_for_every_operation() -> Result<()> {
    let space = Space::new();
    space.set_now_ms(1000);
    space.run(|tx| tx.set_with_ttl("n", "5", Duration::from_millis(10)))?;
    space.advance(Duration::from_millis(9));
    space.run(|tx| tx.add("n", 1))?;
    assert_eq!(space.run(|tx| tx.stat("n"))?.unwrap().expires_at_ms, Some(1010));
    space.advance(Duration::from_millis(1));
    space.run(|tx| {
        assert_eq!(tx.iter(KeyRange::default(), ScanOptions::default()).count(), 0);
        tx.add("n", 1)?;
        assert_eq!(tx.get("n")?.unwrap(), b"1");
        Ok(())
    })
}

#[test]
fn a_bad_add_fails_the_commit_rather_than_the_operation() -> Result<()> {
    let space = Space::new();
    for value in ["text".to_owned(), i64::MAX.to_string()] {
        space.run(|tx| tx.set("n", &value))?;
        assert_eq!(space.run(|tx| Ok(tx.add("n", 1).is_ok())).unwrap_err().code(), "invalid");
        assert_eq!(space.run(|tx| tx.get("n"))?.unwrap(), value.as_bytes());
    }
    Ok(())
}

#[test]
fn versions_are_zero_until_committed_and_then_rise() -> Result<()> {
    let space = Space::new();
    let version = || space.run(|tx| Ok(tx.stat("k")?.unwrap().version));
    space.run(|tx| tx.set("k", ""))?;
    let first = version()?;
    assert_eq!(space.run(|tx| tx.set("k", "").and(tx.stat("k")))?.unwrap().version, 0);
    assert!(0 < first && first < version()?);
    Ok(())
}

#[test]
fn refused_operations_have_the_hosts_codes() -> Result<()> {
    Space::new().run(|tx| {
        for (result, code) in [
            (tx.set("", "v"), "invalid"),
            (tx.set(&[0; 1025], "v"), "limit_exceeded"),
            (tx.set("k", vec![0; 17 << 20]), "limit_exceeded"),
            (tx.write("k", u64::MAX, "v"), "limit_exceeded"),
            (tx.set(7, "v"), "not_found"),
        ] {
            assert_eq!(result.unwrap_err().code(), code);
        }
        assert_eq!(tx.get("k")?, None);
        Ok(())
    })
}

#[test]
fn a_map_iterates_over_its_own_keys_in_order_across_pages() -> Result<()> {
    Space::new().run(|tx| {
        tx.set("square.", "before")?;
        tx.set("square0", "after")?;
        Id::allocate(tx, &0)?;
        let mut squares: Vec<_> = (0..500).map(|n| (n, n * n)).collect();
        squares.iter().try_for_each(|(n, square)| SQUARES.set(tx, n, square))?;
        assert_eq!(SQUARES.iter(tx).collect::<Result<Vec<_>>>()?, squares);
        assert_eq!(SQUARES.iter_from(tx, &498).collect::<Result<Vec<_>>>()?, squares[498..]);
        squares.reverse();
        assert_eq!(SQUARES.iter_reverse(tx).collect::<Result<Vec<_>>>()?, squares);
        SQUARES.remove(tx, &2)?;
        assert_eq!(SQUARES.get_many(tx, &[3, 2])?, [Some(9), None]);
        Ok(())
    })
}

#[test]
fn a_value_of_another_type_is_an_error_that_names_its_key() -> Result<()> {
    Space::new().run(|tx| {
        tx.set("age/ada", "old")?;
        let error = Map::<str, u8>::new("age/").get(tx, "ada").unwrap_err();
        assert!(error.message().starts_with(r#""age/ada" does not hold a u8"#), "{error}");
        Ok(())
    })
}
