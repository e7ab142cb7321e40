//! `atoll serve`: a flag for each of the server's settings, and its log.

use anyhow::Result;
use atoll_server::{SETTINGS, Setting, Settings};
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use rustix::process::{Signal, getpid, kill_process};
use std::path::PathBuf;
use std::time::Duration;

/// How long a node whose parent has gone may take to stop in good order.
const ORPHAN_TIME: Duration = Duration::from_secs(5);

pub struct Serve {
    config: Option<PathBuf>,
    flags: Vec<(String, String)>,
    stop_with_stdin: bool,
}

impl Serve {
    pub fn run(self) -> Result<()> {
        let settings = Settings::load(self.config.as_deref(), &self.flags)?;
        atoll_server::reserve_descriptors(&settings);
        crate::allocator::fit_to(settings.memory);
        tracing_subscriber::fmt()
            .with_max_level(settings.log_level)
            .with_target(false)
            .with_writer(std::io::stderr)
            .log_internal_errors(false)
            .init();
        if self.stop_with_stdin {
            std::thread::Builder::new().name("stdin".into()).spawn(stop_when_stdin_closes)?;
        }
        atoll_server::serve(settings)
    }
}

fn stop_when_stdin_closes() {
    _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
    tracing::info!("standard input has closed; stopping");
    _ = kill_process(getpid(), Signal::TERM);
    std::thread::sleep(ORPHAN_TIME);
    std::process::exit(1);
}

/// Secrets have no flag, since other users can read a command line.
fn with_flags() -> impl Iterator<Item = &'static Setting> {
    SETTINGS.iter().filter(|setting| !setting.secret)
}

fn flag(setting: &Setting) -> Arg {
    // The default is only shown: given to clap, it would override the file and the variables.
    let help = match setting.default {
        "" => setting.help.to_owned(),
        default => format!("{} [default: {default}]", setting.help),
    };
    Arg::new(setting.name).long(setting.name.replace('_', "-")).value_name("VALUE").help(help)
}

impl clap::Args for Serve {
    fn augment_args(command: Command) -> Command {
        let config = Arg::new("config")
            .long("config")
            .value_name("FILE")
            .value_parser(value_parser!(PathBuf))
            .help("A TOML file of settings");
        let stop_with_stdin = Arg::new("stop_with_stdin")
            .long("stop-with-stdin")
            .action(ArgAction::SetTrue)
            .help("Stop when standard input closes, as it does when a parent process dies");
        let mut notes = "Each setting is also a key of the TOML file and an ATOLL_* variable. \
                         These have no flag:"
            .to_owned();
        for secret in SETTINGS.iter().filter(|setting| setting.secret) {
            notes += &format!("\n  ATOLL_{}  {}", secret.name.to_uppercase(), secret.help);
        }
        command.arg(config).args(with_flags().map(flag)).arg(stop_with_stdin).after_help(notes)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Serve {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |setting: &Setting| {
            Some((setting.name.to_owned(), matches.get_one::<String>(setting.name)?.clone()))
        };
        Ok(Self {
            config: matches.get_one("config").cloned(),
            flags: with_flags().filter_map(given).collect(),
            stop_with_stdin: matches.get_flag("stop_with_stdin"),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
