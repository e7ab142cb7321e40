//! `atoll tenant`: tenants and their quotas.

use crate::output::{Output, size};
use crate::table::{or_dash, table};
use anyhow::Result;
use atoll_client::{Client, api};
use bytesize::ByteSize;
use serde_json::json;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a tenant, or set the quotas that are given
    #[command(visible_alias = "set")]
    Create {
        tenant: String,
        /// The most that it may store, such as 10GiB
        #[arg(long, value_name = "SIZE")]
        max_bytes: Option<ByteSize>,
        /// The most spaces that it may have
        #[arg(long, value_name = "COUNT")]
        max_spaces: Option<u32>,
    },
    /// List the tenants
    #[command(visible_alias = "ls")]
    List,
    /// Show a tenant's quotas and use
    Show { tenant: String },
    /// Delete a tenant that has no spaces
    #[command(visible_alias = "rm")]
    Delete { tenant: String },
}

impl Command {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let tenant = match self {
            Self::Create { tenant, max_bytes, max_spaces } => {
                let quotas = api::Quotas { max_bytes: max_bytes.map(|size| size.0), max_spaces };
                client.put_tenant(&tenant, &quotas).await?
            }
            Self::Show { tenant } => client.tenant(&tenant).await?,
            Self::List => {
                let tenants = client.tenants().await?;
                return output.show(&json!({"tenants": tenants}), || list(&tenants));
            }
            Self::Delete { tenant } => {
                client.delete_tenant(&tenant).await?;
                return output.deleted("tenant", &tenant);
            }
        };
        output.show(&tenant, || list([&tenant]))
    }
}

fn list<'a>(tenants: impl IntoIterator<Item = &'a api::Tenant>) -> String {
    let row = |tenant: &api::Tenant| {
        [
            tenant.name.clone(),
            size(tenant.bytes),
            or_dash(tenant.max_bytes.map(size)),
            tenant.spaces.to_string(),
            or_dash(tenant.max_spaces),
        ]
    };
    table(["TENANT", "SIZE", "MAX SIZE", "SPACES", "MAX SPACES"], tenants.into_iter().map(row))
}
