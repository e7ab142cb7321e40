//! `atoll call`, `batch` and `txn`.

use crate::input::Input;
use crate::object::as_json;
use crate::output::{Output, end_line, write};
use crate::space::NAME;
use crate::table::{or_dash, table};
use anyhow::{Context, Result, anyhow, ensure};
use atoll_client::{Client, Outcome, decode_text};
use serde::de::IgnoredAny;
use serde_json::value::RawValue;
use std::ffi::OsString;
use std::path::PathBuf;

const JSON: &str = "application/json";

// What to call, and with what. A doc comment here could replace a command's own in its help.
#[derive(clap::Args)]
pub struct Target {
    #[arg(value_name = NAME)]
    pub space: String,
    pub module: String,
    pub function: String,
    /// The argument, or - for standard input [default: {}]
    #[arg(value_name = "JSON", allow_negative_numbers = true)]
    pub argument: Option<OsString>,
}

#[derive(clap::Args)]
pub struct Call {
    #[command(flatten)]
    target: Target,
    /// Take the argument from a file
    #[arg(long, conflicts_with = "argument")]
    file: Option<PathBuf>,
    /// The argument is plain text
    #[arg(long)]
    text: bool,
    /// The argument is raw bytes
    #[arg(long, conflicts_with = "text")]
    bytes: bool,
}

impl Call {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let Target { space, module, function, argument } = self.target;
        let space = client.space(&space)?;
        let nothing = Input::Literal(if self.text || self.bytes { "" } else { "{}" }.into());
        let input = Input::choose(argument, self.file).unwrap_or(nothing);
        let (content_type, argument) = if self.bytes {
            ("application/octet-stream", input.read()?)
        } else if self.text {
            let text = decode_text(&input.read()?);
            (
                "text/plain",
                text.context("the input is not text (--bytes sends it as it is)")?.into(),
            )
        } else {
            let json =
                input.json().map_err(|error| anyhow!("{error:#}; for plain text, give --text"))?;
            (JSON, json.get().into())
        };
        let result = space.call_raw(&module, &function, content_type, argument).await?;
        if result.content_type.starts_with(JSON) && !result.body.is_empty() {
            write(&[result.body.trim_ascii_end(), b"\n"].concat())
        } else if output.json {
            output.show(&as_json(&result.body), String::new)
        } else {
            write(&result.body)?;
            end_line(result.body.last().copied())
        }
    }
}

#[derive(clap::Args)]
pub struct Operations {
    #[arg(value_name = NAME)]
    space: String,
    /// A list such as [{"op": "get", "key": "k"}], or - for standard input
    #[arg(value_name = "JSON", required_unless_present = "file")]
    operations: Option<OsString>,
    /// Take the list from a file
    #[arg(long, conflicts_with = "operations")]
    file: Option<PathBuf>,
}

impl Operations {
    pub async fn batch(self, client: &Client, output: Output) -> Result<()> {
        report(&client.space(&self.space)?.batch(&self.read()?).await?, output)
    }

    pub async fn txn(self, client: &Client, output: Output) -> Result<()> {
        report(&client.space(&self.space)?.txn(&self.read()?).await?, output)
    }

    fn read(self) -> Result<Box<RawValue>> {
        Input::choose(self.operations, self.file).context("give a list or --file")?.json()
    }
}

fn report(outcomes: &[Outcome], output: Output) -> Result<()> {
    let rows = outcomes.iter().enumerate().map(|(index, outcome)| {
        let result = match &outcome.error {
            Some(error) => format!("{} ({})", error.message, error.code),
            None => or_dash(outcome.result.as_ref()),
        };
        [index.to_string(), outcome.status.to_string(), result]
    });
    output.show(&outcomes, || table(["OP", "STATUS", "RESULT"], rows))?;
    let failed = outcomes.iter().filter(|outcome| outcome.error.is_some()).count();
    let summary = format!("{failed} of {} operations failed", outcomes.len());
    let mut errors = outcomes.iter().filter(|outcome| outcome.error.is_some());
    let in_doubt = |outcome: &Outcome| {
        outcome.json::<IgnoredAny>().err().filter(atoll_client::Error::may_have_committed)
    };
    if let Some(error) = errors.find_map(in_doubt) {
        return Err(error).context(summary);
    }
    ensure!(failed == 0, summary);
    Ok(())
}
