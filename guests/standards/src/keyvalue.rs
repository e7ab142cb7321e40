//! Uses every function of both drafts, and says what each gave.

use wasi::keyvalue0_2_0_draft as draft;
use wasi::keyvalue0_2_0_draft2 as draft2;

wit_bindgen::generate!({ generate_all });

/// More than two pages.
const KEYS: usize = 2_500;

macro_rules! exercise {
    ($version:ident, $bucket:ident, $report:ident, $as_cursor:expr) => {
        let pairs: Vec<_> = (0..KEYS).map(|n| (format!("k{n:04}"), vec![n as u8])).collect();
        $version::batch::set_many(&$bucket, &pairs).unwrap();
        $version::batch::delete_many(&$bucket, &["k0000".into(), "none".into()]).unwrap();
        $bucket.delete("k0001").unwrap();
        let (mut keys, mut cursor) = (Vec::new(), None);
        loop {
            let page = $bucket.list_keys(cursor.as_ref().map($as_cursor)).unwrap();
            keys.extend(page.keys);
            cursor = page.cursor;
            if cursor.is_none() {
                break;
            }
        }
        assert!(keys.iter().eq(pairs[2..].iter().map(|pair| &pair.0)));
        $bucket.set("n", b"40").unwrap();
        $report.extend([
            format!("{:?}", ["k0001", "k0002"].map(|key| $bucket.exists(key).unwrap())),
            format!("{:?}", $version::batch::get_many(&$bucket, &["k0001".into(), "k0002".into()])),
            format!("{:?}", $version::atomics::increment(&$bucket, "n", 2)),
            format!("{}", $version::atomics::increment(&$bucket, "k0002", 1).is_err()),
            format!("{:?}", $bucket.get("n")),
        ]);
    };
}

pub fn first() -> String {
    let (bucket, mut report) = (draft::store::open("one").unwrap(), Vec::new());
    exercise!(draft, bucket, report, u64::clone);
    // Another handle has to count its way there.
    let page = draft::store::open("one").unwrap().list_keys(Some(1_500)).unwrap();
    report.push(page.keys[0].clone());
    report.join("\n")
}

pub fn second() -> String {
    use draft2::atomics::{Cas, CasError, swap};

    let (bucket, mut report) = (draft2::store::open("two").unwrap(), Vec::new());
    exercise!(draft2, bucket, report, String::as_str);
    let stale = Cas::new(&bucket, "n").unwrap();
    bucket.set("n", b"a").unwrap();
    let Err(CasError::CasFailed(fresh)) = swap(stale, b"b") else { panic!("a stale swap held") };
    report.push(format!("{:?}", fresh.current()));
    swap(fresh, b"c").unwrap();
    report.join("\n")
}

/// What `scripts/bench survey` times. Keys and values come and go as lines.
pub fn on_bucket(name: &str, verb: &str, body: &[u8]) -> Vec<u8> {
    let bucket = draft2::store::open(name).unwrap();
    let text = |bytes| str::from_utf8(bytes).unwrap();
    match verb {
        "get" => bucket.get(text(body)).unwrap().unwrap(),
        "set" => {
            let end = body.iter().position(|&byte| byte == b'\n').unwrap();
            bucket.set(text(&body[..end]), &body[end + 1..]).map(|()| Vec::new()).unwrap()
        }
        "swap" => {
            let swap = |&[key, value]: &[&str; 2]| {
                let old = bucket.get(key).unwrap().unwrap();
                bucket.set(key, value.as_bytes()).map(|()| old).unwrap()
            };
            let lines = Vec::from_iter(text(body).lines());
            Vec::from_iter(lines.as_chunks().0.iter().map(swap)).join(&b'\n')
        }
        "list" => bucket.list_keys(None).unwrap().keys.join("\n").into(),
        _ => panic!("a bucket has no {verb}"),
    }
}

pub fn mark(key: &str) {
    draft::store::open("").unwrap().set(key, b"marked").unwrap();
}
