//! Tenants, their quotas and their tokens.

use serde::{Deserialize, Serialize};

/// What a token may do within its tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Everything, including spaces, modules and tokens.
    Owner,
    /// Read and write objects, and call functions.
    Write,
    /// Read objects.
    Read,
    /// Call functions.
    Call,
}

/// The body of `PUT /v1/tenants/{tenant}`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Quotas {
    pub max_bytes: Option<u64>,
    pub max_spaces: Option<u32>,
    pub max_objects: Option<u64>,
    pub max_requests_per_second: Option<u64>,
    pub max_cpu_ms_per_second: Option<u64>,
}

impl Quotas {
    /// These quotas, and those of `others` that are not among them.
    pub fn or(&self, others: &Self) -> Self {
        Self {
            max_bytes: self.max_bytes.or(others.max_bytes),
            max_spaces: self.max_spaces.or(others.max_spaces),
            max_objects: self.max_objects.or(others.max_objects),
            max_requests_per_second: self
                .max_requests_per_second
                .or(others.max_requests_per_second),
            max_cpu_ms_per_second: self.max_cpu_ms_per_second.or(others.max_cpu_ms_per_second),
        }
    }
}

/// A tenant, with what it uses.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Tenant {
    pub name: String,
    pub max_bytes: Option<u64>,
    pub max_spaces: Option<u32>,
    pub max_objects: Option<u64>,
    pub max_requests_per_second: Option<u64>,
    pub max_cpu_ms_per_second: Option<u64>,
    pub bytes: u64,
    pub spaces: u32,
    pub objects: u64,
    pub requests_per_second: u64,
    pub cpu_ms_per_second: u64,
    /// The parts of `bytes` and `objects` that are in cache spaces.
    pub cache_bytes: u64,
    pub cache_objects: u64,
}

/// The reply to `GET /v1/tenants`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tenants {
    pub tenants: Vec<Tenant>,
}

/// The body of `POST /v1/tenants/{tenant}/tokens`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub role: Role,
}

/// A token. Its secret is shown once, when it is made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Token {
    pub id: String,
    pub role: Role,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

/// The reply to `GET /v1/tenants/{tenant}/tokens`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tokens {
    pub tokens: Vec<Token>,
}
