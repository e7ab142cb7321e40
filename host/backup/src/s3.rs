//! Opens a bucket with what the `AWS_*` variables say.
//!
//! Without keys the library would ask the machine's metadata service for some, and so act with
//! rights that nobody gave it. It is therefore never built without them, and reads no variable itself.

use crate::connector::Connector;
use anyhow::{Context, Result, ensure};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{BackoffConfig, RetryConfig};
use std::time::Duration;
use url::Url;

/// A node keeps its log for a stalled backup for a minute, so a longer struggle is in vain.
const RETRY_TIME: Duration = Duration::from_secs(45);
const RETRIES: usize = 6;
/// The least pause before a retry. The library's own would use them all up within two seconds.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// The first of these variables that is set. The library panics on a value unfit for a header.
fn variable(names: &[&str]) -> Result<Option<String>> {
    for name in names {
        let value = std::env::var_os(name).unwrap_or_default();
        let value = value.to_string_lossy().trim().to_owned();
        ensure!(
            value.bytes().all(|byte| byte.is_ascii_graphic()),
            "{name} may have only printable ASCII characters, and no spaces"
        );
        if !value.is_empty() {
            return Ok(Some(value));
        }
    }
    Ok(None)
}

fn is_word(text: &str, signs: &[u8]) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || signs.contains(&byte))
}

/// A refusal does not quote it, as it may hold a password.
fn endpoint(text: &str) -> Result<String> {
    let url = Url::parse(text).ok().filter(|url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.password().or(url.query()).or(url.fragment()).is_none()
            && url.as_str().parse::<hyper::Uri>().is_ok()
    });
    Ok(url.context("the S3 endpoint is not a URL such as https://s3.example.com:9000")?.into())
}

pub(crate) fn open(bucket: &str) -> Result<AmazonS3> {
    ensure!(is_word(bucket, b"-._"), "{bucket:?} cannot name a bucket; write s3://BUCKET/PATH");
    let keys = variable(&["AWS_ACCESS_KEY_ID"])?.zip(variable(&["AWS_SECRET_ACCESS_KEY"])?);
    let (id, secret) = keys.context(
        "S3 needs keys: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. \
         Profiles and the machine's own role are never used",
    )?;
    let region = variable(&["AWS_REGION", "AWS_DEFAULT_REGION"])?.unwrap_or("us-east-1".into());
    ensure!(is_word(&region, b"-_"), "{region:?} cannot name a region; check AWS_REGION");
    let given = variable(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"])?;
    let endpoint = endpoint(&given.unwrap_or(format!("https://s3.{region}.amazonaws.com")))?;

    let backoff = BackoffConfig { init_backoff: RETRY_PAUSE, ..Default::default() };
    let retry = RetryConfig { backoff, max_retries: RETRIES, retry_timeout: RETRY_TIME };
    let mut builder = AmazonS3Builder::new()
        .with_http_connector(Connector::new(endpoint.starts_with("https:")))
        .with_endpoint(endpoint)
        .with_region(region)
        .with_bucket_name(bucket)
        .with_access_key_id(id)
        .with_secret_access_key(secret)
        .with_retry(retry)
        // Not every store that speaks S3 has it.
        .with_disable_bulk_delete(true);
    if let Some(token) = variable(&["AWS_SESSION_TOKEN"])? {
        builder = builder.with_token(token);
    }
    builder.build().context("cannot set up S3")
}
