//! What rows are held against: Valkey's commands, a script, copying a file and starting a process.
//!
//! Valkey's keys have no order. So a sorted set, whose own key is the sample's prefix, has their
//! names for scans and listings. Its upkeep is off the clock.

use super::sample::{Object, Sample};
use super::socket::Socket;
use super::table::Operation;
use super::{Clock, Driver, guests};
use crate::bench::redis::Redis;
use crate::bench::resp;
use crate::figures::median;
use anyhow::{Result, anyhow, bail, ensure};
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

const PROCESS_STARTS: usize = 15;
const PONG: &[u8] = b"+PONG\r\n";

/// Commands that are sent together.
#[derive(Default)]
struct Pipeline(Vec<u8>);

impl Pipeline {
    fn push(&mut self, command: &[&str]) -> &mut Self {
        resp::write(&mut self.0, command);
        self
    }

    fn push_with(&mut self, start: &[&str], last: &[u8]) -> &mut Self {
        resp::write_start(&mut self.0, start, 1);
        resp::write_argument(&mut self.0, last);
        self
    }

    fn set(&mut self, object: &Object) -> &mut Self {
        self.push_with(&["SET", &object.key], &object.value)
    }

    /// Gives the replies, with each array as its length and then its items.
    async fn send<'a>(
        &mut self,
        socket: &'a mut Socket,
        clock: &mut Clock,
    ) -> Result<Vec<&'a [u8]>> {
        // Its reply shows where the others end, so that none is parsed on the clock.
        self.push(&["PING"]);
        let input = socket.exchange(&self.0, |input| input.ends_with(PONG), clock).await?;
        parse(&input[..input.len() - PONG.len()])
    }
}

fn parse(input: &[u8]) -> Result<Vec<&[u8]>> {
    let failed = |message| anyhow!("it said: {}", String::from_utf8_lossy(message));
    resp::replies(input).map(|reply| reply.map_err(failed)).collect()
}

pub struct Valkey {
    address: String,
    socket: Socket,
    subscriber: Option<Socket>,
}

impl Valkey {
    pub async fn open(server: &Redis) -> Result<Self> {
        let address = server.address.to_string();
        Ok(Self { socket: Socket::open(&address).await?, address, subscriber: None })
    }

    pub async fn store(&mut self, sample: &Sample) -> Result<()> {
        let mut pipeline = Pipeline::default();
        for object in &sample.objects {
            pipeline.set(object).push(&["ZADD", &sample.prefix, "0", sample.name(object)]);
        }
        pipeline.send(&mut self.socket, &mut Clock::default()).await.map(drop)
    }

    pub async fn read_back(&mut self, sample: &Sample) -> Result<Vec<Object>> {
        self.run(Operation::Scan, sample, &mut Clock::default()).await
    }

    /// A transaction publishes each value that it sets, on the channel that has its key's name.
    async fn watch(&mut self, sample: &Sample, clock: &mut Clock) -> Result<Vec<Object>> {
        let subscriber = match &mut self.subscriber {
            Some(subscriber) => subscriber,
            None => {
                let (mut socket, mut request) = (Socket::open(&self.address).await?, Vec::new());
                resp::write(&mut request, &["PSUBSCRIBE", &format!("{}*", sample.prefix)]);
                socket.exchange(&request, |input| input.ends_with(b":1\r\n"), clock).await?;
                self.subscriber.insert(socket)
            }
        };
        let (mut pipeline, mut end) = (Pipeline::default(), Vec::new());
        pipeline.push(&["MULTI"]);
        for object in &sample.objects {
            pipeline.set(object).push_with(&["PUBLISH", &object.key], &object.value);
            end = [&object.value[..], b"\r\n"].concat();
        }
        pipeline.push(&["EXEC"]).send(&mut self.socket, clock).await?;
        let messages =
            parse(subscriber.exchange(&[], |input| input.ends_with(&end), clock).await?)?;
        let object = |&[_length, _kind, _pattern, key, value]: &[&[u8]; 5]| {
            Ok(Object { key: str::from_utf8(key)?.into(), value: value.into() })
        };
        messages.as_chunks().0.iter().map(object).collect()
    }

    /// A sorted set is the queue. A worker takes each call from it, and does its write.
    async fn run_due(&mut self, sample: &Sample, clock: &mut Clock) -> Result<Vec<Object>> {
        for Object { key, value } in &sample.objects {
            let call = [key.as_bytes(), value].concat();
            Pipeline::default()
                .push_with(&["ZADD", "due", "0"], &call)
                .send(&mut self.socket, clock)
                .await?;
        }
        for object in &sample.objects {
            Pipeline::default()
                .push(&["ZPOPMIN", "due"])
                .set(object)
                .send(&mut self.socket, clock)
                .await?;
        }
        Ok(Vec::new())
    }
}

impl Driver for Valkey {
    async fn run(
        &mut self,
        operation: Operation,
        sample: &Sample,
        clock: &mut Clock,
    ) -> Result<Vec<Object>> {
        let (mut pipeline, first, index) = (Pipeline::default(), sample.first(), &sample.prefix);
        let objects = sample.objects.iter();
        match operation {
            Operation::Get => pipeline.push(&["GET", &first.key]),
            Operation::Set => pipeline.set(first),
            // A bare pipeline would be synced after each read of the socket.
            Operation::Import => {
                objects.fold(pipeline.push(&["MULTI"]), Pipeline::set).push(&["EXEC"])
            }
            Operation::Txn => objects
                .fold(pipeline.push(&["MULTI"]), |all, it| all.push(&["GET", &it.key]).set(it))
                .push(&["EXEC"]),
            Operation::Scan | Operation::Export => pipeline.push(&[
                "SORT_RO",
                index,
                "BY",
                "nosort",
                "GET",
                "#",
                "GET",
                &format!("{index}*"),
            ]),
            Operation::List => pipeline.push(&["ZRANGE", index, "0", "-1"]),
            Operation::Call => pipeline.push_with(&["ECHO"], &first.value),
            Operation::Watch => return self.watch(sample, clock).await,
            Operation::Enqueue => pipeline.push(&["ZADD", "later", "0", &first.key]).set(first),
            Operation::RunDue => return self.run_due(sample, clock).await,
            _ => bail!("Valkey has no {operation:?}"),
        };
        let replies = pipeline.send(&mut self.socket, clock).await?;
        let named = |name, value| Ok(sample.named(str::from_utf8(name)?, value));
        match operation {
            Operation::Txn => {
                let results = &replies[replies.len() - 2 * sample.objects.len()..];
                Ok(sample.with_values(results.iter().copied().step_by(2)))
            }
            Operation::Scan | Operation::Export => {
                replies[1..].as_chunks().0.iter().map(|&[name, value]| named(name, value)).collect()
            }
            Operation::List => replies[1..].iter().map(|name| named(name, &[])).collect(),
            _ => Ok(sample.with_values(replies)),
        }
    }
}

pub struct Lua {
    socket: Socket,
    script: String,
}

impl Lua {
    pub async fn open(server: &Redis) -> Result<Self> {
        let script = server.load_script(include_str!("documents.lua")).await?;
        Ok(Self { socket: Socket::open(&server.address.to_string()).await?, script })
    }
}

impl Driver for Lua {
    async fn run(
        &mut self,
        operation: Operation,
        sample: &Sample,
        clock: &mut Clock,
    ) -> Result<Vec<Object>> {
        let (mut pipeline, (function, argument)) =
            (Pipeline::default(), guests::request(operation, sample)?);
        pipeline.push_with(&["EVALSHA", &self.script, "0", function], &argument);
        guests::returned(operation, sample, &pipeline.send(&mut self.socket, clock).await?.concat())
    }
}

/// The floor of whatever moves a sample to or from a disk.
pub struct FileCopy {
    original: PathBuf,
    copy: PathBuf,
}

impl FileCopy {
    pub fn new(folder: &Path, sample: &Sample) -> Result<Self> {
        let parts = sample.objects.iter().flat_map(|it| [it.key.as_bytes(), &it.value]);
        let (original, copy) = (folder.join("original"), folder.join("copy"));
        write_and_sync(&original, &Vec::from_iter(parts).concat())?;
        Ok(Self { original, copy })
    }
}

impl Driver for FileCopy {
    async fn run(&mut self, _: Operation, _: &Sample, clock: &mut Clock) -> Result<Vec<Object>> {
        clock.time(async { write_and_sync(&self.copy, &fs::read(&self.original)?) }).await?;
        ensure!(fs::read(&self.copy)? == fs::read(&self.original)?, "the copy differs");
        Ok(Vec::new())
    }
}

pub fn write_and_sync(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    Ok(file.sync_all()?)
}

/// The median of the seconds that it takes to run `true`.
pub async fn process_start() -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..PROCESS_STARTS {
        let mut clock = Clock::default();
        clock.time(async { tokio::process::Command::new("true").output().await }).await?;
        times.push(clock.0.as_secs_f64());
    }
    Ok(median(times.into_iter()))
}
