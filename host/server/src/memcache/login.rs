//! Who a connection is, and which space it reaches.

use super::MemcacheFrontend;
use super::space::Space;
use crate::admission::{Caller, Permission, SpaceName, Uptime};
use atoll_cluster::catalog::Grant;
use atoll_memcache::{Command, Credentials, Op};
use atoll_model::api::Role;
use atoll_model::item::{Action, Request};
use atoll_model::{Code, Error, Result, check_name};
use std::time::{Duration, Instant};

/// How long access is relied on before the token and the space are looked up again.
const TRUST_TIME: Duration = Duration::from_millis(500);
const HOW: &str = "log in with TENANT/SPACE as the name and a token as the password";
/// The key under which a text client can log in at any time.
const LOGIN_KEY: &[u8] = b"login";

enum Identity {
    /// It reaches nothing, and is closed unless it logs in by this time.
    Unauthenticated(Instant),
    /// It reaches the space that needs no login.
    Anonymous(String),
    Authenticated {
        space: String,
        token: Vec<u8>,
    },
}

pub struct Login {
    identity: Identity,
    /// The space that it has entered, and until when that holds unchecked.
    entered: Option<(Space, Uptime)>,
    /// Whether it has asked for an item of the space that needs no login.
    has_requested: bool,
    /// Whether the login at hand is to another tenant, under a key that may not ask for that.
    is_misdirected: bool,
    /// Whether its token has been revoked since it logged in.
    pub is_revoked: bool,
}

impl Login {
    pub fn new(frontend: &MemcacheFrontend) -> Self {
        let identity = match &frontend.open_space {
            Some(space) => Identity::Anonymous(space.clone()),
            None => Identity::Unauthenticated(Instant::now() + frontend.admission.body_timeout),
        };
        Self {
            identity,
            entered: None,
            has_requested: false,
            is_misdirected: false,
            is_revoked: false,
        }
    }

    /// The time by which it must log in, if it still has to.
    pub fn deadline(&self) -> Option<Instant> {
        match self.identity {
            Identity::Unauthenticated(deadline) => Some(deadline),
            _ => None,
        }
    }

    /// Makes a login of a text `set` that is one.
    ///
    /// An application may cache values that its own users choose, and those must not move its
    /// connection to another's space. So only the key can ask for a login past the first request, or
    /// for one to another tenant.
    pub fn interpret(&mut self, frontend: &MemcacheFrontend, command: Command) -> Command {
        let auth = &frontend.admission.auth;
        let is_login = match (&self.identity, &command.op) {
            (Identity::Unauthenticated(_), _) => true,
            (Identity::Anonymous(open), Op::Item(request)) => {
                let is_first = !std::mem::replace(&mut self.has_requested, true);
                let is_named = request.key == LOGIN_KEY;
                let offer = Some(request).filter(|_| is_first || is_named).and_then(credentials_in);
                let offer = offer.filter(|(_, token)| is_named || auth.resembles_token(token));
                let is_foreign = |(tenant, _)| open.split('/').next() != Some(tenant);
                self.is_misdirected = !is_named && offer.is_some_and(is_foreign);
                offer.is_some()
            }
            (Identity::Authenticated { .. }, Op::Item(request)) if request.key == LOGIN_KEY => {
                credentials_in(request).is_some_and(|(_, token)| auth.resembles_token(token))
            }
            _ => false,
        };
        if is_login { command.before_login() } else { command }
    }

    /// A login that fails leaves no access, so that nothing meant for one space goes to another.
    pub async fn log_in(
        &mut self,
        frontend: &MemcacheFrontend,
        credentials: Credentials,
    ) -> Result<()> {
        let now = Uptime::now();
        let deadline = self.deadline().unwrap_or(Instant::now() + frontend.admission.body_timeout);
        if std::mem::take(&mut self.is_misdirected) {
            (self.identity, self.entered) = (Identity::Unauthenticated(deadline), None);
            let message = "authentication failure: log in to another tenant under the key `login`";
            return Err(Error::new(Code::Unauthorized, message));
        }
        let space = String::from_utf8_lossy(&credentials.user).into_owned();
        (self.identity, self.entered) =
            (Identity::Authenticated { space, token: credentials.password }, None);
        let Err(error) = self.renew(frontend, now).await else { return Ok(()) };
        self.identity = Identity::Unauthenticated(deadline);
        if error.ends_attempt() {
            return Err(error);
        }
        Err(Error::new(Code::Unauthorized, format!("authentication failure: {}", error.message)))
    }

    /// The space, if the connection may still use it.
    pub async fn enter(&mut self, frontend: &MemcacheFrontend, now: Uptime) -> Result<&mut Space> {
        if self.entered.as_ref().is_none_or(|(_, until)| now >= *until)
            && let Err(error) = Box::pin(self.renew(frontend, now)).await
        {
            self.is_revoked = error.code == Code::Unauthorized && self.deadline().is_none();
            return Err(error);
        }
        Ok(self.space().expect("a renewal that succeeds leaves a space"))
    }

    /// The space that it last entered, unless a later try has failed.
    pub fn space(&mut self) -> Option<&mut Space> {
        self.entered.as_mut().map(|(space, _)| space)
    }

    async fn renew(&mut self, frontend: &MemcacheFrontend, now: Uptime) -> Result<()> {
        let (auth, before) = (&frontend.admission.auth, self.entered.take());
        let (text, token) = match &self.identity {
            Identity::Unauthenticated(_) => {
                return Err(Error::new(Code::Unauthorized, format!("unauthenticated: {HOW}")));
            }
            Identity::Anonymous(space) => (space, None),
            Identity::Authenticated { space, token } => (space, Some(token)),
        };
        let (tenant, space) = text.split_once('/').ok_or_else(|| Error::invalid(HOW))?;
        let caller = match token {
            Some(token) => auth.authenticate(token, now).await?,
            None => Caller::Admin,
        };
        let authorized =
            auth.authorize_space(caller, SpaceName { tenant, space }, Permission::Read).await?;
        // With no login it has the rights, and draws on the shares, of one of the tenant's writers.
        let writer = Caller::Tenant(Grant { tenant: authorized.tenant, role: Role::Write, id: 0 });
        let caller = if token.is_some() { caller } else { writer };
        let sees_node = token.is_none() || matches!(caller, Caller::Admin);
        let space = match before {
            Some((space, _)) if space.authorized.at == authorized.at => space,
            _ => Space::new(frontend, caller, authorized, text, sees_node),
        };
        self.entered = Some((space, now + TRUST_TIME));
        Ok(())
    }
}

/// The tenant and the token, if the request stores a value that has the form of a login.
fn credentials_in(request: &Request) -> Option<(&str, &[u8])> {
    let Action::Store(store) = &request.action else { return None };
    let (name, token) = str::from_utf8(&store.value).ok()?.trim().split_once(' ')?;
    let ((tenant, space), token) = (name.split_once('/')?, token.trim_start());
    let is_name = |name: &str| check_name("space", name).is_ok();
    (is_name(tenant) && is_name(space) && !token.contains(' '))
        .then_some((tenant, token.as_bytes()))
}
