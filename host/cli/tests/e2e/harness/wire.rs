//! A bare socket, for requests that stop halfway or break the protocol.

use super::http::full_path;
use super::{HttpClient, PATIENCE};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

pub struct Wire(TcpStream);

impl Wire {
    pub async fn connect(http: &HttpClient) -> Self {
        Self(TcpStream::connect(http.url.trim_start_matches("http://")).await.unwrap())
    }

    /// Sends the head of a request with these headers, after which the node is to close.
    pub async fn begin(http: &HttpClient, method: &str, path: &str, headers: &[&str]) -> Self {
        let (mut wire, path, token) = (Self::connect(http).await, full_path(path), &http.token);
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        let head = format!(
            "{method} {path} HTTP/1.1\r\nhost: atoll\r\nconnection: close\r\n\
             authorization: Bearer {token}\r\n{headers}\r\n"
        );
        wire.send(head.as_bytes()).await;
        wire
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    /// Sends, unless the node has closed the connection.
    pub async fn offer(&mut self, bytes: &[u8]) {
        _ = self.0.write_all(bytes).await;
    }

    /// Sends one chunk of a chunked body. An empty one ends the body.
    pub async fn send_chunk(&mut self, bytes: &[u8]) {
        self.send(&[format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()).await;
    }

    /// Ends the request where it is, as a client that dies does, but goes on listening.
    pub async fn cut(&mut self) {
        self.0.shutdown().await.unwrap();
    }

    /// The head of the next reply.
    pub async fn head(&mut self) -> String {
        self.until("\r\n\r\n").await
    }

    /// What arrives, up to and with `end`.
    pub async fn until(&mut self, end: &str) -> String {
        let mut bytes = Vec::new();
        while !bytes.ends_with(end.as_bytes()) {
            bytes.push(timeout(PATIENCE, self.0.read_u8()).await.unwrap().unwrap());
        }
        String::from_utf8(bytes).unwrap()
    }

    /// All that arrives until the node closes or resets the connection.
    pub async fn rest(mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        _ = timeout(PATIENCE, self.0.read_to_end(&mut bytes)).await.expect("the node closes");
        bytes
    }

    pub async fn reply(self) -> String {
        String::from_utf8_lossy(&self.rest().await).into_owned()
    }
}
