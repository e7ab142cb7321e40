//! Lists the files that `atoll new` and `atoll build` carry, for `src/project/kit.rs`.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

/// Files and folders of the checkout. Cargo watches each, so none may hold a `target` folder.
const KIT: [&str; 10] = [
    "wit/space.wit",
    "guest-sdk/rust/Cargo.toml",
    "guest-sdk/rust/Cargo.lock",
    "guest-sdk/rust/fs",
    "guest-sdk/rust/macros",
    "guest-sdk/rust/src",
    "guest-sdk/python",
    "guest-sdk/js",
    "guest-sdk/c",
    "guest-sdk/templates",
];

fn main() -> io::Result<()> {
    let folder = |variable| PathBuf::from(env::var_os(variable).expect("cargo sets it"));
    let root = folder("CARGO_MANIFEST_DIR").join("../..");
    let mut names = Vec::new();
    for name in KIT {
        println!("cargo::rerun-if-changed=../../{name}");
        list(&root, name.to_owned(), &mut names)?;
    }
    names.sort();
    let entry = |name: &String| {
        let path = format!("concat!(env!(\"CARGO_MANIFEST_DIR\"), \"/../../\", {name:?})");
        format!("({name:?}, include_str!({path})),")
    };
    let entries: Vec<_> = names.iter().map(entry).collect();
    fs::write(folder("OUT_DIR").join("kit.rs"), format!("&[{}]", entries.join("\n")))
}

fn list(root: &Path, name: String, names: &mut Vec<String>) -> io::Result<()> {
    let path = root.join(&name);
    if path.is_file() {
        names.push(name);
        return Ok(());
    }
    for entry in fs::read_dir(path)? {
        let child = entry?.file_name().to_string_lossy().into_owned();
        if !child.starts_with('.') && !["node_modules", "__pycache__"].contains(&&*child) {
            list(root, format!("{name}/{child}"), names)?;
        }
    }
    Ok(())
}
