//! Just enough of etcd's gRPC API: transactions of ranges, puts and other transactions.

use anyhow::{Context, Result};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http2::{self, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use std::net::SocketAddr;
use tokio::net::TcpStream;

/// Before each message: whether it is compressed, and its length.
const PREFIX_BYTES: usize = 5;
const TARGET_MOD_REVISION: i32 = 2;

#[derive(Message)]
pub struct Txn {
    #[prost(message, repeated, tag = 1)]
    pub compare: Vec<Compare>,
    #[prost(message, repeated, tag = 2)]
    pub success: Vec<Operation>,
}

/// That a key was last changed at a revision.
#[derive(Message)]
pub struct Compare {
    #[prost(int32, tag = 2)]
    target: i32,
    #[prost(string, tag = 3)]
    key: String,
    #[prost(int64, tag = 6)]
    mod_revision: i64,
}

#[derive(Message)]
pub struct Operation {
    #[prost(message, tag = 1)]
    get: Option<Get>,
    #[prost(message, tag = 2)]
    put: Option<Put>,
    #[prost(message, tag = 4)]
    txn: Option<Txn>,
}

/// A key, and whether the node that is asked may answer from its own state.
#[derive(Message)]
struct Get(#[prost(string, tag = 1)] String, #[prost(bool, tag = 7)] bool);

#[derive(Message)]
struct Put(#[prost(string, tag = 1)] String, #[prost(string, tag = 2)] String);

#[derive(Message)]
pub struct Outcome {
    #[prost(bool, tag = 2)]
    succeeded: bool,
    #[prost(message, repeated, tag = 3)]
    responses: Vec<Response>,
}

#[derive(Message)]
struct Response(
    #[prost(message, tag = 1)] Option<Range>,
    #[prost(message, tag = 4)] Option<Outcome>,
);

#[derive(Message)]
struct Range(#[prost(message, repeated, tag = 2)] Vec<Found>);

#[derive(Message)]
pub struct Found {
    #[prost(string, tag = 1)]
    pub key: String,
    #[prost(int64, tag = 3)]
    mod_revision: i64,
    #[prost(string, tag = 5)]
    pub value: String,
}

impl Operation {
    pub fn get(key: u32) -> Self {
        Self { get: Some(Get(key.to_string(), false)), ..Self::default() }
    }

    /// A read that takes no quorum round, and so may be stale.
    pub fn get_locally(key: u32) -> Self {
        Self { get: Some(Get(key.to_string(), true)), ..Self::default() }
    }

    pub fn put(key: u32, value: i64) -> Self {
        Self { put: Some(Put(key.to_string(), value.to_string())), ..Self::default() }
    }

    pub fn nested(txn: Txn) -> Self {
        Self { txn: Some(txn), ..Self::default() }
    }
}

impl Outcome {
    /// Whether the comparisons held, for each of its nested transactions.
    pub fn nested(self) -> Vec<bool> {
        self.responses.into_iter().flat_map(|response| response.1).map(|it| it.succeeded).collect()
    }

    /// What its ranges found, in order.
    pub fn found(self) -> Vec<Found> {
        self.responses.into_iter().flat_map(|response| response.0).flat_map(|it| it.0).collect()
    }
}

impl Found {
    pub fn unchanged(&self) -> Compare {
        let Self { key, mod_revision, .. } = self;
        Compare { target: TARGET_MOD_REVISION, key: key.clone(), mod_revision: *mod_revision }
    }
}

/// One connection. Its clones share it.
#[derive(Clone)]
pub struct Channel(SendRequest<Full<Bytes>>);

impl Channel {
    pub async fn open(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let (sender, connection) =
            http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(Self(sender))
    }

    pub async fn txn(&mut self, txn: Txn) -> Result<Outcome> {
        let mut body = vec![0];
        body.extend((txn.encoded_len() as u32).to_be_bytes());
        txn.encode(&mut body)?;
        let request = hyper::Request::post("http://etcd/etcdserverpb.KV/Txn")
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            .body(Full::from(body))?;
        let (head, body) = self.0.send_request(request).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        let refusal = || format!("etcd refused: {:?}", head.headers.get("grpc-message"));
        Ok(Outcome::decode(body.get(PREFIX_BYTES..).with_context(refusal)?)?)
    }
}
