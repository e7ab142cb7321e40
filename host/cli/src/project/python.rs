//! Builds a Python guest with componentize-py, which imports it and takes a snapshot of CPython.

use super::{Project, kit, tool};
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};
use tokio::process::Command;

const ADVICE: &str =
    "Python 3.10 or later with pip is missing (on Debian: sudo apt-get install python3-pip)";

/// Prints what pip chooses packages by, if Python is new enough.
const PLATFORM: &str = "import pip, sys, sysconfig
print(sys.implementation.cache_tag, sysconfig.get_platform())
sys.exit(sys.version_info < (3, 10))";

pub async fn build(project: &Project, module: &Path) -> Result<()> {
    let platform = tool::require(Command::new("python3").args(["-c", PLATFORM]), ADVICE).await?;
    let tools = kit::text("guest-sdk/python/tools.txt");
    let compiler = packages("componentize-py", &platform, tools).await?;
    let libraries = kit::text("guest-sdk/python/requirements.txt");
    let mut paths = vec![project.sdk(), packages("python-libraries", &platform, libraries).await?];
    paths.push(project.folder.clone());
    let requirements = project.folder.join("requirements.txt");
    if requirements.exists() {
        let pins = std::fs::read(&requirements).context("cannot read requirements.txt")?;
        let install = async |folder: &Path| pip(&requirements, folder).await;
        let pins = format!("{platform}{}", pins.escape_ascii());
        paths.push(tool::fetched("requirements", &pins, install).await?);
    }

    // An empty environment keeps the packages of this machine's Python out of the guest.
    let environment = tool::scratch(&project.folder.join("target"))?;
    std::fs::create_dir_all(environment.path().join("lib/site-packages"))?;
    let mut command = Command::new("python3");
    command.env("PYTHONPATH", &compiler).env("VIRTUAL_ENV", environment.path());
    command.args(["-c", "import componentize_py; componentize_py.script()"]);
    command.args(["--quiet", "--world=guest", "--wit-path"]).arg(project.wit());
    command.args(["componentize", "atoll_main", "--output"]).arg(module);
    for path in paths {
        command.arg("--python-path").arg(path);
    }
    tool::run(command.current_dir(environment.path())).await
}

async fn packages(name: &str, platform: &str, pins: &str) -> Result<PathBuf> {
    let install = async |folder: &Path| {
        let list = folder.join("requirements.txt");
        kit::write(&list, pins.as_bytes())?;
        pip(&list, folder).await
    };
    tool::fetched(name, &format!("{platform}{pins}"), install).await
}

async fn pip(requirements: &Path, folder: &Path) -> Result<()> {
    let mut pip = Command::new("python3");
    pip.args(["-m", "pip", "install", "--quiet", "--no-compile", "--disable-pip-version-check"]);
    pip.arg("--requirement").arg(requirements).arg("--target").arg(folder);
    tool::run(pip.env("PIP_ROOT_USER_ACTION", "ignore")).await
}
