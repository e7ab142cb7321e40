//! The floor for HTTP: hyper on one thread, with gets and sets on a map and nothing else.

use anyhow::Result;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use std::net::SocketAddr;
use std::sync::LazyLock;
use tokio::net::TcpListener;

static MAP: LazyLock<Mutex<ahash::AHashMap<Box<str>, Bytes>>> = LazyLock::new(Mutex::default);

#[derive(clap::Args)]
pub struct Bare {
    address: SocketAddr,
}

impl Bare {
    pub async fn run(self) -> Result<()> {
        let listener = TcpListener::bind(self.address).await?;
        loop {
            let (stream, _) = listener.accept().await?;
            stream.set_nodelay(true)?;
            let io = TokioIo::new(stream);
            tokio::spawn(http1::Builder::new().serve_connection(io, service_fn(answer)));
        }
    }
}

async fn answer(request: Request<Incoming>) -> hyper::Result<Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let (status, body) = if head.method == Method::PUT {
        // Copied, or it would keep the whole of the buffer that it was read into.
        let value = Bytes::copy_from_slice(&body.collect().await?.to_bytes());
        MAP.lock().insert(head.uri.path().into(), value);
        (StatusCode::NO_CONTENT, Bytes::new())
    } else {
        let value = MAP.lock().get(head.uri.path()).cloned();
        value.map_or((StatusCode::NOT_FOUND, Bytes::new()), |value| (StatusCode::OK, value))
    };
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    Ok(response)
}
