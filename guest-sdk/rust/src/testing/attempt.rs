//! The host's operations, carried out on a test's space.

use super::objects::{Object, Place, Planned, Shared};
use crate::backend::{Backend, Joined};
use crate::buffer::{Buffer, Writer};
use crate::{
    Caller, Error, KeyRange, Later, Level, Metadata, Name, Page, Result, ScanOptions, ensure,
};
use std::hash::{BuildHasher, RandomState};

const MIN_EVERY_MS: u64 = 250;
const MAX_OBJECT: u64 = 1 << 30;

/// Pages are short on purpose, so that a test finds code that ignores a page's rest.
const MAX_PAGE: usize = 100;

pub(super) struct Attempt(pub Shared);

impl Attempt {
    fn view<R>(&self, name: Name<'_>, look: impl FnOnce(&Object) -> R) -> Result<Option<R>> {
        Ok(self.0.lock().read(&Place::of(name)?)?.map(look))
    }

    /// Changes an object. A key that is missing is made, but an id must exist.
    fn change(
        &self,
        name: Name<'_>,
        bytes: usize,
        edit: impl FnOnce(&mut Object, bool),
    ) -> Result<()> {
        let (place, mut objects) = (Place::of(name)?, self.0.lock());
        let existing = objects.live(&place).cloned();
        let exists = existing.is_some();
        ensure!(
            exists || matches!(name, Name::Key(_)),
            code = "not_found",
            "{name} does not exist"
        );
        let mut object = existing.unwrap_or_default();
        edit(&mut object, exists);
        objects.write(place, Some(object), bytes)
    }
}

impl Backend for Attempt {
    fn get(&self, name: Name<'_>) -> Result<Option<Buffer>> {
        self.view(name, |object| Buffer::from_slice(&object.value))
    }

    fn get_joined(&self, keys: &mut Joined) -> Result<Joined> {
        let mut values = Joined::default();
        for key in keys.iter().flatten() {
            let mut writer = Writer::default();
            let found = self.get(Name::Key(key))?.map(|value| writer.push(&value));
            values.push(found.map(|()| &writer));
        }
        Ok(values)
    }

    fn get_many(&self, names: &[Name<'_>]) -> Result<Vec<Option<Vec<u8>>>> {
        names.iter().map(|&name| Ok(self.get(name)?.map(Buffer::into_vec))).collect()
    }

    fn stat(&self, name: Name<'_>) -> Result<Option<Metadata>> {
        self.view(name, |object| Metadata {
            size: object.value.len() as u64,
            version: object.version,
            expires_at_ms: object.expires_at_ms,
        })
    }

    fn set(&self, name: Name<'_>, value: &[u8], ttl_ms: Option<u64>) -> Result<()> {
        let expires_at_ms = ttl_ms.map(|ttl_ms| self.now_ms().saturating_add(ttl_ms));
        self.change(name, value.len(), |object, _| {
            *object = Object { value: value.to_vec(), expires_at_ms, ..Object::default() };
        })
    }

    fn update(&self, name: Name<'_>, value: &[u8]) -> Result<()> {
        self.view(name, |_| ())?;
        self.change(name, value.len(), |object, _| object.value = value.to_vec())
    }

    fn delete(&self, name: Name<'_>) -> Result<()> {
        self.0.lock().write(Place::of(name)?, None, 0)
    }

    fn add(&self, name: Name<'_>, delta: i64) -> Result<()> {
        self.change(name, size_of::<i64>(), |object, exists| {
            let parse = || str::from_utf8(&object.value).ok()?.parse::<i64>().ok();
            let count = if exists { parse() } else { Some(0) };
            match count.and_then(|count| count.checked_add(delta)) {
                Some(sum) => object.value = sum.to_string().into_bytes(),
                None => {
                    let message =
                        format!("{name} is not a counter, or adding {delta} overflows it");
                    object.failed_add = Some(Error::with_code("invalid", message));
                }
            }
        })
    }

    fn scan(&self, range: KeyRange, limit: u32, options: ScanOptions) -> Result<Page> {
        let objects = self.0.lock();
        let start = Place::Key(range.start.clone());
        let end = range.end.clone().map_or(Place::Id(0), Place::Key).max(start.clone());
        let mut places = objects.all.range(start..end).map(|(place, _)| place);
        let mut entries = Vec::new();
        while let Some(place @ Place::Key(key)) =
            if options.reverse { places.next_back() } else { places.next() }
        {
            if entries.len() == MAX_PAGE.min(limit as usize) {
                let rest = if options.reverse {
                    KeyRange { end: Some([key.as_slice(), &[0]].concat()), ..range }
                } else {
                    KeyRange { start: key.clone(), ..range }
                };
                return Ok(Page { entries, rest: Some(rest) });
            }
            if let Some(object) = objects.read(place)? {
                let value = if options.keys_only { Vec::new() } else { object.value.clone() };
                entries.push((key.clone(), value));
            }
        }
        Ok(Page { entries, rest: None })
    }

    fn allocate(&self, value: &[u8], near: Option<Name<'_>>) -> Result<u64> {
        near.map(Place::of).transpose()?;
        let mut objects = self.0.lock();
        objects.last_id += 1;
        let (id, object) = (objects.last_id, Object { value: value.to_vec(), ..Object::default() });
        objects.write(Place::Id(id), Some(object), value.len())?;
        Ok(id)
    }

    fn read(&self, name: Name<'_>, offset: u64, length: u32) -> Result<Option<Vec<u8>>> {
        self.view(name, |object| {
            let rest = &object.value[offset.min(object.value.len() as u64) as usize..];
            rest[..rest.len().min(length as usize)].to_vec()
        })
    }

    fn write(&self, name: Name<'_>, offset: u64, bytes: &[u8]) -> Result<()> {
        let end = offset.saturating_add(bytes.len() as u64);
        ensure!(
            end <= MAX_OBJECT,
            code = "limit_exceeded",
            "an object of {end} bytes is over the limit: max_object is {MAX_OBJECT}"
        );
        self.change(name, bytes.len(), |object, _| {
            object.value.resize(object.value.len().max(end as usize), 0);
            object.value[offset as usize..end as usize].copy_from_slice(bytes);
        })
    }

    fn log(&self, level: Level, message: &str) {
        self.0.lock().logs.push((level, message.to_owned()));
    }

    fn now_ms(&self) -> u64 {
        self.0.lock().now_ms
    }

    fn random(&self, length: u32) -> Vec<u8> {
        let keys = RandomState::new();
        (0..length).map(|place| keys.hash_one(place) as u8).collect()
    }

    fn caller(&self) -> Caller {
        self.0.lock().caller.clone()
    }

    fn enqueue(&self, later: Later, at_ms: u64) -> Result<String> {
        ensure!(
            later.every_ms.is_none_or(|every_ms| every_ms >= MIN_EVERY_MS),
            code = "invalid",
            "a call can repeat every {MIN_EVERY_MS} ms at most"
        );
        if later.module.is_none() {
            let is_function =
                matches!(crate::export::find(&later.function)?, crate::export::Run::Function(_));
            ensure!(
                is_function,
                code = "invalid",
                "cannot schedule {:?}: it is a job",
                later.function
            );
        }
        let mut objects = self.0.lock();
        objects.last_id += 1;
        let id = later.id.clone().unwrap_or_else(|| objects.last_id.to_string());
        let caller = Caller { schedule: Some(id.clone()), ..objects.caller.clone() };
        objects.change_schedules().insert(id.clone(), Planned { later, at_ms, caller });
        Ok(id)
    }

    fn cancel(&self, id: &str) -> Result<bool> {
        Ok(self.0.lock().change_schedules().remove(id).is_some())
    }
}
