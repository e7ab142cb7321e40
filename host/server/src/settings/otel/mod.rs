//! What a node exports to OpenTelemetry, by its own settings and else by the `OTEL_*` variables.
//!
//! The SDK's crates read some of those themselves, but for traces alone, and pass over a bad value
//! in silence. So all are read here, and the SDK is told the outcome.

mod variables;

use super::Settings;
use super::headers::parse_headers;
use super::parse::{count, ratio, url};
use crate::tls::{read_certificates, read_identity};
use anyhow::{Context, Result, bail, ensure};
use hyper::HeaderMap;
use opentelemetry::KeyValue;
use opentelemetry_sdk::trace::Sampler;
use rustls::pki_types::CertificateDer;
use rustls::sign::CertifiedKey;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use variables::Variables;

const DEFAULT_ENDPOINT: &str = "http://localhost:4318";
const REQUEST_TIME: Duration = Duration::from_secs(10);
/// How long all the requests of one export may take.
const EXPORT_TIME: Duration = Duration::from_secs(30);
const SPAN_DELAY: Duration = Duration::from_millis(500);
const QUEUE_SPANS: usize = 8_192;
const BATCH_SPANS: usize = 512;
/// The queue's memory is taken at start.
const MOST_SPANS: usize = 1 << 20;
const SPAN_ATTRIBUTES: u32 = 128;

/// What is exported, and how.
#[derive(Default)]
pub struct Export {
    /// Attributes of the resource. A later one takes the place of an earlier one, or of a default.
    pub attributes: Vec<KeyValue>,
    pub traces: Option<(Destination, Tracing)>,
    pub metrics: Option<(Destination, Pushing)>,
    /// What the variables ask for in vain.
    pub warnings: Vec<String>,
}

/// Where one signal is posted.
pub struct Destination {
    pub url: String,
    pub headers: HeaderMap,
    pub timeout: Duration,
    pub is_gzipped: bool,
    /// The authorities to trust in place of the system's.
    pub roots: Option<Vec<CertificateDer<'static>>>,
    pub identity: Option<Arc<CertifiedKey>>,
}

pub struct Tracing {
    pub sampler: Sampler,
    pub reads_traceparent: bool,
    pub delay: Duration,
    pub export_time: Duration,
    /// Spans that end while this many wait for the collector are dropped.
    pub queue_spans: usize,
    pub batch_spans: usize,
    pub attributes: u32,
    pub attribute_chars: usize,
}

#[derive(Clone, Copy)]
pub struct Pushing {
    pub interval: Duration,
    pub export_time: Duration,
}

impl Export {
    pub fn new(
        settings: &Settings,
        environment: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> Self {
        let mut variables = Variables::new(environment);
        if variables.get("SDK_DISABLED", one_of(&["true", "false"])) == Some("true") {
            let warning = "`otlp_endpoint` is ignored, as OTEL_SDK_DISABLED is true";
            let warnings = settings.otlp_endpoint.iter().map(|_| warning.into()).collect();
            return Self { warnings, ..Self::default() };
        }
        let traces = destination(settings, &mut variables, "TRACES");
        let traces = traces.map(|it| (it, tracing(settings, &mut variables)));
        let metrics = destination(settings, &mut variables, "METRICS");
        let metrics = metrics.map(|it| (it, pushing(settings, &mut variables)));
        variables.words("LOGS_EXPORTER", &["none"]);
        if traces.is_none() && metrics.is_none() {
            let reason = "nothing is exported; that takes an endpoint, and an exporter";
            return Self { warnings: variables.finish(reason), ..Self::default() };
        }
        let mut attributes = variables.get("RESOURCE_ATTRIBUTES", attributes).unwrap_or_default();
        let name = variables.get("SERVICE_NAME", |name| Ok(name.to_owned()));
        attributes.extend(name.map(|name| KeyValue::new("service.name", name)));
        let warnings = variables.finish("it applies to nothing that this node exports");
        Self { attributes, traces, metrics, warnings }
    }
}

/// The URL for `TRACES` or `METRICS`, unless that signal is not exported.
fn endpoint(settings: &Settings, variables: &mut Variables, signal: &str) -> Option<String> {
    let exporters = variables.words(&format!("{signal}_EXPORTER"), &["otlp", "none"]);
    if exporters.as_ref().is_some_and(|names| !names.iter().any(|name| name == "otlp")) {
        return None;
    }
    let (general, own) = ("EXPORTER_OTLP_ENDPOINT", &format!("EXPORTER_OTLP_{signal}_ENDPOINT"));
    if settings.otlp_endpoint.is_some() {
        variables.overrule(general, "otlp_endpoint");
        variables.overrule(own, "otlp_endpoint");
    }
    let base = settings.otlp_endpoint.clone().or(variables.get(general, url));
    let base = base.or(exporters.map(|_| DEFAULT_ENDPOINT.into()));
    // A signal's own URL is used just as it is.
    let whole = variables.get(own, |text| url(text).map(|_| text.to_owned()));
    whole.or(base.map(|base| format!("{base}/v1/{}", signal.to_lowercase())))
}

fn destination(
    settings: &Settings,
    variables: &mut Variables,
    signal: &str,
) -> Option<Destination> {
    let url = endpoint(settings, variables, signal)?;
    variables.option(signal, "PROTOCOL", one_of(&["http/protobuf"]));
    let headers = variables.option(signal, "HEADERS", parse_headers).unwrap_or_default();
    let mut headers = HeaderMap::from_iter(headers);
    headers.extend(HeaderMap::from_iter(settings.otlp_headers.iter().cloned()));
    let compression = variables.option(signal, "COMPRESSION", one_of(&["gzip", "none"]));
    let key = variables.option(signal, "CLIENT_KEY", |file| Ok(PathBuf::from(file)));
    let identity = variables.option(signal, "CLIENT_CERTIFICATE", |file| {
        read_identity(Path::new(file), key.as_ref().context("it needs a CLIENT_KEY")?)
    });
    if key.is_some() && identity.is_none() {
        variables.warn("EXPORTER_OTLP_CLIENT_KEY", "is ignored: it needs a CLIENT_CERTIFICATE");
    }
    Some(Destination {
        url,
        headers,
        timeout: variables.option(signal, "TIMEOUT", timeout).unwrap_or(REQUEST_TIME),
        is_gzipped: compression == Some("gzip"),
        roots: variables.option(signal, "CERTIFICATE", |file| read_certificates(Path::new(file))),
        identity,
    })
}

fn tracing(settings: &Settings, variables: &mut Variables) -> Tracing {
    // A node calls nobody that it could pass baggage on to, and its spans have no events or links.
    let propagators = variables.words("PROPAGATORS", &["tracecontext", "baggage", "none"]);
    for part in ["SPAN_EVENT", "SPAN_LINK", "EVENT_ATTRIBUTE", "LINK_ATTRIBUTE"] {
        variables.get(&format!("{part}_COUNT_LIMIT"), count(0..=u32::MAX));
    }
    let mut limit = |name: &str| {
        let general = variables.get(name, count(0..=u32::MAX));
        variables.get(&format!("SPAN_{name}"), count(0..=u32::MAX)).or(general)
    };
    let (attributes, chars) =
        (limit("ATTRIBUTE_COUNT_LIMIT"), limit("ATTRIBUTE_VALUE_LENGTH_LIMIT"));
    let mut spans = |name: &str| variables.get(name, count(1..=MOST_SPANS));
    let (queue, batch) = (spans("BSP_MAX_QUEUE_SIZE"), spans("BSP_MAX_EXPORT_BATCH_SIZE"));
    let delay = variables.get("BSP_SCHEDULE_DELAY", interval);
    Tracing {
        sampler: sampler(settings, variables),
        reads_traceparent: propagators
            .is_none_or(|names| names.is_empty() || names.iter().any(|it| it == "tracecontext")),
        delay: delay.unwrap_or(SPAN_DELAY.min(settings.otlp_interval)),
        export_time: variables.get("BSP_EXPORT_TIMEOUT", timeout).unwrap_or(EXPORT_TIME),
        queue_spans: queue.unwrap_or(QUEUE_SPANS),
        batch_spans: batch.unwrap_or(BATCH_SPANS),
        attributes: attributes.unwrap_or(SPAN_ATTRIBUTES),
        attribute_chars: chars.map_or(usize::MAX, |chars| chars as usize),
    }
}

fn sampler(settings: &Settings, variables: &mut Variables) -> Sampler {
    const NAMES: [&str; 6] = [
        "always_on",
        "always_off",
        "traceidratio",
        "parentbased_always_on",
        "parentbased_always_off",
        "parentbased_traceidratio",
    ];
    if settings.is_given("trace_ratio") {
        variables.overrule("TRACES_SAMPLER", "trace_ratio");
        variables.overrule("TRACES_SAMPLER_ARG", "trace_ratio");
    }
    let Some(name) = variables.get("TRACES_SAMPLER", one_of(&NAMES)) else {
        return Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(settings.trace_ratio)));
    };
    let root = match name.trim_start_matches("parentbased_") {
        "always_on" => Sampler::AlwaysOn,
        "always_off" => Sampler::AlwaysOff,
        _ => Sampler::TraceIdRatioBased(variables.get("TRACES_SAMPLER_ARG", ratio).unwrap_or(1.0)),
    };
    if name.starts_with("parentbased_") { Sampler::ParentBased(Box::new(root)) } else { root }
}

fn pushing(settings: &Settings, variables: &mut Variables) -> Pushing {
    variables.get("EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE", one_of(&["cumulative"]));
    let aggregation = "EXPORTER_OTLP_METRICS_DEFAULT_HISTOGRAM_AGGREGATION";
    variables.get(aggregation, one_of(&["explicit_bucket_histogram"]));
    variables.get("METRICS_EXEMPLAR_FILTER", one_of(&["always_off"]));
    if settings.is_given("otlp_interval") {
        variables.overrule("METRIC_EXPORT_INTERVAL", "otlp_interval");
    }
    Pushing {
        interval: variables
            .get("METRIC_EXPORT_INTERVAL", interval)
            .unwrap_or(settings.otlp_interval),
        export_time: variables.get("METRIC_EXPORT_TIMEOUT", timeout).unwrap_or(EXPORT_TIME),
    }
}

fn one_of(known: &'static [&'static str]) -> impl Fn(&str) -> Result<&'static str> {
    move |text| match known.iter().find(|word| word.eq_ignore_ascii_case(text)) {
        Some(word) => Ok(*word),
        None => bail!("Atoll has no {text:?}, only {}", known.join(", ")),
    }
}

fn interval(text: &str) -> Result<Duration> {
    count(1..=u32::MAX)(text).map(|time_ms| Duration::from_millis(time_ms.into()))
}

/// A timeout of 0 is none, for which the specification lets a very long one stand.
fn timeout(text: &str) -> Result<Duration> {
    let time_ms = count(0..=u32::MAX)(text)?;
    Ok(Duration::from_millis(if time_ms == 0 { u32::MAX } else { time_ms }.into()))
}

/// Reads `KEY=VALUE,...`, in which both are percent-encoded.
fn attributes(text: &str) -> Result<Vec<KeyValue>> {
    let decode = |text: &str| {
        percent_encoding::percent_decode_str(text.trim()).decode_utf8().map(String::from)
    };
    let attribute = |pair: &str| {
        let (key, value) = pair.split_once('=').unwrap_or_default();
        ensure!(!key.trim().is_empty(), "{pair:?} is not KEY=VALUE");
        Ok(KeyValue::new(decode(key)?, decode(value)?))
    };
    text.split(',').filter(|pair| !pair.trim().is_empty()).map(attribute).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Both texts have `NAME=VALUE` with spaces between, and the variables' names lack `OTEL_`.
    fn export(settings: &str, variables: &str) -> Export {
        let pairs = |text: &str| -> Vec<(String, String)> {
            let pairs = text.split_whitespace().map(|pair| pair.split_once('=').unwrap());
            pairs.map(|(name, value)| (name.into(), value.into())).collect()
        };
        let given = pairs(settings).into_iter().map(|(name, it)| (name, (it, String::new())));
        let variables = pairs(variables).into_iter();
        let variables = variables.map(|(name, it)| (format!("OTEL_{name}").into(), it.into()));
        Export::new(&Settings::parse(&given.collect()).unwrap(), variables)
    }

    #[test]
    fn each_signal_goes_where_the_specification_says() {
        let base = "EXPORTER_OTLP_ENDPOINT=http://a/b/";
        let own = "EXPORTER_OTLP_TRACES_ENDPOINT=http://c/d/";
        let (traces, metrics) = ("http://a/b/v1/traces", "http://a/b/v1/metrics");
        for (settings, variables, wanted) in [
            ("", "", ["", ""]),
            ("", "EXPORTER_OTLP_ENDPOINT=", ["", ""]),
            ("", base, [traces, metrics]),
            ("", own, ["http://c/d/", ""]),
            ("", &format!("{base} {own}"), ["http://c/d/", metrics]),
            ("", &format!("{base} TRACES_EXPORTER=None"), ["", metrics]),
            ("", &format!("{base} SDK_DISABLED=TRUE"), ["", ""]),
            ("", &format!("{base} SDK_DISABLED=1"), [traces, metrics]),
            ("", "METRICS_EXPORTER=otlp", ["", "http://localhost:4318/v1/metrics"]),
            ("otlp_endpoint=http://a/b", own, [traces, metrics]),
            ("otlp_endpoint=http://a/b", "SDK_DISABLED=true", ["", ""]),
        ] {
            let Export { traces, metrics, .. } = export(settings, variables);
            let urls = [traces.map(|it| it.0.url), metrics.map(|it| it.0.url)];
            assert_eq!(urls.map(Option::unwrap_or_default), wanted, "{settings} {variables}");
        }
    }

    #[test]
    fn a_signal_s_own_option_beats_the_general_one_and_a_setting_beats_both() {
        let Export { traces, metrics, warnings, .. } = export(
            "otlp_endpoint=http://a otlp_headers=b=setting",
            "EXPORTER_OTLP_HEADERS=a=all,b=all EXPORTER_OTLP_TRACES_HEADERS=a=own \
             EXPORTER_OTLP_TIMEOUT=70 EXPORTER_OTLP_METRICS_TIMEOUT=0 METRIC_EXPORT_INTERVAL=250 \
             ATTRIBUTE_COUNT_LIMIT=5 SPAN_ATTRIBUTE_COUNT_LIMIT=3 PROPAGATORS=none",
        );
        let ((traces, tracing), (metrics, pushing)) = (traces.unwrap(), metrics.unwrap());
        assert_eq!(warnings, [""; 0]);
        assert_eq!(["a", "b"].map(|name| &traces.headers[name]), ["own", "setting"]);
        assert_eq!(["a", "b"].map(|name| &metrics.headers[name]), ["all", "setting"]);
        assert!(traces.timeout.as_millis() == 70 && metrics.timeout.as_secs() > 1_000_000);
        assert_eq!((pushing.interval.as_millis(), tracing.attributes), (250, 3));
        assert!(!tracing.reads_traceparent);
    }

    #[test]
    fn whatever_is_not_honoured_is_named_and_no_header_is_quoted() {
        let settings = "otlp_endpoint=http://a otlp_interval=1s trace_ratio=1";
        for variable in [
            "EXPORTER_OTLP_ENDPOINT=http://b",
            "EXPORTER_OTLP_PROTOCOL=grpc",
            "EXPORTER_OTLP_HEADERS=hunter22",
            "EXPORTER_OTLP_COMPRESSION=zstd",
            "EXPORTER_OTLP_TIMEOUT=-1",
            "EXPORTER_OTLP_CERTIFICATE=/no/such/file",
            "EXPORTER_OTLP_CLIENT_KEY=key.pem",
            "EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE=delta",
            "METRIC_EXPORT_INTERVAL=5",
            "TRACES_SAMPLER=always_off",
            "TRACES_EXPORTER=otlp,zipkin",
            "LOGS_EXPORTER=otlp",
            "PROPAGATORS=tracecontext,b3",
            "BSP_MAX_QUEUE_SIZE=0",
            "RESOURCE_ATTRIBUTES=a=b,c",
            "SDK_DISABLED=yes",
            "CONFIG_FILE=otel.yaml",
        ] {
            let [warning] = export(settings, variable).warnings.try_into().expect(variable);
            let name = variable.split('=').next().unwrap();
            assert!(warning.starts_with(&format!("OTEL_{name} ")), "{warning}");
            assert!(!warning.contains("hunter22"), "{warning}");
        }
        assert!(export("", "SERVICE_NAME=shop").warnings[0].contains("nothing is exported"));
    }
}
