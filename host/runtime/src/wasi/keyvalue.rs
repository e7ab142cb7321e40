//! `wasi:keyvalue`, over the objects of the current transaction.
//!
//! The buckets `""` and `default` are the space itself. Any other has the keys that start with its
//! name and a slash. Three forms are in use. `draft` counts in `u64` and has numbers for cursors.
//! `draft2` has signed counters, text for cursors, and compare-and-swap. Spin's `draft2` differs
//! from that in the type of `get-many`.

use crate::bindings::objects::{Host, KeyRange, ScanOptions};
use crate::bindings::types::{self, Name};
use crate::state::State;
use atoll_model::Objects;
use wasmtime::StoreContextMut;
use wasmtime::component::{
    ComponentType, Linker, LinkerInstance, Lower, Resource, ResourceTableError, ResourceType,
};

const DRAFT: &str = "0.2.0-draft";
const DRAFT2: &str = "0.2.0-draft2";
const MAX_BUCKET_NAME_BYTES: usize = 256;
const PAGE_KEYS: u32 = 1_000;

struct Bucket {
    prefix: Vec<u8>,
    /// The last numeric cursor that was given out, and the key that it stands for.
    bookmark: (u64, Vec<u8>),
}

/// A key, and the digest of what it held.
struct Swap {
    key: Vec<u8>,
    seen: Option<[u8; 32]>,
}

#[derive(ComponentType, Lower)]
#[component(variant)]
enum Refusal {
    #[component(name = "no-such-store")]
    NoSuchStore,
    #[component(name = "access-denied")]
    #[expect(dead_code, reason = "a guest may use all of its space")]
    AccessDenied,
    #[component(name = "other")]
    Other(String),
}

#[derive(ComponentType, Lower)]
#[component(variant)]
enum SwapRefusal {
    #[component(name = "store-error")]
    Store(Refusal),
    #[component(name = "cas-failed")]
    Changed(Resource<Swap>),
}

#[derive(ComponentType, Lower)]
#[component(record)]
struct Listing<C> {
    keys: Vec<String>,
    cursor: Option<C>,
}

enum Failure {
    /// For the guest to handle.
    Refused(Refusal),
    Trap(wasmtime::Error),
}

impl From<wasmtime::Error> for Failure {
    fn from(error: wasmtime::Error) -> Self {
        Self::Trap(error)
    }
}

impl From<ResourceTableError> for Failure {
    fn from(error: ResourceTableError) -> Self {
        Self::Trap(error.into())
    }
}

impl From<types::Error> for Failure {
    fn from(types::Error { code, message }: types::Error) -> Self {
        refused(format!("{code}: {message}"))
    }
}

type Outcome<V> = Result<V, Failure>;
type Handle = Resource<Bucket>;

fn refused(message: impl Into<String>) -> Failure {
    Failure::Refused(Refusal::Other(message.into()))
}

fn answer<V>(outcome: Outcome<V>) -> wasmtime::Result<Result<V, Refusal>> {
    match outcome {
        Ok(value) => Ok(Ok(value)),
        Err(Failure::Refused(refusal)) => Ok(Err(refusal)),
        Err(Failure::Trap(error)) => Err(error),
    }
}

/// One instance's buckets.
struct Buckets<'a, T>(&'a mut State<T>);

impl<T: Objects> Buckets<'_, T> {
    fn open(&mut self, name: &str) -> Outcome<Handle> {
        let prefix = match name {
            "" | "default" => Vec::new(),
            _ if name.len() <= MAX_BUCKET_NAME_BYTES => format!("{name}/").into(),
            _ => return Err(Failure::Refused(Refusal::NoSuchStore)),
        };
        Ok(self.0.wasi().table.push(Bucket { prefix, bookmark: (0, Vec::new()) })?)
    }

    fn bucket(&mut self, bucket: &Handle) -> Outcome<&mut Bucket> {
        Ok(self.0.wasi().table.get_mut(bucket)?)
    }

    fn key(&mut self, bucket: &Handle, key: &str) -> Outcome<Vec<u8>> {
        Ok([&self.bucket(bucket)?.prefix, key.as_bytes()].concat())
    }

    fn name(&mut self, bucket: &Handle, key: &str) -> Outcome<Name> {
        self.key(bucket, key).map(Name::Key)
    }

    async fn get(&mut self, bucket: &Handle, key: &str) -> Outcome<Option<Vec<u8>>> {
        let name = self.name(bucket, key)?;
        Ok(self.0.get(name).await??)
    }

    async fn exists(&mut self, bucket: &Handle, key: &str) -> Outcome<bool> {
        let name = self.name(bucket, key)?;
        Ok(self.0.stat(name).await??.is_some())
    }

    async fn get_many(
        &mut self,
        bucket: &Handle,
        keys: Vec<String>,
    ) -> Outcome<Vec<(String, Option<Vec<u8>>)>> {
        let (mut values, mut bytes) = (Vec::new(), 0);
        // In steps, since each name repeats the prefix.
        for keys in keys.chunks(PAGE_KEYS as usize) {
            let names = keys.iter().map(|key| self.name(bucket, key)).collect::<Outcome<_>>()?;
            let found = self.0.get_many(names).await??;
            bytes += found.iter().flatten().map(Vec::len).sum::<usize>();
            if bytes > self.0.allowance.limit() {
                return Err(refused("limit_exceeded: the values would not fit in function_memory"));
            }
            self.0.allowance.cover(bytes)?;
            values.extend(found);
        }
        Ok(keys.into_iter().zip(values).collect())
    }

    async fn set_many(&mut self, bucket: &Handle, pairs: Vec<(String, Vec<u8>)>) -> Outcome<()> {
        for (key, value) in pairs {
            let name = self.name(bucket, &key)?;
            self.0.set(name, value, None).await??;
        }
        Ok(())
    }

    async fn delete_many(&mut self, bucket: &Handle, keys: Vec<String>) -> Outcome<()> {
        for key in keys {
            let name = self.name(bucket, &key)?;
            self.0.delete(name).await??;
        }
        Ok(())
    }

    /// Counters are decimal text, as for `add`.
    async fn increment<N>(&mut self, bucket: &Handle, key: &str, delta: N) -> Outcome<N>
    where
        N: TryFrom<i64> + TryInto<i64> + Send,
    {
        let out_of_range = || refused("invalid: the counter would be out of range");
        let delta = delta.try_into().map_err(|_| out_of_range())?;
        let stored = self.get(bucket, key).await?;
        let stored = stored.map(|bytes| atoll_model::Head::plain(bytes).encode());
        let sum = atoll_model::Head::add(stored.as_deref(), delta, 0);
        let sum = sum.and_then(atoll_model::Head::decode).map_err(types::Error::from)?;
        let sum = sum.counter().and_then(|sum| N::try_from(sum).ok()).ok_or_else(out_of_range)?;
        let name = self.name(bucket, key)?;
        self.0.add(name, delta).await??;
        Ok(sum)
    }

    /// Up to `limit` keys from `start` on, without the prefix, and where to go on.
    async fn page(
        &mut self,
        bucket: &Handle,
        start: &[u8],
        limit: u32,
    ) -> Outcome<(Vec<Vec<u8>>, Option<Vec<u8>>)> {
        let prefix = self.bucket(bucket)?.prefix.clone();
        let end = atoll_model::KeyRange::with_prefix(&prefix).end;
        let range = KeyRange { start: [&prefix, start].concat(), end };
        let page = self.0.scan(range, limit, ScanOptions::KEYS_ONLY).await??;
        let strip = |key: Vec<u8>| key.get(prefix.len()..).unwrap_or_default().to_vec();
        let keys = page.entries.into_iter().map(|entry| strip(entry.key)).collect();
        Ok((keys, page.rest.map(|rest| strip(rest.start))))
    }

    async fn list(&mut self, bucket: &Handle, cursor: Option<String>) -> Outcome<Listing<String>> {
        let start = hex::decode(cursor.unwrap_or_default())
            .map_err(|_| refused("invalid: the cursor is not one that list-keys gave"))?;
        let (keys, rest) = self.page(bucket, &start, PAGE_KEYS).await?;
        Ok(Listing { keys: texts(keys), cursor: rest.map(hex::encode) })
    }

    /// A cursor counts the keys before it. Only the last one given out needs no counting.
    async fn list_counted(
        &mut self,
        bucket: &Handle,
        cursor: Option<u64>,
    ) -> Outcome<Listing<u64>> {
        let (wanted, bookmark) = (cursor.unwrap_or(0), self.bucket(bucket)?.bookmark.clone());
        let (mut count, mut start) = if bookmark.0 == wanted { bookmark } else { (0, Vec::new()) };
        loop {
            let to_skip = (wanted - count).min(PAGE_KEYS.into()) as u32;
            let limit = if to_skip > 0 { to_skip } else { PAGE_KEYS };
            let (keys, rest) = self.page(bucket, &start, limit).await?;
            count += keys.len() as u64;
            let keys = if to_skip > 0 { Vec::new() } else { texts(keys) };
            let Some(rest) = rest else { return Ok(Listing { keys, cursor: None }) };
            // A page with no keys would give a cursor that stands for two places.
            if count > wanted {
                self.bucket(bucket)?.bookmark = (count, rest);
                return Ok(Listing { keys, cursor: Some(count) });
            }
            start = rest;
        }
    }

    async fn read(&mut self, key: &[u8]) -> Outcome<Option<Vec<u8>>> {
        Ok(self.0.get(Name::Key(key.into())).await??)
    }

    async fn begin_swap(&mut self, bucket: &Handle, key: &str) -> Outcome<Resource<Swap>> {
        let key = self.key(bucket, key)?;
        let seen = self.read(&key).await?.map(digest);
        Ok(self.0.wasi().table.push(Swap { key, seen })?)
    }

    async fn current(&mut self, swap: &Resource<Swap>) -> Outcome<Option<Vec<u8>>> {
        let key = self.0.wasi().table.get(swap)?.key.clone();
        self.read(&key).await
    }

    /// Only the guest's own write can have come between, unless it kept the handle past its
    /// transaction. If one has, this gives a new handle.
    async fn swap(
        &mut self,
        swap: Resource<Swap>,
        value: Vec<u8>,
    ) -> Outcome<Option<Resource<Swap>>> {
        let Swap { key, seen } = self.0.wasi().table.delete(swap)?;
        let found = self.read(&key).await?.map(digest);
        if found != seen {
            return Ok(Some(self.0.wasi().table.push(Swap { key, seen: found })?));
        }
        self.0.set(Name::Key(key), value, None).await??;
        Ok(None)
    }
}

fn digest(value: Vec<u8>) -> [u8; 32] {
    let hash = ring::digest::digest(&ring::digest::SHA256, &value);
    hash.as_ref().try_into().expect("SHA-256 has 32 bytes")
}

/// These interfaces cannot name a key that is not UTF-8.
fn texts(keys: Vec<Vec<u8>>) -> Vec<String> {
    keys.into_iter().filter_map(|key| String::from_utf8(key).ok()).collect()
}

/// Defines functions of an interface, each as a closure over [`Buckets`].
macro_rules! define {
    ($interface:expr, $($name:literal: |$it:ident $(, $value:ident: $kind:ty)*| $body:expr;)*) => {{
        let interface: &mut LinkerInstance<'_, State<T>> = &mut $interface;
        $(interface.func_wrap_async(
            $name,
            |mut store: StoreContextMut<'_, State<T>>, ($($value,)*): ($($kind,)*)| {
                Box::new(async move {
                    let mut $it = Buckets(store.data_mut());
                    Ok(($body?,))
                })
            },
        )?;)*
    }};
}

fn interface<'a, T>(
    linker: &'a mut Linker<State<T>>,
    name: &str,
    version: &str,
) -> wasmtime::Result<LinkerInstance<'a, State<T>>> {
    linker.instance(&format!("wasi:keyvalue/{name}@{version}"))
}

fn resource<R: 'static, T>(
    interface: &mut LinkerInstance<'_, State<T>>,
    name: &str,
) -> wasmtime::Result<()> {
    interface.resource(name, ResourceType::host::<R>(), |mut store, handle| {
        store.data_mut().wasi().table.delete(Resource::<R>::new_own(handle))?;
        Ok(())
    })
}

/// Gives a linker with the upstream form of `draft2`, and one with Spin's.
pub(super) fn link<T: Objects + 'static>(
    mut linker: Linker<State<T>>,
) -> wasmtime::Result<[Linker<State<T>>; 2]> {
    for version in [DRAFT, DRAFT2] {
        resource::<Bucket, T>(&mut interface(&mut linker, "store", version)?, "bucket")?;
        define!(interface(&mut linker, "store", version)?,
            "open": |it, name: String| answer(it.open(&name));
            "[method]bucket.get": |it, bucket: Handle, key: String| {
                answer(it.get(&bucket, &key).await)
            };
            "[method]bucket.set": |it, bucket: Handle, key: String, value: Vec<u8>| {
                answer(it.set_many(&bucket, vec![(key, value)]).await)
            };
            "[method]bucket.delete": |it, bucket: Handle, key: String| {
                answer(it.delete_many(&bucket, vec![key]).await)
            };
            "[method]bucket.exists": |it, bucket: Handle, key: String| {
                answer(it.exists(&bucket, &key).await)
            };
        );
        define!(interface(&mut linker, "batch", version)?,
            "get-many": |it, bucket: Handle, keys: Vec<String>| {
                let pair = |(key, value): (String, Option<Vec<u8>>)| Some((key, value?));
                let found = it.get_many(&bucket, keys).await;
                answer(found.map(|found| Vec::from_iter(found.into_iter().map(pair))))
            };
            "set-many": |it, bucket: Handle, pairs: Vec<(String, Vec<u8>)>| {
                answer(it.set_many(&bucket, pairs).await)
            };
            "delete-many": |it, bucket: Handle, keys: Vec<String>| {
                answer(it.delete_many(&bucket, keys).await)
            };
        );
    }
    define!(interface(&mut linker, "store", DRAFT)?,
        "[method]bucket.list-keys": |it, bucket: Handle, cursor: Option<u64>| {
            answer(it.list_counted(&bucket, cursor).await)
        };
    );
    define!(interface(&mut linker, "atomics", DRAFT)?,
        "increment": |it, bucket: Handle, key: String, delta: u64| {
            answer(it.increment(&bucket, &key, delta).await)
        };
    );
    define!(interface(&mut linker, "store", DRAFT2)?,
        "[method]bucket.list-keys": |it, bucket: Handle, cursor: Option<String>| {
            answer(it.list(&bucket, cursor).await)
        };
    );
    resource::<Swap, T>(&mut interface(&mut linker, "atomics", DRAFT2)?, "cas")?;
    define!(interface(&mut linker, "atomics", DRAFT2)?,
        "increment": |it, bucket: Handle, key: String, delta: i64| {
            answer(it.increment(&bucket, &key, delta).await)
        };
        "[static]cas.new": |it, bucket: Handle, key: String| {
            answer(it.begin_swap(&bucket, &key).await)
        };
        "[method]cas.current": |it, swap: Resource<Swap>| answer(it.current(&swap).await);
        "swap": |it, swap: Resource<Swap>, value: Vec<u8>| {
            answer(it.swap(swap, value).await).map(|swapped| match swapped {
                Ok(None) => Ok(()),
                Ok(Some(again)) => Err(SwapRefusal::Changed(again)),
                Err(refusal) => Err(SwapRefusal::Store(refusal)),
            })
        };
    );

    let mut spin = linker.clone();
    define!(interface(spin.allow_shadowing(true), "batch", DRAFT2)?,
        "get-many": |it, bucket: Handle, keys: Vec<String>| answer(it.get_many(&bucket, keys).await);
    );
    Ok([linker, spin])
}
