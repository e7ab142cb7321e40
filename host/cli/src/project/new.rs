//! `atoll new`: a project from a template.

use super::{Language, Project, kit, module_name};
use crate::output::Output;
use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde_json::json;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct New {
    /// The folder to make it in, whose name is the module's
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The language to write it in
    #[arg(long, default_value = "rust")]
    lang: Language,
}

impl New {
    pub fn run(self, output: Output) -> Result<()> {
        let shown = self.folder.to_string_lossy();
        let folder = self.folder.canonicalize().or_else(|_| std::path::absolute(&self.folder));
        let folder = folder.with_context(|| format!("cannot make a project in {shown:?}"))?;
        let name = module_name(&folder)?;
        let files = self.files(&name);
        let main_files = Language::ALL.map(Language::main_file);
        for path in files.iter().map(|file| file.0).chain(main_files) {
            let is_free = folder.join(path).symlink_metadata().is_err();
            ensure!(is_free, "{shown} has a {path} already; give a new or an empty folder");
        }
        for (path, text) in &files {
            kit::write(&folder.join(path), text.as_bytes())?;
        }
        if !folder.join(".gitignore").exists() {
            kit::write(&folder.join(".gitignore"), b"target/\nnode_modules/\n__pycache__/\n")?;
        }
        Project::open(&folder)?.unpack_sdk()?;

        output.show(&json!({"module": name, "path": folder.to_string_lossy()}), || {
            let folder = word_for_shell(&shown);
            format!(
                "Made the module {name}. This runs it, and rebuilds it on each save:\n    \
                 atoll dev {folder}\n\
                 Then, with the two lines that it prints:\n    \
                 atoll call dev/main {name} increment '{{\"key\": \"visits\"}}'"
            )
        })
    }

    fn files(&self, name: &str) -> Vec<(&'static str, String)> {
        let language = self.lang.to_possible_value().expect("no language is skipped");
        let template = format!("guest-sdk/templates/{}", language.get_name());
        // A module's name may start with a digit or hold a dot, and a package's may not.
        let package = format!("{}-guest", name.replace('.', "-"));
        let package = package.trim_start_matches(|first: char| !first.is_ascii_alphabetic());
        let fill = |(path, text): (&'static str, &str)| match path.strip_suffix(".in") {
            Some(path) => (path, text.replace("@PACKAGE@", package)),
            None => (path, text.to_owned()),
        };
        let mut files: Vec<_> = kit::files(&template).map(fill).collect();
        if let Language::Rust = self.lang {
            // Cargo keeps these versions, which the SDK is tested with.
            files.push(("Cargo.lock", kit::text("guest-sdk/rust/Cargo.lock").to_owned()));
        }
        files
    }
}

fn word_for_shell(text: &str) -> String {
    let is_plain = text.chars().all(|it| it.is_ascii_alphanumeric() || "/._-".contains(it));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
