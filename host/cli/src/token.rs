//! `atoll token`: a tenant's tokens.

use crate::output::{Output, from_word, note, word};
use crate::table::table;
use anyhow::Result;
use atoll_client::{Client, api};
use serde_json::json;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a token and print its secret, which is shown only now
    Create {
        tenant: String,
        /// owner, write, read or call
        #[arg(long, default_value = "owner", value_parser = from_word::<api::Role>)]
        role: api::Role,
    },
    /// List a tenant's tokens
    #[command(visible_alias = "ls")]
    List { tenant: String },
    /// Revoke a token, by its id
    #[command(visible_alias = "rm")]
    Revoke { tenant: String, id: String },
}

impl Command {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Create { tenant, role } => {
                let token = client.create_token(&tenant, role).await?;
                output.show(&token, || {
                    note(&format!("token {} has the role {} in {tenant}", token.id, word(&role)));
                    token.token.clone().unwrap_or_default()
                })
            }
            Self::List { tenant } => {
                let tokens = client.tokens(&tenant).await?;
                let rows = tokens.iter().map(|token| [token.id.clone(), word(&token.role)]);
                output.show(&json!({"tokens": tokens}), || table(["ID", "ROLE"], rows))
            }
            Self::Revoke { tenant, id } => {
                client.revoke_token(&tenant, &id).await?;
                output.deleted("token", &id)
            }
        }
    }
}
