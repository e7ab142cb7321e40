//! A request that has been admitted: its caller, and the reading of its body, query and headers.

use super::codec::encoding::Encoding;
use super::codec::transcode::{Refusal, transcode};
use super::headers;
use super::response::{self, Response};
use crate::admission::{
    Account, Admission, AuthorizedSpace, Caller, FREE_BYTES, MemoryClaim, MinRate, Permission,
    SpaceName, Uptime,
};
use crate::host::Service;
use atoll_model::{Code, Error, Format, Limits, Result, TenantId};
use atoll_service::{Condition, IdempotencyKey};
use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Frame, Incoming};
use hyper::header::{ACCEPT, CONTENT_TYPE, EXPECT, HeaderName, IF_MATCH, IF_NONE_MATCH};
use hyper::http::request::Parts;
use ring::digest::{Context, SHA256};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::borrow::Cow;
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
/// The largest body that describes a tenant, a token or a space.
const OPTIONS_BYTES: usize = 64 << 10;
/// Once this much of a body has come, the rest that it has announced is believed.
const LARGE_BYTES: usize = 512 << 10;

/// The largest body that is read before its request's turn.
const EARLY_BYTES: usize = 64 << 10;

type NextFrame = Option<hyper::Result<Frame<Bytes>>>;

/// The space that a request is for, with the means to serve it.
pub struct Target<'a> {
    pub service: &'a Arc<Service>,
    pub space: AuthorizedSpace,
    /// Cancelled when the port closes, which ends the requests that wait for news.
    pub closing: &'a CancellationToken,
}

pub struct Request<'a> {
    pub head: &'a Parts,
    pub caller: Caller,
    /// The caller's, to which the body and the reply are charged.
    pub account: &'a Arc<Account>,
    pub limits: &'a Limits,
    pub admission: &'a Arc<Admission>,
    body: &'a mut Incoming,
    rate: MinRate,
    /// Whether any of the body has come.
    has_begun: bool,
    /// The bytes of the body that are in memory, and the claim on those that are not free.
    held: usize,
    memory: Option<MemoryClaim>,
    /// The whole body, if it has been read early.
    early: Option<Bytes>,
}

/// An idempotency key, with the hash of its request so far.
pub struct Fingerprint {
    key: Bytes,
    hash: Context,
}

impl Fingerprint {
    pub fn update(&mut self, body: &[u8]) {
        self.hash.update(body);
    }

    pub fn finish(self) -> IdempotencyKey {
        IdempotencyKey {
            key: self.key,
            fingerprint: Bytes::copy_from_slice(&self.hash.finish().as_ref()[..16]),
        }
    }
}

impl<'a> Request<'a> {
    pub fn new(
        admission: &'a Arc<Admission>,
        limits: &'a Limits,
        caller: Caller,
        account: &'a Arc<Account>,
        head: &'a Parts,
        body: &'a mut Incoming,
    ) -> Self {
        let rate = MinRate::new(admission.body_timeout);
        let (has_begun, held, memory, early) = Default::default();
        Self {
            head,
            caller,
            account,
            limits,
            admission,
            body,
            rate,
            has_begun,
            held,
            memory,
            early,
        }
    }

    pub async fn authorize_tenant(&self, name: &str, permission: Permission) -> Result<TenantId> {
        self.admission.auth.authorize_tenant(self.caller, name, permission).await
    }

    pub async fn authorize_space(
        &self,
        name: SpaceName<'_>,
        permission: Permission,
    ) -> Result<AuthorizedSpace> {
        self.admission.auth.authorize_space(self.caller, name, permission).await
    }

    /// The account of the tenant that the request is about: the caller's, unless that is the admin.
    pub fn account_of(&self, tenant: TenantId) -> Cow<'a, Arc<Account>> {
        if self.account.id == tenant {
            return Cow::Borrowed(self.account);
        }
        Cow::Owned(self.admission.accounts.of_tenant(tenant))
    }

    /// Reads a short body now, for [`Self::gather`] to give. A request that spent its first turn
    /// waiting for its body would count as begun, and could no longer be refused under overload.
    pub async fn read_early(&mut self) -> Result<()> {
        let most = EARLY_BYTES.min(self.limits.max_transaction);
        let is_short = self.body.size_hint().upper().is_some_and(|bytes| bytes <= most as u64);
        if is_short && !self.head.headers.contains_key(EXPECT) {
            self.early = Some(self.gather("max_transaction", most).await?);
        }
        Ok(())
    }

    /// What the body's content type says that it is.
    pub fn format(&self) -> Format {
        let label = self.head.headers.get(CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
        format_of(label).unwrap_or(Format::Json)
    }

    pub fn body_encoding(&self) -> Encoding {
        if self.format() == Format::MessagePack { Encoding::MessagePack } else { Encoding::Json }
    }

    pub fn reply_encoding(&self) -> Encoding {
        let asks = headers::list(&self.head.headers, ACCEPT)
            .any(|label| format_of(label) == Some(Format::MessagePack) && !is_ruled_out(label));
        if asks { Encoding::MessagePack } else { self.body_encoding() }
    }

    /// The least that the body will turn out to be.
    pub fn announced_bytes(&self) -> u64 {
        self.body.size_hint().lower()
    }

    /// The next piece of the body.
    pub async fn piece(&mut self) -> Result<Option<Bytes>> {
        if !self.has_begun {
            headers::check_codings(&self.head.headers)?;
        }
        while !self.body.is_end_stream() {
            // Only a first piece that came with the head leaves no time for a token to be revoked.
            let frame = match self.body.frame().now_or_never() {
                Some(frame) if !self.has_begun => frame,
                ready => Box::pin(self.later_frame(ready)).await?,
            };
            self.has_begun = true;
            let Some(frame) = frame else { break };
            if let Ok(piece) = frame
                .map_err(|error| Error::invalid(format!("the body was cut off: {error}")))?
                .into_data()
            {
                return Ok(Some(piece));
            }
        }
        Ok(None)
    }

    /// Waits for a frame unless it is `ready`, for as long as the body keeps up and the token holds.
    async fn later_frame(&mut self, ready: Option<NextFrame>) -> Result<NextFrame> {
        let frame = match ready {
            Some(frame) => frame,
            None => self.rate.wait(self.body.frame()).await.map_err(|_| {
                let message = format!(
                    "the body has stopped, or comes at under {} bytes a second: body_timeout is {:?}",
                    MinRate::BYTES_PER_SECOND,
                    self.admission.body_timeout
                );
                Error::new(Code::RequestTimeout, message)
            })?,
        };
        self.rate.credit(frame.iter().flatten().filter_map(Frame::data_ref).map(Bytes::len).sum());
        self.confirm().await?;
        Ok(frame)
    }

    /// Refuses if the token has been revoked since the request began. Its role never changes.
    pub async fn confirm(&self) -> Result<()> {
        let token = headers::token(&self.head.headers)?;
        self.admission.auth.authenticate(token, Uptime::now()).await.map(drop)
    }

    /// Claims memory for this much more of the body, until the request ends.
    pub fn claim_body(&mut self, bytes: usize) -> Result<()> {
        self.held += bytes;
        if self.held <= FREE_BYTES {
            return Ok(());
        }
        self.memory.get_or_insert_with(|| self.account.claim_memory()).grow_to(self.held)
    }

    /// A reply that is charged to the caller until it is sent. If there is no room for it, only a
    /// request that `is_read_only` can be told that nothing was done.
    pub fn reply(&self, format: Format, body: Bytes, is_read_only: bool) -> Result<Response> {
        match self.account.claim_buffer(body.len()) {
            Ok(claim) => Ok(response::bytes(StatusCode::OK, format, claim.cover(body))),
            Err(error) if is_read_only => Err(error),
            Err(Error { message, .. }) => Err(Error::new(
                Code::OutcomeUnknown,
                format!("the request has run, but its reply is dropped: {message}"),
            )),
        }
    }

    /// A small structured response, which is charged to nobody.
    pub fn respond(&self, status: StatusCode, value: &impl Serialize) -> Response {
        response::structured(status, self.reply_encoding(), value)
    }

    /// A structured reply, which may be large, to a request that only reads.
    pub fn report(&self, value: &impl Serialize) -> Result<Response> {
        let encoding = self.reply_encoding();
        self.reply(encoding.format(), encoding.encode(value).into(), true)
    }

    /// As [`Self::report`], for a value that has raw JSON in it.
    pub fn report_json(&self, value: &impl Serialize) -> Result<Response> {
        let (json, mut packed) = (Encoding::Json.encode(value), Vec::new());
        let most = self.limits.max_read;
        if self.reply_encoding() == Encoding::MessagePack
            && transcode(&json, Encoding::MessagePack, &mut packed, most).is_ok()
        {
            return self.reply(Format::MessagePack, packed.into(), true);
        }
        self.reply(Format::Json, json.into(), true)
    }

    /// As [`Self::gather`], with the body as JSON, and the request's idempotency key.
    pub async fn json(
        &mut self,
        setting: &str,
        most: usize,
    ) -> Result<(Bytes, Option<IdempotencyKey>)> {
        let body = self.gather(setting, most).await?;
        let (once, mut json) = (self.once(&body)?, Vec::new());
        if self.body_encoding() == Encoding::Json {
            return Ok((body, once));
        }
        transcode(&body, Encoding::Json, &mut json, most).map_err(|refusal| match refusal {
            Refusal::TooLarge => Error::limit("the body as JSON", setting, most),
            Refusal::Unfit(cause) => Error::invalid(format!("the body does not fit: {cause}")),
        })?;
        Ok((json.into(), once))
    }

    /// The whole body, which the setting named `setting` limits to `most` bytes.
    pub async fn gather(&mut self, setting: &str, most: usize) -> Result<Bytes> {
        let too_large =
            |least| Error::limit(format_args!("a body of at least {least} bytes"), setting, most);
        if let Some(body) = self.early.take() {
            return if body.len() > most { Err(too_large(body.len() as u64)) } else { Ok(body) };
        }
        let mut whole = BytesMut::new();
        loop {
            let least = whole.len() as u64 + self.announced_bytes();
            if least > most as u64 {
                return Err(too_large(least));
            }
            let Some(piece) = self.piece().await? else { return Ok(whole.freeze()) };
            self.claim_body(piece.len())?;
            if whole.is_empty() && self.body.is_end_stream() && piece.len() <= most {
                return Ok(piece);
            }
            // Growing by steps would copy megabytes at once, while other tenants wait.
            if whole.len() > LARGE_BYTES {
                whole.reserve(least as usize - whole.len());
            }
            whole.extend_from_slice(&piece);
        }
    }

    /// A small structured body; `None` if it is empty.
    pub async fn options<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let body = self.gather("the size of such a body", OPTIONS_BYTES).await?;
        (!body.trim_ascii().is_empty())
            .then(|| self.body_encoding().decode(&body, self.limits))
            .transpose()
    }

    /// The values of the query's parameters. One that is not among `names` is refused.
    pub fn query<const COUNT: usize>(
        &self,
        names: [&str; COUNT],
    ) -> Result<[Option<Vec<u8>>; COUNT]> {
        let mut values = [const { None }; COUNT];
        let Some(query) = self.head.uri.query() else { return Ok(values) };
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let at = names.iter().position(|&known| known == name).ok_or_else(|| {
                let shown: String = name.chars().take(64).collect();
                Error::invalid(format!("this request takes the parameters {names:?}, not {shown:?}; write a '?' in a key as %3F"))
            })?;
            values[at] =
                Some(percent_encoding::percent_decode_str(&value.replace('+', " ")).collect());
        }
        Ok(values)
    }

    /// The start of the request's fingerprint, if it has an idempotency key.
    pub fn fingerprint(&self) -> Result<Option<Fingerprint>> {
        let Parts { method, uri, headers, .. } = self.head;
        let Some(key) = headers.get(IDEMPOTENCY_KEY) else { return Ok(None) };
        if !(1..=255).contains(&key.len()) {
            return Err(Error::invalid("an Idempotency-Key has 1 to 255 bytes"));
        }
        let header = |name| {
            Vec::from_iter(headers.get_all(name).iter().map(|line| line.as_bytes())).join(&b',')
        };
        let (matches, differs) = (header(IF_MATCH), header(IF_NONE_MATCH));
        let target = uri.path_and_query().map_or("", |target| target.as_str());
        let mut hash = Context::new(&SHA256);
        for part in [method.as_str().as_bytes(), target.as_bytes(), &matches, &differs] {
            hash.update(part);
            hash.update(b"\n");
        }
        hash.update(&[self.format() as u8]);
        Ok(Some(Fingerprint { key: Bytes::copy_from_slice(key.as_bytes()), hash }))
    }

    /// The idempotency key of a request with this whole body.
    pub fn once(&self, body: &[u8]) -> Result<Option<IdempotencyKey>> {
        Ok(self.fingerprint()?.map(|mut fingerprint| {
            fingerprint.update(body);
            fingerprint.finish()
        }))
    }

    pub fn condition(&self) -> Result<Option<Box<Condition>>> {
        headers::condition(&self.head.headers)
    }
}

/// Whether a member of `Accept` has the weight 0, which rules its type out.
fn is_ruled_out(member: &[u8]) -> bool {
    member.split(|&byte| byte == b';').any(|parameter| match parameter.trim_ascii() {
        [b'q' | b'Q', b'=', b'0', decimals @ ..] => decimals.iter().all(|it| b".0".contains(it)),
        _ => false,
    })
}

fn format_of(label: &[u8]) -> Option<Format> {
    let media = label.split(|&byte| byte == b';').next()?.trim_ascii();
    let is = |name: &str| media.eq_ignore_ascii_case(name.as_bytes());
    if is("application/msgpack") || is("application/x-msgpack") || is("application/vnd.msgpack") {
        Some(Format::MessagePack)
    } else if is("text/plain") {
        Some(Format::Text)
    } else {
        is("application/octet-stream").then_some(Format::Bytes)
    }
}
