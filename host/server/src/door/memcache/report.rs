//! The answer to `stats`.

use super::Memcache;
use super::space::Space;
use crate::driver;
use atoll_memcache::{Group, MAX_KEY, VERSION};
use atoll_model::Result;

pub async fn report(
    memcache: &Memcache,
    space: &mut Space,
    group: Group,
) -> Result<Vec<(&'static str, String)>> {
    let (door, memory) = (&memcache.door, memcache.stats.memory);
    let (mut words, mut figures) = (Vec::new(), Vec::new());
    match group {
        Group::General => {
            let ((items, bytes), now) = (space.size(door).await?, driver::now());
            words = vec![
                ("version", VERSION),
                ("atoll_version", env!("CARGO_PKG_VERSION")),
                ("atoll_space", &space.name),
            ];
            figures = vec![
                ("pid", std::process::id().into()),
                ("uptime", now.steady_ms / 1_000),
                ("time", now.wall_ms / 1_000),
                ("pointer_size", usize::BITS.into()),
                ("max_connections", memcache.seats.most as u64),
                ("limit_maxbytes", memory),
                ("bytes", bytes),
            ];
            figures.extend(items.map(|items| ("curr_items", items)));
            figures.extend(space.visit.figures());
        }
        Group::Settings => {
            words = vec![
                ("evictions", if space.is_cache() { "on" } else { "off" }),
                ("cas_enabled", "yes"),
                ("flush_enabled", "yes"),
                ("binding_protocol", "auto-negotiate"),
            ];
            figures = vec![
                ("maxbytes", memory),
                ("maxconns", memcache.seats.most as u64),
                ("item_size_max", door.cluster.limits().max_item as u64),
                ("key_size_max", MAX_KEY as u64),
            ];
        }
        // All tenants' items share the size classes.
        Group::Classes => {}
    }
    let figures = figures.into_iter().map(|(name, figure)| (name, figure.to_string()));
    Ok(figures.chain(words.into_iter().map(|(name, word)| (name, word.to_owned()))).collect())
}
