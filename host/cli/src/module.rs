//! `atoll deploy`, `rollback` and `module`: a space's guest modules.

use crate::confirm::Confirm;
use crate::input::Input;
use crate::output::{Output, size, time};
use crate::space::NAME;
use crate::table::{or_dash, table};
use anyhow::{Context, Result};
use atoll_client::{Client, api};
use serde_json::json;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Deploy {
    #[arg(value_name = NAME)]
    space: String,
    /// The .wasm file, or - for standard input
    file: PathBuf,
    /// The module's name [default: the file's, without its extension]
    #[arg(long, value_name = "MODULE")]
    name: Option<String>,
}

impl Deploy {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let stem = self.file.file_stem().and_then(|stem| stem.to_str());
        let stem = stem.filter(|stem| atoll_model::check_name("module", stem).is_ok());
        let name = self.name.or(stem.map(str::to_owned));
        let name = name.context("the file's name cannot name a module; give one with --name")?;
        let wasm = Input::file(self.file).stream().await?;
        let module = client.space(&self.space)?.deploy(&name, wasm).await?;
        output.show(&module, || list([&module]))
    }
}

#[derive(clap::Args)]
pub struct Rollback {
    #[arg(value_name = NAME)]
    space: String,
    module: String,
    /// A version that `atoll module history` shows [default: one upload back]
    #[arg(long, value_name = "VERSION")]
    to: Option<String>,
}

impl Rollback {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let module = client.space(&self.space)?.rollback(&self.module, self.to.as_deref()).await?;
        output.show(&module, || list([&module]))
    }
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List a space's modules
    #[command(visible_alias = "ls")]
    List {
        #[arg(value_name = NAME)]
        space: String,
    },
    /// Show a module's version and functions
    Show {
        #[arg(value_name = NAME)]
        space: String,
        module: String,
    },
    /// List the versions of a module that are kept, the running one first
    History {
        #[arg(value_name = NAME)]
        space: String,
        module: String,
    },
    /// Delete a module. The objects that it wrote stay
    #[command(visible_alias = "rm")]
    Delete {
        #[arg(value_name = NAME)]
        space: String,
        module: String,
        #[command(flatten)]
        confirm: Confirm,
    },
}

impl Command {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::List { space } => {
                let modules = client.space(&space)?.modules().await?;
                output.show(&json!({"modules": modules}), || list(&modules))
            }
            Self::Show { space, module } => {
                let module = client.space(&space)?.module(&module).await?;
                output.show(&module, || list([&module]))
            }
            Self::History { space, module } => {
                let versions = client.space(&space)?.history(&module).await?;
                output.show(&json!({"modules": versions}), || history(&versions))
            }
            Self::Delete { space, module, confirm } => {
                if confirm.is_needed() {
                    client.space(&space)?.module(&module).await?;
                }
                confirm.ask(&format!("the module {module} of {space}, with all its versions"))?;
                client.space(&space)?.delete_module(&module).await?;
                output.deleted("module", &module)
            }
        }
    }
}

fn list<'a>(modules: impl IntoIterator<Item = &'a api::Module>) -> String {
    let row = |module: &api::Module| {
        [
            module.name.clone(),
            module.version.clone(),
            size(module.size),
            module.sha256.chars().take(12).collect(),
            [module.functions.as_slice(), &Vec::from_iter(module.http.then(|| "(http)".into()))]
                .concat()
                .join(" "),
            module.jobs.join(" "),
        ]
    };
    table(
        ["MODULE", "VERSION", "SIZE", "SHA-256", "FUNCTIONS", "JOBS"],
        modules.into_iter().map(row),
    )
}

fn history(versions: &[api::Module]) -> String {
    let row = |module: &api::Module| {
        [
            module.version.clone(),
            time(module.deployed_at_ms),
            size(module.size),
            module.sha256.chars().take(12).collect(),
            or_dash(module.restores.as_ref()),
        ]
    };
    table(["VERSION", "DEPLOYED", "SIZE", "SHA-256", "RESTORES"], versions.iter().map(row))
}
