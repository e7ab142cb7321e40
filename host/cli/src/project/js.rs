//! Builds a JavaScript or TypeScript guest. The steps are in the SDK's `build.mjs`.

use super::{Project, kit, tool};
use anyhow::{Context, Result};
use std::path::Path;
use std::process::Stdio;
use tokio::process::Command;

/// Before 20, npm leaves out the parser's native part. Before 20.10, Node cannot start tsc.
const ADVICE: &str =
    "Node.js 20.10 or later with npm is missing: install it from https://nodejs.org";

/// Prints what npm chooses the tools' native parts by, if Node is new enough.
const PLATFORM: &str = "const [major, minor] = process.versions.node.split('.').map(Number);
    if (major < 20 || (major === 20 && minor < 10)) process.exit(1);
    console.log(process.platform, process.arch, major)";

/// npm succeeds even if it could not fetch a native part, since it takes those to be optional.
const LOAD_TOOLS: &str = "await import('@bytecodealliance/componentize-js');
    (await import('esbuild')).transformSync('')";

pub async fn build(project: &Project, module: &Path) -> Result<()> {
    let platform = tool::require(Command::new("node").args(["-e", PLATFORM]), ADVICE).await?;
    let files = ["package.json", "package-lock.json", "build.mjs"];
    let texts = files.map(|file| kit::text(&format!("guest-sdk/js/{file}")));
    let install = async |folder: &Path| {
        tool::require(Command::new("npm").arg("--version"), ADVICE).await?;
        for (file, text) in files.iter().zip(texts) {
            kit::write(&folder.join(file), text.as_bytes())?;
        }
        let mut npm = Command::new("npm");
        npm.args(["ci", "--loglevel=error", "--no-audit", "--no-fund", "--ignore-scripts"]);
        npm.arg("--include=optional");
        tool::run(npm.current_dir(folder)).await?;
        let trials: [&[&str]; 2] = [
            &["--input-type=module", "-e", LOAD_TOOLS],
            &["node_modules/typescript/bin/tsc", "--version"],
        ];
        for trial in trials {
            let mut node = Command::new("node");
            let tried =
                tool::read(node.args(trial).current_dir(folder).stdout(Stdio::null())).await;
            tried
                .context("npm left out a part of the tools; check its registry, and build again")?;
        }
        Ok(())
    };
    let tools = tool::fetched("componentize-js", &(platform + &texts.concat()), install).await?;

    let mut node = Command::new("node");
    node.arg(tools.join("build.mjs")).arg(project.language.main_file());
    node.args([&project.sdk(), &project.wit(), module]);
    tool::run(node.current_dir(&project.folder)).await
}
