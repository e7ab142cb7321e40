//! `atoll tenant`: tenants and their quotas.

use crate::confirm::Confirm;
use crate::output::{Output, size};
use crate::table::table;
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
        /// The most objects that it may store
        #[arg(long, value_name = "COUNT")]
        max_objects: Option<u64>,
        /// The most requests that it may send in a second
        #[arg(long, value_name = "COUNT")]
        max_requests_per_second: Option<u64>,
        /// The processor time that its guests may take in a second; 1000 is one core
        #[arg(long, value_name = "MS")]
        max_cpu_ms_per_second: Option<u64>,
    },
    /// List the tenants
    #[command(visible_alias = "ls")]
    List,
    /// Show a tenant's quotas and use
    Show { tenant: String },
    /// Delete a tenant that has no spaces
    #[command(visible_alias = "rm")]
    Delete {
        tenant: String,
        #[command(flatten)]
        confirm: Confirm,
    },
}

impl Command {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let tenant = match self {
            Self::Create {
                tenant,
                max_bytes,
                max_spaces,
                max_objects,
                max_requests_per_second,
                max_cpu_ms_per_second,
            } => {
                let quotas = api::Quotas {
                    max_bytes: max_bytes.map(|size| size.0),
                    max_spaces,
                    max_objects,
                    max_requests_per_second,
                    max_cpu_ms_per_second,
                };
                client.put_tenant(&tenant, &quotas).await?
            }
            Self::Show { tenant } => client.tenant(&tenant).await?,
            Self::List => {
                let tenants = client.tenants().await?;
                return output.show(&json!({"tenants": tenants}), || list(&tenants));
            }
            Self::Delete { tenant, confirm } => {
                if confirm.is_needed() {
                    client.tenant(&tenant).await?;
                }
                confirm.ask(&format!("the tenant {tenant}, with all its tokens"))?;
                client.delete_tenant(&tenant).await?;
                return output.deleted("tenant", &tenant);
            }
        };
        output.show(&tenant, || list([&tenant]))
    }
}

/// What is used, and after a slash its quota if there is one.
fn of(used: impl ToString, most: Option<impl ToString>) -> String {
    used.to_string() + &most.map(|most| format!(" / {}", most.to_string())).unwrap_or_default()
}

fn list<'a>(tenants: impl IntoIterator<Item = &'a api::Tenant>) -> String {
    let row = |tenant: &api::Tenant| {
        [
            tenant.name.clone(),
            of(size(tenant.bytes), tenant.max_bytes.map(size)),
            of(tenant.objects, tenant.max_objects),
            of(tenant.spaces, tenant.max_spaces),
            of(tenant.requests_per_second, tenant.max_requests_per_second),
            of(tenant.cpu_ms_per_second, tenant.max_cpu_ms_per_second),
        ]
    };
    let heads = ["TENANT", "SIZE", "OBJECTS", "SPACES", "REQUESTS/S", "CPU MS/S"];
    table(heads, tenants.into_iter().map(row))
}
