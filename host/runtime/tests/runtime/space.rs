//! A transaction that is a bare map.

use atoll_model::{
    Error, KeyRange, Limits, Metadata, Name, Objects, Page, Result, ScanOptions, Version,
};
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::sync::Semaphore;

pub const NOW_MS: u64 = 1_000_000;

#[derive(Default)]
pub struct Space {
    objects: BTreeMap<Vec<u8>, Vec<u8>>,
    expiries: BTreeMap<Vec<u8>, u64>,
    /// Every `get` fails with this.
    pub failure: Option<Error>,
    /// Every `get` waits here first.
    pub latch: Option<Arc<Latch>>,
}

/// Holds reads back, as a slow peer would.
pub struct Latch {
    pub arrived: Semaphore,
    pub open: Semaphore,
}

impl Space {
    pub fn latched() -> (Box<Self>, Arc<Latch>) {
        let latch = Arc::new(Latch { arrived: Semaphore::new(0), open: Semaphore::new(0) });
        (Self::behind(&latch), latch)
    }

    pub fn behind(latch: &Arc<Latch>) -> Box<Self> {
        Box::new(Self { latch: Some(latch.clone()), ..Self::default() })
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.objects.get(key.as_bytes()).map(|value| str::from_utf8(value).unwrap())
    }
}

fn key(name: Name<'_>) -> Result<Vec<u8>> {
    match name {
        Name::Key(key) => Limits::default().check_key(key).map(|()| key.to_vec()),
        Name::Id(id) => Ok(format!("#{id}").into_bytes()),
    }
}

impl Objects for Box<Space> {
    async fn enqueue(&mut self, _: &str, _: &atoll_model::schedule::Plan) -> Result<()> {
        Err(Error::invalid("a bare map has no schedules"))
    }

    async fn cancel(&mut self, _: &str) -> Result<bool> {
        Ok(false)
    }

    fn now_ms(&self) -> u64 {
        NOW_MS
    }

    async fn get(&mut self, name: Name<'_>) -> Result<Option<Vec<u8>>> {
        if let Some(latch) = &self.latch {
            latch.arrived.add_permits(1);
            latch.open.acquire().await.unwrap().forget();
        }
        match &self.failure {
            Some(error) => Err(error.clone()),
            None => Ok(self.objects.get(&key(name)?).cloned()),
        }
    }

    fn try_get<V>(
        &mut self,
        name: &[u8],
        mut see: impl FnMut(Option<&[u8]>) -> V,
    ) -> Result<Option<V>> {
        let is_at_hand = self.latch.is_none() && self.failure.is_none();
        let key = key(Name::Key(name))?;
        Ok(is_at_hand.then(|| see(self.objects.get(&key).map(Vec::as_slice))))
    }

    fn put(&mut self, name: &[u8], value: Vec<u8>) -> Result<()> {
        self.expiries.remove(name);
        self.objects.insert(key(Name::Key(name))?, value);
        Ok(())
    }

    async fn get_each(
        &mut self,
        names: &[Name<'_>],
        mut see: impl FnMut(Option<&[u8]>) + Send,
    ) -> Result<()> {
        names.iter().try_for_each(|&name| {
            key(name).map(|key| see(self.objects.get(&key).map(Vec::as_slice)))
        })
    }

    async fn stat(&mut self, name: Name<'_>) -> Result<Option<Metadata>> {
        let key = key(name)?;
        Ok(self.objects.get(&key).map(|value| Metadata {
            size: value.len() as u64,
            version: Version(7),
            expires_at_ms: self.expiries.get(&key).copied(),
        }))
    }

    async fn set(&mut self, name: Name<'_>, value: Vec<u8>, ttl_ms: Option<u64>) -> Result<()> {
        if let Some(ttl_ms) = ttl_ms {
            self.expiries.insert(key(name)?, NOW_MS + ttl_ms);
        }
        self.objects.insert(key(name)?, value);
        Ok(())
    }

    async fn update(&mut self, name: Name<'_>, value: Vec<u8>) -> Result<()> {
        self.objects.insert(key(name)?, value);
        Ok(())
    }

    async fn delete(&mut self, name: Name<'_>) -> Result<()> {
        self.objects.remove(&key(name)?);
        Ok(())
    }

    async fn add(&mut self, name: Name<'_>, delta: i64) -> Result<()> {
        let value = self.objects.entry(key(name)?).or_insert_with(|| b"0".to_vec());
        let count: i64 = serde_json::from_slice(value).unwrap();
        *value = (count + delta).to_string().into_bytes();
        Ok(())
    }

    async fn scan(&mut self, range: KeyRange, limit: u32, options: ScanOptions) -> Result<Page> {
        let within = |key: &Vec<u8>| range.end.as_ref().is_none_or(|end| key < end);
        let found = self.objects.range(range.start.clone()..).filter(|(key, _)| within(key));
        let value = |value: &Vec<u8>| if options.keys_only { Vec::new() } else { value.clone() };
        let mut entries: Vec<_> = found.map(|(k, v)| (k.clone(), value(v))).collect();
        if options.reverse {
            entries.reverse();
        }
        let limit = limit as usize;
        let rest = entries.get(limit).map(|(next, _)| match options.reverse {
            true => KeyRange { end: Some(entries[limit - 1].0.clone()), ..range },
            false => KeyRange { start: next.clone(), ..range },
        });
        entries.truncate(limit);
        Ok(Page { entries, rest })
    }

    async fn allocate(&mut self, value: Vec<u8>, _: Option<Name<'_>>) -> Result<u64> {
        let id = u64::MAX - self.objects.len() as u64;
        self.set(Name::Id(id), value, None).await.map(|()| id)
    }

    async fn read(&mut self, name: Name<'_>, offset: u64, length: u32) -> Result<Option<Vec<u8>>> {
        let part = |all: Vec<u8>| all.into_iter().skip(offset as usize).take(length as usize);
        Ok(self.get(name).await?.map(|all| part(all).collect()))
    }

    async fn write(&mut self, name: Name<'_>, offset: u64, bytes: Vec<u8>) -> Result<()> {
        let (value, offset) = (self.objects.entry(key(name)?).or_default(), offset as usize);
        value.resize(value.len().max(offset + bytes.len()), 0);
        value[offset..][..bytes.len()].copy_from_slice(&bytes);
        Ok(())
    }
}
