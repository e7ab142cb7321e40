//! The options that say which cluster to talk to, and how.

use anyhow::{Context, Result, ensure};
use atoll_client::Client;
use clap::{ArgMatches, Args, parser::ValueSource};
use std::path::PathBuf;
use std::time::Duration;

pub const HEADING: &str = "Client options";

#[derive(Args)]
#[command(next_help_heading = HEADING)]
pub struct Connection {
    /// Nodes to ask, with commas
    #[arg(long, global = true, env = "ATOLL_URL", default_value = "http://127.0.0.1:7400")]
    url: String,
    /// A token. Prefer the variable: other users can see a flag
    #[arg(long, global = true, env = "ATOLL_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A PEM file of CAs to trust beside the system's [env: ATOLL_CA_CERT]
    #[arg(long, global = true, value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// How long to retry a request
    #[arg(long, global = true, value_name = "TIME", default_value = "30s", value_parser = duration)]
    timeout: Duration,
    /// Apply a write once, however often the command is run with this key
    #[arg(long, global = true, value_name = "KEY")]
    pub idempotency_key: Option<String>,
}

impl Connection {
    pub fn client(&self) -> Result<Client> {
        let token = self.token.as_deref().filter(|token| !token.trim().is_empty()).context(
            "no token is given: set ATOLL_TOKEN. The admin token is in the file admin-token, in \
             the first node's data folder",
        )?;
        let client = match &self.ca_cert {
            Some(path) => Client::with_ca_cert(&self.url, token, Some(path))?,
            None => Client::new(&self.url, token)?,
        };
        let client = client.with_deadline(self.timeout);
        Ok(match &self.idempotency_key {
            Some(key) => client.with_idempotency_key(key),
            None => client,
        })
    }
}

/// Hides the client's options, which are global, from the help of a command that is no client.
pub fn hide(command: clap::Command) -> clap::Command {
    command.args(options().into_iter().map(|option| option.hide(true)))
}

/// Fails if the command line has a client's option: ignored, `serve --token` would mislead.
pub fn refuse(matches: &ArgMatches) -> Result<()> {
    for option in options() {
        let given =
            matches.value_source(option.get_id().as_str()) == Some(ValueSource::CommandLine);
        let flag = option.get_long().unwrap_or_default();
        ensure!(!given, "--{flag} is for client commands only; --help lists this one's flags");
    }
    Ok(())
}

fn options() -> Vec<clap::Arg> {
    Connection::augment_args(clap::Command::new("")).get_arguments().cloned().collect()
}

/// Parses a time above zero, such as `90` (seconds), `500ms` or `2h`.
pub fn duration(text: &str) -> Result<Duration, String> {
    let parsed = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    parsed
        .ok()
        .filter(|time| !time.is_zero())
        .ok_or_else(|| "give a time above zero, such as 90, 90s or 2h".into())
}
