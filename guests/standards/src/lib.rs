//! A `wasi:http` handler whose paths try the corners of the standard interfaces.

mod keyvalue;

use wasip2::clocks::monotonic_clock;
use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::outgoing_handler;
use wasip2::http::types::{
    Fields, IncomingRequest, Method, OutgoingBody, OutgoingRequest, OutgoingResponse,
    ResponseOutparam,
};
use wasip2::sockets::{network::IpAddressFamily, tcp_create_socket};

fn echo(request: &IncomingRequest) -> String {
    let mut text = format!("{:?} {}\n", request.method(), request.path_with_query().unwrap());
    for (name, value) in request.headers().entries() {
        text += &format!("{name}: {}\n", String::from_utf8_lossy(&value));
    }
    text + &String::from_utf8_lossy(&body_of(request))
}

fn body_of(request: &IncomingRequest) -> Vec<u8> {
    let (body, mut bytes) = (request.consume().unwrap(), Vec::new());
    let stream = body.stream().unwrap();
    while let Ok(piece) = stream.blocking_read(1 << 16) {
        bytes.extend(piece);
    }
    bytes
}

/// What it can reach outside its space. Nothing is sent: the request has no real address.
fn reach() -> String {
    let request = OutgoingRequest::new(Fields::new());
    let long = "A".repeat(1 << 20);
    let is_long_name_kept = request.set_authority(Some(&long)).is_ok()
        || request.set_method(&Method::Other(long)).is_ok();
    request.set_authority(Some("nowhere.invalid")).unwrap();
    request.set_path_with_query(Some("/")).unwrap();
    let fetched = outgoing_handler::handle(request, None).and_then(|response| {
        response.subscribe().block();
        response.get().unwrap().unwrap()
    });
    format!(
        "{:?} {} {} {} {is_long_name_kept}",
        fetched.unwrap_err(),
        tcp_create_socket::create_tcp_socket(IpAddressFamily::Ipv4).is_ok(),
        wasip2::filesystem::preopens::get_directories().len(),
        wasip2::cli::environment::get_environment().len(),
    )
}

fn answer(request: &IncomingRequest, path: &str) -> String {
    match path {
        "/draft" => keyvalue::first(),
        "/draft2" => keyvalue::second(),
        "/reach" => reach(),
        "/page" => "<script>alert(1)</script>".into(),
        "/flood" => "x".repeat(17 << 20),
        "/hoard" => std::iter::repeat_with(Fields::new).map(std::mem::forget).count().to_string(),
        "/sleep" => {
            monotonic_clock::subscribe_duration(10_000_000_000).block();
            "slept".into()
        }
        "/crash" => {
            wasip2::cli::stderr::get_stderr().blocking_write_and_flush(b"out of tea\n").unwrap();
            std::process::abort()
        }
        _ => echo(request),
    }
}

/// The handler.
pub struct Standards;

impl Guest for Standards {
    /// It first sets the key `mark` and its path, unless that is `/bucket/NAME/VERB`. The path
    /// `/NUMBER` is answered with that status.
    fn handle(request: IncomingRequest, reply: ResponseOutparam) {
        let path = request.path_with_query().unwrap();
        let bytes = match path.strip_prefix("/bucket/").and_then(|rest| rest.split_once('/')) {
            Some((_, "echo")) => body_of(&request),
            Some((name, verb)) => keyvalue::on_bucket(name, verb, &body_of(&request)),
            None => {
                keyvalue::mark(&format!("mark{path}"));
                answer(&request, &path).into()
            }
        };
        let headers = [
            ("content-type", "text/html"),
            ("set-cookie", "a=b"),
            ("x-tea", "green"),
            ("x-accel-redirect", "/"),
        ];
        let headers = headers.map(|(name, value)| (name.into(), value.into()));
        let headers = Fields::from_list(&headers).unwrap();
        if path == "/short" {
            headers.append("content-length", b"9999").unwrap();
        }
        let response = OutgoingResponse::new(headers);
        response.set_status_code(path[1..].parse().unwrap_or(200)).unwrap();
        let body = response.body().unwrap();
        ResponseOutparam::set(reply, Ok(response));
        let stream = body.write().unwrap();
        for piece in bytes.chunks(4_096) {
            stream.blocking_write_and_flush(piece).unwrap();
        }
        drop(stream);
        if path == "/short" {
            return std::mem::forget(body);
        }
        OutgoingBody::finish(body, None).unwrap();
    }
}

#[cfg(target_family = "wasm")]
wasip2::http::proxy::export!(Standards);
