//! Listing a space's objects, page by page.

use crate::request::{Request, escape};
use crate::{Result, Space, api};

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
        let page: api::Listing = self.space.client.json(Request::get(path)).await?;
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
