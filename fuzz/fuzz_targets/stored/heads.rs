//! The bytes of one cell.

use atoll_model::{Content, Head, Marks, Run, RunId};

/// A head has one encoding, and the short ways to look at it agree with decoding it.
pub fn check(bytes: &[u8]) -> bool {
    let Ok(head) = Head::decode(bytes.to_vec()) else { return false };
    assert_eq!(Head::expiry_of(bytes), head.expires_at_ms);
    assert_eq!(Head::is_run(bytes), head.run().is_some());
    assert_eq!(Head::is_plain(bytes), head.run().is_none() && head.expires_at_ms.is_none());
    let add = |base: &[u8]| Head::add(Some(base), -1, 1_000);
    assert_eq!(add(&Head::base_for_add(bytes.to_vec())), add(bytes));
    assert_eq!(head.encode(), bytes);
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let marks = Marks { flags: 4, cas: Some(9), is_stale: true, is_claimed: true };
    let heads = [
        Head::plain(b" -9223372036854775807 ".into()),
        Head { marks, ..Head::new(Content::Inline(vec![b'1'; 60]), Some(999)) },
        Head::new(Content::Run(Run { id: RunId([7; 16]), size: 5_000 }), Some(2_000)),
    ];
    heads.map(Head::encode).into()
}
