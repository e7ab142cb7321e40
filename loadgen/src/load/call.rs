//! `atoll-loadgen call`: calls of a guest's function, with arguments made from a template.

use super::http::{Calls, outcomes};
use super::keys::Keys;
use super::options::Options;
use super::{Tally, Workload};
use anyhow::{Context, Result};
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use serde::de::IgnoredAny;

const PLACEHOLDER: &str = "{key}";

#[derive(clap::Args)]
pub struct Call {
    #[command(flatten)]
    pub options: Options,
    module: String,
    function: String,
    /// The argument. Each {key} in it becomes a key's number, drawn anew
    #[arg(value_name = "JSON", default_value = "{}")]
    argument: String,
}

impl Call {
    pub async fn run(self) -> Result<()> {
        serde_json::from_str::<IgnoredAny>(&self.argument.replace(PLACEHOLDER, "1"))
            .context("the argument is not JSON (quote it for the shell)")?;
        let (keys, space) = (self.options.keys.build()?, self.options.space().await?);
        let workload = |requests, random| {
            let calls =
                Calls::new(requests, &space, &self.module, &self.function, self.options.depth)?;
            let parts = self.argument.split(PLACEHOLDER).map(str::to_owned).collect();
            Ok(Templated { calls, random, keys, parts })
        };
        self.options.run(&space, workload).await
    }
}

struct Templated {
    calls: Calls,
    random: SmallRng,
    keys: Keys,
    /// The template's text between its placeholders.
    parts: Vec<String>,
}

impl Workload for Templated {
    fn request(&mut self, out: &mut Vec<u8>) {
        self.calls.write(out, |body| {
            body.extend_from_slice(self.parts[0].as_bytes());
            for part in &self.parts[1..] {
                let key = self.keys.draw(&mut self.random);
                body.extend_from_slice(itoa::Buffer::new().format(key).as_bytes());
                body.extend_from_slice(part.as_bytes());
            }
        });
    }

    fn reply(&mut self, input: &[u8], tally: &Mutex<Tally>) -> Result<bool> {
        outcomes(input, self.calls.depth, tally, |_, outcome, tally| _ = outcome.count(tally))
    }
}
