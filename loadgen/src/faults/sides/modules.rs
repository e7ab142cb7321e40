//! A call that starts after a deploy runs that code, on any node.

use super::register::Register;
use super::{PROBE, SHARED, Side, SideWorkload, Site};
use crate::faults::workload;
use anyhow::{Context, Result};
use serde_json::{Value, json};
use std::time::Duration;

const MODULE: &str = "changing";
/// They take turns. The nodes compile both anyway, and only the first has the function `echo`.
const GUESTS: [&str; 2] = [PROBE, workload::MODULE];
const CALLS_PER_DEPLOY: usize = 4;

pub struct Modules {
    code: Vec<Vec<u8>>,
    /// Of the index of the running guest.
    register: Register,
    deploys: usize,
}

impl SideWorkload for Modules {
    const NAME: &str = "Modules";
    const PAUSE: Duration = Duration::from_millis(1_500);
    const NEEDED: &[&str] = &["deploys", "calls"];

    async fn prepare(site: &Site<'_>) -> Result<Self> {
        let code = GUESTS.into_iter().map(|it| site.stage.guest(it)).collect::<Result<Vec<_>>>()?;
        site.cluster.client()?.space(SHARED)?.deploy(MODULE, code[0].clone()).await?;
        Ok(Self { code, register: Register::default(), deploys: 0 })
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        self.deploys += 1;
        let guest = self.deploys % GUESTS.len();
        let result = side.space(SHARED)?.deploy(MODULE, self.code[guest].clone()).await;
        self.register.write(guest as u64, result)?;
        side.count("deploys");
        for _ in 0..CALLS_PER_DEPLOY {
            let ran = match side.space(SHARED)?.call::<Value>(MODULE, "echo", &json!(1)).await {
                Ok(_) => 0,
                // The refusal lists the functions that the module has.
                Err(error) if error.status() == Some(404) && error.message.contains("apply") => 1,
                Err(error) => return Err(error.into()),
            };
            self.register.read(ran).context("a call ran code that has been replaced")?;
            side.count("calls");
        }
        Ok(())
    }
}
