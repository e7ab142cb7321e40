//! memcached's text protocol, on the same durable space as the other interfaces.

use super::node::Target;
use super::sample::{Object, Sample};
use super::socket::Socket;
use super::table::Operation;
use super::{Clock, Driver};
use anyhow::{Result, bail, ensure};

const END: &[u8] = b"\r\nEND\r\n";

pub struct Memcached(Socket);

impl Memcached {
    pub async fn open(target: &Target) -> Result<Self> {
        Socket::open(&target.memcache).await.map(Self)
    }
}

impl Driver for Memcached {
    async fn run(
        &mut self,
        operation: Operation,
        sample: &Sample,
        clock: &mut Clock,
    ) -> Result<Vec<Object>> {
        let Object { key, value } = sample.first();
        let length = value.len();
        let (request, expected) = match operation {
            Operation::Get => {
                (format!("get {key}\r\n").into(), format!("VALUE {key} 0 {length}\r\n"))
            }
            Operation::Set => {
                let line = format!("set {key} 0 0 {length}\r\n");
                ([line.as_bytes(), value, b"\r\n"].concat(), "STORED\r\n".into())
            }
            _ => bail!("memcached has no {operation:?}"),
        };
        let is_whole =
            |it: &[u8]| it.ends_with(if it.starts_with(b"VALUE") { END } else { b"\r\n" });
        let reply = self.0.exchange(&request, is_whole, clock).await?;
        ensure!(reply.starts_with(expected.as_bytes()), "{}", String::from_utf8_lossy(reply));
        Ok(sample.with_values(reply[expected.len()..].strip_suffix(END)))
    }
}
