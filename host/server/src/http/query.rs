//! Reads the values of a query's parameters.

use atoll_model::{Error, Result};
use std::str::FromStr;
use std::time::Duration;

const MAX_WAIT: Duration = Duration::from_secs(3_600);

pub fn parse<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub fn number<T: FromStr>(name: &str, text: Option<Vec<u8>>) -> Result<Option<T>> {
    let unfit = || Error::invalid(format!("{name} must be a whole number above 0"));
    text.map(|text| parse(&text).ok_or_else(unfit)).transpose()
}

/// How long a long poll may wait.
pub fn wait(text: &[u8]) -> Result<Duration> {
    let seconds = parse::<f64>(text).filter(|&seconds| seconds >= 0.0);
    let seconds = seconds.ok_or_else(|| Error::invalid("wait is a number of seconds, from 0"))?;
    Ok(Duration::from_secs_f64(seconds.min(MAX_WAIT.as_secs_f64())))
}
