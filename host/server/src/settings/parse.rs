//! The kinds of value that a setting can have. An error says what is wanted.

use anyhow::{Context, Result, anyhow, bail, ensure};
use atoll_model::check_name;
use bytesize::ByteSize;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

const LONGEST_TIME: Duration = Duration::from_secs(365 * 24 * 3600);

pub fn optional<T>(parse: impl Fn(&str) -> Result<T>) -> impl Fn(&str) -> Result<Option<T>> {
    move |text| (!text.is_empty()).then(|| parse(text)).transpose()
}

pub fn path(text: &str) -> Result<PathBuf> {
    ensure!(!text.is_empty(), "the path is empty");
    Ok(text.into())
}

pub fn address(text: &str) -> Result<String> {
    let fits = |(host, port): (&str, &str)| {
        !host.is_empty() && !host.contains(['/', ' ']) && port.parse::<u16>().is_ok()
    };
    ensure!(
        text.rsplit_once(':').is_some_and(fits),
        "{text:?} is not HOST:PORT, such as 10.0.0.5:7401"
    );
    Ok(text.into())
}

pub fn addresses(text: &str) -> Result<Vec<String>> {
    text.split(',').map(str::trim).filter(|part| !part.is_empty()).map(address).collect()
}

pub fn space(text: &str) -> Result<String> {
    let (tenant, space) =
        text.split_once('/').with_context(|| format!("{text:?} is not TENANT/SPACE"))?;
    let checked = check_name("tenant", tenant).and(check_name("space", space));
    checked.map(|()| text.into()).map_err(|error| anyhow!(error.message))
}

pub fn url(text: &str) -> Result<String> {
    let uri = text.parse::<hyper::Uri>().ok();
    let is_web = uri.is_some_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
    ensure!(is_web, "{text:?} is not a URL, such as http://10.0.0.5:7400");
    Ok(text.trim_end_matches('/').into())
}

pub fn secret(text: &str) -> Result<String> {
    let fits = (8..=1024).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(fits, "a secret has 8 to 1024 printable ASCII characters, and no spaces");
    Ok(text.into())
}

pub fn level(text: &str) -> Result<tracing::Level> {
    text.parse().map_err(|_| anyhow!("{text:?} is not error, warn, info, debug or trace"))
}

pub fn switch(text: &str) -> Result<bool> {
    match text.to_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => bail!("{text:?} is neither true nor false"),
    }
}

/// One of two or more values, by its name.
pub fn choice<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&str) -> Result<T> {
    move |text| {
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        let (others, last) = (names[..names.len() - 1].join(", "), names[names.len() - 1]);
        found.map(|&(_, it)| it).with_context(|| format!("{text:?} is not {others} or {last}"))
    }
}

/// A name becomes a folder's, and an argument of the operator's programs.
pub fn node_name(text: &str) -> Result<String> {
    check_name("node", text).map_err(|error| anyhow!(error.message))?;
    Ok(text.into())
}

pub fn count<T: FromStr + PartialOrd + Display>(
    range: RangeInclusive<T>,
) -> impl Fn(&str) -> Result<T> {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.with_context(|| {
            format!("{text:?} is not a whole number from {} to {}", range.start(), range.end())
        })
    }
}

pub fn ratio(text: &str) -> Result<f64> {
    let ratio = text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
    ratio.with_context(|| format!("{text:?} is not a number from 0 to 1, such as 0.05"))
}

pub fn size(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64> {
    move |text| {
        let ByteSize(bytes) =
            text.parse().map_err(|_| anyhow!("{text:?} is not a size, such as 512MiB"))?;
        ensure!(bytes >= *range.start(), "{text:?} is less than {}", ByteSize(*range.start()));
        ensure!(bytes <= *range.end(), "{text:?} is more than {}", ByteSize(*range.end()));
        Ok(bytes)
    }
}

pub fn time(least_ms: u64) -> impl Fn(&str) -> Result<Duration> {
    move |text| {
        let time = humantime::parse_duration(text)
            .map_err(|_| anyhow!("{text:?} is not a time with its unit, such as 300ms or 10s"))?;
        ensure!(time >= Duration::from_millis(least_ms), "{text:?} is less than {least_ms}ms");
        ensure!(time <= LONGEST_TIME, "{text:?} is more than a year");
        Ok(time)
    }
}
