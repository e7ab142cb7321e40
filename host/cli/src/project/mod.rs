//! A guest's project: `atoll new`, `atoll build`, and the rebuilds of `atoll dev`.
//!
//! A project is a folder, known by its main file. Its `.atoll` folder holds a copy of the SDK that
//! this binary carries, where editors and compilers find it. The module is `target/NAME.wasm`.

mod c;
mod js;
mod kit;
mod new;
mod python;
mod reload;
mod rust;
mod sources;
mod tool;

pub use new::New;

use crate::output::Output;
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::fs;
use std::path::{Path, PathBuf};

/// The folder of a project that holds the SDK.
const KIT: &str = ".atoll";

#[derive(Clone, Copy, clap::ValueEnum)]
enum Language {
    Rust,
    #[value(alias = "py")]
    Python,
    /// JavaScript
    #[value(alias = "javascript")]
    Js,
    /// TypeScript
    #[value(alias = "typescript")]
    Ts,
    C,
}

impl Language {
    /// In the order in which a folder is searched for their main files.
    const ALL: [Self; 5] = [Self::Rust, Self::Python, Self::Ts, Self::Js, Self::C];

    fn main_file(self) -> &'static str {
        match self {
            Self::Rust => "Cargo.toml",
            Self::Python => "app.py",
            Self::Js => "app.js",
            Self::Ts => "app.ts",
            Self::C => "app.c",
        }
    }

    /// Its folder in `guest-sdk`.
    fn sdk(self) -> &'static str {
        match self {
            Self::Rust => "rust",
            Self::Python => "python",
            Self::Js | Self::Ts => "js",
            Self::C => "c",
        }
    }

    /// How the names of the files that a build reads end.
    fn endings(self) -> &'static [&'static str] {
        match self {
            Self::Rust => &[".rs", ".toml"],
            Self::Python => &[".py", "requirements.txt"],
            Self::Js | Self::Ts => &[".js", ".mjs", ".cjs", ".ts", ".mts", ".json"],
            Self::C => &[".c", ".h"],
        }
    }
}

pub struct Project {
    folder: PathBuf,
    /// The module's name, which is the folder's.
    name: String,
    language: Language,
}

impl Project {
    pub fn open(folder: &Path) -> Result<Self> {
        let shown = folder.display();
        let folder = folder.canonicalize().with_context(|| format!("cannot open {shown}"))?;
        let language = Language::ALL.into_iter().find(|it| folder.join(it.main_file()).is_file());
        let language = language.with_context(|| {
            let files = Language::ALL.map(Language::main_file).join(", ");
            format!("{shown} is no project: it has none of {files}. `atoll new` makes one")
        })?;
        Ok(Self { name: module_name(&folder)?, folder, language })
    }

    /// The project in `folder` or, without one, in the current folder if that has an SDK.
    pub fn find(folder: Option<&Path>) -> Result<Option<Self>> {
        let current = Path::new(KIT).join("sdk").is_dir().then_some(Path::new("."));
        folder.or(current).map(Self::open).transpose()
    }

    /// Gives the module's path. A build that fails leaves the last module as it is.
    async fn build(&self) -> Result<PathBuf> {
        self.unpack_sdk()?;
        let target = self.folder.join("target");
        let scratch = tool::scratch(&target)?;
        let built = scratch.path().join("module.wasm");
        match self.language {
            Language::Rust => rust::build(self, &built).await,
            Language::Python => python::build(self, &built).await,
            Language::Js | Language::Ts => js::build(self, &built).await,
            Language::C => c::build(self, &built).await,
        }?;
        let module = target.join(format!("{}.wasm", self.name));
        fs::rename(built, &module).with_context(|| format!("cannot write {}", module.display()))?;
        Ok(module)
    }

    fn sdk(&self) -> PathBuf {
        self.folder.join(KIT).join("sdk").join(self.language.sdk())
    }

    fn wit(&self) -> PathBuf {
        self.folder.join(KIT).join("wit")
    }

    fn unpack_sdk(&self) -> Result<()> {
        kit::write(&self.folder.join(KIT).join(".gitignore"), b"*\n")?;
        kit::unpack("wit", &self.wit())?;
        kit::unpack(&format!("guest-sdk/{}", self.language.sdk()), &self.sdk())
    }
}

fn module_name(folder: &Path) -> Result<String> {
    let name = folder.file_name().unwrap_or_default().to_string_lossy();
    let checked = atoll_model::check_name("module", &name);
    checked.context("the module is named after its folder, so give the folder another name")?;
    Ok(name.into_owned())
}

#[derive(clap::Args)]
pub struct Build {
    /// The project's folder
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
}

impl Build {
    pub async fn run(self, output: Output) -> Result<()> {
        ensure!(!self.folder.is_file(), "{} is a file; give its folder", self.folder.display());
        let project = Project::open(&self.folder)?;
        let module = project.build().await?;
        let path = module.to_string_lossy();
        output.show(&json!({"module": project.name, "path": path}), || path.to_string())
    }
}
