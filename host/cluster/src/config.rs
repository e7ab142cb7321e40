//! What a node's driver tells it: settings, the time, and the room on its disk.

use atoll_store::tier::Compaction;

/// How often each part of a node is to be given [`crate::Input::Tick`].
pub const TICK_MS: u64 = 50;

/// The two clocks of a node.
#[derive(Clone, Copy, Debug, Default)]
pub struct Time {
    /// Never falls. Only the leases of cache spaces depend on its rate, to within a tenth.
    pub steady_ms: u64,
    /// Milliseconds since 1970. The driver gives the machine's. The node goes by that only while it
    /// is close to the cluster's time.
    pub wall_ms: u64,
}

/// The room on a node's disk, and what its checkpoint asks of the node.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskSpace {
    /// What its files can grow by.
    pub free_bytes: u64,
    /// What new data may take of that.
    pub spare_bytes: u64,
    /// What deletes may take, if a compaction is under way that needs the rest to free anything.
    pub delete_bytes: Option<u64>,
    /// The memory of the checkpoint's filters, indexes and cached rows.
    pub memory_bytes: u64,
    /// Whether the checkpoint needs a step of compaction.
    pub compaction: Compaction,
}

impl DiskSpace {
    /// A disk with no end, that needs nothing.
    pub const UNLIMITED: Self = Self {
        free_bytes: u64::MAX,
        spare_bytes: u64::MAX,
        delete_bytes: None,
        memory_bytes: 0,
        compaction: Compaction::Done,
    };
}

/// What the autoscaler goes by.
#[derive(Clone, Copy, Debug)]
pub struct Scaling {
    /// The fewest nodes.
    pub min: usize,
    /// The most nodes.
    pub max: usize,
    /// The requests a second that a node is to serve at most.
    pub load: u64,
    /// The least time from one step to the next.
    pub cooldown_ms: u64,
    /// How long the provider may take, and then a new node to join.
    pub timeout_ms: u64,
}

/// Which holder of a region is asked for a cell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fetching {
    /// The cell's home, so that the holders cache different cells.
    #[default]
    Split,
    /// Any.
    Balanced,
    /// The primary.
    Primary,
}

/// Which node is given a cell that its holder has no more room for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lending {
    /// One that has read nearby cells if it can be, drawn by its free memory.
    #[default]
    Intention,
    /// One that is drawn by its free memory.
    Lottery,
    /// Any, whether or not it has room.
    Random,
    /// The one with the most free memory, or else with the cell that has been unused longest.
    Oldest,
    /// None.
    Off,
}

/// How a node predicts whether it will read a replica again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Predictor {
    /// A cell that has been read is wanted until its unread updates have cost as much as a fetch.
    /// As with renting skis, that never costs more than twice what foresight would.
    #[default]
    Rental,
    /// ECRAM's access monitor: a cell is wanted until aging has worn down its count of reads.
    Aging,
}

/// A node's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where clients reach this node.
    pub url: String,
    /// Where other nodes reach it.
    pub peer: String,
    /// How many lost nodes the cluster is to survive, if the operator said.
    pub failures: Option<u8>,
    /// The bytes for cells, logs, replicas and cache items together.
    pub memory: u64,
    /// The part of `memory` that cells may have. The rest is for logs and for what is on its way.
    pub cell_memory: u64,
    /// Which holder this node asks for a cell.
    pub fetching: Fetching,
    /// Whether holders take turns to write their checkpoints.
    pub coordinated_writing: bool,
    /// Where evicted cells go.
    pub lending: Lending,
    /// A smaller cell is not lent: the holder's record of the loan would take about as much memory.
    pub min_lent_bytes: usize,
    /// How long a `memory` lane that may have lost commits waits for all its voters.
    pub recovery_wait_ms: u64,
    /// The largest value in a cache space.
    pub max_item: usize,
    /// How long a node may be silent before it is replaced.
    pub down_after_ms: u64,
    /// How long a request waits without hearing from its lane's leader.
    pub request_timeout_ms: u64,
    /// How long a snapshot keeps old versions from being collected.
    pub pin_ms: u64,
    /// How long changes may be only in the log.
    pub checkpoint_interval_ms: u64,
    /// The pause before each pass that reads the whole checkpoint.
    pub scrub_interval_ms: u64,
    /// The bytes of cells in one write to the checkpoint.
    pub flush_bytes: usize,
    /// The cells that are gathered for a flush, or marked as clean after it, at one go.
    pub flush_steps: usize,
    /// The bytes of logs at which a holder that keeps them from being trimmed is rebuilt.
    pub max_log: u64,
    /// The bytes of a feed, or of a reader's notices, that may be sent and not yet acknowledged.
    pub feed_window: usize,
    /// The cells that one tick looks at, to delete those of regions that have been given up.
    pub purge_steps: usize,
    /// The size at which a region splits.
    pub region_split: u64,
    /// The reads a second at which a region splits.
    pub region_hot: u64,
    /// How long two sibling regions must be small and cold before they merge.
    pub merge_after_ms: u64,
    /// The bytes a second at which this node copies regions.
    pub move_rate: u64,
    /// Whether leaders and primaries follow the load.
    pub migration: bool,
    /// How this node picks the updates that it wants, under the adaptive policy.
    pub predictor: Predictor,
    /// The cores that guests run on.
    pub cores: usize,
    /// How many shards the node has: at least 1.
    pub shards: usize,
    /// The autoscaler's settings, if this node has a provider.
    pub scaling: Option<Scaling>,
    /// What the provider calls this node, if it started it.
    pub scale_name: Option<String>,
}

impl Config {
    /// What cells may have of `memory`. Besides the logs' quarter, some is left for the threads'
    /// heaps and buffers, which do not grow with it.
    pub fn cell_memory_of(memory: u64) -> u64 {
        memory / 4 * 3 - (memory / 4).min(24 << 20)
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            url: String::new(),
            peer: String::new(),
            failures: None,
            memory: 1 << 30,
            cell_memory: Self::cell_memory_of(1 << 30),
            fetching: Fetching::default(),
            coordinated_writing: true,
            lending: Lending::default(),
            min_lent_bytes: 512,
            recovery_wait_ms: 10_000,
            max_item: 1 << 20,
            down_after_ms: 10_000,
            request_timeout_ms: 5_000,
            pin_ms: 10_000,
            checkpoint_interval_ms: 15_000,
            scrub_interval_ms: 6 * 3_600_000,
            flush_bytes: 32 << 20,
            flush_steps: 256,
            max_log: 128 << 20,
            feed_window: 16 << 20,
            purge_steps: 16_384,
            region_split: 64 << 20,
            region_hot: 20_000,
            merge_after_ms: 30_000,
            move_rate: 64 << 20,
            migration: true,
            predictor: Predictor::default(),
            cores: 1,
            shards: 1,
            scaling: None,
            scale_name: None,
        }
    }
}
