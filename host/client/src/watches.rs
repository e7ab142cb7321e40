//! Watches, which go on through the loss of a node.

use crate::request::{Request, escape, from_json};
use crate::transport::Reply;
use crate::{Error, ErrorKind, Result, Space};
use atoll_model::api::ErrorBody;
use atoll_model::watch::Event;
use bytes::{Buf, BytesMut};
use std::time::Duration;

/// Before a watch that has broken is resumed.
const PAUSE: Duration = Duration::from_millis(50);
/// Far more than the largest transaction makes.
const MAX_EVENT_BYTES: usize = 1 << 30;

/// The commits to the keys under a prefix, in order and with no gap.
pub struct Watch {
    space: Space,
    prefix: Vec<u8>,
    position: Option<String>,
    reply: Option<Reply>,
    buffer: BytesMut,
    /// This much of the buffer has no end of an event.
    searched: usize,
}

impl Space {
    /// Starts a watch after a version, or else now. Every commit that begins after this returns is
    /// reported.
    pub async fn watch(&self, prefix: impl AsRef<[u8]>, after: Option<&str>) -> Result<Watch> {
        let mut watch = Watch {
            space: self.clone(),
            prefix: prefix.as_ref().into(),
            position: after.map(Into::into),
            reply: None,
            buffer: BytesMut::new(),
            searched: 0,
        };
        // The first event says where it starts.
        watch.step().await?;
        Ok(watch)
    }
}

impl Watch {
    /// The version up to which all has been reported.
    pub fn position(&self) -> &str {
        self.position.as_deref().unwrap_or_default()
    }

    /// The next commit. The error `too_far_behind` means that the cluster no longer has it, or
    /// that another space has taken the name.
    pub async fn next(&mut self) -> Result<Event> {
        loop {
            if let Some(event) = self.step().await? {
                return Ok(event);
            }
        }
    }

    async fn step(&mut self) -> Result<Option<Event>> {
        loop {
            if self.reply.is_none() {
                self.reply = Some(self.connect().await?);
                (self.buffer, self.searched) = Default::default();
            }
            match self.read_event().await {
                Err(error) if error.is_transient() => self.reply = None,
                event => return event,
            }
            self.space.client.prefer_next();
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn connect(&self) -> Result<Reply> {
        let mut path = format!("{}/watch?prefix={}", self.space.path(), escape(&self.prefix));
        if let Some(position) = &self.position {
            path += &format!("&after={}", escape(position.as_bytes()));
        }
        self.space.client.send(Request::get(path), |reply| async { Ok(reply) }).await
    }

    async fn read_event(&mut self) -> Result<Option<Event>> {
        let reply = self.reply.as_mut().expect("it is connected");
        let end = loop {
            let mut pairs = self.buffer[self.searched..].windows(2);
            if let Some(at) = pairs.position(|pair| pair == b"\n\n") {
                break std::mem::take(&mut self.searched) + at;
            }
            if self.buffer.len() > MAX_EVENT_BYTES {
                return Err(Error::new(ErrorKind::Reply, "an event of the watch has no end"));
            }
            self.searched = self.buffer.len().saturating_sub(1);
            let ended = || Error::new(ErrorKind::Broken, "the watch has ended");
            self.buffer.extend_from_slice(&reply.chunk().await?.ok_or_else(ended)?);
        };
        let event = self.buffer.split_to(end).freeze();
        self.buffer.advance(2);
        let field =
            |name: &[u8]| event.split(|&it| it == b'\n').find_map(|it| it.strip_prefix(name));
        let data = field(b"data: ");
        if field(b"event: ") == Some(b"error") {
            let ErrorBody { error } = from_json(data.unwrap_or_default())?;
            let status = match &*error.code {
                "unavailable" | "overloaded" => 503,
                _ => 410,
            };
            return Err(Error::new(ErrorKind::Status { status, code: error.code }, &error.message));
        }
        let commit = data.map(from_json).transpose()?;
        if let Some(id) = field(b"id: ") {
            self.position = Some(String::from_utf8_lossy(id).into_owned());
        }
        Ok(commit)
    }
}
