//! The imports that most calls use, written by hand to cross the boundary cheaply.
//!
//! The generated ones copy each key to the heap, and box the whole of a read's future. These borrow
//! the key from the guest, and finish what is at hand before any future is made. Each list that
//! goes back costs a call of the guest's allocator, so a short value goes as numbers, and many
//! values as one list.

use crate::bindings::packed::{Joined, Value};
use crate::bindings::types;
use crate::state::{Reply, State};
use atoll_model::{Error, Head, Name, Objects};
use smallvec::SmallVec;
use std::future::ready;
use wasmtime::StoreContextMut;
use wasmtime::component::{ComponentType, Lift, Linker, WasmList};

/// In place of a value's length, for an object that does not exist.
const MISSING: u32 = u32::MAX;
/// As many as `objects` takes by default, where each costs more of what a crossing may copy.
const MAX_KEYS: usize = 1 << 19;
const SHORT_BYTES: usize = 16;

type Key = SmallVec<[u8; 64]>;
type Entry = (WasmList<u8>, WasmList<u8>);
type Store<'a, T> = StoreContextMut<'a, State<T>>;
type Boxed<'a, V> = Box<dyn Future<Output = wasmtime::Result<(V,)>> + Send + 'a>;
type Answer<'a, V> = Boxed<'a, Result<V, types::Error>>;

#[derive(ComponentType, Lift)]
#[component(record)]
struct GuestJoined {
    bytes: WasmList<u8>,
    lengths: WasmList<u32>,
}

pub(crate) fn link<T: Objects + 'static>(linker: &mut Linker<State<T>>) -> wasmtime::Result<()> {
    let mut packed = linker.instance("atoll:space/packed@0.1.0")?;
    packed.func_wrap_async("get", get)?;
    packed.func_wrap_async("get-many", get_many)?;
    packed.func_wrap_async("set", set)?;
    packed.func_wrap_async("update", update)
}

fn answer<'a, V: Send + 'a>(reply: Reply<V>) -> Answer<'a, V> {
    Box::new(ready(reply.map(|result| (result,))))
}

fn get<T: Objects>(mut store: Store<'_, T>, (key,): (WasmList<u8>,)) -> Answer<'_, Value> {
    let key = Key::from_slice(key.as_le_slice(&store));
    let state = store.data_mut();
    if let Some(result) = state.transaction_now().and_then(|it| it.try_get(&key, pack).transpose())
    {
        return answer(state.reply(result));
    }
    Box::new(async move {
        let state = store.data_mut();
        let result = state.transaction().await?.get(Name::Key(&key)).await;
        state.cover(&result, |value| value.as_ref().map_or(0, Vec::len))?;
        let packed = result.map(|value| match value {
            Some(long) if long.len() > SHORT_BYTES => Value::Long(long),
            value => pack(value.as_deref()),
        });
        Ok((state.reply(packed)?,))
    })
}

fn pack(value: Option<&[u8]>) -> Value {
    let (Some(value), mut short) = (value, [0; SHORT_BYTES]) else { return Value::Missing };
    let Some(start) = short.get_mut(..value.len()) else { return Value::Long(value.into()) };
    start.copy_from_slice(value);
    let short = u128::from_le_bytes(short);
    Value::Short((value.len() as u8, short as u64, (short >> 64) as u64))
}

/// The key and the value of a write, copied out of the guest.
#[inline(always)]
fn copy_entry<T>(store: &Store<'_, T>, (key, value): Entry) -> (Key, Vec<u8>) {
    (Key::from_slice(key.as_le_slice(store)), Head::room_for(value.as_le_slice(store)))
}

fn set<T: Objects>(mut store: Store<'_, T>, entry: Entry) -> Answer<'_, ()> {
    let (key, bytes) = copy_entry(&store, entry);
    let state = store.data_mut();
    if let Some(transaction) = state.transaction_now() {
        let result = transaction.put(&key, bytes);
        return answer(state.reply(result));
    }
    Box::new(async move {
        let state = store.data_mut();
        let result = state.transaction().await?.put(&key, bytes);
        Ok((state.reply(result)?,))
    })
}

fn update<T: Objects>(mut store: Store<'_, T>, entry: Entry) -> Answer<'_, ()> {
    let (key, bytes) = copy_entry(&store, entry);
    Box::new(async move {
        let state = store.data_mut();
        let result = state.transaction().await?.update(Name::Key(&key), bytes).await;
        Ok((state.reply(result)?,))
    })
}

fn get_many<T: Objects>(mut store: Store<'_, T>, (keys,): (GuestJoined,)) -> Answer<'_, Joined> {
    if keys.lengths.len() > MAX_KEYS {
        let what = format!("a read of {} keys", keys.lengths.len());
        return answer(Ok(Err(Error::limit(what, "the most keys of one read", MAX_KEYS).into())));
    }
    let bytes = keys.bytes.as_le_slice(&store).to_vec();
    let lengths = keys.lengths.as_le_slice(&store).to_vec();
    Box::new(async move {
        let state = store.data_mut();
        let transaction = state.transaction().await?;
        let result = match split(&bytes, &lengths) {
            Some(names) => join(transaction, &names).await,
            None => Err(Error::invalid("the lengths of the keys add up to more than their bytes")),
        };
        state.cover(&result, |values| values.bytes.capacity())?;
        Ok((state.reply(result)?,))
    })
}

fn split<'a>(mut bytes: &'a [u8], lengths: &[u32]) -> Option<Vec<Name<'a>>> {
    let key = |&length: &u32| bytes.split_off(..u32::from_le(length) as usize).map(Name::Key);
    lengths.iter().map(key).collect()
}

async fn join(transaction: &mut impl Objects, names: &[Name<'_>]) -> atoll_model::Result<Joined> {
    let mut bytes = Vec::with_capacity(SHORT_BYTES * names.len());
    let mut lengths = Vec::with_capacity(names.len());
    let append = |value: Option<&[u8]>| {
        bytes.extend_from_slice(value.unwrap_or_default());
        lengths.push(value.map_or(MISSING, |value| value.len() as u32));
    };
    transaction.get_each(names, append).await?;
    Ok(Joined { bytes, lengths })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_that_outrun_their_bytes_are_refused() {
        assert_eq!(split(b"abc", &[1, 2]), Some(vec![Name::Key(b"a"), Name::Key(b"bc")]));
        assert_eq!([[1, 3], [MISSING, 0]].map(|lengths| split(b"abc", &lengths)), [None, None]);
    }
}
