//! Logins, roles, and what one tenant can learn of another.

use super::socket::{Binary, GET, Packet, Text};
use super::{KINDS, LISTEN, closed, create, open, text};
use crate::harness::{Bed, MIB, SPACE, assert_mentions, eventually, holds, run, serve};
use serde_json::json;

const UNAUTHORIZED: u16 = 0x20;

#[tokio::test]
async fn nothing_is_served_before_a_login_with_a_token_of_the_space() {
    let bed = closed(1, &[]).await;
    let (address, token) = (bed.nodes[0].memcache(), bed.token("acme", "write").await);
    let (foreign, caller) = (bed.token("rival", "owner").await, bed.token("acme", "call").await);
    bed.http(0).write("secret", "x").await;
    let (mut text, mut binary) = (Text::connect(address).await, Binary::connect(address).await);

    for (space, token) in [
        (SPACE, "atoll_wrong"),
        (SPACE, &foreign),
        (SPACE, &caller),
        ("acme/none", &token),
        ("acme", &token),
        ("acme/x\r\nSTORED", &token),
        (SPACE, ""),
    ] {
        let said = text.log_in(space, token).await;
        assert!(said.starts_with("CLIENT_ERROR authentication failure: "), "{said}");
        assert_eq!(said.lines().count(), 1, "{said}");
        assert_eq!(binary.log_in(space, token).await.status, UNAUTHORIZED);
    }
    let large = format!("ms a {MIB}\r\n{}", "x".repeat(MIB));
    for command in
        ["get secret secret", "mg secret v", "delete secret", "flush_all", "stats", &large]
    {
        let said = text.ask(format!("{command}\r\n")).await;
        assert!(
            said.starts_with("CLIENT_ERROR unauthenticated") && said.lines().count() == 1,
            "{said}"
        );
    }
    assert_eq!(binary.ask(Packet::new(GET, "secret")).await.status, UNAUTHORIZED);
    assert_eq!(
        text.log_in("acme/none", &foreign).await.replace("none", "shop"),
        text.log_in(SPACE, &foreign).await
    );

    assert_eq!(text.log_in(SPACE, &token).await, "STORED\r\n");
    assert_eq!(text.ask("get secret login\r\n").await, "VALUE secret 0 1\r\nx\r\nEND\r\n");
    assert_eq!(binary.ask(Packet::new(0x20, "")).await.value, b"PLAIN");
    assert_eq!(binary.log_in(SPACE, &token).await.status, 0);
    assert_eq!(binary.ask(Packet::new(GET, "secret")).await.value, b"x");
}

#[tokio::test]
async fn a_token_that_may_only_read_changes_nothing() {
    let bed = closed(1, &[]).await;
    let token = bed.token("acme", "read").await;
    for kind in KINDS {
        let space = format!("acme/{kind}");
        let (mut writer, mut reader) =
            (text(&bed, 0, &space).await, Text::connect(bed.nodes[0].memcache()).await);
        assert_eq!(writer.ask("ms a 1\r\n1\r\nmd a I\r\n").await, "HD\r\nHD\r\n");
        assert_eq!(reader.log_in(&space, &token).await, "STORED\r\n");
        let huge = format!("set a 0 0 {}\r\n{}", 2 * MIB, "x".repeat(2 * MIB));
        let writes = [
            "ms a 1\r\n2",
            "delete a",
            "incr a 1",
            "touch a -1",
            "gat -1 a",
            "mg b N9",
            "flush_all",
            "stats reset",
        ];
        for command in writes {
            let said = reader.ask(format!("{command}\r\n")).await;
            assert_eq!(said, "CLIENT_ERROR this takes a token with the role write or owner\r\n");
        }
        assert_mentions(&reader.ask(huge + "\r\n").await, &["_ERROR"]);
        assert_eq!(reader.ask("mg a v t\r\nmg b\r\n").await, "VA 1 t-1 X\r\n1\r\nEN\r\n");
        assert_eq!(writer.ask("mg a\r\n").await, "HD X W\r\n");
    }
}

#[tokio::test]
async fn an_open_connection_loses_a_revoked_token_and_a_deleted_space() {
    let bed = closed(1, &[]).await;
    let http = bed.http(0);
    for kind in KINDS {
        let space = format!("acme/{kind}");
        let made = http.post("/v1/tenants/acme/tokens", json!({"role": "write"})).await.json();
        let (mut admin, mut holder) =
            (text(&bed, 0, &space).await, Text::connect(bed.nodes[0].memcache()).await);
        assert_eq!(holder.log_in(&space, made["token"].as_str().unwrap()).await, "STORED\r\n");
        assert_eq!(holder.set("a", "1").await, "STORED\r\n");

        http.delete(&format!("/v1/tenants/acme/tokens/{}", made["id"].as_str().unwrap()))
            .await
            .expect(204);
        let await_refusal = async |client: &mut Text, words: &str| {
            eventually(async || {
                let said = client.ask("mg a\r\n").await;
                holds(said.contains(words), said)
            })
            .await
        };
        await_refusal(&mut holder, "CLIENT_ERROR the token is unknown or has been revoked").await;
        assert_eq!(holder.rest().await, "");

        http.delete(&format!("/v1/spaces/{space}")).await.expect(204);
        await_refusal(&mut admin, &format!("SERVER_ERROR there is no space {space}")).await;
    }
}

#[tokio::test]
async fn a_client_cannot_keep_a_revoked_token_by_taking_its_replies_slowly() {
    let bed = closed(1, &[]).await;
    let (http, mut client) = (bed.http(0), Text::connect(bed.nodes[0].memcache()).await);
    let made = http.post("/v1/tenants/acme/tokens", json!({"role": "write"})).await.json();
    client.log_in("acme/cache", made["token"].as_str().unwrap()).await;
    client.set("large", vec![b'x'; MIB]).await;
    client.send("mg large v\r\n".repeat(250) + "delete large\r\n").await;
    assert!(client.entry().await.1.is_some());
    http.delete(&format!("/v1/tenants/acme/tokens/{}", made["id"].as_str().unwrap()))
        .await
        .expect(204);

    eventually(async || holds(!client.skip(MIB).await, "it is still served")).await;
    assert!(text(&bed, 0, "acme/cache").await.get("large").await.is_some());
}

#[tokio::test]
async fn each_key_counts_toward_the_quota_of_requests() {
    let bed = closed(1, &[]).await;
    let mut client = text(&bed, 0, "acme/cache").await;
    let quota = json!({"max_requests_per_second": 50}).to_string();
    bed.http(0).put("/v1/tenants/acme", quota).await.expect(200);
    let refusal = eventually(async || {
        let said = client.ask(format!("get{}\r\n", " a".repeat(40))).await;
        holds(said != "END\r\n", "it is served").map(|()| said)
    });
    assert_mentions(&refusal.await, &["SERVER_ERROR", "max_requests_per_second"]);
    eventually(async || holds(client.ask("get a\r\n").await == "END\r\n", "it is refused")).await;
}

#[tokio::test]
async fn the_space_that_needs_no_login_is_served_once_it_exists_and_not_after_a_failed_login() {
    let mut bed = Bed::empty(&[LISTEN, ("memcache_space", SPACE)]).await;
    bed.add_node(&[]).await.unwrap();
    let address = bed.nodes[0].memcache();
    let (mut text, mut binary) = (Text::connect(address).await, Binary::connect(address).await);
    assert_mentions(&text.ask("get a\r\n").await, &["SERVER_ERROR there is no space acme/shop"]);
    create(&bed, SPACE, "durable").await;
    assert_eq!(text.set("a", "open").await, "STORED\r\n");
    assert_eq!(binary.ask(Packet::new(GET, "a")).await.value, b"open");

    create(&bed, "rival/shop", "durable").await;
    assert_eq!(binary.log_in("rival/shop", "atoll_wrong").await.status, UNAUTHORIZED);
    assert_eq!(binary.ask(Packet::set("a", b"private")).await.status, UNAUTHORIZED);
    assert_eq!(binary.log_in("rival/shop", &bed.token("rival", "write").await).await.status, 0);
    assert_eq!(binary.ask(Packet::set("a", b"private")).await.status, 0);
    assert_eq!(text.get("a").await.unwrap(), b"open");

    for (flag, words) in
        [("--memcache-space=acme", "TENANT/SPACE"), ("--memcache-space=a/b", "memcache_listen")]
    {
        let ran = run(serve(&bed.folder().join("other")).arg(flag), None).await;
        assert_mentions(&ran.failure(1), &[words]);
    }
}

#[tokio::test]
async fn a_text_login_beside_the_open_space_logs_in_and_is_never_stored() {
    let bed = open("durable", &[]).await;
    create(&bed, "rival/shop", "durable").await;
    bed.http(0).put("/v1/spaces/rival/shop/objects/a", "private").await.expect(200);
    let (address, token) = (bed.nodes[0].memcache(), bed.token("rival", "write").await);
    for token in [&token, bed.admin_token()] {
        let mut first = Text::connect(address).await;
        let said = first.set("any", format!("rival/shop {token}")).await;
        assert_mentions(&said, &["CLIENT_ERROR authentication failure", "under the key `login`"]);
        assert_mentions(&first.ask("get a\r\n").await, &["CLIENT_ERROR unauthenticated"]);
        assert_eq!(first.log_in("rival/shop", token).await, "STORED\r\n");
        let mut later = Text::connect(address).await;
        assert_eq!(later.get("a").await, None);
        assert_eq!(later.log_in("rival/shop", token).await, "STORED\r\n");
        for mut client in [first, later] {
            assert_eq!(client.get("a").await.unwrap(), b"private");
        }
    }
    // Within the tenant any key will do, and a connection may log in again.
    let (mut own, reader) = (Text::connect(address).await, bed.token("acme", "read").await);
    assert_eq!(own.set("any", format!("{SPACE} {reader}")).await, "STORED\r\n");
    assert_mentions(&own.set("b", "1").await, &["ERROR"]);
    assert_eq!(own.log_in("rival/shop", &token).await, "STORED\r\n");
    assert_eq!(own.get("a").await.unwrap(), b"private");

    for (key, token) in [("any", "atoll_revoked"), ("login", "mistyped")] {
        let mut client = Text::connect(address).await;
        let said = client.set(key, format!("rival/shop {token}")).await;
        assert_mentions(&said, &["CLIENT_ERROR authentication failure"]);
        assert_mentions(&client.ask("get a\r\n").await, &["CLIENT_ERROR unauthenticated"]);
    }
    assert_eq!(bed.http(0).keys("").await, [""; 0]);
    bed.http(0).get("/v1/spaces/rival/shop/objects/any").await.expect(404);

    // Other values are data, and so is whatever an application caches later for its own users.
    let mut client = Text::connect(address).await;
    for value in ["text/html gzip".to_owned(), format!("rival/shop {token}")] {
        assert_eq!(client.set("a", &value).await, "STORED\r\n");
        assert_eq!(bed.http(0).read("a").await, Some(value));
    }
}

#[tokio::test]
async fn stats_tell_of_the_own_space_alone() {
    let bed = closed(1, &[]).await;
    for kind in KINDS {
        create(&bed, &format!("rival/{kind}"), kind).await;
        let mut own = text(&bed, 0, &format!("acme/{kind}")).await;
        let mut rival = text(&bed, 0, &format!("rival/{kind}")).await;
        rival.set("large", vec![b'x'; 100_000]).await;
        rival.ask("get large large none\r\n").await;
        own.ask("set a 0 0 1\r\n1\r\nget a b c\r\nincr a 1\r\ncas a 0 0 1 0\r\n2\r\n").await;
        eventually(async || holds(rival.stat("bytes").await >= 100_000, "it is not counted")).await;

        let wanted = [
            ("cmd_set", 2),
            ("cmd_get", 3),
            ("get_hits", 1),
            ("get_misses", 2),
            ("incr_hits", 1),
            ("cas_badval", 1),
            ("curr_connections", 1),
        ];
        for (name, figure) in wanted {
            assert_eq!(own.stat(name).await, figure, "{kind}: {name}");
        }
        assert!(own.stat("bytes").await < 1_000);
        assert_eq!(
            own.ask("stats items\r\nstats slabs\r\nstats reset\r\n").await,
            "END\r\nEND\r\nRESET\r\n"
        );
        assert_eq!((own.stat("cmd_get").await, rival.stat("cmd_get").await), (0, 3));
        assert_mentions(&own.ask("stats settings\r\n").await, &["STAT item_size_max 1048576\r\n"]);
    }
}
