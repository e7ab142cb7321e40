//! Asking a person before much is deleted.

use anyhow::{Context, Result, ensure};
use std::io::{self, BufRead, IsTerminal, Read, Write};

const MAX_ANSWER_BYTES: u64 = 1 << 10;

// A doc comment here could replace a command's own in its help.
#[derive(clap::Args)]
pub struct Confirm {
    /// Do not ask first. It asks only at a terminal
    #[arg(long, short)]
    yes: bool,
}

impl Confirm {
    /// Whether [`Self::ask`] asks. It takes someone who can see the question and answer it.
    pub fn is_needed(&self) -> bool {
        !self.yes && io::stdin().is_terminal() && io::stderr().is_terminal()
    }

    /// Fails unless `what` may be deleted.
    pub fn ask(&self, what: &str) -> Result<()> {
        if !self.is_needed() {
            return Ok(());
        }
        let (what, mut answer) = (crate::output::escape(what), Vec::new());
        write!(io::stderr(), "Delete {what}? This cannot be undone. [y/N] ")
            .and_then(|()| io::stdin().lock().take(MAX_ANSWER_BYTES).read_until(b'\n', &mut answer))
            .context("cannot ask at the terminal; give --yes")?;
        let is_yes = matches!(answer.to_ascii_lowercase().trim_ascii(), b"y" | b"yes");
        ensure!(is_yes, "nothing was deleted; answer y, or give --yes");
        Ok(())
    }
}
