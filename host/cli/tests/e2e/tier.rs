//! Data that is larger than memory, on disks that may be damaged.

use crate::harness::{
    Bed, MIB, PATIENCE, assert_mentions, eventually, files_in, holds, noise, serve,
};
use atoll_client::{Operation, Space};
use bytes::Bytes;
use futures_util::future::join_all;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

const LARGE_BYTES: usize = MIB / 4;

fn small(number: usize) -> (String, String) {
    (format!("small/{number:07}"), format!("{number:200}"))
}

fn large(number: usize) -> (String, Bytes) {
    (format!("large/{number:05}"), noise(number as u64, LARGE_BYTES))
}

/// So many small objects, and so many large ones.
#[derive(Clone, Copy)]
struct Data(usize, usize);

impl Data {
    fn batches(self) -> impl Iterator<Item = Range<usize>> {
        (0..self.0).step_by(500).map(|first| first..first + 500)
    }

    async fn write(self, bed: &Bed) {
        let (space, http) = (bed.space(0), bed.http(0));
        for numbers in self.batches() {
            let sets = numbers.map(small).map(|(key, value)| Operation::set(key, value));
            space.txn(&Vec::from_iter(sets)).await.unwrap();
        }
        // These do not retry. While the disk keeps up at all, they are slowed and never refused.
        let writer = async |first| {
            for (key, value) in (first..self.1).step_by(2).map(large) {
                http.write(&key, value).await;
            }
        };
        join_all((0..2).map(writer)).await;
    }

    /// Reads every object, and lists them all.
    async fn check(self, space: &Space) {
        for numbers in self.batches() {
            let gets: Vec<_> = numbers.clone().map(|it| Operation::get(small(it).0)).collect();
            for (number, got) in numbers.zip(space.txn(&gets).await.unwrap()) {
                assert_eq!(got.json::<serde_json::Value>().unwrap()["value"], small(number).1);
            }
        }
        for (key, value) in (0..self.1).map(large) {
            assert!(space.get(&key).await.unwrap().unwrap().value == value, "{key}");
        }
        let listed = space.list("").all().await.unwrap();
        let large_keys = (0..self.1).map(|number| format!("large/{number:05}"));
        let keys = large_keys.chain((0..self.0).map(|number| small(number).0));
        assert!(listed.into_iter().map(|object| object.key).eq(keys));
    }
}

fn flip_bits(file: &Path, offsets: impl Iterator<Item = u64>) {
    let file = fs::File::options().read(true).write(true).open(file).unwrap();
    for offset in offsets {
        let mut byte = [0];
        file.read_exact_at(&mut byte, offset).unwrap();
        file.write_all_at(&[byte[0] ^ 4], offset).unwrap();
    }
}

/// Flips a bit in each stored copy of some of the small objects' values.
fn damage_values(bed: &Bed, node: usize) {
    for path in files_in(&bed.nodes[node].data().join("checkpoint")) {
        let bytes = fs::read(&path).unwrap();
        let found =
            bytes.windows(6).enumerate().filter(|(_, it)| it[..3] == *b"  7" && it[5] == b'7');
        flip_bits(&path, found.map(|(at, _)| at as u64 + 2));
    }
}

#[tokio::test]
async fn ten_times_the_memory_is_written_read_and_scanned_within_it_before_and_after_a_restart() {
    let (memory, data) = (96, Data(50_000, 3_800));
    assert!(data.0 * 213 + data.1 * LARGE_BYTES >= 10 * memory * MIB);
    let mut bed = Bed::start(1, &[("memory", &format!("{memory}MiB"))]).await;
    let bound = bed.resident(0, "VmRSS") + memory * 12 / 10;
    data.write(&bed).await;
    for is_last in [false, true] {
        data.check(&bed.space(0)).await;
        let peak = bed.resident(0, "VmHWM");
        println!("the process had at most {peak} MiB, of {bound}");
        assert!(peak <= bound, "{peak} MiB are over {bound}");
        if !is_last {
            let start = Instant::now();
            bed.restart(0).await.unwrap();
            let read = bed.bytes_read(0) / MIB;
            println!("it was ready {:.1?} after SIGKILL, having read {read} MiB", start.elapsed());
            assert!(read < memory, "it has read {read} MiB to start");
        }
    }
}

#[tokio::test]
async fn flipped_bytes_reach_no_client_and_the_damaged_copy_is_rebuilt() {
    let data = Data(20_000, 16);
    let mut bed = Bed::start(3, &[("memory", "8MiB"), ("lending", "off")]).await;
    data.write(&bed).await;
    let (first, second) = {
        let state = bed.settle().await;
        let holders = &crate::harness::regions_of(&state)[0].holders;
        (bed.index_of(&holders[0]).unwrap(), bed.index_of(&holders[1]).unwrap())
    };
    // One is found by a client's read, and the other by a scrub.
    for (node, is_scrubbed) in [(first, false), (second, true)] {
        bed.nodes[node].terminate();
        bed.nodes[node].await_exit(PATIENCE).await.unwrap();
        damage_values(&bed, node);
        if is_scrubbed {
            bed.nodes[node].settings.insert("scrub_interval".into(), "500ms".into());
        }
        bed.restart(node).await.unwrap();
        if !is_scrubbed {
            data.check(&bed.space(node)).await;
        }
        eventually(async || holds(bed.log(node).contains("starting a new checkpoint"), node)).await;
        bed.await_state(|state| (state.nodes[node].moved_in > 8 * MIB as u64).then_some(())).await;
        bed.settle().await;
    }
    data.check(&bed.space(second)).await;
}

#[tokio::test]
async fn a_lone_node_with_a_damaged_checkpoint_says_so_and_serves_the_rest() {
    let mut bed = Bed::start(1, &[("request_timeout", "500ms")]).await;
    Data(8_000, 0).write(&bed).await;
    bed.stop().await;
    damage_values(&bed, 0);
    bed.restart(0).await.unwrap();
    bed.http(0).get("objects/small/0007007").await.error(503, "unavailable");
    assert_eq!(bed.http(0).read("small/0001500").await.unwrap(), small(1_500).1);
    bed.await_state(|state| state.problems.iter().find(|it| it.contains("damaged")).map(drop))
        .await;
}

#[tokio::test]
async fn a_node_does_not_start_on_files_whose_first_bytes_are_damaged() {
    let mut bed = Bed::single().await;
    bed.stop().await;
    let data = bed.nodes[0].data();
    let name_at =
        fs::read_to_string(data.join("node.json")).unwrap().find("\"name\"").unwrap() + 12;
    for (file, offset) in
        [("checkpoint/manifest", 2), ("log/000000000001.wal", 9), ("node.json", name_at)]
    {
        flip_bits(&data.join(file), [offset as u64].into_iter());
        let refusal = crate::harness::run(&mut serve(data), None).await.failure(1);
        assert_mentions(&refusal, &[file.rsplit('/').next().unwrap(), "damaged"]);
        flip_bits(&data.join(file), [offset as u64].into_iter());
    }
}

#[tokio::test]
async fn a_node_does_not_start_on_a_log_that_has_lost_what_its_checkpoint_has() {
    let mut bed = Bed::single().await;
    bed.http(0).write("key", "the last write").await;
    bed.stop().await;
    let data = bed.nodes[0].data();
    let segment = data.join("log/000000000001.wal");
    let bytes = fs::read(&segment).unwrap();
    let at = bytes.windows(14).position(|it| it == b"the last write").unwrap();
    fs::write(&segment, &bytes[..at]).unwrap();
    let refusal = crate::harness::run(&mut serve(data), None).await.failure(1);
    assert_mentions(&refusal, &["000000000001.wal", "damaged"]);
}
