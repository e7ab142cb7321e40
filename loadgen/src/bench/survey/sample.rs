//! The objects of one turn: long and uneven keys that are not ASCII, with documents or random bytes.

use super::table::{Content, Row};
use anyhow::{Result, ensure};
use rand::seq::IndexedRandom;
use rand::{Rng, RngCore, SeedableRng, rngs::SmallRng};
use serde_json::Value;
use serde_json::value::RawValue;
use std::ops::Range;

/// None has a space, which memcached forbids in a key.
const WORDS: [&str; 10] = [
    "Zürich",
    "注文",
    "заказ",
    "a",
    "São-Paulo",
    "2031-04-17",
    "🌊",
    "ملف",
    "invoice_line",
    "50%+1",
];
const BLOB: (&str, &str) = ("blobs/", "média");
const DOCUMENT_START: &str = r#"{"at":"00000000","lines":["#;
/// Where every value has its revision: the zeros above.
const REVISION: Range<usize> = 7..15;

#[derive(Clone)]
pub struct Object {
    pub key: String,
    pub value: Vec<u8>,
}

#[derive(Clone)]
pub struct Sample {
    /// Ends with a slash. No other object has it.
    pub prefix: String,
    /// In key order.
    pub objects: Vec<Object>,
    pub content: Content,
    revision: u32,
}

impl Sample {
    /// The rows of one feature and size have the same in each round.
    pub fn new(row: &Row, round: u64) -> Self {
        let ((count, bytes), content) = (row.objects_and_bytes(), row.content);
        let random = &mut SmallRng::seed_from_u64(round);
        let prefix = match content {
            Content::Blob => BLOB.0.into(),
            _ => format!("{}-{count}x{bytes}-{round}/", row.feature.replace(' ', "-")),
        };
        let object = |number| {
            let name = match content {
                Content::Blob => BLOB.1.into(),
                _ => format!("{}/{number}", words(random, 2..14, "/")),
            };
            let bytes =
                if count == 1 { bytes } else { random.random_range(bytes / 4..bytes * 7 / 4) };
            let value = match content {
                Content::Documents => document(random, bytes),
                Content::Binary | Content::Blob => binary(random, bytes),
            };
            Object { key: format!("{prefix}{name}"), value }
        };
        let mut objects = Vec::from_iter((0..count).map(object));
        objects.sort_by(|a, b| a.key.cmp(&b.key));
        Self { prefix, objects, content, revision: 0 }
    }

    /// Changes every value, so that a write which did nothing is noticed.
    pub fn revise(&mut self) {
        self.revision += 1;
        let digits = format!("{:08x}", self.revision);
        for object in &mut self.objects {
            object.value[REVISION].copy_from_slice(digits.as_bytes());
        }
    }

    /// For the operations that take one object.
    pub fn first(&self) -> &Object {
        &self.objects[0]
    }

    /// The first key past those with the prefix.
    pub fn end(&self) -> String {
        self.prefix.replace('/', "0")
    }

    /// A key without the prefix.
    pub fn name<'a>(&self, object: &'a Object) -> &'a str {
        &object.key[self.prefix.len()..]
    }

    /// The inverse of [`Sample::name`].
    pub fn named(&self, name: &str, value: &[u8]) -> Object {
        Object { key: format!("{}{name}", self.prefix), value: value.into() }
    }

    /// For a reply that has values in the order of the keys, but not the keys.
    pub fn with_values(&self, values: impl IntoIterator<Item: Into<Vec<u8>>>) -> Vec<Object> {
        let pairs = self.objects.iter().zip(values);
        pairs.map(|(it, value)| Object { key: it.key.clone(), value: value.into() }).collect()
    }

    pub fn check_keys(&self, found: &[Object]) -> Result<()> {
        let count = self.objects.len();
        ensure!(found.len() == count, "{} objects came, and not {count}", found.len());
        for (Object { key, .. }, found) in self.objects.iter().zip(found) {
            ensure!(found.key == *key, "the key {:?} came in place of {key:?}", found.key);
        }
        Ok(())
    }

    /// A document may have been encoded anew.
    pub fn check(&self, found: &[Object]) -> Result<()> {
        self.check_keys(found)?;
        for (object, found) in self.objects.iter().zip(found) {
            let is_right = object.value == found.value
                || object.parse().is_ok_and(|it| found.parse().is_ok_and(|found| found == it));
            ensure!(is_right, "{:?} came with another value", object.key);
        }
        Ok(())
    }
}

impl Object {
    pub fn document(&self) -> Result<&RawValue> {
        Ok(serde_json::from_slice(&self.value)?)
    }

    pub fn parse(&self) -> Result<Value> {
        Ok(serde_json::from_slice(&self.value)?)
    }
}

fn words(random: &mut SmallRng, count: Range<usize>, separator: &str) -> String {
    let word = |_| *WORDS.choose(random).expect("there are words");
    let mut all = Vec::from_iter((0..count.end).map(word));
    all.truncate(random.random_range(count));
    all.join(separator)
}

/// JSON on one line, of about this size.
fn document(random: &mut SmallRng, bytes: usize) -> Vec<u8> {
    let (mut lines, mut size) = (Vec::new(), DOCUMENT_START.len());
    while size < bytes {
        let (count, paid) = (random.random_range(0..100_000), random.random_bool(0.5));
        let (name, tags) = (words(random, 1..4, " "), words(random, 1..3, r#"",""#));
        let line =
            format!(r#"{{"count":{count},"name":"\"{name}\"","paid":{paid},"tags":["{tags}"]}}"#);
        size += line.len() + 1;
        lines.push(line);
    }
    format!("{DOCUMENT_START}{}]}}", lines.join(",")).into()
}

fn binary(random: &mut SmallRng, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    random.fill_bytes(&mut value);
    value
}

#[cfg(test)]
mod tests {
    use super::super::table;
    use super::*;

    fn sample(name: &str) -> Sample {
        Sample::new(&table::rows().find(|row| row.name() == name).unwrap(), 0)
    }

    #[test]
    fn a_stale_missing_or_misplaced_object_fails_the_check() {
        for name in ["txn, JSON, 5 objects", "binary txn, JSON, 5 objects"] {
            let mut sample = sample(name);
            let stale = sample.objects.clone();
            sample.revise();
            let mut found = sample.objects.clone();
            sample.check(&found).unwrap();
            assert!(sample.check(&stale).is_err() && sample.check(&found[..4]).is_err());
            found.swap(0, 1);
            assert!(sample.check_keys(&found).is_err());
        }
    }

    #[test]
    fn a_document_that_is_encoded_anew_passes_the_check() {
        let sample = sample("get, JSON, 400 B");
        let pretty = serde_json::to_vec_pretty(&sample.first().parse().unwrap()).unwrap();
        sample.check(&sample.with_values([pretty])).unwrap();
    }
}
