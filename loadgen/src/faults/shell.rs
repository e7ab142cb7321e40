//! The `atoll` command, as an admin of the cluster runs it.

use super::endpoints::Endpoints;
use std::path::PathBuf;
use std::process::Command;

#[derive(Clone)]
pub struct Shell {
    pub binary: PathBuf,
    pub token: String,
    pub ca_cert: PathBuf,
}

impl Shell {
    /// With no arguments yet, for the nodes that take requests now.
    pub fn command(&self, endpoints: &Endpoints) -> Command {
        let mut command = Command::new(&self.binary);
        command.env("ATOLL_URL", endpoints.urls()).env("ATOLL_TOKEN", &self.token);
        command.env("ATOLL_CA_CERT", &self.ca_cert);
        command
    }
}
