//! Just enough HTTP/1.1 to send a request, or a batch, and to count what comes back.

use super::Tally;
use anyhow::{Context, Result, ensure};
use atoll_client::api::{ErrorBody, ErrorDetail};
use httparse::Status::Complete;
use parking_lot::Mutex;
use serde::Deserialize;
use std::borrow::Cow;

const MAX_HEADERS: usize = 32;

/// Writes the requests of one connection.
#[derive(Clone)]
pub struct Requests {
    /// The node's `HOST:PORT`.
    pub address: String,
    headers: String,
    batch_path: String,
    body: Vec<u8>,
}

impl Requests {
    pub fn new(url: &str, token: &str, space_path: &str) -> Result<Self> {
        let host = url.strip_prefix("http://").filter(|host| !host.contains('/'));
        let host =
            host.with_context(|| format!("load goes to http://HOST:PORT only, not {url}"))?;
        let has_port = host.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        Ok(Self {
            address: if has_port { host.to_owned() } else { format!("{host}:80") },
            headers: format!(" HTTP/1.1\r\nhost: {host}\r\nauthorization: Bearer {token}\r\n"),
            batch_path: format!("{space_path}/batch"),
            body: Vec::new(),
        })
    }

    /// The same, for bodies and replies in MessagePack.
    pub fn in_message_pack(self) -> Self {
        self.with_content_type("application/msgpack")
    }

    pub fn with_content_type(mut self, content_type: &str) -> Self {
        self.headers += &format!("content-type: {content_type}\r\n");
        self
    }

    /// Appends a request whose path is the given parts, joined.
    pub fn write(&self, out: &mut Vec<u8>, method: &str, path: &[&str], body: &[u8]) {
        self.write_head(out, method, path, body.len());
        out.extend_from_slice(body);
    }

    /// The same without the body, which has `length` bytes.
    pub fn write_head(&self, out: &mut Vec<u8>, method: &str, path: &[&str], length: usize) {
        for part in [&[method, " "], path, &[&self.headers]].into_iter().flatten() {
            out.extend_from_slice(part.as_bytes());
        }
        if method != "GET" {
            out.extend_from_slice(b"content-length: ");
            out.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
            out.extend_from_slice(b"\r\n");
        }
        out.extend_from_slice(b"\r\n");
    }

    /// Appends a batch of `depth` operations, each of which `operation` writes as JSON.
    pub fn batch(
        &mut self,
        out: &mut Vec<u8>,
        depth: u32,
        mut operation: impl FnMut(&mut Vec<u8>),
    ) {
        self.body.clear();
        for index in 0..depth {
            self.body.push(if index == 0 { b'[' } else { b',' });
            operation(&mut self.body);
        }
        self.body.push(b']');
        self.write(out, "POST", &[&self.batch_path], &self.body);
    }
}

/// Writes rounds of calls of one function: a plain call at depth 1, and otherwise a batch.
pub struct Calls {
    requests: Requests,
    path: String,
    operation_start: String,
    pub depth: u32,
}

impl Calls {
    pub fn new(
        requests: Requests,
        space: &atoll_client::Space,
        module: &str,
        function: &str,
        depth: u32,
    ) -> Result<Self> {
        let path = space.call_path(module, function)?;
        let operation_start =
            format!(r#"{{"op":"call","module":"{module}","function":"{function}","args":"#);
        Ok(Self { requests, path, operation_start, depth })
    }

    /// Appends a round, with each call's JSON argument written by `argument`.
    pub fn write(&mut self, out: &mut Vec<u8>, mut argument: impl FnMut(&mut Vec<u8>)) {
        if self.depth == 1 {
            self.requests.body.clear();
            argument(&mut self.requests.body);
            return self.requests.write(out, "POST", &[&self.path], &self.requests.body);
        }
        self.requests.batch(out, self.depth, |body| {
            body.extend_from_slice(self.operation_start.as_bytes());
            argument(body);
            body.push(b'}');
        });
    }
}

/// How one operation ended. Its result is skipped.
#[derive(Deserialize)]
pub struct Outcome {
    pub status: u16,
    error: Option<ErrorDetail>,
}

impl Outcome {
    /// Counts it as a success or as an error, and says whether it is a success.
    pub fn count(&self, tally: &mut Tally) -> bool {
        let succeeded = (200..300).contains(&self.status);
        match &self.error {
            _ if succeeded => tally.succeeded += 1,
            Some(error) => tally.fail(&error.code, &error.message, 1),
            None => tally.fail(&format!("http_{}", self.status), "the reply gives no cause", 1),
        }
        succeeded
    }
}

/// If `input` is a whole reply, shows `each` the outcome of all `depth` operations, with their
/// indexes, and gives true.
pub fn outcomes(
    input: &[u8],
    depth: u32,
    tally: &Mutex<Tally>,
    mut each: impl FnMut(usize, &Outcome, &mut Tally),
) -> Result<bool> {
    let Some((status, body)) = parse(input)? else { return Ok(false) };
    if depth > 1 && status == 200 {
        let outcomes: Vec<Outcome> = serde_json::from_slice(&body)?;
        ensure!(outcomes.len() == depth as usize, "a batch's reply does not match it in length");
        let mut tally = tally.lock();
        outcomes.iter().enumerate().for_each(|(index, outcome)| each(index, outcome, &mut tally));
    } else {
        let error = (status >= 300).then(|| serde_json::from_slice::<ErrorBody>(&body).ok());
        let outcome = Outcome { status, error: error.flatten().map(|body| body.error) };
        let mut tally = tally.lock();
        (0..depth as usize).for_each(|index| each(index, &outcome, &mut tally));
    }
    Ok(true)
}

/// The status and body of a reply, once all of it has come.
pub fn parse(input: &[u8]) -> Result<Option<(u16, Cow<'_, [u8]>)>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut response = httparse::Response::new(&mut headers);
    let Complete(head) = response.parse(input)? else { return Ok(None) };
    let (status, rest) = (response.code.unwrap_or_default(), &input[head..]);
    let says_when =
        || response.headers.iter().any(|it| it.name.eq_ignore_ascii_case("retry-after"));
    ensure!(!matches!(status, 429 | 503) || says_when(), "a {status} has no Retry-After");
    let mut length = 0;
    for header in response.headers {
        if header.name.eq_ignore_ascii_case("content-length") {
            length = std::str::from_utf8(header.value)?.parse()?;
        } else if header.name.eq_ignore_ascii_case("transfer-encoding") {
            return Ok(join_chunks(rest)?.map(|body| (status, body.into())));
        }
    }
    Ok(rest.get(..length).map(|body| (status, body.into())))
}

fn join_chunks(mut rest: &[u8]) -> Result<Option<Vec<u8>>> {
    // This keeps a long body from being copied again after every read.
    if !rest.ends_with(b"0\r\n\r\n") {
        return Ok(None);
    }
    let mut body = Vec::new();
    loop {
        let size = httparse::parse_chunk_size(rest).ok().context("a chunk has no valid size")?;
        let Complete((start, size)) = size else { return Ok(None) };
        let Some((chunk, [_, _, after @ ..])) = rest[start..].split_at_checked(size as usize)
        else {
            return Ok(None);
        };
        if size == 0 {
            return Ok(Some(body));
        }
        body.extend_from_slice(chunk);
        rest = after;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn a_reply_is_whole_only_at_its_last_byte() {
        let replies = [
            ("HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nabc", "abc"),
            ("HTTP/1.1 204 No Content\r\n\r\n", ""),
            (
                "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n3\r\n0\r\n\r\n1\r\nc\r\n0\r\n\r\n",
                "0\r\nc",
            ),
        ];
        for (reply, body) in replies {
            let reply = reply.as_bytes();
            assert!((0..reply.len()).all(|end| parse(&reply[..end]).unwrap().is_none()));
            assert_eq!(parse(reply).unwrap().unwrap().1, body.as_bytes());
        }
    }

    #[test]
    fn failures_inside_a_batch_and_of_a_whole_batch_are_counted() {
        let error = r#""error":{"code":"full","message":"m"}"#;
        let tally = Mutex::default();
        for (status, body) in [
            (200, format!(r#"[{{"status":200,"result":[1]}},{{"status":507,{error}}}]"#)),
            (507, format!("{{{error}}}")),
        ] {
            let reply =
                format!("HTTP/1.1 {status} X\r\ncontent-length: {}\r\n\r\n{body}", body.len());
            let count = |_, outcome: &Outcome, tally: &mut Tally| _ = outcome.count(tally);
            assert!(outcomes(reply.as_bytes(), 2, &tally, count).unwrap());
        }
        let summary = tally.lock().summary(Duration::from_secs(1));
        assert_eq!((summary.succeeded, summary.errors["full"].count), (1, 3));
    }
}
