//! Builds a JavaScript or TypeScript guest. The steps are in the SDK's `build.mjs`.

use super::{Project, kit, tool};
use anyhow::Result;
use std::path::Path;
use tokio::process::Command;

const ADVICE: &str = "Node.js 18 or later with npm is missing: install it from https://nodejs.org";

pub async fn build(project: &Project, module: &Path) -> Result<()> {
    let trial = "process.exit(parseInt(process.versions.node) >= 18 ? 0 : 1)";
    tool::require(Command::new("node").args(["-e", trial]), ADVICE).await?;
    let files = ["package.json", "package-lock.json", "build.mjs"];
    let texts = files.map(|file| kit::text(&format!("guest-sdk/js/{file}")));
    let install = async |folder: &Path| {
        tool::require(Command::new("npm").arg("--version"), ADVICE).await?;
        for (file, text) in files.iter().zip(texts) {
            kit::write(&folder.join(file), text.as_bytes())?;
        }
        let mut npm = Command::new("npm");
        npm.args(["ci", "--loglevel=error", "--no-audit", "--no-fund", "--ignore-scripts"]);
        tool::run(npm.current_dir(folder)).await
    };
    let tools = tool::fetched("componentize-js", &texts.concat(), install).await?;

    let mut node = Command::new("node");
    node.arg(tools.join("build.mjs")).arg(project.language.main_file());
    node.args([&project.sdk(), &project.wit(), module]);
    tool::run(node.current_dir(&project.folder)).await
}
