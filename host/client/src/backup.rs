//! The routes that give a backup of a space, and create a space from one.

use crate::request::{Effect, Request};
use crate::transport::Reply;
use crate::{Restored, Result, Space, Upload};
use bytes::Bytes;
use hyper::Method;
use std::time::Duration;

/// After the last byte, a node compiles every module of the backup before it replies.
const CHECK_TIME: Duration = Duration::from_secs(1_800);

/// A backup whose bytes are still arriving.
pub struct Backup(Reply);

impl Backup {
    /// The next bytes, or `None` at the end. A backup that is cut short is an error.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        self.0.chunk().await
    }
}

impl Space {
    /// Starts a backup, which shows the space as of one moment. Others may write meanwhile.
    pub async fn backup(&self) -> Result<Backup> {
        let request = Request::get(format!("{}/backup", self.path()));
        self.client.send(request, |reply| async { Ok(Backup(reply)) }).await
    }

    /// Creates the space, which must not exist, from a backup. It appears whole or not at all.
    pub async fn restore(&self, backup: impl Into<Upload>) -> Result<Restored> {
        let path = format!("{}/restore", self.path());
        // A repeat of one that succeeded would be refused, as if the name had been taken.
        let request = Request::new(Method::POST, path, Effect::Additive)
            .body("application/octet-stream", backup);
        self.client.json(Request { patience: CHECK_TIME, ..request }).await
    }
}
