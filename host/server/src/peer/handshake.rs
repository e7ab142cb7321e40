//! How a peer connection opens.
//!
//! ```text
//! dialler   "ATOL", protocol version u16, its node id u32 or 0     in the clear, big-endian
//! both      TLS 1.3
//! dialler   Hello, with its proof of the cluster key
//! listener  Welcome, with its own proof, or a refusal
//! ```
//!
//! The id in the clear is for proxies and packet captures. Only the one in `Hello` counts.

use super::frame::{self, Reader};
use super::tls;
use crate::folder::Membership;
use crate::listen::tune;
use anyhow::{Context, Result, bail, ensure};
use atoll_model::NodeId;
use ring::hmac;
use rustls::ConnectionCommon;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use std::fmt;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

const MAGIC: &[u8; 4] = b"ATOL";
const PROTOCOL: u16 = 5;
/// The largest frame before the other end has proved itself.
const HELLO_BYTES: usize = 4 << 10;
/// A connection whose bytes go unacknowledged this long is dialled anew, as TCP would back off for
/// minutes after a partition.
const ACK_TIMEOUT: Duration = Duration::from_secs(5);

/// The dialler's end of a connection.
pub type Outgoing = client::TlsStream<TcpStream>;

/// What it takes to open connections with the nodes of one cluster.
pub struct Credentials {
    key: hmac::Key,
    acceptor: TlsAcceptor,
    connector: TlsConnector,
    /// Where other nodes reach this one.
    pub address: String,
}

/// This node, once it is a member.
pub struct Local {
    pub credentials: Credentials,
    pub member: Membership,
}

impl Local {
    /// Why this node turns a dialler away, if it does.
    fn objection(&self, hello: &Hello, proofs: &Proofs) -> Option<String> {
        if hmac::verify(&self.credentials.key, proofs.dialler(), &hello.proof).is_err() {
            let cause = "the two nodes have different cluster keys, \
                so either `cluster_key` is wrong or it is another cluster";
            return Some(cause.into());
        }
        let Purpose::Send { from, to } = &hello.purpose else { return None };
        if from.cluster != self.member.cluster {
            let cause = "the two data folders belong to different clusters; \
                only an empty folder can join another cluster";
            return Some(cause.into());
        }
        let me = self.member.node;
        let to = to.filter(|&to| to != me)?;
        Some(format!("node {me} is at that address now, not node {to}"))
    }
}

#[derive(Serialize, Deserialize)]
pub enum Purpose {
    /// To become a member.
    Join { folder: String, url: String },
    /// To send envelopes to the node `to`; with `None`, only to exchange addresses.
    Send { from: Membership, to: Option<NodeId> },
}

#[derive(Serialize, Deserialize)]
struct Hello {
    proof: ByteBuf,
    address: String,
    purpose: Purpose,
}

#[derive(Serialize, Deserialize)]
pub struct Welcome {
    proof: ByteBuf,
    pub member: Membership,
    pub address: String,
    /// The id of a dialler that has joined.
    pub admitted: Option<NodeId>,
}

/// Why a listener turned a dialler away.
#[derive(Debug, Serialize, Deserialize)]
pub struct Refusal {
    pub cause: String,
    /// Whether trying again is of no use.
    pub is_final: bool,
}

impl fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "refused: {}", self.cause.replace(char::is_control, " "))
    }
}

impl std::error::Error for Refusal {}

/// Whether a dial was refused for good.
pub fn is_final(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.is_final)
}

/// The two proofs of one session. They differ, so neither can be echoed as the other.
struct Proofs([u8; 64]);

impl Proofs {
    fn of<Side>(session: &ConnectionCommon<Side>) -> Result<Self> {
        Ok(Self(session.export_keying_material([0; 64], b"EXPERIMENTAL atoll peer", None)?))
    }

    fn dialler(&self) -> &[u8] {
        &self.0[..32]
    }

    fn listener(&self) -> &[u8] {
        &self.0[32..]
    }
}

impl Credentials {
    pub fn new(cluster_key: &str, address: String) -> Result<Self> {
        let (acceptor, connector) = tls::endpoints()?;
        Ok(Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, cluster_key.as_bytes()),
            acceptor,
            connector,
            address,
        })
    }

    /// Opens a connection within `limit`. The error is a [`Refusal`] if the other end said why not.
    pub async fn dial(
        &self,
        address: &str,
        purpose: Purpose,
        limit: Duration,
    ) -> Result<(Outgoing, Welcome)> {
        timeout(limit, self.connect(address, purpose)).await.context("no answer")?
    }

    async fn connect(&self, address: &str, purpose: Purpose) -> Result<(Outgoing, Welcome)> {
        let mut stream = TcpStream::connect(address).await?;
        tune(&stream, ACK_TIMEOUT)?;
        let id = match &purpose {
            Purpose::Join { .. } => 0,
            Purpose::Send { from, .. } => from.node.0,
        };
        stream
            .write_all(&[&MAGIC[..], &PROTOCOL.to_be_bytes(), &id.to_be_bytes()].concat())
            .await?;
        let secured = self.connector.connect(tls::NAME.try_into()?, stream).await;
        let mut stream =
            secured.context("it does not speak as a peer; is that its `peer_listen` address?")?;
        let proofs = Proofs::of(stream.get_ref().1)?;
        let hello =
            Hello { proof: self.sign(proofs.dialler()), address: self.address.clone(), purpose };
        frame::write(&mut stream, &hello).await?;
        let answer: Result<Welcome, Refusal> = Reader::new(HELLO_BYTES).next(&mut stream).await?;
        let welcome = answer?;
        ensure!(
            hmac::verify(&self.key, proofs.listener(), &welcome.proof).is_ok(),
            "it does not have the cluster key"
        );
        Ok((stream, welcome))
    }

    fn sign(&self, secret: &[u8]) -> ByteBuf {
        ByteBuf::from(hmac::sign(&self.key, secret).as_ref())
    }
}

/// A connection whose dialler has proved that it has the cluster key, and waits for an answer.
pub struct Incoming {
    pub stream: server::TlsStream<TcpStream>,
    pub address: String,
    pub purpose: Purpose,
    proofs: Proofs,
}

impl Incoming {
    pub async fn authenticate(local: &Local, mut stream: TcpStream) -> Result<Self> {
        tune(&stream, ACK_TIMEOUT)?;
        let mut preamble = [0; 10];
        stream.read_exact(&mut preamble).await?;
        ensure!(preamble.starts_with(MAGIC), "it is no Atoll node; clients use the `listen` port");
        let mut stream = local.credentials.acceptor.accept(stream).await?;
        let proofs = Proofs::of(stream.get_ref().1)?;
        let protocol = u16::from_be_bytes([preamble[4], preamble[5]]);
        let hello = Reader::new(HELLO_BYTES).next::<Hello>(&mut stream).await;
        let cause = if protocol == PROTOCOL {
            let hello = hello?;
            match local.objection(&hello, &proofs) {
                Some(cause) => cause,
                None => {
                    let Hello { address, purpose, .. } = hello;
                    return Ok(Self { stream, address, purpose, proofs });
                }
            }
        } else {
            format!("the listener speaks peer protocol {PROTOCOL}, not {protocol}")
        };
        let refusal = Refusal { cause, is_final: true };
        frame::write(&mut stream, &Err::<Welcome, _>(&refusal)).await?;
        bail!(refusal.cause)
    }

    pub async fn answer(
        &mut self,
        local: &Local,
        admitted: Result<Option<NodeId>, Refusal>,
    ) -> Result<()> {
        let Local { credentials, member } = local;
        let welcome = admitted.map(|admitted| Welcome {
            proof: credentials.sign(self.proofs.listener()),
            member: member.clone(),
            address: credentials.address.clone(),
            admitted,
        });
        frame::write(&mut self.stream, &welcome).await
    }
}
