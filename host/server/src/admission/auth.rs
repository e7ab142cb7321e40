//! Authentication and authorisation, against this node's own copy of the catalog.
//!
//! A tenant's token reaches only what is filed under that tenant's id. For any other name it gets a
//! refusal that is made without looking, so neither words nor timing tell what exists.

use super::pause::PauseDetector;
use super::uptime::Uptime;
use crate::secret;
use atoll_cluster::SpaceRef;
use atoll_cluster::catalog::{Catalog, Grant, TokenHash};
use atoll_model::api::{Isolation, Role, SpaceKind};
use atoll_model::{Code, Error, Principal, Result, TenantId};
use atoll_txn::Cluster;
use std::fmt;
use std::sync::Arc;

/// How every token of a tenant starts.
pub const TOKEN_PREFIX: &str = "atoll_";

#[derive(Clone, Copy)]
pub enum Caller {
    Admin,
    Tenant(Grant),
}

/// What a request takes.
#[derive(Clone, Copy)]
pub enum Permission {
    /// Any token of the tenant.
    Member,
    Call,
    Read,
    Write,
    Owner,
    Admin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpaceName<'a> {
    pub tenant: &'a str,
    pub space: &'a str,
}

impl SpaceName<'_> {
    pub fn not_found(self) -> Error {
        Error::not_found(format!("there is no space {self}"))
    }
}

impl fmt::Display for SpaceName<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.tenant, self.space)
    }
}

/// A space that the caller may use.
#[derive(Clone, Copy)]
pub struct AuthorizedSpace {
    pub at: SpaceRef,
    pub isolation: Isolation,
    pub kind: SpaceKind,
    pub cache_regions: u16,
    pub tenant: TenantId,
}

impl Caller {
    /// What a guest may learn of it.
    pub fn principal(self) -> Principal {
        match self {
            Self::Admin => Principal::default(),
            Self::Tenant(grant) => {
                Principal { token: Some((grant.id, grant.role)), schedule: None }
            }
        }
    }

    pub fn require(self, permission: Permission) -> Result<()> {
        let Self::Tenant(Grant { role, .. }) = self else { return Ok(()) };
        let (may, needed) = match permission {
            Permission::Member => return Ok(()),
            Permission::Call => (role != Role::Read, "a token with the role call, write or owner"),
            Permission::Read => (role != Role::Call, "a token with the role read, write or owner"),
            Permission::Write => {
                (matches!(role, Role::Write | Role::Owner), "a token with the role write or owner")
            }
            Permission::Owner => (role == Role::Owner, "a token with the role owner"),
            Permission::Admin => (false, "the admin token"),
        };
        if may { Ok(()) } else { Err(Error::new(Code::Forbidden, format!("this takes {needed}"))) }
    }

    /// Whether `tenant` is a name that this caller may know of.
    fn may_know(self, catalog: &Catalog, tenant: &str) -> bool {
        match self {
            Self::Admin => true,
            Self::Tenant(grant) => {
                catalog.tenants.get(&grant.tenant).is_some_and(|own| own.name == tenant)
            }
        }
    }
}

pub fn no_tenant(name: &str) -> Error {
    Error::not_found(format!("there is no tenant {name}"))
}

pub struct Authenticator {
    cluster: Cluster,
    /// This node's own admin token, which takes the place of the founder's.
    admin: Option<TokenHash>,
    pauses: Arc<PauseDetector>,
}

impl Authenticator {
    pub(super) fn start(cluster: Cluster, admin: Option<TokenHash>) -> Self {
        Self { pauses: PauseDetector::start(cluster.clone()), cluster, admin }
    }

    /// Whether these bytes are an admin token, or have the form of a tenant's.
    pub fn resembles_token(&self, word: &[u8]) -> bool {
        let hash = secret::hash(word);
        word.starts_with(TOKEN_PREFIX.as_bytes())
            || self.admin == Some(hash)
            || self.cluster.catalog().admin == hash
    }

    pub async fn authenticate(&self, token: &[u8], now: Uptime) -> Result<Caller> {
        // Hashes are compared, so the time that it takes tells nothing of any token.
        let hash = secret::hash(token.trim_ascii());
        if self.admin == Some(hash) {
            return Ok(Caller::Admin);
        }
        let find = |catalog: &Catalog| match catalog.grants.get(&hash) {
            Some(&grant) => Some(Caller::Tenant(grant)),
            None => (self.admin.is_none() && catalog.admin == hash).then_some(Caller::Admin),
        };
        let is_trusted = self.pauses.is_caught_up(now) && self.cluster.has_synced();
        // The founder's token never changes, and an operator needs it most on a cut-off node.
        let known = find(&self.cluster.catalog());
        if let Some(caller) = known.filter(|it| is_trusted || matches!(it, Caller::Admin)) {
            return Ok(caller);
        }
        Box::pin(self.cluster.refresh_catalog()).await?;
        let unknown = || Error::new(Code::Unauthorized, "the token is unknown or has been revoked");
        find(&self.cluster.catalog()).ok_or_else(unknown)
    }

    /// The id of a tenant in which the caller has a permission.
    pub async fn authorize_tenant(
        &self,
        caller: Caller,
        name: &str,
        permission: Permission,
    ) -> Result<TenantId> {
        let find = |catalog: &Catalog| {
            if !caller.may_know(catalog, name) {
                return Err(no_tenant(name));
            }
            caller.require(permission)?;
            Ok(catalog.tenant(name).map(|(id, _)| id))
        };
        self.look_up(find).await?.ok_or_else(|| no_tenant(name))
    }

    pub async fn authorize_space(
        &self,
        caller: Caller,
        name: SpaceName<'_>,
        permission: Permission,
    ) -> Result<AuthorizedSpace> {
        let find = |catalog: &Catalog| {
            if !caller.may_know(catalog, name.tenant) {
                return Err(name.not_found());
            }
            caller.require(permission)?;
            Ok(catalog.space(name.tenant, name.space).map(|(at, space)| AuthorizedSpace {
                at,
                isolation: space.isolation,
                kind: space.kind,
                cache_regions: space.cache_regions,
                tenant: space.tenant,
            }))
        };
        self.look_up(find).await?.ok_or_else(|| name.not_found())
    }

    /// Looks in this node's catalog. That something is missing is believed only of a fresh one, and
    /// nothing is believed of one that the coordinator has not confirmed of late.
    async fn look_up<T>(&self, find: impl Fn(&Catalog) -> Result<Option<T>>) -> Result<Option<T>> {
        if self.cluster.has_synced()
            && let Some(found) = find(&self.cluster.catalog())?
        {
            return Ok(Some(found));
        }
        Box::pin(self.cluster.refresh_catalog()).await?;
        find(&self.cluster.catalog())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_role_has_just_its_permissions() {
        use Permission::*;
        let allowed = |caller: Caller| {
            [Member, Call, Read, Write, Owner, Admin].map(|it| u8::from(caller.require(it).is_ok()))
        };
        let tenant = |role| Caller::Tenant(Grant { tenant: TenantId(1), role, id: 1 });
        assert_eq!(allowed(tenant(Role::Call)), [1, 1, 0, 0, 0, 0]);
        assert_eq!(allowed(tenant(Role::Read)), [1, 0, 1, 0, 0, 0]);
        assert_eq!(allowed(tenant(Role::Write)), [1, 1, 1, 1, 0, 0]);
        assert_eq!(allowed(tenant(Role::Owner)), [1, 1, 1, 1, 1, 0]);
        assert_eq!(allowed(Caller::Admin), [1; 6]);
    }
}
