//! `atoll space`: a tenant's spaces.

use crate::confirm::Confirm;
use crate::output::{Output, from_word, word};
use crate::table::table;
use anyhow::Result;
use atoll_client::{Client, api};
use serde_json::json;

/// How help shows an argument that names a space.
pub const NAME: &str = "TENANT/SPACE";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a space, or set the options that are given
    #[command(visible_alias = "set")]
    Create {
        #[arg(value_name = NAME)]
        space: String,
        /// What it promises about its data: durable, memory or cache
        #[arg(long, value_parser = from_word::<api::SpaceKind>)]
        kind: Option<api::SpaceKind>,
        /// Split it into this many regions from the start
        #[arg(long, value_name = "COUNT")]
        regions: Option<u32>,
        /// How replicas are kept fresh: adaptive, update or invalidate
        #[arg(long, value_parser = from_word::<api::Replication>)]
        replication: Option<api::Replication>,
        /// pooled resets a guest's instance after each attempt; fresh makes a new one, which is slower
        #[arg(long, value_parser = from_word::<api::Isolation>)]
        isolation: Option<api::Isolation>,
    },
    /// List a tenant's spaces
    #[command(visible_alias = "ls")]
    List { tenant: String },
    /// Show a space
    Show {
        #[arg(value_name = NAME)]
        space: String,
    },
    /// Delete a space with all its objects and modules
    #[command(visible_alias = "rm")]
    Delete {
        #[arg(value_name = NAME)]
        space: String,
        #[command(flatten)]
        confirm: Confirm,
    },
}

impl Command {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let space = match self {
            Self::Create { space, kind, regions, replication, isolation } => {
                let options = api::SpaceOptions { kind, regions, replication, isolation };
                client.space(&space)?.create(&options).await?
            }
            Self::Show { space } => client.space(&space)?.describe().await?,
            Self::List { tenant } => {
                let spaces = client.spaces(&tenant).await?;
                return output.show(&json!({"spaces": spaces}), || list(&spaces));
            }
            Self::Delete { space, confirm } => {
                if confirm.is_needed() {
                    client.space(&space)?.describe().await?;
                }
                confirm.ask(&format!("the space {space}, with all its objects and modules"))?;
                client.space(&space)?.destroy().await?;
                return output.deleted("space", &space);
            }
        };
        output.show(&space, || list([&space]))
    }
}

fn list<'a>(spaces: impl IntoIterator<Item = &'a api::Space>) -> String {
    let row = |space: &api::Space| {
        let (name, identity) = (space.name.clone(), space.identity.clone().unwrap_or_default());
        [name, word(&space.kind), word(&space.replication), word(&space.isolation), identity]
    };
    table(["SPACE", "KIND", "REPLICATION", "ISOLATION", "IDENTITY"], spaces.into_iter().map(row))
}
