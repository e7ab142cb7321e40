//! Counts the requests for each path, with a plain get and set.
//!
//! It knows nothing of Atoll. On other hosts it would lose increments. Here each request is one
//! transaction, so it loses none.

use wasi::keyvalue::store;
use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{
    Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam,
};

wit_bindgen::generate!();

fn increment(key: &str) -> Result<u64, store::Error> {
    let bucket = store::open("counts")?;
    let stored = bucket.get(key)?.and_then(|text| String::from_utf8(text).ok()?.parse().ok());
    let count = stored.unwrap_or(0) + 1;
    bucket.set(key, count.to_string().as_bytes()).map(|()| count)
}

/// The handler.
pub struct Counter;

impl Guest for Counter {
    fn handle(request: IncomingRequest, reply: ResponseOutparam) {
        let path = request.path_with_query().unwrap_or_default();
        let (status, text) = match increment(path.trim_start_matches('/')) {
            Ok(count) => (200, format!("{count}\n")),
            Err(error) => (500, format!("{error}\n")),
        };
        let headers = Fields::from_list(&[("content-type".into(), b"text/plain".into())]);
        let response = OutgoingResponse::new(headers.expect("the header is valid"));
        response.set_status_code(status).expect("the status is valid");
        let body = response.body().expect("a new response has a body");
        ResponseOutparam::set(reply, Ok(response));
        // If the client has gone, there is nobody to tell.
        _ = body.write().map(|stream| stream.blocking_write_and_flush(text.as_bytes()));
        _ = OutgoingBody::finish(body, None);
    }
}

#[cfg(target_family = "wasm")]
wasip2::http::proxy::export!(Counter);
