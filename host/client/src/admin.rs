//! The routes for the cluster, tenants and tokens.

use crate::request::{Effect, Request, escape, name};
use crate::{Client, Result, Space, api};
use hyper::Method;

impl Client {
    /// Succeeds while a node's process runs.
    pub async fn health(&self) -> Result<()> {
        self.done(Request::get("/healthz")).await
    }

    /// Succeeds when a node can serve requests.
    pub async fn ready(&self) -> Result<()> {
        self.done(Request::get("/readyz")).await
    }

    /// One node's metrics, as Prometheus text.
    pub async fn metrics(&self) -> Result<String> {
        let (_, body) = self.gather(Request::get("/metrics")).await?;
        Ok(String::from_utf8_lossy(&body).into_owned())
    }

    /// The cluster's state, as one node sees it.
    pub async fn cluster(&self) -> Result<api::Cluster> {
        self.json(Request::get("/v1/cluster")).await
    }

    /// Starts to drain a node. It is gone once [`Client::cluster`] no longer lists it.
    pub async fn remove_node(&self, id: &str) -> Result<()> {
        self.remove(format!("/v1/cluster/nodes/{}", escape(id.as_bytes()))).await
    }

    /// Sets the time of every lane that is ahead back to the cluster's.
    pub async fn reset_time(&self) -> Result<()> {
        let path = "/v1/cluster/reset-time".to_owned();
        self.done(Request::new(Method::POST, path, Effect::Idempotent)).await
    }

    /// The tenants that the token may see.
    pub async fn tenants(&self) -> Result<Vec<api::Tenant>> {
        Ok(self.json::<api::Tenants>(Request::get("/v1/tenants")).await?.tenants)
    }

    /// Creates a tenant, or sets those of its quotas that are given.
    pub async fn put_tenant(&self, tenant: &str, quotas: &api::Quotas) -> Result<api::Tenant> {
        self.json(Request::put(tenant_path(tenant)?).json(quotas)?).await
    }

    /// A tenant's quotas and use.
    pub async fn tenant(&self, tenant: &str) -> Result<api::Tenant> {
        self.json(Request::get(tenant_path(tenant)?)).await
    }

    /// Deletes a tenant that has no spaces.
    pub async fn delete_tenant(&self, tenant: &str) -> Result<()> {
        self.remove(tenant_path(tenant)?).await
    }

    /// Makes a token. Only this reply holds its secret.
    pub async fn create_token(&self, tenant: &str, role: api::Role) -> Result<api::Token> {
        let path = format!("{}/tokens", tenant_path(tenant)?);
        self.json(Request::new(Method::POST, path, Effect::Additive).json(&api::NewToken { role })?)
            .await
    }

    /// A tenant's tokens, without their secrets.
    pub async fn tokens(&self, tenant: &str) -> Result<Vec<api::Token>> {
        let path = format!("{}/tokens", tenant_path(tenant)?);
        Ok(self.json::<api::Tokens>(Request::get(path)).await?.tokens)
    }

    /// Revokes the token with this id.
    pub async fn revoke_token(&self, tenant: &str, id: &str) -> Result<()> {
        let path = format!("{}/tokens/{}", tenant_path(tenant)?, escape(id.as_bytes()));
        self.remove(path).await
    }

    /// A tenant's spaces.
    pub async fn spaces(&self, tenant: &str) -> Result<Vec<api::Space>> {
        let path = format!("/v1/spaces/{}", name("tenant", tenant)?);
        Ok(self.json::<api::Spaces>(Request::get(path)).await?.spaces)
    }

    /// A handle to the space `TENANT/SPACE`, which need not exist yet. Nothing is sent.
    pub fn space(&self, name: &str) -> Result<Space> {
        Space::new(self.clone(), name)
    }
}

fn tenant_path(tenant: &str) -> Result<String> {
    Ok(format!("/v1/tenants/{}", name("tenant", tenant)?))
}
