//! Bytes that come from an argument, standard input or a file.

use anyhow::{Context, Result, ensure};
use atoll_client::Upload;
use serde_json::value::RawValue;
use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// The most that is read into memory. Objects and modules are streamed, and not bound by it.
const MAX_BYTES: u64 = 256 << 20;

pub enum Input {
    Literal(Vec<u8>),
    Stdin,
    File(PathBuf),
}

impl Input {
    /// The input that an argument or `--file` names. In both, `-` is standard input.
    pub fn choose(argument: Option<OsString>, file: Option<PathBuf>) -> Option<Self> {
        let literal = |text: OsString| match text == "-" {
            true => Self::Stdin,
            false => Self::Literal(text.into_vec()),
        };
        file.map(Self::file).or(argument.map(literal))
    }

    pub fn file(path: PathBuf) -> Self {
        if path == Path::new("-") { Self::Stdin } else { Self::File(path) }
    }

    pub async fn stream(self) -> Result<Upload> {
        Ok(match self {
            Self::Literal(bytes) => bytes.into(),
            Self::Stdin => Upload::reader(tokio::io::stdin()).await?,
            Self::File(path) => Upload::file(&path).await?,
        })
    }

    pub fn read(self) -> Result<Vec<u8>> {
        match self {
            Self::Literal(bytes) => Ok(bytes),
            Self::Stdin => read_bounded(std::io::stdin()).context("cannot read standard input"),
            Self::File(path) => (std::fs::File::open(&path).map_err(Into::into))
                .and_then(read_bounded)
                .with_context(|| format!("cannot read {}", path.display())),
        }
    }

    /// Reads JSON and leaves it as it is written, so that no number is rounded.
    pub fn json(self) -> Result<Box<RawValue>> {
        let fault: String = match &self {
            Self::Literal(_) => "the argument is not JSON (quote it for the shell)".into(),
            Self::Stdin => "standard input is not JSON".into(),
            Self::File(path) => format!("{} is not JSON", path.display()),
        };
        let text = atoll_client::decode_text(&self.read()?).with_context(|| fault.clone())?;
        serde_json::from_str(&text).context(fault)
    }
}

fn read_bounded(reader: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is over {MAX_BYTES} bytes; send it in parts");
    Ok(bytes)
}
