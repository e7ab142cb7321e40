//! Hands a request to a module's `wasi:http` handler, and its response back.

use super::request::{Request, Target};
use super::response::{self, Response};
use atoll_model::{Error, Format, Result, web};
use atoll_service::{Call, Operation, Step, Work, reply};
use bytes::Bytes;
use hyper::StatusCode;
use hyper::header::{
    CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, HeaderName, HeaderValue, X_CONTENT_TYPE_OPTIONS,
};

/// Marks a response as a handler's, and says what became of its writes.
const HANDLER: HeaderName = HeaderName::from_static("atoll-handler");
/// Tells the handler under which path it is served.
const PREFIX: &str = "x-forwarded-prefix";
/// The caller's token is not the guest's to see. Nor is a cookie, which another tenant's page on
/// this origin, or another service of this host, may have been given.
const WITHHELD: [&str; 5] = ["authorization", "proxy-authorization", "cookie", "host", PREFIX];
/// All tenants and the console share one origin, so a response may set nothing that outlives it
/// there. Nor may it give orders to a proxy in front. Its length is the frontend's to give.
const DROPPED: [&str; 12] = [
    "alt-svc",
    "clear-site-data",
    "content-length",
    "nel",
    "refresh",
    "report-to",
    "reporting-endpoints",
    "service-worker-allowed",
    "set-cookie",
    "strict-transport-security",
    "trailer",
    "x-sendfile",
];

/// `rest` is the end of the path, which the handler is given as its own.
pub async fn serve(
    target: &Target<'_>,
    is_https: bool,
    module: &str,
    rest: &str,
    mut request: Request<'_>,
) -> Result<Response> {
    let &Target { service, space, .. } = target;
    let body = request.gather("max_transaction", request.limits.max_transaction).await?;
    let (head, once) = (request.head, request.once(&body)?);
    let prefix = head.uri.path().strip_suffix(rest).unwrap_or_default().trim_end_matches('/');
    let query = head.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    let host = head.headers.get(HOST).and_then(|host| host.to_str().ok());
    let given = head.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    let headers = given.filter(|(name, _)| !WITHHELD.contains(name));
    let headers = headers.chain([(PREFIX, prefix.as_bytes())]);
    let argument = web::pack(&web::Request {
        method: head.method.as_str(),
        is_https,
        authority: head.uri.authority().map(|it| it.as_str()).or(host).unwrap_or_default(),
        target: &format!("/{rest}{query}"),
        headers: headers.map(|(name, value)| (name, value.into())).collect(),
        body: body.as_ref().into(),
    });
    let call = Call {
        module: module.into(),
        function: web::FUNCTION.into(),
        argument,
        isolation: space.isolation,
        principal: request.caller.principal(),
    };
    let operation = Operation { work: Work::One(Step::Call(call)), once };
    let packed = reply::result(&service.operations.run_one(space.at, operation).await?.reply);
    let given: web::Response<'_> = web::unpack(&packed)?;
    let response = request.reply(Format::Bytes, packed.body.slice_ref(given.body), false)?;
    confine(response, &given).ok_or_else(|| Error::internal("a handler's response is damaged"))
}

/// Whether a handler chose the response's status, which then says nothing of the node.
pub fn is_from_handler(response: &Response) -> bool {
    response.headers().contains_key(HANDLER)
}

/// Gives a response the guest's status and headers, in such a way that no browser takes it for a
/// page of this origin.
fn confine(mut response: Response, given: &web::Response<'_>) -> Option<Response> {
    let status = StatusCode::from_u16(given.status).ok()?;
    if matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
        response = response::bytes(status, Format::Bytes, Bytes::new());
    }
    *response.status_mut() = status;
    let headers = response.headers_mut();
    if given.headers.iter().any(|(name, _)| *name == CONTENT_TYPE) {
        headers.remove(CONTENT_TYPE);
    }
    let is_kept = |name: &str| !DROPPED.contains(&name) && !name.starts_with("x-accel-");
    for (name, value) in given.headers.iter().filter(|(name, _)| is_kept(name)) {
        let name = HeaderName::from_bytes(name.as_bytes()).ok()?;
        headers.try_append(name, HeaderValue::from_bytes(value).ok()?).ok()?;
    }
    // It takes the place of any that the guest has set.
    let outcome = if status.is_server_error() { "rolled-back" } else { "committed" };
    headers.insert(HANDLER, HeaderValue::from_static(outcome));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    // A browser enforces every policy that it is given, so the guest's own cannot loosen this one.
    headers.append(CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    Some(response)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handler_cannot_choose_what_is_said_of_its_writes() {
        for (status, forged, wanted) in
            [(429, "rolled-back", "committed"), (500, "committed", "rolled-back")]
        {
            let headers = vec![("atoll-handler", forged.as_bytes().into()); 2];
            let given = web::Response { status, headers, body: b""[..].into() };
            let response = confine(response::empty(StatusCode::OK), &given).unwrap();
            assert_eq!(Vec::from_iter(response.headers().get_all(HANDLER)), [wanted]);
        }
    }
}
