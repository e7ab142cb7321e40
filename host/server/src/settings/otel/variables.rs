//! The `OTEL_*` variables, read by the rules that the OpenTelemetry specification has for all.
//!
//! An empty one counts as unset. One with a bad value is ignored with a warning, and so is one that
//! nothing has asked for by the end.

use anyhow::{Context, Result};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fmt::Display;

pub struct Variables {
    texts: BTreeMap<String, OsString>,
    unread: BTreeSet<String>,
    warnings: BTreeSet<String>,
}

impl Variables {
    /// Picks them from a process's environment. From here on their names lack the `OTEL_`.
    pub fn new(environment: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        let pick = |(name, text): (OsString, OsString)| {
            let name = name.to_str()?.strip_prefix("OTEL_")?.to_owned();
            (!text.is_empty()).then_some((name, text))
        };
        let texts: BTreeMap<_, _> = environment.into_iter().filter_map(pick).collect();
        Self { unread: texts.keys().cloned().collect(), texts, warnings: BTreeSet::new() }
    }

    /// The value of a variable, if it has a good one.
    pub fn get<T>(&mut self, name: &str, parse: impl FnOnce(&str) -> Result<T>) -> Option<T> {
        self.unread.remove(name);
        let text = self.texts.get(name)?.to_str().context("it is not UTF-8");
        let value = text.and_then(|text| parse(text.trim()));
        value.map_err(|error| self.warn(name, format_args!("is ignored: {error:#}"))).ok()
    }

    /// An option of the OTLP exporter: that of one signal, such as `TRACES`, or else that of all.
    pub fn option<T>(
        &mut self,
        signal: &str,
        option: &str,
        parse: impl Fn(&str) -> Result<T>,
    ) -> Option<T> {
        let general = self.get(&format!("EXPORTER_OTLP_{option}"), &parse);
        self.get(&format!("EXPORTER_OTLP_{signal}_{option}"), &parse).or(general)
    }

    /// Those words of a list that are `known`. The others are warned of.
    pub fn words(&mut self, name: &str, known: &[&str]) -> Option<Vec<String>> {
        let text = self.get(name, |text| Ok(text.to_lowercase()))?;
        let words = text.split(',').map(|word| word.trim().to_owned());
        let (words, others): (Vec<_>, Vec<_>) = words.partition(|word| known.contains(&&**word));
        for word in others.iter().filter(|word| !word.is_empty()) {
            self.warn(name, format_args!("names {word:?}; Atoll has only {}", known.join(", ")));
        }
        Some(words)
    }

    /// Drops a variable in whose place one of the node's own settings is given.
    pub fn overrule(&mut self, name: &str, setting: &str) {
        self.unread.remove(name);
        if self.texts.remove(name).is_some() {
            self.warn(name, format_args!("is ignored, as `{setting}` is set"));
        }
    }

    pub fn warn(&mut self, name: &str, complaint: impl Display) {
        self.warnings.insert(format!("OTEL_{name} {complaint}"));
    }

    /// All warnings, with one that gives `reason` for each variable that has not been read.
    pub fn finish(mut self, reason: &str) -> Vec<String> {
        for name in std::mem::take(&mut self.unread) {
            self.warn(&name, format_args!("is ignored: {reason}"));
        }
        self.warnings.into_iter().collect()
    }
}
