//! Builds a Rust guest with cargo.

use super::{Project, tool};
use anyhow::{Context, Result};
use serde_json::Value;
use std::path::Path;
use std::process::Stdio;
use tokio::process::Command;

const TARGET: &str = "wasm32-unknown-unknown";
/// Prints the path of a rustc that has the target, which it adds if need be.
const FIND_RUSTC: &str = include_str!("../../../../scripts/wasm-rustc");

pub async fn build(project: &Project, module: &Path) -> Result<()> {
    let advice = "cargo is missing: install Rust from https://rustup.rs";
    tool::require(Command::new("cargo").arg("--version"), advice).await?;
    let mut cargo = Command::new("cargo");
    if std::env::var_os("RUSTC").is_none() {
        let mut find = Command::new("bash");
        find.args(["-c", FIND_RUSTC]).current_dir(&project.folder).stdout(Stdio::piped());
        let rustc = tool::read(&mut find).await.with_context(|| {
            format!("rustc lacks a target: add it with `rustup target add {TARGET}`")
        })?;
        cargo.env("RUSTC", rustc.trim_end());
    }
    cargo.args(["build", "--lib", "--release", "--target", TARGET]);
    cargo.arg("--message-format=json-render-diagnostics");
    let report = tool::read(cargo.current_dir(&project.folder).stdout(Stdio::piped())).await?;
    let built =
        report.lines().rev().find_map(wasm_file).context(
            "cargo made no module: Cargo.toml needs crate-type = [\"cdylib\"] under [lib]",
        )?;
    std::fs::copy(&built, module).with_context(|| format!("cannot copy {built}"))?;
    Ok(())
}

/// The module that a line of cargo's report announces, if any.
fn wasm_file(line: &str) -> Option<String> {
    let message: Value = serde_json::from_str(line).ok()?;
    let mut files = message["filenames"].as_array()?.iter().filter_map(Value::as_str);
    files.find(|file| file.ends_with(".wasm")).map(str::to_owned)
}
