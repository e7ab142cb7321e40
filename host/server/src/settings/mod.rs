//! A node's settings. Each comes from a flag, else an `ATOLL_*` variable, else the TOML file, else
//! its default.

mod file;
mod headers;
mod networks;
pub(crate) mod otel;
mod parse;

pub(crate) use file::read_text;
pub(crate) use networks::Networks;
pub(crate) use parse::node_name;

use anyhow::{Context, Result, bail, ensure};
use atoll_backup::Location;
use atoll_cluster::replicas::Predictor;
use atoll_cluster::{Fetching, Lending};
use atoll_model::Limits;
use headers::{Headers, parse_headers};
use parse::{address, addresses, choice, count, optional, path, secret, size, switch, time, url};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

const KIB: u64 = 1 << 10;
/// Each has at least one of the cache spaces' regions.
const MAX_SHARDS: usize = 256;
/// A shard's slabs come to a few MiB however little they hold.
const LEAST_SHARD_MEMORY: u64 = 32 * MIB;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// How the autoscaler starts and stops nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provider {
    /// As processes on this machine.
    Process,
    /// By the operator's programs.
    Command,
}

/// The description of one setting.
pub struct Setting {
    /// Its TOML key.
    pub name: &'static str,
    /// Its default as a user would write it; empty if it has none.
    pub default: &'static str,
    /// What it does, in one line.
    pub help: &'static str,
    /// Whether its value must stay out of command lines and messages.
    pub secret: bool,
}

macro_rules! settings {
    ($($name:ident: $type:ty = $default:literal, $parse:expr, $help:literal;)*) => {
        /// The values of all settings.
        #[derive(Clone)]
        pub struct Settings {
            $(#[doc = $help] pub $name: $type,)*
            /// Those that were given, with their texts.
            pub(crate) given: Vec<(String, String)>,
        }

        /// Every setting.
        pub const SETTINGS: &[Setting] = &[$(Setting {
            name: stringify!($name),
            default: $default,
            help: $help,
            secret: matches!(stringify!($name).as_bytes(), b"admin_token" | b"cluster_key" | b"otlp_headers"),
        },)*];

        impl Settings {
            fn parse(given: &Given) -> Result<Self> {
                Ok(Self {
                    $($name: value_of(given, stringify!($name), $default, $parse)?,)*
                    given: given.iter().map(|(name, (text, _))| (name.clone(), text.clone())).collect(),
                })
            }
        }
    };
}

settings! {
    data: PathBuf = "atoll-data", path, "The data folder, which is the node's identity";
    listen: String = "127.0.0.1:7400", address, "Where to serve HTTP. Port 0 picks a free one";
    peer_listen: Option<String> = "", optional(address),
        "Where to listen for other nodes. Unset: 127.0.0.1:7401 with the default `listen`, else a free port on its host";
    advertise_url: Option<String> = "", optional(url), "The URL at which clients reach this node, if not `listen`";
    advertise_peer: Option<String> = "", optional(address),
        "The address at which other nodes reach this one, if not `peer_listen`";
    memcache_listen: Option<String> = "", optional(address), "Where to serve the memcached protocol. Unset, it is not served";
    memcache_space: Option<String> = "", optional(parse::space), "A space, as TENANT/SPACE, that memcached clients use with no login";
    join: Vec<String> = "", addresses, "Peer addresses of the cluster to join, with commas";
    tls_cert: Option<PathBuf> = "", optional(path), "A PEM certificate chain. With it `listen` speaks only HTTPS, and `memcache_listen` TLS too. SIGHUP reads it again";
    tls_key: Option<PathBuf> = "", optional(path), "The PEM private key of `tls_cert`";
    plaintext_from: Networks = "private", Networks::parse,
        "The clients that are served without TLS, with commas: private, any, or networks such as 203.0.113.0/24";
    admin_token: Option<String> = "", optional(secret), "The token that may do everything. Unset, the founder makes one";
    cluster_key: Option<String> = "", optional(secret), "The secret that all nodes share. Unset, the founder makes one";
    log_level: tracing::Level = "info", parse::level, "error, warn, info, debug or trace";

    memory: u64 = "1GiB", size(MIB..=u64::MAX),
        "The memory for objects, indexes, old versions, logs, replicas and cache items. Other objects are read from disk";
    fetching: Fetching = "split",
        choice(&[("split", Fetching::Split), ("balanced", Fetching::Balanced), ("primary", Fetching::Primary)]),
        "Which holder of a region is asked for an object: split, balanced or primary";
    coordinated_writing: bool = "true", switch, "Whether holders take turns to write their checkpoints";
    lending: Lending = "intention",
        choice(&[
            ("intention", Lending::Intention), ("lottery", Lending::Lottery), ("random", Lending::Random),
            ("oldest", Lending::Oldest), ("off", Lending::Off),
        ]),
        "Which node keeps an object that this one evicts: intention, lottery, random, oldest or off";
    scrub_interval: Duration = "6h", time(100), "The pause before each pass that reads the whole checkpoint to find damage";
    disk_reserve: u64 = "128MiB", size(0..=u64::MAX), "Writes are refused while the data folder's disk has less than this free";
    failures: Option<u8> = "", optional(count(1..=3)),
        "How many lost nodes to survive, from 1 to 3. A new cluster has 1; it changes once all nodes that set it agree";
    down_after: Duration = "10s", time(1_000), "How long a node may be silent before it is replaced";
    request_timeout: Duration = "5s", time(500), "How long a request waits for a leader";
    checkpoint_interval: Duration = "15s", time(10), "How long changes may be only in the log";
    max_log: u64 = "256MiB", size(MIB..=u64::MAX),
        "The size of a node's logs at which a holder that trails is rebuilt. An eighth of `memory` counts if that is less";
    region_split: u64 = "64MiB", size(KIB..=u64::MAX), "The size at which a region splits";
    region_hot: u64 = "20000", count(1..=u64::MAX), "The reads a second at which a region splits";
    merge_after: Duration = "30s", time(1), "How long two sibling regions must be small and cold to merge";
    move_rate: u64 = "64MiB", size(KIB..=u64::MAX), "The bytes a second at which this node copies regions";
    migration: bool = "true", switch, "Whether leaders and primaries follow the load";
    predictor: Predictor = "rental", choice(&[("rental", Predictor::Rental), ("aging", Predictor::Aging)]),
        "How this node picks the updates that it wants for its replicas: rental or aging";
    idempotency_time: Duration = "5m", time(1), "How long the reply to an Idempotency-Key is kept";

    scale_provider: Option<Provider> = "",
        optional(choice(&[("process", Provider::Process), ("command", Provider::Command)])),
        "What the autoscaler starts nodes with: process or command. Unset, it is off";
    scale_min: usize = "3", count(1..=256), "The fewest nodes that the autoscaler keeps";
    scale_max: usize = "8", count(1..=256), "The most nodes that the autoscaler allows";
    scale_load: u64 = "50000", count(1..=u64::MAX), "The requests a second for each node above which one is added";
    scale_cooldown: Duration = "1m", time(1_000), "The least time from one step of the autoscaler to the next";
    scale_timeout: Duration = "5m", time(1_000), "How long the provider may take, and then a new node to join";
    scale_start: Option<PathBuf> = "", optional(path), "The command provider's program that starts a node";
    scale_stop: Option<PathBuf> = "", optional(path), "The command provider's program that stops one";
    scale_folder: Option<PathBuf> = "", optional(path),
        "Where the process provider keeps its nodes' data folders. Unset: `nodes` in the data folder";
    scale_name: Option<String> = "", optional(node_name),
        "What the provider calls this node. Only a node that has a name is drained by the autoscaler";

    backup_url: Option<Location> = "", optional(Location::parse),
        "A file:// or s3:// folder for scheduled backups of all spaces. Unset, none are made";
    backup_interval: Duration = "24h", time(1_000), "How often each space is backed up";
    backup_keep: usize = "7", count(1..=10_000), "How many scheduled backups of each space are kept";

    otlp_endpoint: Option<String> = "", optional(url),
        "An OpenTelemetry collector's URL for OTLP over HTTP, such as http://10.0.0.9:4318. Unset, the OTEL_* variables decide";
    otlp_headers: Headers = "", parse_headers, "Headers for the collector, as NAME=VALUE with commas";
    otlp_interval: Duration = "30s", time(100), "How often the tenants' metrics are sent to the collector";
    trace_ratio: f64 = "0.01", parse::ratio, "The part of the requests with no traceparent that is traced, from 0 to 1";
    trace_spans: u32 = "1000", count(0..=1_000_000), "The most spans a second that this node exports for one tenant";
    log_memory: u64 = "32MiB", size(0..=64 * GIB),
        "The memory for guests' latest lines. Tenants have equal parts, of at most 1 MiB";

    max_key: u64 = "1KiB", size(64..=16 * KIB), "The longest key";
    max_object: u64 = "1GiB", size(KIB..=1024 * GIB), "The largest object";
    max_item: u64 = "1MiB", size(KIB..=8 * MIB), "The largest value in a cache space or through the memcached port";
    max_transaction: u64 = "16MiB", size(KIB..=64 * MIB), "What one transaction may write, and the largest call, batch or txn";
    max_read: u64 = "64MiB", size(2 * MIB..=128 * MIB), "What one read or batch may give, and one transaction may spend on noting its reads";
    max_module: u64 = "128MiB", size(KIB..=GIB), "The largest module";
    max_operations: usize = "10000", count(1..=1_000_000), "The most operations in a batch or txn";
    max_nesting: usize = "128", count(1..=512), "How deep JSON and MessagePack may nest";
    function_time: Duration = "5s", time(10), "How long one attempt of a function may take";
    function_memory: u64 = "256MiB", size(MIB..=4 * GIB), "The memory of one guest instance";
    job_time: Duration = "1h", time(10), "How long a job may take, unless it asks for less";
    job_memory: u64 = "512MiB", size(MIB..=4 * GIB), "The memory of one worker of a job";
    max_workers: usize = "256", count(1..=4_096), "The most workers in all running jobs of a space";
    instance_memory: u64 = "2GiB", size(MIB..=1024 * GIB),
        "The memory of all guest instances together, and at least twice `function_memory`";
    shards: Option<usize> = "", optional(count(1..=MAX_SHARDS)),
        "Into how many parts, each with its own lock, the node divides its lanes and cache regions. Unset, one for each core, and at most one for each 32 MiB of `memory`";
    max_instances: usize = "256", count(1..=100_000), "How many guest instances may exist at once";
    body_timeout: Duration = "30s", time(100), "How long a request's body may be silent, or how far it may fall behind 4 KiB a second";
    max_connections: usize = "10000", count(1..=1_000_000), "The most client connections of each port. Past it, a new one takes the place of one that is quiet";
    max_requests: usize = "4096", count(1..=1_000_000), "The most requests of tenants in progress, and of the admin. Others get 429";
    queue_time: Duration = "1s", time(1), "How long a request may wait for its tenant's turn on a busy node. It then gets 429";
}

/// Each setting that is given: its text, and where it came from.
type Given = BTreeMap<String, (String, String)>;

fn value_of<T>(
    given: &Given,
    name: &str,
    default: &str,
    parse: impl Fn(&str) -> Result<T>,
) -> Result<T> {
    match given.get(name) {
        Some((text, source)) => {
            parse(text.trim()).with_context(|| format!("bad value of {source}"))
        }
        None => parse(default),
    }
}

/// Refuses a name that is no setting, and suggests the nearest.
fn check_known(name: &str) -> Result<()> {
    if SETTINGS.iter().any(|setting| setting.name == name) {
        return Ok(());
    }
    let likeness = |setting: &&Setting| strsim::jaro_winkler(setting.name, &name.to_lowercase());
    let nearest = SETTINGS.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    bail!("there is no setting {name:?}; did you mean `{}`?", nearest.map_or("", |it| it.name))
}

impl Settings {
    /// Reads the TOML `file` (or the one that `ATOLL_CONFIG` names), the environment and `flags`.
    pub fn load(file: Option<&Path>, flags: &[(String, String)]) -> Result<Self> {
        let variable = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty());
        let named = variable("ATOLL_CONFIG").map(PathBuf::from);
        let mut given = file.or(named.as_deref()).map(file::read).transpose()?.unwrap_or_default();
        for setting in SETTINGS {
            let name = format!("ATOLL_{}", setting.name.to_uppercase());
            if let Some(value) = variable(&name) {
                let text =
                    value.into_string().ok().with_context(|| format!("{name} is not UTF-8"))?;
                given.insert(setting.name.into(), (text, name));
            }
        }
        for (name, text) in flags {
            check_known(name)?;
            given.insert(name.clone(), (text.clone(), format!("--{}", name.replace('_', "-"))));
        }
        let settings = Self::parse(&given)?;
        ensure!(
            settings.tls_cert.is_some() == settings.tls_key.is_some(),
            "`tls_cert` and `tls_key` go together; set both or neither"
        );
        ensure!(settings.scale_min <= settings.scale_max, "`scale_min` is above `scale_max`");
        ensure!(
            settings.scale_provider != Some(Provider::Command)
                || (settings.scale_start.is_some() && settings.scale_stop.is_some()),
            "the command provider needs both `scale_start` and `scale_stop`"
        );
        Ok(settings)
    }

    fn is_given(&self, name: &str) -> bool {
        self.given.iter().any(|(given, _)| given == name)
    }

    pub(crate) fn peer_listen(&self) -> String {
        match (&self.peer_listen, self.listen.rsplit_once(':')) {
            (Some(address), _) => address.clone(),
            (None, Some((host, port))) if (host, port) != ("127.0.0.1", "7400") => {
                format!("{host}:0")
            }
            (None, _) => "127.0.0.1:7401".into(),
        }
    }

    pub(crate) fn limits(&self) -> Limits {
        Limits {
            max_key: self.max_key as usize,
            max_object: self.max_object,
            max_item: self.max_item as usize,
            max_transaction: self.max_transaction as usize,
            max_read: self.max_read as usize,
            max_module: self.max_module,
            max_operations: self.max_operations,
            max_nesting: self.max_nesting,
            function_time: self.function_time,
            function_memory: self.function_memory as usize,
        }
    }

    pub(crate) fn cluster(&self, url: String, peer: String) -> atoll_cluster::Config {
        let ms = |time: Duration| time.as_millis() as u64;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let most = ((self.memory / LEAST_SHARD_MEMORY) as usize).clamp(1, MAX_SHARDS);
        atoll_cluster::Config {
            shards: self.shards.unwrap_or(cores.min(most)),
            url,
            peer,
            failures: self.failures,
            memory: self.memory,
            cell_memory: atoll_cluster::Config::cell_memory_of(self.memory),
            fetching: self.fetching,
            coordinated_writing: self.coordinated_writing,
            lending: self.lending,
            recovery_wait_ms: ms(self.down_after),
            max_item: self.max_item as usize,
            down_after_ms: ms(self.down_after),
            request_timeout_ms: ms(self.request_timeout),
            // A function that runs to its limit must still have its snapshot.
            pin_ms: ms(self.function_time + self.request_timeout),
            checkpoint_interval_ms: ms(self.checkpoint_interval),
            scrub_interval_ms: ms(self.scrub_interval),
            flush_bytes: (self.memory / 32).min(64 * MIB) as usize,
            feed_window: (self.memory / 32).min(16 * MIB) as usize,
            max_log: self.max_log.min(self.memory / 8),
            region_split: self.region_split,
            region_hot: self.region_hot,
            merge_after_ms: ms(self.merge_after),
            move_rate: self.move_rate,
            migration: self.migration,
            predictor: self.predictor,
            cores,
            scaling: self.scale_provider.map(|_| atoll_cluster::Scaling {
                min: self.scale_min,
                max: self.scale_max,
                load: self.scale_load,
                cooldown_ms: ms(self.scale_cooldown),
                timeout_ms: ms(self.scale_timeout),
            }),
            scale_name: self.scale_name.clone(),
            ..Default::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_defaults_are_those_of_the_core() {
        let settings = Settings::parse(&Given::new()).unwrap();
        assert_eq!(format!("{:?}", settings.limits()), format!("{:?}", Limits::default()));
        let config = atoll_cluster::Config {
            cores: 1,
            shards: 1,
            ..settings.cluster(String::new(), String::new())
        };
        assert_eq!(format!("{config:?}"), format!("{:?}", atoll_cluster::Config::default()));
    }

    #[test]
    fn the_manual_lists_every_setting_with_its_default() {
        let manual = include_str!("../../../../docs/reference/settings.md");
        for Setting { name, default, .. } in SETTINGS {
            let row = manual.lines().find(|line| line.starts_with(&format!("| `{name}` |")));
            assert!(row.is_some_and(|row| row.contains(default)), "{name} = {default}");
        }
    }
}
