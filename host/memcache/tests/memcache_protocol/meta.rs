use super::server::converse;

#[test]
fn flags_come_back_in_the_order_asked_and_take_effect_in_it() {
    converse(&[
        ("mg a v k Oo s\r\n", "EN ka Oo\r\n"),
        ("ms a 2 F9 T60 s c k\r\nhi\r\n", "HD s2 c1 ka\r\n"),
        ("mg a Lx h t v f s l c Py u\r\n", "VA 2 h0 t60 f9 s2 l0 c1\r\nhi\r\n"),
        ("mg a t T30\r\nmg a T10 t\r\n", "HD t60\r\nHD t10\r\n"),
        ("mg a v C1\r\nmg a v C2\r\n", "HD\r\nVA 2\r\nhi\r\n"),
        ("me a\r\nme b\r\n", "ME a exp=10 la=0 cas=1 fetch=no size=2\r\nEN\r\n"),
    ]);
}

#[test]
fn a_key_in_base64_is_the_key_of_its_bytes() {
    converse(&[
        ("ms Zm9v 1 b k\r\nx\r\nget foo\r\n", "HD kZm9v b\r\nVALUE foo 0 1\r\nx\r\nEND\r\n"),
        ("ms DQo= 1 b\r\ny\r\nmg DQo= k v b\r\n", "HD\r\nVA 1 kDQo= b\r\ny\r\n"),
        ("mg Zm9 b\r\n", "CLIENT_ERROR error decoding key\r\n"),
    ]);
}

#[test]
fn quiet_mode_hides_only_the_usual_outcome() {
    converse(&[
        ("mg a q v\r\nms a 1 q\r\n1\r\nma a q\r\nmn\r\n", "MN\r\n"),
        ("mg a q v\r\nms a 1 q ME c\r\nx\r\nmd a q C9\r\n", "VA 1\r\n2\r\nNS c0\r\nEX\r\n"),
        ("md a q\r\nmd a q\r\nma a q\r\n", "NF\r\nNF\r\n"),
        ("ma a q N0 J7\r\nmg a v\r\n", "VA 1\r\n7\r\n"),
        ("mg broken q\r\n", "SERVER_ERROR no  END  \r\n"),
    ]);
}

#[test]
fn one_client_wins_the_right_to_replace_a_missing_ageing_or_stale_item() {
    converse(&[
        ("mg a N30 t v\r\nmg a N30\r\n", "VA 0 t30 W\r\n\r\nHD Z\r\n"),
        ("ms a 1 T30\r\nx\r\nmg a R30\r\nmg a T90 R31\r\n", "HD\r\nHD\r\nHD\r\n"),
        ("mg a R91 T900\r\nmg a R901\r\n", "HD W\r\nHD Z\r\n"),
        ("md a I T5\r\nget a\r\n", "HD\r\nVALUE a 0 1\r\nx\r\nEND\r\n"),
        ("mg a t c\r\nmg a\r\n", "HD t5 c5 X W\r\nHD Z X\r\n"),
        ("ms a 1 C2\r\ny\r\nms a 1 C9 I\r\ny\r\n", "EX\r\nEX\r\n"),
        ("ms a 1 C2 I T99\r\ny\r\nmg a t v c\r\n", "HD\r\nVA 1 t5 c7 Z X\r\ny\r\n"),
        ("ms a 1 C7\r\nz\r\nmg a\r\n", "HD\r\nHD\r\n"),
        ("md a x E3\r\nmg a v c\r\n", "HD\r\nVA 0 c3\r\n\r\n"),
    ]);
}

#[test]
fn modes_store_and_count_as_the_classic_commands_do() {
    converse(&[
        ("ms a 1 MR\r\nx\r\nms a 1 MA\r\nx\r\nms a 1 C1\r\nx\r\n", "NS\r\nNS\r\nNF\r\n"),
        ("ms a 1 MA N9\r\n2\r\nms a 1 MP s\r\n1\r\nms a 1 MA C1\r\nx\r\n", "HD\r\nHD s2\r\nEX\r\n"),
        ("ma a v t\r\nma a MD D20 v T50 t\r\n", "VA 2 t9\r\n13\r\nVA 1 t50\r\n0\r\n"),
        ("ma a C1\r\nma b\r\nma b N20 J5 D9 v t E8 c\r\n", "EX\r\nNF\r\nVA 1 t20 c8\r\n5\r\n"),
        (&format!("ms a 31 MA\r\n{}\r\n", "x".repeat(31)), "NS\r\n"),
    ]);
}

#[test]
fn a_bad_flag_is_named_and_its_value_skipped() {
    converse(&[
        ("mg\r\nmz a\r\n", "ERROR\r\nERROR\r\n"),
        ("ms a\r\n", "CLIENT_ERROR bad command line format\r\n"),
        ("mg a v v\r\n", "CLIENT_ERROR duplicate flag\r\n"),
        ("mg a Tx\r\n", "CLIENT_ERROR bad token in command line format\r\n"),
        ("md a Y\r\n", "CLIENT_ERROR invalid or duplicate flag\r\n"),
        ("ms a 4 Y\r\nquit\r\n", "CLIENT_ERROR invalid flag\r\n"),
        ("ms a 4 MQ q\r\nquit\r\n", "CLIENT_ERROR invalid mode for ms M token\r\n"),
        ("ma a MS\r\n", "CLIENT_ERROR invalid mode for ma M token\r\n"),
        (&format!("mg a O{}\r\n", "o".repeat(32)), "CLIENT_ERROR opaque token too long\r\n"),
    ]);
}
