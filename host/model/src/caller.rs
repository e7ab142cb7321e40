//! Who has asked for a guest's work.

use crate::api::Role;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// What a guest may learn of its caller. The default is the admin.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Principal {
    /// The id and the role of a tenant's token.
    pub token: Option<(u64, Role)>,
    /// The schedule for which the host makes the call.
    pub schedule: Option<Arc<str>>,
}

impl Principal {
    /// The token's role, or `admin`.
    pub fn role(&self) -> &'static str {
        match self.token {
            None => "admin",
            Some((_, Role::Owner)) => "owner",
            Some((_, Role::Write)) => "write",
            Some((_, Role::Read)) => "read",
            Some((_, Role::Call)) => "call",
        }
    }
}

/// A token's id as people see it.
pub fn token_id(id: u64) -> String {
    format!("{id:016x}")
}
