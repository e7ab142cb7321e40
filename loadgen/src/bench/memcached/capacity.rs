//! How many items fit: it writes more than can, and then reads every key back.

use super::KEY_BYTES;
use super::report::Fill;
use super::servers::{Connection, Servers};
use anyhow::{Result, ensure};

const KEYS_PER_ROUND: usize = 100;

fn key(index: usize) -> String {
    format!("{index:0KEY_BYTES$}")
}

fn value(key: &str, bytes: usize) -> Vec<u8> {
    key.bytes().rev().cycle().take(bytes).collect()
}

pub async fn measure(servers: &Servers, memory_mib: u32, value_bytes: usize) -> Result<Fill> {
    let idle_bytes = servers.resident_bytes()?;
    let memory = (memory_mib as usize) << 20;
    // Three nodes keep two copies, so this is at least twice what one process or three can hold.
    let written = servers.pids.len().max(2) * memory / (KEY_BYTES + value_bytes);
    let rounds = || {
        let starts = (0..written).step_by(KEYS_PER_ROUND);
        starts.map(|start| (start..start + KEYS_PER_ROUND).map(key).collect::<Vec<_>>())
    };
    let mut link = Connection::open(&servers.addresses[0]).await?;
    for keys in rounds() {
        let set = |key: &String| {
            let line = format!("set {key} 0 0 {value_bytes}\r\n");
            [line.as_bytes(), &value(key, value_bytes), b"\r\n"].concat()
        };
        link.send(&keys.iter().map(set).collect::<Vec<_>>().concat()).await?;
        for _ in &keys {
            link.expect("STORED").await?;
        }
    }
    servers.settled_time().await?;
    let (resident_bytes, mut items) = (servers.resident_bytes()?, 0);
    for keys in rounds() {
        link.send(format!("get {}\r\n", keys.join(" ")).as_bytes()).await?;
        while let line = link.line().await?
            && line != "END"
        {
            let key = line.strip_prefix("VALUE ").and_then(|rest| rest.get(..KEY_BYTES));
            ensure!(key.is_some(), "a get gave {line:?}");
            let found = link.value(value_bytes).await?;
            ensure!(
                Some(found) == key.map(|key| value(key, value_bytes)),
                "{line:?} has a wrong value"
            );
            items += 1;
        }
    }
    ensure!((1..written).contains(&items), "{items} of {written} items are held");
    Ok(Fill { items, idle_bytes, resident_bytes })
}
