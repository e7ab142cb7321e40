//! HTTP as it is on the wire: no retries, no escaping, and every header in view.

use super::{COMPILE_PATIENCE, SPACE};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Full};
use hyper::{HeaderMap, Version};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use serde_json::Value;
use std::fmt;

/// A client of one node. A path that does not start with `/` lies under [`SPACE`].
#[derive(Clone)]
pub struct HttpClient {
    client: Client<HttpConnector, Full<Bytes>>,
    pub url: String,
    pub token: String,
}

fn client(is_http2: bool) -> Client<HttpConnector, Full<Bytes>> {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    Client::builder(TokioExecutor::new()).http2_only(is_http2).build(connector)
}

impl HttpClient {
    pub fn new(url: &str, token: &str) -> Self {
        Self { client: client(false), url: url.into(), token: token.into() }
    }

    /// The same with another token, or with none if that is empty.
    pub fn with_token(&self, token: &str) -> Self {
        Self { token: token.into(), ..self.clone() }
    }

    pub fn over_http2(&self) -> Self {
        Self { client: client(true), ..self.clone() }
    }

    pub fn request(&self, method: &str, path: &str, body: impl Into<Bytes>) -> Request {
        let mut head = hyper::Request::builder().method(method);
        head = head.uri(format!("{}{}", self.url, full_path(path)));
        if !self.token.is_empty() {
            head = head.header("authorization", format!("Bearer {}", self.token));
        }
        Request { client: self.client.clone(), head, body: body.into() }
    }

    pub fn get(&self, path: &str) -> Request {
        self.request("GET", path, "")
    }

    pub fn put(&self, path: &str, body: impl Into<Bytes>) -> Request {
        self.request("PUT", path, body)
    }

    pub fn delete(&self, path: &str) -> Request {
        self.request("DELETE", path, "")
    }

    pub fn post(&self, path: &str, body: Value) -> Request {
        self.request("POST", path, body.to_string()).header("content-type", "application/json")
    }

    /// The result of `MODULE/FUNCTION`, which must succeed.
    pub async fn call(&self, function: &str, argument: Value) -> Value {
        self.post(&format!("call/{function}"), argument).await.expect(200).json()
    }

    /// The outcomes of a batch.
    pub async fn batch(&self, operations: impl IntoIterator<Item = Value>) -> Vec<Value> {
        let reply = self.post("batch", operations.into_iter().collect()).await;
        serde_json::from_value(reply.expect(200).json()).unwrap()
    }

    /// An object's text, or `None` if it is missing.
    pub async fn read(&self, key: &str) -> Option<String> {
        let reply = self.get(&format!("objects/{key}")).await;
        (reply.status != 404).then(|| reply.expect(200).text())
    }

    /// Writes an object, and gives its version.
    pub async fn write(&self, key: &str, value: impl Into<Bytes>) -> String {
        let reply = self.put(&format!("objects/{key}"), value).await;
        reply.expect(200).json()["version"].as_str().expect("a version is a string").to_owned()
    }

    /// The keys of one page of a listing.
    pub async fn keys(&self, query: &str) -> Vec<String> {
        let page = self.get(&format!("objects?{query}")).await.expect(200).json();
        let objects = page["objects"].as_array().unwrap().iter();
        objects.map(|object| object["key"].as_str().unwrap().to_owned()).collect()
    }
}

pub fn full_path(path: &str) -> String {
    match path {
        "" => format!("/v1/spaces/{SPACE}"),
        _ if path.starts_with('/') => path.to_owned(),
        _ => format!("/v1/spaces/{SPACE}/{path}"),
    }
}

/// It is sent when it is awaited.
pub struct Request {
    client: Client<HttpConnector, Full<Bytes>>,
    head: hyper::http::request::Builder,
    body: Bytes,
}

impl Request {
    pub fn header(self, name: &str, value: impl AsRef<str>) -> Self {
        Self { head: self.head.header(name, value.as_ref()), ..self }
    }

    /// Fails if no whole reply arrives.
    pub async fn send(self) -> anyhow::Result<Reply> {
        let request = self.head.body(Full::new(self.body)).unwrap();
        let asked = format!("{} {:.200}", request.method(), request.uri().to_string());
        let exchange = async {
            let (head, body) = self.client.request(request).await?.into_parts();
            anyhow::Ok((head, body.collect().await?.to_bytes()))
        };
        let exchanged = tokio::time::timeout(COMPILE_PATIENCE, exchange).await.map_err(Into::into);
        let (head, body) = exchanged.flatten().map_err(|error| error.context(asked.clone()))?;
        let (status, version, headers) = (head.status.as_u16(), head.version, head.headers);
        Ok(Reply { asked, status, version, headers, body })
    }
}

impl IntoFuture for Request {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.send().await.unwrap() })
    }
}

pub struct Reply {
    asked: String,
    pub status: u16,
    pub version: Version,
    headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }

    /// The message of an error that must have this status and code.
    #[track_caller]
    pub fn error(&self, status: u16, code: &str) -> String {
        assert_eq!(self.status, status, "{self:?}");
        assert!(self.header("content-type").starts_with("application/json"), "{self:?}");
        let error = &self.json()["error"];
        assert_eq!(error["code"], code, "{self:?}");
        let message = error["message"].as_str().unwrap_or_default();
        assert!(!message.is_empty(), "{self:?}");
        message.to_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// A header's value, which is empty if it is missing.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} gave {} {:.600}", self.asked, self.status, self.text())
    }
}
