//! `atoll run` and `atoll job`.

use crate::input::Input;
use crate::output::{Failure, Output, escape, note, size, word, write};
use crate::space::NAME;
use crate::table::table;
use anyhow::{Result, bail};
use atoll_client::job::{Job, Log, NewJob, Progress, State};
use atoll_client::{Client, Space};
use atoll_testkit::interrupted;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use serde_json::value::RawValue;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

/// How often the bar is brought up to date, which is as often as workers report.
const REFRESH: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Run {
    #[arg(value_name = NAME)]
    space: String,
    module: String,
    job: String,
    /// The argument, or - for standard input [default: {}]
    #[arg(value_name = "JSON", allow_negative_numbers = true)]
    argument: Option<OsString>,
    /// Take the argument from a file
    #[arg(long, conflicts_with = "argument")]
    file: Option<PathBuf>,
    /// How many workers to run [default: one for each node]
    #[arg(long, value_name = "N")]
    workers: Option<u32>,
    /// Fail the job if it takes longer, such as 90s [default: the nodes' job_time]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    deadline: Option<Duration>,
    /// Print the job's id, and leave it running
    #[arg(long)]
    detach: bool,
}

impl Run {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let space = client.space(&self.space)?;
        let input = Input::choose(self.argument, self.file).unwrap_or(Input::Literal("{}".into()));
        let mut job = NewJob::new(&self.module, &self.job, self.workers, input.json()?);
        job.timeout = self.deadline.map(|time| time.as_secs_f64());
        // From here on, so that a Ctrl-C while the job is being started leaves none running.
        let interrupt = interrupted()?;
        let id = space.start_job(&job).await?;
        if self.detach {
            return output.show(&json!({"id": id}), || id.clone());
        }

        let bar = if output.json { ProgressBar::hidden() } else { ProgressBar::new(0) };
        let ended = tokio::select! {
            ended = follow(&space, &id, &bar) => ended,
            () = interrupt => cancel(&space, &id).await,
        };
        bar.finish_and_clear();
        let job = ended?;
        if job.state != State::Done {
            let (code, message) = match job.error {
                Some(error) => (error.code, format!("job {id} failed: {}", error.message)),
                None => (word(&job.state), format!("job {id} was {}", word(&job.state))),
            };
            bail!(Failure { code, message });
        }
        if !output.json {
            note(&format!("job {id} is done: {}", figures(&job)));
        }
        write(format!("{}\n", job.result.as_deref().map_or("null", RawValue::get)).as_bytes())
    }
}

/// Draws a job's progress until it has ended. The bar shows only on a terminal.
async fn follow(space: &Space, id: &str, bar: &ProgressBar) -> Result<Job<Box<RawValue>>> {
    loop {
        let job = space.job(id, REFRESH).await?;
        if job.state != State::Running {
            return Ok(job);
        }
        let template = match job.progress {
            Progress { total: 0, .. } => "{spinner} {pos} done, {msg}",
            _ => "{bar:30} {pos}/{len}, {msg}",
        };
        bar.set_style(ProgressStyle::with_template(template)?);
        bar.set_length(job.progress.total);
        bar.set_position(job.progress.done);
        bar.set_message(figures(&job));
    }
}

async fn cancel(space: &Space, id: &str) -> Result<Job<Box<RawValue>>> {
    let cancelled = async { space.cancel_job(id).await.and(space.await_job(id).await) };
    tokio::select! {
        job = cancelled => Ok(job?),
        () = interrupted()? => bail!("job {id} may still be running; use `atoll job cancel`"),
    }
}

fn figures<R>(job: &Job<R>) -> String {
    let Job { seconds, workers, conflicts, .. } = job;
    let sent = size(job.bytes_sent);
    format!("{seconds:.2} s, {workers} workers, {sent} sent, {conflicts} conflicts")
}

#[derive(clap::Args)]
pub struct Named {
    #[arg(value_name = NAME)]
    space: String,
    id: String,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List a space's jobs, oldest first
    #[command(visible_alias = "ls")]
    List {
        #[arg(value_name = NAME)]
        space: String,
    },
    /// Show a job, with its result or its error
    Show {
        #[command(flatten)]
        job: Named,
        /// Wait until it has ended
        #[arg(long)]
        wait: bool,
    },
    /// Print the latest lines of a job's log
    Logs(Named),
    /// Stop a job. What it has committed stays
    Cancel(Named),
}

impl Command {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::List { space } => {
                let jobs = client.space(&space)?.jobs().await?;
                output.show(&json!({"jobs": jobs}), || list(&jobs))
            }
            Self::Show { job: Named { space, id }, wait } => {
                let space = client.space(&space)?;
                let job: Job<Box<RawValue>> = match wait {
                    true => space.await_job(&id).await?,
                    false => space.job(&id, Duration::ZERO).await?,
                };
                output.show(&job, || {
                    let error =
                        job.error.as_ref().map(|it| format!("{} ({})", it.message, it.code));
                    let end = error.or(job.result.as_ref().map(ToString::to_string));
                    let lines = end.iter().flat_map(|end| end.lines()).map(|it| escape(it) + "\n");
                    list([&job]) + &lines.collect::<String>()
                })
            }
            Self::Logs(Named { space, id }) => {
                let log = client.space(&space)?.job_log(&id).await?;
                output.show(&log, || lines(&log))
            }
            Self::Cancel(Named { space, id }) => {
                let state = client.space(&space)?.cancel_job(&id).await?;
                output.show(&json!({"id": id, "state": state}), || match state {
                    State::Cancelled => format!("job {id} is cancelled"),
                    _ => format!("job {id} had ended already: {}", word(&state)),
                })
            }
        }
    }
}

fn list<'a, R: 'a>(jobs: impl IntoIterator<Item = &'a Job<R>>) -> String {
    let row = |job: &Job<R>| {
        let progress = match job.progress {
            Progress { done, total: 0 } => done.to_string(),
            Progress { done, total } => format!("{done}/{total}"),
        };
        [
            job.id.clone(),
            format!("{}/{}", job.module, job.function),
            word(&job.state),
            progress,
            job.workers.to_string(),
            format!("{:.2}", job.seconds),
            size(job.bytes_sent),
            job.conflicts.to_string(),
            job.restarts.to_string(),
        ]
    };
    let headings =
        ["ID", "JOB", "STATE", "PROGRESS", "WORKERS", "SECONDS", "SENT", "CONFLICTS", "RESTARTS"];
    table(headings, jobs.into_iter().map(row))
}

fn lines(log: &Log) -> String {
    if log.dropped > 0 {
        note(&format!("{} other lines have been dropped", log.dropped));
    }
    let rows = log.lines.iter().map(|line| {
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(line.at_ms);
        let time = humantime::format_rfc3339_millis(time).to_string();
        [time, line.worker.to_string(), word(&line.level), line.message.clone()]
    });
    table(["TIME", "WORKER", "LEVEL", "MESSAGE"], rows)
}
