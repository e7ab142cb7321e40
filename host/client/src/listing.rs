//! Listing a space's objects, page by page.

use crate::request::{Request, escape};
use crate::{Error, ErrorKind, Result, Space, api};
use atoll_model::BASE64;
use base64::Engine;
use serde::{Deserialize, de::DeserializeOwned};

/// An object in a listing with values.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Vec<u8>,
    /// `None` if it is too large for a listing, and must be read by itself.
    pub value: Option<Vec<u8>>,
    /// In milliseconds since 1970.
    pub expires_at_ms: Option<u64>,
}

#[derive(Deserialize)]
struct Encoded {
    key: String,
    key_base64: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
    expires_at_ms: Option<u64>,
}

#[derive(Deserialize)]
struct Page<T> {
    objects: Vec<T>,
    cursor: Option<String>,
}

impl Encoded {
    fn decode(self) -> Result<Entry> {
        let bytes = |base64: Option<String>| {
            base64.map(|text| BASE64.decode(text)).transpose().map_err(|error| {
                Error::new(ErrorKind::Reply, format!("a listing has bad base64: {error}"))
            })
        };
        Ok(Entry {
            key: bytes(self.key_base64)?.unwrap_or(self.key.into()),
            value: bytes(self.value_base64)?.or(self.value.map(Vec::from)),
            expires_at_ms: self.expires_at_ms,
        })
    }
}

/// A listing in key order that follows the server's cursors.
pub struct Pages<'a> {
    space: &'a Space,
    prefix: Vec<u8>,
    page_size: Option<u32>,
    cursor: Option<String>,
    ended: bool,
}

impl Space {
    /// Lists the objects whose keys start with `prefix`.
    pub fn list(&self, prefix: impl AsRef<[u8]>) -> Pages<'_> {
        let prefix = prefix.as_ref().to_vec();
        Pages { space: self, prefix, page_size: None, cursor: None, ended: false }
    }
}

impl Pages<'_> {
    /// Sets the most objects in a page.
    pub fn page_size(self, objects: u32) -> Self {
        Self { page_size: Some(objects), ..self }
    }

    /// The next page, which may be empty, or `None` after the last.
    pub async fn next_page(&mut self) -> Result<Option<Vec<api::Listed>>> {
        self.next("").await
    }

    /// Like [`Pages::next_page`], with expiry times and the values of small objects.
    pub async fn next_entries(&mut self) -> Result<Option<Vec<Entry>>> {
        let page = self.next("&values=true").await?;
        page.map(|page| page.into_iter().map(Encoded::decode).collect()).transpose()
    }

    async fn next<T: DeserializeOwned>(&mut self, query: &str) -> Result<Option<Vec<T>>> {
        if self.ended {
            return Ok(None);
        }
        let mut path = format!("{}/objects?prefix={}", self.space.path(), escape(&self.prefix));
        if let Some(limit) = self.page_size {
            path += &format!("&limit={limit}");
        }
        if let Some(cursor) = &self.cursor {
            path += &format!("&cursor={}", escape(cursor.as_bytes()));
        }
        let page: Page<T> = self.space.client.json(Request::get(path + query)).await?;
        self.ended = page.cursor.is_none();
        self.cursor = page.cursor;
        Ok(Some(page.objects))
    }

    /// All remaining pages together, for listings that the caller knows to fit in memory.
    pub async fn all(mut self) -> Result<Vec<api::Listed>> {
        let mut objects = Vec::new();
        while let Some(page) = self.next_page().await? {
            objects.extend(page);
        }
        Ok(objects)
    }
}
