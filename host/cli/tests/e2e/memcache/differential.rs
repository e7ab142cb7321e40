//! The same commands, sent to memcached and to Atoll, get the same replies.

use super::script::{CAS, Command, GONE, KEYS, LIFE_STEP_S, Script, Wording};
use super::socket::{Binary, Packet, Text};
use super::{KINDS, binary, closed, installed, text};
use crate::harness::{Process, eventually};
use std::path::Path;

const BATCHES: usize = 1_000;
/// A CAS value that is above any that a server has given.
const UNSEEN: u64 = 1 << 63;

/// One server, through each of its ports.
struct Side {
    endpoints: Vec<(Text, Binary)>,
    /// For each key, the CAS values that it has been seen with, in order.
    seen: [Vec<u64>; KEYS],
}

impl Side {
    /// Sends a batch through a port, and gives the replies with CAS values and times made neutral.
    async fn run(&mut self, batch: &[Command], http: usize) -> Vec<String> {
        let (mut lines, mut packets) = (String::new(), Vec::new());
        for Command { wording, key, cas_age, .. } in batch {
            let cas =
                cas_age.map_or(0, |age| *self.seen[*key].iter().nth_back(age).unwrap_or(&UNSEEN));
            match wording {
                Wording::Text(line) => lines += &line.replace(CAS, &cas.to_string()),
                Wording::Binary(packet) => packets.push(Packet { cas, ..packet.clone() }),
            }
        }
        let (count, mut replies) = (self.endpoints.len(), Vec::new());
        let (text, binary) = &mut self.endpoints[http % count];
        if packets.is_empty() {
            for (line, value) in text.entries(lines.as_bytes()).await {
                replies.push(self.neutral(&line));
                replies.extend(value.map(|value| value.escape_ascii().to_string()));
            }
        } else {
            for packet in binary.ask_all(&packets).await {
                let cas = self.rank(packet.opaque as usize, packet.cas);
                replies.push(format!("{:?}", Packet { cas, ..packet }));
            }
        }
        replies
    }

    fn neutral(&mut self, line: &str) -> String {
        let mut words: Vec<_> = line.split(' ').map(String::from).collect();
        let key = words.iter().find_map(|word| word.strip_prefix(['O', 'k'])?.parse().ok());
        let Some(key) = key else { return line.into() };
        if let [name, _, _, _, cas] = &mut words[..]
            && name == "VALUE"
        {
            *cas = self.rank(key, cas.parse().unwrap()).to_string();
        }
        for word in &mut words {
            match word.split_at_checked(1).map(|(letter, rest)| (letter, rest.parse::<u64>())) {
                Some(("c", Ok(cas))) => *word = format!("c{}", self.rank(key, cas)),
                Some(("t", Ok(life_s))) => {
                    *word = format!("t{}", (life_s as i64 + LIFE_STEP_S / 2) / LIFE_STEP_S);
                }
                _ => {}
            }
        }
        words.join(" ")
    }

    /// A CAS value's place among its key's, so two servers agree only if theirs change together.
    fn rank(&mut self, key: usize, cas: u64) -> u64 {
        if cas == 0 || key == GONE {
            return cas.min(1);
        }
        let seen = &mut self.seen[key];
        if !seen.contains(&cas) {
            seen.push(cas);
        }
        seen.iter().position(|&other| other == cas).unwrap() as u64 + 1
    }
}

/// Starts memcached with no background threads, whose hold on an item changes how it counts.
async fn memcached(folder: &Path) -> (Process, Side) {
    let (mut command, ports) = (tokio::process::Command::new("setpriv"), folder.join("ports"));
    _ = std::fs::remove_file(&ports);
    command.args(["--pdeathsig", "KILL"]).arg(installed("memcached"));
    command.args(
        "-u root -l 127.0.0.1 -p -1 -U 0 -t 1 -o no_lru_maintainer,no_lru_crawler".split(' '),
    );
    let process =
        Process::start(command.env("MEMCACHED_PORT_FILENAME", &ports), folder.join("peer.log"));
    let written =
        eventually(async || std::fs::read_to_string(&ports).map_err(|_| process.log())).await;
    let address = format!("127.0.0.1:{}", written.split_whitespace().last().unwrap());
    let endpoints = vec![(Text::connect(&address).await, Binary::connect(&address).await)];
    (process, Side { endpoints, seen: Default::default() })
}

/// `SEED` picks other commands.
#[tokio::test]
async fn random_commands_through_any_node_get_the_replies_that_memcached_gives() {
    let bed = closed(3, &[]).await;
    let first_seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    for (kind, seed) in KINDS.into_iter().zip(first_seed..) {
        let (_process, mut peer) = memcached(bed.folder()).await;
        let (mut atoll, space) =
            (Side { endpoints: Vec::new(), seen: Default::default() }, format!("acme/{kind}"));
        for node in 0..3 {
            atoll
                .endpoints
                .push((text(&bed, node, &space).await, binary(&bed, node, &space).await));
        }
        let (mut script, mut said) = (Script::new(seed), String::new());
        for index in 0..BATCHES {
            let batch = script.batch();
            let (wanted, given) = tokio::join!(peer.run(&batch, 0), atoll.run(&batch, index));
            let shown = batch.iter().map(|command| &command.wording).collect::<Vec<_>>();
            assert_eq!(given, wanted, "{kind}, seed {seed}, batch {index}: {shown:?}");
            said += &(wanted.join("\n") + "\n");
        }
        for reply in [
            "VALUE",
            "EXISTS",
            "NOT_STORED",
            "TOUCHED",
            "EX ",
            "NS ",
            " W\n",
            " Z X\n",
            "status: 6",
        ] {
            assert!(said.contains(reply), "no command of seed {seed} led to {reply:?}");
        }
    }
}
