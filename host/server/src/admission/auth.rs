//! Who is asking, and whether they may.
//!
//! A tenant's token reaches only what is filed under that tenant's id. For any other name it gets a
//! refusal that is made without looking, so neither words nor timing tell what exists.

use crate::admission::uptime::Uptime;
use crate::http::Door;
use crate::http::route::SpaceName;
use crate::secret;
use atoll_cluster::SpaceRef;
use atoll_cluster::catalog::{Catalog, Grant};
use atoll_model::api::{Isolation, Role, SpaceKind};
use atoll_model::{Code, Error, Principal, Result, TenantId};
use hyper::header::AUTHORIZATION;
use hyper::http::request::Parts;
use std::io;
use tokio::net::TcpStream;

/// How every token of a tenant starts.
pub const TOKEN_PREFIX: &str = "atoll_";

#[derive(Clone, Copy)]
pub enum Caller {
    Admin,
    Tenant(Grant),
}

/// What a request takes.
#[derive(Clone, Copy)]
pub enum Need {
    /// Any token of the tenant.
    Member,
    Call,
    Read,
    Write,
    Owner,
    Admin,
}

/// A space that the caller may use.
#[derive(Clone, Copy)]
pub struct Entered {
    pub at: SpaceRef,
    pub isolation: Isolation,
    pub kind: SpaceKind,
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

    /// Whose shares it draws on. No tenant has the admin's id.
    pub fn account(self) -> TenantId {
        match self {
            Self::Admin => TenantId(0),
            Self::Tenant(grant) => grant.tenant,
        }
    }

    pub fn require(self, need: Need) -> Result<()> {
        let Self::Tenant(Grant { role, .. }) = self else { return Ok(()) };
        let (may, needed) = match need {
            Need::Member => return Ok(()),
            Need::Call => (role != Role::Read, "a token with the role call, write or owner"),
            Need::Read => (role != Role::Call, "a token with the role read, write or owner"),
            Need::Write => {
                (matches!(role, Role::Write | Role::Owner), "a token with the role write or owner")
            }
            Need::Owner => (role == Role::Owner, "a token with the role owner"),
            Need::Admin => (false, "the admin token"),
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

fn unauthorized(message: &str) -> Error {
    Error::new(Code::Unauthorized, message)
}

pub fn no_tenant(name: &str) -> Error {
    Error::not_found(format!("there is no tenant {name}"))
}

pub fn no_space(name: SpaceName<'_>) -> Error {
    Error::not_found(format!("there is no space {}/{}", name.tenant, name.space))
}

impl Door {
    /// What a client that has connected without TLS is told, unless `plaintext_from` has it.
    pub fn plaintext_refusal(&self, stream: &TcpStream) -> io::Result<Option<Error>> {
        let client = stream.peer_addr()?.ip().to_canonical();
        if self.plaintext_from.contains(client, stream.local_addr()?.ip()) {
            return Ok(None);
        }
        let remedy = if self.is_https {
            "connect with TLS"
        } else {
            "give the node `tls_cert` and `tls_key`"
        };
        let message = format!(
            "{client} is not served without TLS, as others could read its tokens and data; \
             {remedy}, or add the address to the node's `plaintext_from`"
        );
        Ok(Some(Error::new(Code::Forbidden, message)))
    }

    /// Whether these bytes are an admin token, or have the form of a tenant's.
    pub fn resembles_token(&self, word: &[u8]) -> bool {
        let hash = secret::hash(word);
        word.starts_with(TOKEN_PREFIX.as_bytes())
            || self.admin == Some(hash)
            || self.cluster.lock().catalog().admin == hash
    }

    pub async fn identify(&self, head: &Parts, now: Uptime) -> Result<Caller> {
        let header =
            head.headers.get(AUTHORIZATION).and_then(|it| it.as_bytes().split_at_checked(7));
        let (_, token) = header
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "))
            .ok_or_else(|| unauthorized("send a token, as `Authorization: Bearer TOKEN`"))?;
        self.identify_token(token, now).await
    }

    pub async fn identify_token(&self, token: &[u8], now: Uptime) -> Result<Caller> {
        // Hashes are compared, so the time that it takes tells nothing of any token.
        let hash = secret::hash(token.trim_ascii());
        if self.admin == Some(hash) {
            return Ok(Caller::Admin);
        }
        let find = |catalog: &Catalog| match catalog.grants.get(&hash) {
            Some(&grant) => Some(Caller::Tenant(grant)),
            None => (self.admin.is_none() && catalog.admin == hash).then_some(Caller::Admin),
        };
        let known = {
            let node = self.cluster.lock();
            let is_trusted = node.has_synced() && self.pulse.is_steady(now);
            // The founder's token never changes, and an operator needs it most on a cut-off node.
            find(node.catalog()).filter(|caller| is_trusted || matches!(caller, Caller::Admin))
        };
        if let Some(caller) = known {
            return Ok(caller);
        }
        Box::pin(self.cluster.refresh_catalog()).await?;
        find(self.cluster.lock().catalog())
            .ok_or_else(|| unauthorized("the token is unknown or has been revoked"))
    }

    /// The id of a tenant in which the caller has what it needs.
    pub async fn visit(&self, caller: Caller, name: &str, need: Need) -> Result<TenantId> {
        let find = |catalog: &Catalog| {
            if !caller.may_know(catalog, name) {
                return Err(no_tenant(name));
            }
            caller.require(need)?;
            Ok(catalog.tenant(name).map(|(id, _)| id))
        };
        self.look_up(find).await?.ok_or_else(|| no_tenant(name))
    }

    pub async fn enter(&self, caller: Caller, name: SpaceName<'_>, need: Need) -> Result<Entered> {
        let find = |catalog: &Catalog| {
            if !caller.may_know(catalog, name.tenant) {
                return Err(no_space(name));
            }
            caller.require(need)?;
            Ok(catalog.space(name.tenant, name.space).map(|(at, space)| Entered {
                at,
                isolation: space.isolation,
                kind: space.kind,
                tenant: space.tenant,
            }))
        };
        self.look_up(find).await?.ok_or_else(|| no_space(name))
    }

    /// Counts requests against the quota of a space's tenant, or refuses them all.
    pub fn charge(&self, space: &Entered, requests: u32) -> Result<()> {
        self.cluster.lock().admit(space.tenant, requests.into())
    }

    /// Looks in this node's catalog. That something is missing is believed only of a fresh one, and
    /// nothing is believed of one that the coordinator has not confirmed of late.
    async fn look_up<T>(&self, find: impl Fn(&Catalog) -> Result<Option<T>>) -> Result<Option<T>> {
        let found = {
            let node = self.cluster.lock();
            if node.has_synced() { find(node.catalog())? } else { None }
        };
        if found.is_some() {
            return Ok(found);
        }
        Box::pin(self.cluster.refresh_catalog()).await?;
        find(self.cluster.lock().catalog())
    }
}
