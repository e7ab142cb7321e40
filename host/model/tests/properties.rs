use atoll_model::{
    CellKey, CellKind, CellRange, Content, Head, KeyRange, Marks, Prefix, Run, RunId,
};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// Short strings of the bytes at which orders are apt to go wrong.
fn edgy() -> impl Strategy<Value = Vec<u8>> {
    vec(prop::sample::select(vec![0, 1, 254, 255]), 0..4)
}

fn head() -> impl Strategy<Value = Head> {
    let padded = (0..80usize, any::<i64>()).prop_map(|(width, count)| format!("{count:width$}"));
    let content = prop_oneof![
        vec(any::<u8>(), 0..100).prop_map(Content::Inline),
        padded.prop_map(|text| Content::Inline(text.into_bytes())),
        any::<([u8; 16], u64)>().prop_map(|(id, size)| Content::Run(Run { id: RunId(id), size })),
    ];
    let marks = (prop_oneof![Just(0), any::<u32>()], any::<(Option<u64>, bool, bool)>()).prop_map(
        |(flags, (cas, is_stale, is_claimed))| Marks { flags, cas, is_stale, is_claimed },
    );
    (content, option::of(0..4u64), marks).prop_map(|(content, expires_at_ms, marks)| Head {
        content,
        expires_at_ms,
        marks,
    })
}

#[test]
fn a_head_without_marks_is_its_content_its_expiry_and_one_byte() {
    let bytes = b"ab\x07\0\0\0\0\0\0\0\x01".to_vec();
    assert_eq!(Head::decode(bytes), Ok(Head::new(Content::Inline(b"ab".into()), Some(7))));
    assert_eq!(Head::plain(b"ab".into()).encode(), b"ab\0");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_head_decodes_to_itself(head in head()) {
        let bytes = head.clone().encode();
        prop_assert_eq!(Head::expiry_of(&bytes), head.expires_at_ms);
        prop_assert_eq!(Head::is_run(&bytes), head.run().is_some());
        let value = match &head.content {
            Content::Inline(value) if head.marks == Marks::default() => Some(&value[..]),
            _ => None,
        };
        prop_assert_eq!(Head::value_of(&bytes), value);
        prop_assert_eq!(Head::decode(bytes), Ok(head));
    }

    #[test]
    fn any_bytes_are_refused_or_are_the_encoding_of_a_head(mut bytes in vec(any::<u8>(), 0..40), fields in 0..70u8) {
        bytes.push(fields);
        prop_assert!(Head::decode(bytes.clone()).ok().is_none_or(|head| head.encode() == bytes));
    }

    #[test]
    fn an_add_gives_the_same_on_a_shortened_base(head in head(), delta: i64, now_ms in 0..4u64) {
        let bytes = head.encode();
        let short = Head::base_for_add(bytes.clone());
        prop_assert!(short.len() <= 64);
        prop_assert_eq!(Head::add(Some(&short), delta, now_ms), Head::add(Some(&bytes), delta, now_ms));
    }

    #[test]
    fn the_range_of_a_prefix_has_just_the_keys_that_start_with_it(prefix in edgy(), key in edgy()) {
        let KeyRange { start, end } = KeyRange::with_prefix(&prefix);
        let range = CellRange::within(CellKind::Key, &start, end.as_deref());
        prop_assert_eq!(range.contains(&CellKey::new(CellKind::Key, &key)), key.starts_with(&prefix));
        prop_assert!(!range.contains(&CellKey::new(CellKind::Module, &key)));
    }

    #[test]
    fn a_cut_range_has_each_key_on_one_side(last in edgy(), key in edgy(), reverse: bool) {
        let [last, key] = [last, key].map(|rest| CellKey::new(CellKind::Key, &rest));
        let (covered, rest) = CellRange::all().cut_after(&last, reverse);
        prop_assert_eq!(covered.contains(&key), if reverse { key >= last } else { key <= last });
        prop_assert_ne!(covered.contains(&key), rest.contains(&key));
    }

    #[test]
    fn a_run_is_recorded_in_the_place_of_its_owner(id: [u8; 16], key in edgy()) {
        let owner = CellKey::new(CellKind::Key, &key);
        let record = CellKey::run(RunId(id), &owner);
        prop_assert_eq!(record.place(), owner.place());
        prop_assert_eq!(record.as_run(), Some((RunId(id), owner)));
    }

    #[test]
    fn the_halves_of_a_prefix_tile_it(point: u64, depth in 0..63u8) {
        let prefix = Prefix::around(point, depth);
        let [lower, upper] = prefix.halves();
        prop_assert_eq!((lower.start(), lower.last() + 1, upper.last()), (prefix.start(), upper.start(), prefix.last()));
        prop_assert_ne!(lower.contains(point), upper.contains(point));
        prop_assert_eq!((lower.parent(), lower.sibling()), (Some(prefix), Some(upper)));
    }
}
