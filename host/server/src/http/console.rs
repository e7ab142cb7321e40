//! Serves the console, whose files are in `host/server/console`.
//!
//! They hold no data, so they need no token. The page asks the API for all that it shows.

use super::response::{self, Response};
use atoll_model::{Error, Result};
use hyper::StatusCode;
use hyper::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderName, HeaderValue, REFERRER_POLICY,
};

/// The page runs only these files, talks only to this node, and can make no markup of a string.
/// Stored images are shown by `data:` URLs, which have no origin.
const POLICY: &str = "default-src 'none'; script-src 'self'; worker-src 'none'; style-src 'self'; \
    img-src 'self' data:; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! embed {
    ($($name:literal,)*) => { &[$(($name, include_str!(concat!("../../console/", $name))),)*] };
}

static FILES: &[(&str, &str)] = embed![
    "api.js",
    "charts.css",
    "chooser.js",
    "dom.js",
    "format.js",
    "forms.js",
    "icon.svg",
    "index.html",
    "main.js",
    "monitor.js",
    "page.css",
    "page.js",
    "parts.css",
    "parts.js",
    "plot.js",
    "preview.js",
    "rates.js",
    "ring.js",
    "traffic.js",
    "views/call.js",
    "views/cluster.js",
    "views/jobs.js",
    "views/logs.js",
    "views/modules.js",
    "views/object.js",
    "views/objects.js",
    "views/overview.js",
    "views/schedules.js",
    "views/sign-in.js",
    "views/space.js",
    "views/tenant.js",
    "views/tenants.js",
];

pub fn file(name: &str) -> Result<Response> {
    let found = FILES.iter().find(|(known, _)| *known == name);
    let (_, text) = found.ok_or_else(|| Error::not_found("the console has no such file"))?;
    let label = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    let mut response = response::text(StatusCode::OK, *text);
    for (header, value) in [
        (CONTENT_TYPE, label),
        (CONTENT_SECURITY_POLICY, POLICY),
        (REFERRER_POLICY, "no-referrer"),
        (HeaderName::from_static("cross-origin-opener-policy"), "same-origin"),
        // An upgraded node must not meet a mix of old and new files.
        (CACHE_CONTROL, "no-cache"),
    ] {
        response.headers_mut().insert(header, HeaderValue::from_static(value));
    }
    Ok(response)
}
