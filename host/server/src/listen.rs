//! A node's listening sockets, and the addresses by which others know them.

use crate::Settings;
use crate::folder::{ADDRESSES, Folder};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use std::io;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::time::Duration;
use tokio::net::TcpStream;

pub const BACKLOG: i32 = 4_096;

/// Where a node listens. It is saved for scripts to read, and to get the same ports next time.
#[derive(Default, Serialize, Deserialize)]
pub struct Addresses {
    pub url: String,
    pub peer: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memcache: Option<String>,
}

pub struct Listeners {
    pub http: TcpListener,
    pub peers: TcpListener,
    pub memcache: Option<TcpListener>,
    pub bound: Addresses,
    pub advertised: Addresses,
}

impl Listeners {
    pub fn bind(settings: &Settings, folder: &Folder) -> Result<Self> {
        let before: Addresses = folder
            .read(ADDRESSES)?
            .and_then(|text| serde_json::from_str(&text).ok())
            .unwrap_or_default();
        let http = bind("listen", &settings.listen, &before.url)?;
        let peers = bind("peer_listen", &settings.peer_listen(), &before.peer)?;
        ensure!(
            settings.memcache_listen.is_some() || settings.memcache_space.is_none(),
            "`memcache_space` needs `memcache_listen`, such as 127.0.0.1:11211"
        );
        let memcache_before = before.memcache.unwrap_or_default();
        let memcache = (settings.memcache_listen.as_ref())
            .map(|address| bind("memcache_listen", address, &memcache_before))
            .transpose()?;
        let memcache_address = memcache.as_ref().map(TcpListener::local_addr).transpose()?;
        let scheme = if settings.tls_cert.is_some() { "https" } else { "http" };
        let (mut http_address, peer_address) = (http.local_addr()?, peers.local_addr()?);
        let bound = Addresses {
            url: format!("{scheme}://{http_address}"),
            peer: peer_address.to_string(),
            memcache: memcache_address.map(|address| address.to_string()),
        };

        let is_unreachable =
            settings.advertise_peer.is_none() && peer_address.ip().is_unspecified();
        ensure!(
            !is_unreachable || settings.join.is_empty(),
            "other nodes cannot dial {peer_address}; set `advertise_peer` to the address at which they reach this node"
        );
        if is_unreachable {
            tracing::warn!(
                "no node on another machine can join this one until `advertise_peer` is set"
            );
        }
        let peer = settings.advertise_peer.clone().unwrap_or_else(|| bound.peer.clone());
        if let Some(peer) =
            peer.parse::<SocketAddr>().ok().filter(|_| http_address.ip().is_unspecified())
        {
            http_address.set_ip(peer.ip());
        }
        let url =
            settings.advertise_url.clone().unwrap_or_else(|| format!("{scheme}://{http_address}"));
        Ok(Self {
            http,
            peers,
            memcache,
            bound,
            advertised: Addresses { url, peer, memcache: None },
        })
    }
}

/// Port 0 means the port of the address `before` if that is free, and else any.
fn bind(setting: &str, address: &str, before: &str) -> Result<TcpListener> {
    let listen = || {
        let wanted = address.to_socket_addrs()?.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
        let port = before.rsplit(':').next().and_then(|port| port.parse().ok());
        let again =
            port.filter(|_| wanted.port() == 0).map(|port| SocketAddr::new(wanted.ip(), port));
        again.and_then(|again| listen_at(again).ok()).map_or_else(|| listen_at(wanted), Ok)
    };
    listen().with_context(|| format!("cannot listen at {address}, which is `{setting}`"))
}

fn listen_at(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Makes a connection send at once, and break if the other end answers nothing for `patience`.
pub fn tune(stream: &TcpStream, patience: Duration) -> io::Result<()> {
    let socket = SockRef::from(stream);
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(patience))?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(patience).with_interval(patience))?;
    stream.set_nodelay(true)
}

/// The next connection. A failure, such as running out of files, is waited out.
pub async fn accept(listener: &tokio::net::TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}
