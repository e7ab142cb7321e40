//! What users of memcached count on, in each kind of space.

use super::socket::{GET, Packet, set};
use super::{KINDS, binary, closed, create, text};
use crate::harness::{MIB, assert_mentions, eventually, holds, noise};
use std::time::{Duration, Instant, SystemTime};

#[tokio::test]
async fn an_expiry_counts_from_now_up_to_thirty_days_and_is_a_date_above_that() {
    let bed = closed(1, &[]).await;
    let check = async |kind| {
        let mut text = text(&bed, 0, &format!("acme/{kind}")).await;
        let soon = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 2;
        let sets = format!(
            "set month 0 2592000 1\r\na\r\nset past 0 2592001 1\r\nb\r\nset soon 0 {soon} 1\r\nc\r\n"
        );
        assert_eq!(text.ask(sets).await, "STORED\r\n".repeat(3));
        assert_eq!(text.get("past").await, None);
        let life = text.ask("mg month t\r\n").await;
        let life: u32 = life.trim().strip_prefix("HD t").unwrap().parse().unwrap();
        assert!((2_591_940..=2_592_000).contains(&life), "{life}");
        // At whichever point between two of the node's ticks it is set, no life is shown longer.
        for _ in 0..50 {
            let said = text.ask("ms hour 1 T3600\r\nd\r\nmg hour t\r\n").await;
            let life: u32 = said.trim().strip_prefix("HD\r\nHD t").unwrap().parse().unwrap();
            assert!(life <= 3_600, "{life}");
        }
        eventually(async || holds(text.get("soon").await.is_none(), "it has not expired")).await;
        assert!(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() >= soon, "it went early");
    };
    futures_util::future::join_all(KINDS.map(check)).await;
}

#[tokio::test]
async fn only_what_wants_a_reply_gets_one_and_a_value_over_the_limit_is_skipped() {
    let bed = closed(1, &[]).await;
    for kind in KINDS {
        let space = format!("acme/{kind}");
        let (mut text, mut binary) = (text(&bed, 0, &space).await, binary(&bed, 0, &space).await);
        let quiet = "set a 4 0 1 noreply\r\n1\r\nadd a 0 0 1 noreply\r\n2\r\nincr a 1 noreply\r\n";
        let found = "VALUE a 4 1\r\n2\r\nEND\r\n";
        assert_eq!(text.ask(format!("{quiet}get a\r\n")).await, found);

        let (huge, largest) = ("flush_all\r\n".repeat(2 * MIB / 11), noise(1, MIB));
        let said = text.ask([&set("b", huge.as_bytes())[..], b"get a\r\n"].concat()).await;
        assert_eq!(said, format!("SERVER_ERROR object too large for cache\r\n{found}"));
        let said =
            binary.ask_all(&[Packet::set("b", huge.as_bytes()), Packet::new(GET, "a")]).await;
        assert_eq!((said[0].status, said[1].status, &said[1].value[..]), (3, 0, &b"2"[..]));

        assert_eq!(text.set("b", &largest).await, "STORED\r\n");
        assert_eq!(text.ask("append b 0 0 1\r\nx\r\n").await, "NOT_STORED\r\n");
        assert!(binary.ask(Packet::new(GET, "b")).await.value == largest);
        text.set("b", huge).await;
        assert_eq!(
            text.get("b").await.is_some(),
            kind == "durable",
            "only a cache drops the old value"
        );

        let version = text.ask("version\r\n").await;
        let parts = version.trim().strip_prefix("VERSION ").unwrap().split('.');
        let parts: Vec<u8> = parts.map(|part| part.parse().unwrap()).collect();
        assert!(matches!(parts[..], [1..=255, _, _]), "libmemcached refuses {version}");
    }
}

#[tokio::test]
async fn the_newer_meta_flags_choose_versions_keep_empty_items_and_spare_known_values() {
    let bed = closed(1, &[]).await;
    for kind in KINDS {
        let mut text = text(&bed, 0, &format!("acme/{kind}")).await;
        for (command, reply) in [
            ("ms a 2 E70 F3 c s\r\nhi", "HD c70 s2"),
            ("mg a C70 v f T100", "HD f3"),
            ("mg a C69 v c", "VA 2 c70\r\nhi"),
            ("ms a 1 C70 E9 MA c s\r\n!", "HD c9 s3"),
            ("md a I E80", "HD"),
            ("mg a c v", "VA 3 c80 X W\r\nhi!"),
            ("md a x I E81", "HD"),
            ("mg a c f v", "VA 0 c81 f0 X W\r\n"),
            ("ms b 1 MA N100 F5 s\r\nx", "HD s1"),
            ("mg b f v", "VA 1 f5\r\nx"),
            ("ma c N0 J4 E7 c v", "VA 1 c7\r\n4"),
            ("mg AAog b k N0 E5 c", "HD kAAog b c5 W"),
        ] {
            let said = text.ask(format!("{command}\r\n")).await;
            assert_eq!(said, format!("{reply}\r\n"), "{kind}: {command}");
        }
        assert_mentions(&text.ask("me c\r\n").await, &["ME c exp=-1 ", " cas=7 "]);
    }
}

#[tokio::test]
async fn a_long_pipeline_and_a_long_get_are_answered_in_order() {
    let bed = closed(1, &[]).await;
    for kind in KINDS {
        let mut text = text(&bed, 0, &format!("acme/{kind}")).await;
        let keys: Vec<_> = (0..2_000).map(|index| format!("key-{index:030}")).collect();
        let sets = keys.iter().step_by(2).flat_map(|key| set(key, key.as_bytes()));
        assert_eq!(text.ask(sets.collect::<Vec<_>>()).await, "STORED\r\n".repeat(1_000));
        let hits = keys.iter().step_by(2).map(|key| format!("VALUE {key} 0 34\r\n{key}\r\n"));
        let said = text.ask(format!("get {}\r\n", keys.join(" "))).await;
        assert!(said == hits.collect::<String>() + "END\r\n", "{kind}");

        // Together they are more than `max_read`.
        let large = noise(2, MIB);
        text.set("large", &large).await;
        text.send(format!("get{}\r\n", " large".repeat(70))).await;
        for _ in 0..70 {
            assert!(text.entry().await.1.unwrap() == large);
        }
        assert_eq!(text.entry().await.0, "END");
    }
}

#[tokio::test]
async fn a_flush_empties_one_space_at_once_or_after_its_delay() {
    let bed = closed(1, &[]).await;
    let check = async |kind| {
        let names = [format!("acme/{kind}"), format!("acme/{kind}-too"), format!("rival/{kind}")];
        let mut others = Vec::new();
        for name in &names[1..] {
            create(&bed, name, kind).await;
            others.push(text(&bed, 0, name).await);
            others.last_mut().unwrap().set("key-1", name).await;
        }
        let mut own = text(&bed, 0, &names[0]).await;
        let keys: Vec<_> = (0..1_200).map(|index| format!("key-{index}")).collect();
        let sets: Vec<_> = keys.iter().flat_map(|key| set(key, b"x")).collect();
        assert_eq!(own.ask(sets).await, "STORED\r\n".repeat(keys.len()));
        let said = own.ask(format!("flush_all\r\nget {}\r\n", keys.join(" "))).await;
        assert_eq!(said, "OK\r\nEND\r\n");

        own.set("late", "x").await;
        let start = Instant::now();
        assert_eq!(own.ask("flush_all 1\r\n").await, "OK\r\n");
        eventually(async || holds(own.get("late").await.is_none(), "it is still there")).await;
        assert!(start.elapsed() > Duration::from_millis(900), "{kind}: it went early");
        own.set("later", "x").await;
        assert!(own.get("later").await.is_some());

        for (other, name) in others.iter_mut().zip(&names[1..]) {
            assert_eq!(other.get("key-1").await.unwrap(), name.as_bytes());
        }
    };
    futures_util::future::join_all(KINDS.map(check)).await;
}
