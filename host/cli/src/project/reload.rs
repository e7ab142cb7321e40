//! Keeps a space's module up to date with a project's sources.

use super::Project;
use super::sources::Sources;
use crate::input::Input;
use crate::output::note;
use anyhow::Result;
use atoll_client::Space;
use std::time::Duration;

const LOOK_INTERVAL: Duration = Duration::from_millis(150);

impl Project {
    /// Builds and deploys now, and after each save. It never ends.
    pub async fn reload(&self, space: &Space) -> Result<()> {
        loop {
            // Taken first, so that a save during the build leads to another.
            let built = self.sources().ok();
            note(&format!("building {}", self.name));
            match self.deploy(space).await {
                Ok(version) => note(&format!("deployed {}, version {version}", self.name)),
                Err(error) => note(&format!(
                    "error: {error:#}\n{} is not redeployed; save a file to try again",
                    self.name
                )),
            }
            self.saved(built).await;
        }
    }

    async fn deploy(&self, space: &Space) -> Result<String> {
        let wasm = Input::file(self.build().await?).stream().await?;
        Ok(space.deploy(&self.name, wasm).await?.version)
    }

    /// Waits until the sources differ from `built`, and have stood still between two looks.
    async fn saved(&self, built: Option<Sources>) {
        let mut last = None;
        loop {
            tokio::time::sleep(LOOK_INTERVAL).await;
            let now = self.sources().ok();
            if now.is_some() && now != built && now == last {
                return;
            }
            last = now;
        }
    }
}
