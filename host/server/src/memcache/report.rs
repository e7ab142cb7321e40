//! The answer to `stats`, under the names of memcached's `protocol.txt`.
//!
//! A figure that Atoll cannot know, or that tells of a part of memcached that it lacks, is left out.

use super::MemcacheFrontend;
use super::space::Space;
use crate::admission::Permission;
use crate::{driver, listen};
use atoll_memcache::{Group, MAX_KEY, VERSION};
use atoll_model::Result;

#[derive(Default)]
struct Report(Vec<(&'static str, String)>);

impl Report {
    fn add<T: ToString>(&mut self, figures: impl IntoIterator<Item = (&'static str, T)>) {
        self.0.extend(figures.into_iter().map(|(name, figure)| (name, figure.to_string())));
    }
}

pub async fn report(
    frontend: &MemcacheFrontend,
    space: &mut Space,
    group: Group,
) -> Result<Vec<(&'static str, String)>> {
    let mut report = Report::default();
    match group {
        Group::General => {
            add_general(&mut report, frontend, space);
            let size = space.size().await?.into_iter();
            report.add(size.flat_map(|it| [("curr_items", it.items), ("bytes", it.bytes)]));
            if space.sees_node {
                add_node(&mut report, frontend);
            }
        }
        Group::Settings => add_settings(&mut report, frontend, space),
        // All tenants' items share the size classes.
        Group::Classes => {}
    }
    Ok(report.0)
}

fn add_general(report: &mut Report, frontend: &MemcacheFrontend, space: &Space) {
    report.add([
        ("pid", std::process::id().into()),
        ("uptime", driver::now().steady_ms / 1_000),
        ("time", frontend.cluster.now().wall_ms / 1_000),
        ("pointer_size", usize::BITS.into()),
        ("threads", threads()),
        ("max_connections", frontend.limiter.most as u64),
        // A client that finds no slot waits for one, and no connection is closed for being idle.
        ("rejected_connections", 0),
        ("idle_kicks", 0),
        ("limit_maxbytes", limit_bytes(frontend, space)),
    ]);
    report.add([
        ("version", VERSION),
        ("atoll_version", env!("CARGO_PKG_VERSION")),
        ("atoll_space", &space.name),
    ]);
    report.add(space.stats.figures(frontend.cluster.evictions(space.authorized.at.id)));
}

/// The figures to which every tenant of the node adds.
fn add_node(report: &mut Report, MemcacheFrontend { limiter, stats, .. }: &MemcacheFrontend) {
    report.add([
        ("accepting_conns", (limiter.count() < limiter.most).into()),
        ("listen_disabled_num", limiter.waits.get()),
        ("time_in_listen_disabled_us", limiter.waited_us.get()),
        ("auth_cmds", stats.logins.get()),
        ("auth_errors", stats.failed_logins.get()),
    ]);
    if let Some((user_s, system_s)) = processor_seconds() {
        report.add([
            ("rusage_user", format!("{user_s:.6}")),
            ("rusage_system", format!("{system_s:.6}")),
        ]);
    }
}

fn add_settings(report: &mut Report, frontend: &MemcacheFrontend, space: &Space) {
    report.add([
        ("maxbytes", limit_bytes(frontend, space)),
        ("maxconns", frontend.limiter.most as u64),
        ("udpport", 0),
        ("tcp_backlog", listen::BACKLOG as u64),
        ("idle_timeout", 0),
        ("num_threads", threads()),
        ("item_size_max", frontend.cluster.limits().max_item as u64),
        ("key_size_max", MAX_KEY as u64),
    ]);
    report.add(frontend.address.map(|address| ("tcpport", address.port())));
    report.add([
        ("evictions", if space.is_cache() { "on" } else { "off" }),
        ("cas_enabled", "yes"),
        ("flush_enabled", "yes"),
        ("maxconns_fast", "no"),
        ("binding_protocol", "auto-negotiate"),
        ("auth_enabled_sasl", "yes"),
        ("auth_enabled_ascii", "yes"),
        ("ssl_enabled", if frontend.tls.is_some() { "yes" } else { "no" }),
    ]);
}

/// The tenant's quota of bytes if it has one and the client may know it, and else the node's memory.
fn limit_bytes(frontend: &MemcacheFrontend, space: &Space) -> u64 {
    if !space.sees_node && space.caller.require(Permission::Owner).is_err() {
        return frontend.stats.memory;
    }
    let catalog = frontend.cluster.catalog();
    let tenant = catalog.tenants.get(&space.authorized.tenant);
    tenant.and_then(|tenant| tenant.quotas.max_bytes).unwrap_or(frontend.stats.memory)
}

fn threads() -> u64 {
    tokio::runtime::Handle::current().metrics().num_workers() as u64
}

/// The time that this process has run in user mode, and in the kernel.
fn processor_seconds() -> Option<(f64, f64)> {
    let text = std::fs::read_to_string("/proc/self/stat").ok()?;
    // They are fields 14 and 15. The second, the program's name in brackets, may hold spaces.
    let mut fields = text.rsplit_once(')')?.1.split_whitespace().skip(11);
    let ticks_per_second = rustix::param::clock_ticks_per_second() as f64;
    let mut next = || Some(fields.next()?.parse::<f64>().ok()? / ticks_per_second);
    next().zip(next())
}
