//! A proxy in front of one node's peer port, which can block the nodes that dial it.
//!
//! A peer connection carries messages only from the dialler to the listener, and opens with the
//! dialler's id in plain text. So blocking A at B's proxy is a one-way partition from A to B.

use anyhow::Result;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

/// `ATOL`, the protocol's version in 2 bytes, and the dialler's id in 4, big-endian.
const PREAMBLE_BYTES: usize = 10;
const MAX_CONNECTIONS: usize = 256;

/// What happens to a blocked node's traffic.
#[derive(Clone, Copy, Debug)]
pub enum Block {
    /// Bytes are held back, and arrive late when the block is lifted.
    Stall,
    /// Connections are closed, and what was on its way is lost.
    Cut,
}

#[derive(Default)]
struct Rules {
    target: Option<String>,
    blocked: HashMap<u32, Block>,
}

/// A proxy for one node. Dropping it closes its connections.
pub struct Proxy {
    /// What to give the node as `advertise_peer`.
    pub address: SocketAddr,
    rules: watch::Sender<Rules>,
    hits: Arc<AtomicU64>,
    task: JoinHandle<()>,
}

impl Proxy {
    /// Listens on a free loopback port. It relays nothing before [`Proxy::point_at`].
    pub async fn bind() -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let address = listener.local_addr()?;
        let ((rules, watcher), hits) = (watch::channel(Rules::default()), Arc::default());
        let task = tokio::spawn(accept(listener, watcher, Arc::clone(&hits)));
        Ok(Self { address, rules, hits, task })
    }

    /// Names the node's own address, or `None` while it has none: another may take its port.
    pub fn point_at(&self, target: Option<&str>) {
        self.rules.send_modify(|rules| rules.target = target.map(str::to_owned));
    }

    /// Blocks what the node with the id `dialler` sends.
    pub fn block(&self, dialler: u32, block: Block) {
        self.rules.send_modify(|rules| _ = rules.blocked.insert(dialler, block));
    }

    /// Lifts all blocks, and gives how often they met a connection.
    pub fn heal(&self) -> u64 {
        self.rules.send_modify(|rules| rules.blocked.clear());
        self.hits.swap(0, Relaxed)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(listener: TcpListener, rules: watch::Receiver<Rules>, hits: Arc<AtomicU64>) {
    let mut connections = JoinSet::new();
    loop {
        let accepted = listener.accept().await;
        while connections.try_join_next().is_some() {}
        if let Ok((stream, _)) = accepted
            && connections.len() < MAX_CONNECTIONS
        {
            connections.spawn(relay(stream, rules.clone(), hits.clone()));
        }
    }
}

async fn relay(
    mut dialler: TcpStream,
    mut rules: watch::Receiver<Rules>,
    hits: Arc<AtomicU64>,
) -> Result<()> {
    let mut preamble = [0; PREAMBLE_BYTES];
    dialler.read_exact(&mut preamble).await?;
    let id = u32::from_be_bytes(*preamble.last_chunk().expect("the preamble ends with an id"));
    let Some(target) = rules.borrow().target.clone() else { return Ok(()) };
    // A stall is this future not being polled, so it loses none of the bytes in its buffers.
    let mut copy = pin!(async {
        let mut node = TcpStream::connect(target).await?;
        node.set_nodelay(true)?;
        dialler.set_nodelay(true)?;
        node.write_all(&preamble).await?;
        copy_bidirectional(&mut dialler, &mut node).await
    });
    loop {
        let block = rules.borrow_and_update().blocked.get(&id).copied();
        hits.fetch_add(block.is_some().into(), Relaxed);
        match block {
            Some(Block::Cut) => return Ok(()),
            Some(Block::Stall) => rules.changed().await?,
            None => tokio::select! {
                biased;
                changed = rules.changed() => changed?,
                _ = &mut copy => return Ok(()),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn dial(proxy: &Proxy, id: u8) -> TcpStream {
        let mut stream = TcpStream::connect(proxy.address).await.unwrap();
        stream.write_all(&[b'A', b'T', b'O', b'L', 0, 1, 0, 0, 0, id]).await.unwrap();
        stream
    }

    async fn next_dialler(node: &TcpListener) -> u8 {
        let mut preamble = [0; PREAMBLE_BYTES];
        node.accept().await.unwrap().0.read_exact(&mut preamble).await.unwrap();
        preamble[PREAMBLE_BYTES - 1]
    }

    #[tokio::test]
    async fn only_the_blocked_diallers_are_held_or_cut() {
        let (proxy, node) = (Proxy::bind().await.unwrap(), TcpListener::bind("127.0.0.1:0").await);
        let node = node.unwrap();
        proxy.point_at(Some(&node.local_addr().unwrap().to_string()));
        proxy.block(1, Block::Stall);
        proxy.block(2, Block::Cut);
        let _stalled = dial(&proxy, 1).await;
        assert!(dial(&proxy, 2).await.read_u8().await.is_err());
        let _free = dial(&proxy, 3).await;
        assert_eq!(next_dialler(&node).await, 3);
        assert_eq!(proxy.heal(), 2);
        assert_eq!(next_dialler(&node).await, 1);
    }
}
