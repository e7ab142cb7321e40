//! `atoll schedule`: calls that the cluster makes later.

use crate::call::Target;
use crate::connection::duration;
use crate::input::Input;
use crate::output::{Output, escape, time, word};
use crate::space::NAME;
use crate::table::{or_dash, table};
use anyhow::Result;
use atoll_client::Client;
use atoll_client::schedule::{NewSchedule, Schedule};
use serde_json::json;
use serde_json::value::RawValue;
use std::time::Duration;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Schedule a call, and print its id
    Add(Add),
    /// List the calls that are waiting or have failed
    #[command(visible_alias = "ls")]
    List {
        #[arg(value_name = NAME)]
        space: String,
    },
    /// Delete a schedule
    Cancel {
        #[arg(value_name = NAME)]
        space: String,
        id: String,
    },
}

#[derive(clap::Args)]
pub struct Add {
    #[command(flatten)]
    target: Target,
    /// Call after this long, such as 90s or 2h [default: at once]
    #[arg(long = "in", value_name = "TIME", value_parser = duration)]
    delay: Option<Duration>,
    /// Call at this RFC 3339 time, such as 2030-01-31T06:00:00Z or 2030-01-31T08:00:00+02:00
    #[arg(long = "at", value_name = "TIME", value_parser = time_ms, conflicts_with = "delay")]
    at_ms: Option<u64>,
    /// Call again this often
    #[arg(long, value_name = "TIME", value_parser = duration)]
    every: Option<Duration>,
    /// The schedule's id. One that is in use is replaced [default: a random one]
    #[arg(long)]
    id: Option<String>,
}

/// Parses a time into milliseconds since 1970. One before that is as overdue as any in the past.
fn time_ms(text: &str) -> Result<u64, String> {
    let time = chrono::DateTime::parse_from_rfc3339(text).map_err(|error| {
        format!("{error}; give a date, a time and Z or an offset, as in 2030-01-31T08:00:00+02:00")
    })?;
    Ok(time.timestamp_millis().try_into().unwrap_or(0))
}

impl Command {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Add(Add { target, delay, at_ms, every, id }) => {
                let Target { space, module, function, argument } = target;
                let in_ms = |time: Duration| time.as_millis().try_into().unwrap_or(u64::MAX);
                let call = NewSchedule {
                    id,
                    module,
                    function,
                    args: Input::choose(argument, None).map(|input| input.json()).transpose()?,
                    at_ms,
                    delay_ms: delay.map(in_ms),
                    every_ms: every.map(in_ms),
                };
                let id = client.space(&space)?.enqueue(&call).await?;
                output.show(&json!({"id": id}), || escape(&id))
            }
            Self::List { space } => {
                let schedules = client.space(&space)?.schedules().await?;
                let heads = ["ID", "CALL", "DUE", "EVERY", "STATE", "ERROR"];
                let text = || table(heads, schedules.iter().map(row));
                output.show(&json!({"schedules": schedules}), text)
            }
            Self::Cancel { space, id } => {
                client.space(&space)?.cancel_schedule(&id).await?;
                output.deleted("schedule", &id)
            }
        }
    }
}

fn row(schedule: &Schedule<Box<RawValue>>) -> [String; 6] {
    let every = schedule.every_ms.map(Duration::from_millis).map(humantime::format_duration);
    [
        schedule.id.clone(),
        format!("{} {}", schedule.module, schedule.function),
        time(schedule.at_ms),
        or_dash(every),
        word(&schedule.state),
        or_dash(schedule.error.as_ref().and_then(|error| error.message.lines().next())),
    ]
}
