//! What a transaction offers to guests and frontends. It mirrors the `objects` interface in `wit/`.

use crate::schedule::Plan;
use crate::{Result, Version};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// How an object is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Name<'a> {
    /// By its key.
    Key(&'a [u8]),
    /// By an allocated id.
    Id(u64),
}

/// What is known of an object besides its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    /// Its length in bytes.
    pub size: u64,
    /// The last commit that changed it, or 0 if the asking transaction has.
    pub version: Version,
    /// When it expires, in milliseconds since 1970.
    pub expires_at_ms: Option<u64>,
}

/// The keys from `start` up to, but without, `end`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRange {
    /// The first key that may be in the range.
    pub start: Vec<u8>,
    /// The first key past the range, if there is one.
    pub end: Option<Vec<u8>>,
}

impl KeyRange {
    /// The keys that start with `prefix`.
    pub fn with_prefix(prefix: &[u8]) -> Self {
        let end = prefix.iter().rposition(|&byte| byte != u8::MAX).map(|last| {
            let mut end = prefix[..=last].to_vec();
            end[last] += 1;
            end
        });
        Self { start: prefix.to_vec(), end }
    }
}

/// How to scan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScanOptions {
    /// From the end of the range towards its start.
    pub reverse: bool,
    /// Leave the values empty.
    pub keys_only: bool,
}

/// One step of a scan.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page<T = Vec<u8>> {
    /// Keys with their values, in the scan's order.
    pub entries: Vec<(Vec<u8>, T)>,
    /// What is still to be scanned.
    pub rest: Option<KeyRange>,
}

/// What a transaction may see, and what it conflicts with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Level {
    /// Strictly serializable.
    #[default]
    Strict,
    /// It reads a fresh snapshot, and conflicts only with writers of what it writes.
    Snapshot,
    /// It reads the state as of its session's last sync, and commits locally until the next.
    Release,
}

/// Who is to be sent an object's new bytes, whatever the adaptive policy predicts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Hint {
    /// Whoever the policy chooses.
    #[default]
    Auto,
    /// The node that gives the hint.
    Mine,
    /// The leader of the space's lane.
    Validator,
    /// Every node that keeps replicas of the space.
    Everyone,
}

/// How a [`Payload`] is encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Format {
    /// JSON, or anything that the caller did not label otherwise.
    Json,
    /// MessagePack.
    MessagePack,
    /// Plain text.
    Text,
    /// Raw bytes.
    Bytes,
}

/// The argument or the result of a call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Payload {
    /// What the sender says that `body` is. Nobody has checked.
    pub format: Format,
    /// The encoded value.
    pub body: Bytes,
}

/// The objects of one space, as one attempt of a transaction sees them.
///
/// Each method checks its input against the limits, and one that fails has changed nothing.
/// After an error for which [`crate::Error::ends_attempt`] holds, the attempt must stop. A
/// method's future may be dropped at any point, provided that the attempt is then abandoned.
pub trait Objects: Send {
    /// The transaction's time, in milliseconds since 1970.
    fn now_ms(&self) -> u64;

    /// Reads a whole object.
    fn get(&mut self, name: Name<'_>) -> impl Future<Output = Result<Option<Vec<u8>>>> + Send;

    /// Shows `see` an object if it is small and at hand, and gives what comes of that.
    fn try_get<V>(&mut self, key: &[u8], see: impl FnMut(Option<&[u8]>) -> V) -> Result<Option<V>>;

    /// As [`Self::set`] with no expiry, which for a key never waits.
    fn put(&mut self, key: &[u8], value: Vec<u8>) -> Result<()>;

    /// Shows `see` several objects in turn, asking each node at most once. It must be quick, as
    /// the node may be locked.
    fn get_each(
        &mut self,
        names: &[Name<'_>],
        see: impl FnMut(Option<&[u8]>) + Send,
    ) -> impl Future<Output = Result<()>> + Send;

    /// As [`Self::get_each`], with a copy of each.
    fn get_many(
        &mut self,
        names: &[Name<'_>],
    ) -> impl Future<Output = Result<Vec<Option<Vec<u8>>>>> + Send {
        async {
            let mut values = Vec::with_capacity(names.len());
            self.get_each(names, |value| values.push(value.map(<[u8]>::to_vec))).await?;
            Ok(values)
        }
    }

    /// Reads an object's metadata.
    fn stat(&mut self, name: Name<'_>) -> impl Future<Output = Result<Option<Metadata>>> + Send;

    /// Replaces an object and its expiry.
    fn set(
        &mut self,
        name: Name<'_>,
        value: Vec<u8>,
        ttl_ms: Option<u64>,
    ) -> impl Future<Output = Result<()>> + Send;

    /// Replaces an object's bytes and keeps its expiry, which counts as a read of it.
    fn update(&mut self, name: Name<'_>, value: Vec<u8>)
    -> impl Future<Output = Result<()>> + Send;

    /// Removes an object, if it is there.
    fn delete(&mut self, name: Name<'_>) -> impl Future<Output = Result<()>> + Send;

    /// Adds to a counter without conflicting with other adds.
    fn add(&mut self, name: Name<'_>, delta: i64) -> impl Future<Output = Result<()>> + Send;

    /// Reads up to `limit` objects in key order.
    fn scan(
        &mut self,
        range: KeyRange,
        limit: u32,
        options: ScanOptions,
    ) -> impl Future<Output = Result<Page>> + Send;

    /// Makes an object with a new id.
    fn allocate(
        &mut self,
        value: Vec<u8>,
        near: Option<Name<'_>>,
    ) -> impl Future<Output = Result<u64>> + Send;

    /// Reads part of an object.
    fn read(
        &mut self,
        name: Name<'_>,
        offset: u64,
        length: u32,
    ) -> impl Future<Output = Result<Option<Vec<u8>>>> + Send;

    /// Overwrites part of an object.
    fn write(
        &mut self,
        name: Name<'_>,
        offset: u64,
        bytes: Vec<u8>,
    ) -> impl Future<Output = Result<()>> + Send;

    /// Schedules a call, in place of any other with this id. Its function must exist.
    fn enqueue(&mut self, id: &str, plan: &Plan) -> impl Future<Output = Result<()>> + Send;

    /// Deletes a schedule, and says whether there was one.
    fn cancel(&mut self, id: &str) -> impl Future<Output = Result<bool>> + Send;
}
