//! The answer to `stats`, under the names of memcached's `protocol.txt`.
//!
//! A figure that Atoll cannot know, or that tells of a part of memcached that it lacks, is left out.

use super::Memcache;
use super::space::Space;
use crate::admission::auth::Need;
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
    memcache: &Memcache,
    space: &mut Space,
    group: Group,
) -> Result<Vec<(&'static str, String)>> {
    let mut report = Report::default();
    match group {
        Group::General => {
            add_general(&mut report, memcache, space);
            let size = space.size(&memcache.door).await?.into_iter();
            report.add(size.flat_map(|it| [("curr_items", it.items), ("bytes", it.bytes)]));
            if space.sees_node {
                add_node(&mut report, memcache);
            }
        }
        Group::Settings => add_settings(&mut report, memcache, space),
        // All tenants' items share the size classes.
        Group::Classes => {}
    }
    Ok(report.0)
}

fn add_general(report: &mut Report, memcache: &Memcache, space: &Space) {
    report.add([
        ("pid", std::process::id().into()),
        ("uptime", driver::now().steady_ms / 1_000),
        ("time", driver::cluster_now_ms(&memcache.door.cluster) / 1_000),
        ("pointer_size", usize::BITS.into()),
        ("threads", threads()),
        ("max_connections", memcache.seats.most as u64),
        // A client that finds no place waits for one, and no connection is closed for being idle.
        ("rejected_connections", 0),
        ("idle_kicks", 0),
        ("limit_maxbytes", limit_bytes(memcache, space)),
    ]);
    report.add([
        ("version", VERSION),
        ("atoll_version", env!("CARGO_PKG_VERSION")),
        ("atoll_space", &space.name),
    ]);
    report.add(space.visit.figures(space.evictions(&memcache.door)));
}

/// The figures to which every tenant of the node adds.
fn add_node(report: &mut Report, Memcache { seats, stats, .. }: &Memcache) {
    report.add([
        ("accepting_conns", (seats.count() < seats.most).into()),
        ("listen_disabled_num", seats.waits.get()),
        ("time_in_listen_disabled_us", seats.waited_us.get()),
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

fn add_settings(report: &mut Report, memcache: &Memcache, space: &Space) {
    report.add([
        ("maxbytes", limit_bytes(memcache, space)),
        ("maxconns", memcache.seats.most as u64),
        ("udpport", 0),
        ("tcp_backlog", listen::BACKLOG as u64),
        ("idle_timeout", 0),
        ("num_threads", threads()),
        ("item_size_max", memcache.door.cluster.limits().max_item as u64),
        ("key_size_max", MAX_KEY as u64),
    ]);
    report.add(memcache.address.map(|address| ("tcpport", address.port())));
    report.add([
        ("evictions", if space.is_cache() { "on" } else { "off" }),
        ("cas_enabled", "yes"),
        ("flush_enabled", "yes"),
        ("maxconns_fast", "no"),
        ("binding_protocol", "auto-negotiate"),
        ("auth_enabled_sasl", "yes"),
        ("auth_enabled_ascii", "yes"),
        ("ssl_enabled", if memcache.tls.is_some() { "yes" } else { "no" }),
    ]);
}

/// The tenant's quota of bytes if it has one and the client may know it, and else the node's memory.
fn limit_bytes(memcache: &Memcache, space: &Space) -> u64 {
    if !space.sees_node && space.caller.require(Need::Owner).is_err() {
        return memcache.stats.memory;
    }
    let node = memcache.door.cluster.lock();
    let tenant = node.catalog().tenants.get(&space.entered.tenant);
    tenant.and_then(|tenant| tenant.quotas.max_bytes).unwrap_or(memcache.stats.memory)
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
