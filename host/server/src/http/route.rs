//! What a path names. No path is cleaned up or redirected.

use crate::admission::{Permission, SpaceName};
use atoll_model::{Error, Result, check_name};
use hyper::Method;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route<'a> {
    /// A file of the console.
    Console(&'a str),
    Health,
    Ready,
    OpenApi,
    Metrics,
    Stats,
    Cluster,
    Node(&'a str),
    ResetTime,
    Me,
    Tenants,
    Tenant(&'a str),
    Tokens(&'a str),
    Token(&'a str, &'a str),
    Spaces(&'a str),
    Space(SpaceName<'a>),
    Backup(SpaceName<'a>),
    Restore(SpaceName<'a>),
    InSpace(SpaceName<'a>, InSpace<'a>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InSpace<'a> {
    Objects,
    /// The key, still percent-encoded.
    Object(&'a str),
    Modules,
    Module(&'a str),
    History(&'a str),
    Rollback(&'a str),
    Web {
        module: &'a str,
        rest: &'a str,
    },
    Watch,
    Schedules,
    /// The id, still percent-encoded.
    Schedule(&'a str),
    Call {
        module: &'a str,
        function: &'a str,
    },
    Batch,
    Txn,
    Read,
    /// The name, still percent-encoded.
    Lock(&'a str),
    Jobs(JobRoute<'a>),
    Logs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobRoute<'a> {
    All,
    One(&'a str),
    Logs(&'a str),
    Cancel(&'a str),
}

/// Refuses what could be no job's id.
pub fn check_job(id: &str) -> Result<&str> {
    check_name("job", id).map(|()| id)
}

impl<'a> Route<'a> {
    pub fn parse(path: &'a str) -> Result<Self> {
        // The parts are so short that a search for each would take longer than a look at each byte.
        let (mut parts, mut count, mut start) = ([""; 7], 0, 0);
        for (slash, _) in path.bytes().enumerate().filter(|&(_, byte)| byte == b'/').take(6) {
            (parts[count], count, start) = (&path[start..slash], count + 1, slash + 1);
        }
        (parts[count], count) = (&path[start..], count + 1);
        let name = |what: &str, name: &'a str| check_name(what, name).map(|()| name);
        let unknown = || {
            let shown: String = path.chars().take(200).collect();
            Error::not_found(format!("there is no route {shown:?}; the API is under /v1/"))
        };
        Ok(match parts[..count] {
            ["", "v1", "spaces", tenant, space, ref rest @ ..] => {
                let space =
                    SpaceName { tenant: name("tenant", tenant)?, space: name("space", space)? };
                let part = match *rest {
                    [] => return Ok(Self::Space(space)),
                    ["backup"] => return Ok(Self::Backup(space)),
                    ["restore"] => return Ok(Self::Restore(space)),
                    ["call", rest] => {
                        let (module, function) = rest.split_once('/').ok_or_else(unknown)?;
                        InSpace::Call {
                            module: name("module", module)?,
                            function: name("function", function)?,
                        }
                    }
                    ["batch"] => InSpace::Batch,
                    ["txn"] => InSpace::Txn,
                    ["read"] => InSpace::Read,
                    ["locks", name] => InSpace::Lock(name),
                    ["logs"] => InSpace::Logs,
                    ["objects"] => InSpace::Objects,
                    ["objects", key] => InSpace::Object(key),
                    ["jobs"] => InSpace::Jobs(JobRoute::All),
                    ["jobs", rest] => InSpace::Jobs(match rest.split_once('/') {
                        None => JobRoute::One(check_job(rest)?),
                        Some((id, "logs")) => JobRoute::Logs(check_job(id)?),
                        Some((id, "cancel")) => JobRoute::Cancel(check_job(id)?),
                        Some(_) => return Err(unknown()),
                    }),
                    ["modules"] => InSpace::Modules,
                    ["modules", rest] => match rest.split_once('/') {
                        None => InSpace::Module(name("module", rest)?),
                        Some((module, "history")) => InSpace::History(name("module", module)?),
                        Some((module, "rollback")) => InSpace::Rollback(name("module", module)?),
                        Some(_) => return Err(unknown()),
                    },
                    ["http", rest] => {
                        let (module, rest) = rest.split_once('/').unwrap_or((rest, ""));
                        InSpace::Web { module: name("module", module)?, rest }
                    }
                    ["watch"] => InSpace::Watch,
                    ["schedules"] => InSpace::Schedules,
                    ["schedules", id] => InSpace::Schedule(id),
                    _ => return Err(unknown()),
                };
                Self::InSpace(space, part)
            }
            ["", "v1", "spaces", tenant] => Self::Spaces(name("tenant", tenant)?),
            ["", ""] => Self::Console("index.html"),
            ["", "console", _, ..] => Self::Console(&path["/console/".len()..]),
            ["", "v1", "me"] => Self::Me,
            ["", "v1", "tenants"] => Self::Tenants,
            ["", "v1", "tenants", tenant] => Self::Tenant(name("tenant", tenant)?),
            ["", "v1", "tenants", tenant, "tokens"] => Self::Tokens(name("tenant", tenant)?),
            ["", "v1", "tenants", tenant, "tokens", id] => Self::Token(name("tenant", tenant)?, id),
            ["", "v1", "cluster"] => Self::Cluster,
            ["", "v1", "cluster", "nodes", id] => Self::Node(id),
            ["", "v1", "cluster", "reset-time"] => Self::ResetTime,
            ["", "v1", "stats"] => Self::Stats,
            ["", "healthz"] => Self::Health,
            ["", "readyz"] => Self::Ready,
            ["", "openapi.json"] => Self::OpenApi,
            ["", "metrics"] => Self::Metrics,
            _ => return Err(unknown()),
        })
    }

    pub fn takes(self, method: &str) -> bool {
        let allowed = self.methods().as_bytes().split(|&byte| byte == b',');
        allowed.map(<[u8]>::trim_ascii_start).any(|allowed| allowed == method.as_bytes())
    }

    /// Whether its module looks at the query. Any other route refuses one.
    pub fn reads_query(self) -> bool {
        use InSpace::*;
        let Self::InSpace(_, part) = self else { return false };
        matches!(part, Objects | Object(_) | Jobs(_) | Web { .. } | Watch | Read | Schedules | Logs)
    }

    /// Whether it takes the admin token, whatever the method.
    pub fn is_for_operators(self) -> bool {
        matches!(
            self,
            Self::Metrics | Self::Cluster | Self::Node(_) | Self::ResetTime | Self::Tenants
        )
    }

    /// The methods that it takes, as in an `Allow` header.
    pub fn methods(self) -> &'static str {
        match self {
            Self::InSpace(_, InSpace::Call { .. } | InSpace::Batch | InSpace::Txn) => "POST",
            Self::Tenant(_)
            | Self::Space(_)
            | Self::InSpace(_, InSpace::Object(_) | InSpace::Module(_)) => "GET, HEAD, PUT, DELETE",
            Self::InSpace(_, InSpace::Jobs(JobRoute::Cancel(_))) => "POST",
            Self::Tokens(_) | Self::InSpace(_, InSpace::Jobs(JobRoute::All)) => "GET, HEAD, POST",
            Self::InSpace(_, InSpace::Rollback(_) | InSpace::Read | InSpace::Lock(_)) => "POST",
            Self::InSpace(_, InSpace::Web { .. }) => "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS",
            Self::InSpace(_, InSpace::Watch) => "GET",
            Self::InSpace(_, InSpace::Schedules) => "GET, HEAD, POST",
            Self::InSpace(_, InSpace::Schedule(_)) => "GET, HEAD, DELETE",
            Self::Node(_) | Self::Token(..) => "DELETE",
            Self::Backup(_) => "GET",
            Self::Restore(_) | Self::ResetTime => "POST",
            _ => "GET, HEAD",
        }
    }
}

impl InSpace<'_> {
    /// The least that it takes. The operations of a batch and the routes of jobs ask for more.
    pub fn permission(self, method: &Method) -> Permission {
        match (self, method) {
            (Self::Batch | Self::Txn | Self::Jobs(_), _) => Permission::Member,
            (Self::Call { .. } | Self::Web { .. }, _) => Permission::Call,
            (Self::Logs | Self::Read, _) | (_, &Method::GET | &Method::HEAD) => Permission::Read,
            (Self::Objects | Self::Object(_) | Self::Lock(_), _) => Permission::Write,
            (Self::Schedules | Self::Schedule(_), _) => Permission::Write,
            _ => Permission::Owner,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_the_exact_rest_of_the_path() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let pieces = (0..rng.usize(..9))
                .map(|_| rng.choice(["/", "..", ".", "a", "%2F", "objects", "+"]).unwrap());
            let key: String = pieces.collect();
            let space = SpaceName { tenant: "t", space: "s" };
            let path = format!("/v1/spaces/t/s/objects/{key}");
            assert_eq!(Route::parse(&path).unwrap(), Route::InSpace(space, InSpace::Object(&key)));
        }
    }
}
