//! Which spaces the sweeper is sent to.

use crate::{SPACE, key};
use atoll_model::{Content, Head, Version};
use atoll_store::Store;

#[test]
fn a_space_is_swept_only_from_its_first_expiry() {
    let mut store = Store::default();
    let mut put = |version, number, time_ms| {
        let bytes = Head::new(Content::Inline(vec![1]), time_ms).encode();
        store.put(SPACE, &key(number), Version(version), Some(&bytes));
        (0..10).find(|&now_ms| store.sweepable(now_ms).eq([SPACE]))
    };
    assert_eq!(put(1, 1, Some(7)), Some(7));
    assert_eq!(put(2, 2, Some(3)), Some(3));
    assert_eq!(put(3, 2, None), Some(7));
    assert_eq!(put(4, 1, None), None);
}
