//! Clients that show memcached's protocols as they are on the wire.

use crate::harness::PATIENCE;
use bytes::{Buf, BufMut};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

pub const GET: u8 = 0x00;
pub const SET: u8 = 0x01;
pub const NOOP: u8 = 0x0A;
const SASL_AUTH: u8 = 0x21;

pub struct Text(BufReader<TcpStream>);

impl Text {
    pub async fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_send(bytes).await.unwrap();
    }

    pub async fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> std::io::Result<()> {
        timeout(PATIENCE, self.0.write_all(bytes.as_ref())).await.expect("the server reads")
    }

    /// Says that nothing more will be sent.
    pub async fn cut(&mut self) {
        self.0.shutdown().await.unwrap();
    }

    /// The next line, and the value that it announces, if any.
    pub async fn entry(&mut self) -> (String, Option<Vec<u8>>) {
        let mut line = Vec::new();
        timeout(PATIENCE, self.0.read_until(b'\n', &mut line)).await.unwrap().unwrap();
        let line = String::from_utf8_lossy(&line);
        let line = line.strip_suffix("\r\n").unwrap_or_else(|| panic!("{line:?} is cut off"));
        let length = match line.split(' ').collect::<Vec<_>>()[..] {
            ["VALUE", _, _, length, ..] | ["VA", length, ..] => length.parse::<usize>().unwrap(),
            _ => return (line.into(), None),
        };
        let mut value = self.bytes(length + 2).await;
        assert_eq!(value.split_off(length), b"\r\n");
        (line.into(), Some(value))
    }

    /// All that is said in reply to these commands.
    pub async fn entries(&mut self, commands: &[u8]) -> Vec<(String, Option<Vec<u8>>)> {
        self.send([commands, b"mn\r\n"].concat()).await;
        let mut entries = Vec::new();
        loop {
            match self.entry().await {
                (line, _) if line == "MN" => return entries,
                entry => entries.push(entry),
            }
        }
    }

    /// As [`Self::entries`], as text.
    pub async fn ask(&mut self, commands: impl AsRef<[u8]>) -> String {
        let entries = self.entries(commands.as_ref()).await.into_iter();
        let parts = entries.flat_map(|(line, value)| [Some(line.into_bytes()), value]).flatten();
        parts.map(|part| String::from_utf8_lossy(&part).into_owned() + "\r\n").collect()
    }

    pub async fn set(&mut self, key: &str, value: impl AsRef<[u8]>) -> String {
        self.ask(set(key, value.as_ref())).await
    }

    pub async fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        let mut entries = self.entries(format!("get {key}\r\n").as_bytes()).await;
        assert_eq!(entries.pop().unwrap().0, "END");
        entries.pop().map(|(_, value)| value.unwrap())
    }

    pub async fn log_in(&mut self, space: &str, token: &str) -> String {
        self.set("login", format!("{space} {token}")).await
    }

    /// One of the figures of `stats`.
    pub async fn stat(&mut self, name: &str) -> u64 {
        let (stats, start) = (self.ask("stats\r\n").await, format!("STAT {name} "));
        let figure = stats.lines().find_map(|line| line.strip_prefix(&start));
        figure.unwrap_or_else(|| panic!("no {name} in {stats}")).parse().unwrap()
    }

    /// All that arrives until the server closes or resets the connection.
    pub async fn rest(mut self) -> String {
        let mut bytes = Vec::new();
        _ = timeout(PATIENCE, self.0.read_to_end(&mut bytes)).await.expect("the server closes");
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Drops this many bytes, and says whether they came before the connection ended.
    pub async fn skip(&mut self, length: usize) -> bool {
        timeout(PATIENCE, self.0.read_exact(&mut vec![0; length])).await.unwrap().is_ok()
    }

    async fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        timeout(PATIENCE, self.0.read_exact(&mut bytes)).await.unwrap().unwrap();
        bytes
    }
}

pub fn set(key: &str, value: &[u8]) -> Vec<u8> {
    [format!("set {key} 0 0 {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat()
}

/// A request or a response.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Packet {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub cas: u64,
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Packet {
    pub fn new(opcode: u8, key: &str) -> Self {
        Self { opcode, key: key.into(), ..Self::default() }
    }

    pub fn set(key: &str, value: &[u8]) -> Self {
        Self { extras: vec![0; 8], value: value.into(), ..Self::new(SET, key) }
    }

    fn login(space: &str, token: &str) -> Self {
        Self { value: format!("\0{space}\0{token}").into(), ..Self::new(SASL_AUTH, "PLAIN") }
    }

    fn encode(&self) -> Vec<u8> {
        let body = [&self.extras[..], &self.key, &self.value].concat();
        let mut bytes = vec![0x80, self.opcode];
        bytes.put_u16(self.key.len() as u16);
        bytes.put_slice(&[self.extras.len() as u8, 0, 0, 0]);
        bytes.put_u32(body.len() as u32);
        bytes.put_u32(self.opaque);
        bytes.put_u64(self.cas);
        [bytes, body].concat()
    }
}

pub struct Binary(Text);

impl Binary {
    pub async fn connect(address: &str) -> Self {
        Self(Text::connect(address).await)
    }

    /// All that is said in reply to these requests.
    pub async fn ask_all(&mut self, requests: &[Packet]) -> Vec<Packet> {
        let noop = Packet::new(NOOP, "");
        self.0
            .send(requests.iter().chain([&noop]).flat_map(Packet::encode).collect::<Vec<_>>())
            .await;
        let mut responses = Vec::new();
        loop {
            match self.response().await {
                Packet { opcode: NOOP, .. } => return responses,
                response => responses.push(response),
            }
        }
    }

    pub async fn ask(&mut self, request: Packet) -> Packet {
        let [response] = self.ask_all(&[request]).await.try_into().unwrap();
        response
    }

    pub async fn log_in(&mut self, space: &str, token: &str) -> Packet {
        self.ask(Packet::login(space, token)).await
    }

    /// As [`Self::log_in`], with a server that may close the connection after its reply.
    pub async fn try_log_in(mut self, space: &str, token: &str) -> Packet {
        self.0.send(Packet::login(space, token).encode()).await;
        self.response().await
    }

    async fn response(&mut self) -> Packet {
        let header = &mut &self.0.bytes(24).await[..];
        assert_eq!(header.get_u8(), 0x81);
        let (opcode, key, extras) = (header.get_u8(), header.get_u16(), header.get_u8());
        assert_eq!(header.get_u8(), 0);
        let (status, body) = (header.get_u16(), header.get_u32());
        let mut value = self.0.bytes(body as usize).await;
        let mut take = |length: usize| value.drain(..length).collect();
        let (extras, key) = (take(extras.into()), take(key.into()));
        Packet {
            opcode,
            status,
            opaque: header.get_u32(),
            cas: header.get_u64(),
            extras,
            key,
            value,
        }
    }
}
