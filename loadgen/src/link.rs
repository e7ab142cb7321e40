//! A proxy in front of one node's peer port that delays what passes, and does not slow it.
//!
//! It uses threads, because an async timer would round a millisecond up to as much as two.

use anyhow::Result;
use atoll_testkit::Cluster;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

const PIECE_BYTES: usize = 256 << 10;
/// The pieces that may be on their way over one connection.
const MAX_PIECES: usize = 256;

/// It takes no more connections once it is dropped. Those that it has end with their nodes.
pub struct Link {
    /// What to give the node as `advertise_peer`.
    address: SocketAddr,
    target: Arc<OnceLock<String>>,
}

impl Link {
    fn bind(delay: Duration) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let link = Self { address: listener.local_addr()?, target: Arc::default() };
        let target = Arc::downgrade(&link.target);
        thread::spawn(move || {
            while let (Ok((dialler, _)), Some(target)) = (listener.accept(), target.upgrade()) {
                // A dialler that is turned away tries again.
                target.get().into_iter().for_each(|target| _ = join(&dialler, target, delay));
            }
        });
        Ok(link)
    }

    /// Names the node's own address.
    fn point_at(&self, target: &str) {
        self.target.get_or_init(|| target.into());
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.target = Arc::default();
        // This wakes the listening thread, which finds the target gone.
        _ = TcpStream::connect(self.address);
    }
}

/// Starts a cluster's first `nodes`, whose links take `delay` each way. With none there is no proxy.
pub async fn grow_delayed(cluster: &mut Cluster, nodes: u32, delay: Duration) -> Result<Vec<Link>> {
    let mut links = Vec::new();
    for _ in (0..nodes).filter(|_| !delay.is_zero()) {
        let link = Link::bind(delay)?;
        let index = cluster.define_node(&[("advertise_peer", &link.address.to_string())]);
        cluster.spawn(index).await?;
        link.point_at(cluster.nodes[index].peer());
        links.push(link);
        cluster.await_ready(index).await?;
    }
    cluster.grow_to(nodes as usize).await?;
    Ok(links)
}

fn join(dialler: &TcpStream, target: &str, delay: Duration) -> io::Result<()> {
    let node = &TcpStream::connect(target)?;
    for (from, to) in [(dialler, node), (node, dialler)] {
        to.set_nodelay(true)?;
        relay(from.try_clone()?, to.try_clone()?, delay);
    }
    Ok(())
}

fn relay(mut from: TcpStream, mut to: TcpStream, delay: Duration) {
    let (sender, pieces) = mpsc::sync_channel(MAX_PIECES);
    thread::spawn(move || {
        let mut buffer = vec![0; PIECE_BYTES];
        while let Ok(length @ 1..) = from.read(&mut buffer)
            && sender.send((Instant::now() + delay, buffer[..length].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        _ = pieces.iter().try_for_each(|(due, piece): (Instant, Vec<u8>)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&piece)
        });
        _ = to.shutdown(Shutdown::Both);
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_bytes_arrive_in_order_and_none_before_the_delay() {
        let (delay, node) = (Duration::from_millis(30), TcpListener::bind("127.0.0.1:0").unwrap());
        let link = Link::bind(delay).unwrap();
        link.point_at(&node.local_addr().unwrap().to_string());
        let sent: Vec<_> = (0..1_000_000).map(|at: u32| (at % 251) as u8).collect();
        let start = Instant::now();
        TcpStream::connect(link.address).unwrap().write_all(&sent).unwrap();
        let (mut stream, mut received) = (node.accept().unwrap().0, vec![0]);
        stream.read_exact(&mut received).unwrap();
        assert!(start.elapsed() >= delay);
        stream.read_to_end(&mut received).unwrap();
        assert!(received == sent);
    }
}
