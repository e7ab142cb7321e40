//! A cache space, through the memcached frontend, may miss, but gives nothing stale or invented.

use super::register::{Register, number};
use super::{Side, SideWorkload, Site};
use anyhow::{Result, bail};
use atoll_client::api::SpaceKind;
use std::io;
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

pub const SPACE: &str = "faults/cache";
const KEYS: usize = 8;
const WRITE_CHANCE: f64 = 0.3;
/// Outlasts the lease of a dead holder.
const WRITE_PATIENCE: Duration = Duration::from_secs(3);
/// Short, so that writes go on while some node hangs.
const READ_PATIENCE: Duration = Duration::from_millis(300);

#[derive(Default)]
pub struct Cache {
    registers: [Register; KEYS],
    written: u64,
}

impl SideWorkload for Cache {
    const NAME: &str = "Cache space";
    const PAUSE: Duration = Duration::from_millis(20);
    const NEEDED: &[&str] = &["sets", "hits"];

    async fn prepare(site: &Site<'_>) -> Result<Self> {
        site.create(SPACE, SpaceKind::Cache, 1).await?;
        Ok(Self::default())
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        let (key, address) = (rand::random_range(0..KEYS), side.endpoint().memcache);
        let register = &mut self.registers[key];
        if !rand::random_bool(WRITE_CHANCE) {
            let reply = ask(&address, &format!("mg {key} v\r\n"), READ_PATIENCE).await;
            side.count(reply.map_or(Ok("errors"), |reply| judge(register, &reply))?);
            return Ok(());
        }
        self.written += 1;
        let value = self.written.to_string();
        let set = format!("set {key} 0 0 {}\r\n{value}\r\n", value.len());
        match ask(&address, &set, WRITE_PATIENCE).await.as_deref() {
            Some("STORED\r\n") => {
                register.set(self.written);
                side.count("sets");
            }
            Some(reply) => bail!("the reply to a set is {reply:?}"),
            None => {
                register.doubt(self.written);
                side.count("errors");
            }
        }
        Ok(())
    }
}

/// Says what the reply to a get counts as.
fn judge(register: &mut Register, reply: &str) -> Result<&'static str> {
    match reply.lines().collect::<Vec<_>>()[..] {
        ["EN"] => {
            register.set(0);
            Ok("misses")
        }
        [_, value] => register.read(number(value.as_bytes())?).map(|()| "hits"),
        _ => bail!("the reply to a get is {reply:?}"),
    }
}

/// The reply to one command, or `None` if the connection or the cluster has failed.
async fn ask(address: &str, command: &str, patience: Duration) -> Option<String> {
    let exchange = async {
        let mut stream = BufReader::new(TcpStream::connect(address).await?);
        stream.write_all(command.as_bytes()).await?;
        let mut reply = String::new();
        let mut last = stream.read_line(&mut reply).await?;
        if reply.starts_with("VA ") {
            last = stream.read_line(&mut reply).await?;
        }
        io::Result::Ok(Some(reply).filter(|reply| last > 0 && reply.ends_with('\n')))
    };
    let reply = timeout(patience, exchange).await.ok()?.ok()??;
    (!reply.starts_with("SERVER_ERROR")).then_some(reply)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_that_comes_back_after_a_miss_is_caught() {
        let mut register = Register::default();
        register.set(7);
        assert_eq!(judge(&mut register, "VA 1\r\n7\r\n").unwrap(), "hits");
        assert_eq!(judge(&mut register, "EN\r\n").unwrap(), "misses");
        assert!(judge(&mut register, "VA 1\r\n7\r\n").is_err());
    }
}
