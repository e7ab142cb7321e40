//! A second tenant meets its quotas, a refused write leaves no trace, and it sees no other tenant.

use super::register::{Register, number};
use super::{SHARED, Side, SideWorkload, Site};
use anyhow::{Context, Result, bail};
use atoll_client::Operation;
use atoll_client::api::{Quotas, Role, SpaceKind};
use std::time::Duration;

const TENANT: &str = "limited";
const SPACE: &str = "limited/main";
const KEY: &str = "latest";
const MAX_OBJECTS: u64 = 8;
const MAX_REQUESTS_PER_SECOND: usize = 50;
/// A burst spends more than a node allows at once, however slowly the steps come.
const STEPS_PER_BURST: u64 = 5;
const NO_ROOM: &str = "refusals for objects";
const TOO_FAST: &str = "refusals for requests";

pub struct Limited {
    token: String,
    register: Register,
    written: u64,
}

impl SideWorkload for Limited {
    const NAME: &str = "Second tenant";
    const PAUSE: Duration = Duration::from_millis(200);
    const NEEDED: &[&str] = &["reads", NO_ROOM, TOO_FAST];

    async fn prepare(site: &Site<'_>) -> Result<Self> {
        let space = site.create(SPACE, SpaceKind::Durable, 1).await?;
        let sets = (0..=MAX_OBJECTS).map(|key| Operation::set(key.to_string(), ""));
        space.txn(&sets.collect::<Vec<_>>()).await?;
        let quotas = Quotas {
            max_objects: Some(MAX_OBJECTS),
            max_requests_per_second: Some(MAX_REQUESTS_PER_SECOND as u64),
            ..Quotas::default()
        };
        space.client().put_tenant(TENANT, &quotas).await?;
        let token = space.client().create_token(TENANT, Role::Owner).await?.token;
        let token = token.context("a new token came with no secret")?;
        Ok(Self { token, register: Register::default(), written: 0 })
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        let client = side.client().with_token(&self.token);
        match client.space(SHARED)?.describe().await {
            Err(error) if error.status() == Some(404) => {}
            Err(error) => return Err(error.into()),
            Ok(_) => bail!("its token sees {SHARED}"),
        }
        // A write gets through until the tenant is found to be over its quota.
        let space = client.space(SPACE)?;
        self.written += 1;
        let result = space.set(KEY, self.written.to_string()).await;
        if unless_refused(side, self.register.write(self.written, result))?.is_some() {
            side.count("writes");
        }
        if self.written.is_multiple_of(STEPS_PER_BURST) {
            let burst = vec![Operation::get("0"); 2 * MAX_REQUESTS_PER_SECOND];
            unless_refused(side, space.batch(&burst).await)?;
        }
        if let Some(object) = unless_refused(side, space.get(KEY).await)? {
            self.register.read(object.map_or(Ok(0), |object| number(&object.value))?)?;
            side.count("reads");
        }
        Ok(())
    }
}

/// Counts a refusal that names one of the tenant's quotas, and gives `None` for it.
fn unless_refused<T>(side: &Side, result: atoll_client::Result<T>) -> Result<Option<T>> {
    let Err(error) = &result else { return Ok(result.ok()) };
    match error.status() {
        Some(507) if error.message.contains("max_objects") => side.count(NO_ROOM),
        Some(429) if error.message.contains("max_requests_per_second") => side.count(TOO_FAST),
        _ => return Err(error.clone().into()),
    }
    Ok(None)
}
