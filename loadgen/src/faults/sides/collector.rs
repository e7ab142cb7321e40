//! Takes what the nodes export over OTLP, and counts it.

use anyhow::Result;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

/// It listens for as long as the process runs.
#[derive(Clone)]
pub struct Collector {
    pub url: String,
    /// By path.
    posts: Arc<Mutex<BTreeMap<String, u64>>>,
}

impl Collector {
    pub async fn bind() -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("http://{}", listener.local_addr()?);
        let collector = Self { url, posts: Arc::default() };
        let serving = collector.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serving.clone().serve(stream));
            }
        });
        Ok(collector)
    }

    /// How many posts with a body have come to this path since the last call.
    pub fn take(&self, path: &str) -> u64 {
        self.posts.lock().remove(path).unwrap_or(0)
    }

    async fn serve(self, stream: TcpStream) -> io::Result<()> {
        let (mut stream, mut head) = (BufReader::new(stream), String::new());
        while stream.read_line(&mut head).await? > 0 {
            if !head.ends_with("\r\n\r\n") {
                continue;
            }
            let length =
                head.lines().find_map(|it| it.strip_prefix("content-length: ")?.parse().ok());
            let mut body = (&mut stream).take(length.unwrap_or(0));
            if tokio::io::copy(&mut body, &mut tokio::io::sink()).await? > 0 {
                let path = head.split(' ').nth(1).unwrap_or_default();
                *self.posts.lock().entry(path.into()).or_default() += 1;
            }
            stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").await?;
            head.clear();
        }
        Ok(())
    }
}
