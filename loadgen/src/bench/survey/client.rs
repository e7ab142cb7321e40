//! The Rust client. Its encoding and decoding are on the clock.

use super::http::{self, Outcome};
use super::node::{self, COPY, Target};
use super::sample::{Object, Sample};
use super::table::{Language, Operation};
use super::{Clock, Driver, guests};
use crate::load::txn::Connection;
use anyhow::{Context, Result, bail};
use atoll_client::schedule::NewSchedule;
use atoll_client::{Snapshot, Steps, Upload, Watch};
use serde_json::value::RawValue;
use std::fs::File;
use std::io::Write;
use std::time::Duration;

pub struct Client<'a> {
    target: &'a Target,
    /// A watch of the sample, and what writes beside it.
    watching: Option<(Watch, Connection)>,
}

impl<'a> Client<'a> {
    pub fn new(target: &'a Target) -> Self {
        Self { target, watching: None }
    }

    async fn watching(&mut self, sample: &Sample) -> Result<&mut (Watch, Connection)> {
        let watching = match self.watching.take() {
            Some(watching) => watching,
            None => (
                self.target.space().watch(&sample.prefix, None).await?,
                self.target.connect().await?,
            ),
        };
        Ok(self.watching.insert(watching))
    }

    async fn txn(&self, sample: &Sample) -> Result<Vec<Outcome>> {
        use atoll_client::Operation;
        let both =
            |Object { key, value }: &Object| [Operation::get(key), Operation::set(key, value)];
        let operations = Vec::from_iter(sample.objects.iter().flat_map(both));
        let outcomes = self.target.space().txn(&operations).await?;
        outcomes.iter().map(|outcome| Ok(Outcome { result: outcome.json()? })).collect()
    }

    async fn scan(&self, sample: &Sample, clock: &mut Clock) -> Result<Vec<Object>> {
        let (mut steps, limit) = (Steps::default(), sample.objects.len() as u32);
        steps.scan(sample.prefix.as_bytes(), sample.end().as_bytes(), limit, false);
        let read = self.target.space().read_at(Snapshot::New(Duration::ZERO), &steps);
        let page = clock.time(read).await?.1.pop().flatten().context("a scan has no result")?;
        let object = |found: atoll_client::Found| {
            Ok(Object {
                key: String::from_utf8(found.key.into_vec())?,
                value: found.value.into_vec(),
            })
        };
        page.objects.into_iter().map(object).collect()
    }

    async fn run_due(&mut self, sample: &Sample, clock: &mut Clock) -> Result<()> {
        let (space, (watch, _)) = (self.target.space(), self.watching(sample).await?);
        for object in &sample.objects {
            let call = guests::call("set_document", guests::Argument::of(sample, object)?);
            clock.time(space.enqueue(&NewSchedule { delay_ms: Some(0), ..call })).await?;
        }
        for _ in &sample.objects {
            clock.time(watch.next()).await?;
        }
        Ok(())
    }
}

impl Driver for Client<'_> {
    async fn run(
        &mut self,
        operation: Operation,
        sample: &Sample,
        clock: &mut Clock,
    ) -> Result<Vec<Object>> {
        let (target, space, object) = (self.target, self.target.space(), sample.first());
        match operation {
            Operation::Get => {
                let found = clock.time(space.get(&object.key)).await?;
                return Ok(sample.with_values(found.map(|it| it.value)));
            }
            Operation::Set => _ = clock.time(space.set(&object.key, object.value.clone())).await?,
            Operation::Txn => {
                return http::returned(operation, sample, clock.time(self.txn(sample)).await?);
            }
            Operation::Scan => return self.scan(sample, clock).await,
            Operation::List => {
                let listed = clock.time(space.list(&sample.prefix).all()).await?.into_iter();
                return Ok(listed.map(|it| Object { key: it.key, value: Vec::new() }).collect());
            }
            Operation::Call => {
                let call = space.call(guests::module(Language::Rust), "echo", object.document()?);
                let echo: Box<RawValue> = clock.time(call).await?;
                return Ok(sample.with_values([echo.get()]));
            }
            Operation::Watch => {
                let (watch, writer) = self.watching(sample).await?;
                clock.0 += node::store(writer, sample).await?;
                let changes = clock.time(watch.next()).await?.changes.into_iter();
                return Ok(changes
                    .map(|it| Object { key: it.key, value: it.value.unwrap_or_default().into() })
                    .collect());
            }
            Operation::Enqueue => {
                _ = clock.time(space.enqueue(&guests::echo_later(object)?)).await?
            }
            Operation::RunDue => self.run_due(sample, clock).await?,
            Operation::Backup => clock.time(back_up(target)).await?,
            Operation::Restore => {
                let copy = target.vacate(COPY).await?;
                let backup = clock.time(Upload::file(&target.file)).await?;
                clock.time(copy.restore(backup)).await?;
            }
            _ => bail!("the client has no {operation:?}"),
        }
        Ok(Vec::new())
    }
}

/// Writes a backup of the target to its file.
pub async fn back_up(target: &Target) -> Result<()> {
    let (mut backup, mut file) = (target.space().backup().await?, File::create(&target.file)?);
    while let Some(chunk) = backup.chunk().await? {
        file.write_all(&chunk)?;
    }
    Ok(file.sync_all()?)
}
