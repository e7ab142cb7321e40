//! Builds a C guest with clang and wasi-libc, against bindings that are generated here.

use super::{Project, kit, tool};
use anyhow::Result;
use std::path::{Path, PathBuf};
use tokio::process::Command;
use wit_bindgen_core::{Files, wit_parser::Resolve};

const ADVICE: &str = "a C compiler for WebAssembly is missing. On Debian or Ubuntu: sudo apt-get \
    install clang lld wasi-libc libclang-rt-dev-wasm32. Elsewhere: unpack a release of \
    https://github.com/WebAssembly/wasi-sdk and set WASI_SDK_PATH to its folder";

/// The functions of libc that the SDK's `chance.c` stands in front of.
const WRAPPED: [&str; 10] = [
    "random",
    "srandom",
    "initstate",
    "setstate",
    "drand48",
    "lrand48",
    "mrand48",
    "srand48",
    "seed48",
    "lcong48",
];

pub async fn build(project: &Project, module: &Path) -> Result<()> {
    let mut trial = clang();
    trial.args(["-xc", "-include", "stdlib.h", "-", "-o"]).arg(module);
    tool::require(&mut trial, ADVICE).await?;

    let sdk = project.sdk();
    let mut files = generate_bindings(&project.wit(), &sdk)?;
    files.extend(kit::files("guest-sdk/c").map(|(path, _)| sdk.join(path)));
    files.extend(project.sources()?.into_keys());
    files.retain(|file| file.extension().is_some_and(|it| it == "c" || it == "o"));

    let mut clang = clang();
    clang.args(["-std=gnu11", "-O2", "-Wall", "-Werror=implicit-function-declaration"]);
    // A copy is then one instruction, and not a loop. With that, clang 14 would also keep
    // variables for each thread, though libc has one `errno`. A guest has one thread.
    clang.args(["-mbulk-memory", "-D_Thread_local=", "-D__thread="]);
    // With the stack first, its overflow traps rather than overwrites the program's data.
    clang.args(["-Wl,--stack-first", "-Wl,-z,stack-size=262144", "-Wl,--strip-debug"]);
    clang.args(WRAPPED.map(|name| format!("-Wl,--wrap={name}")));
    clang.arg("-I").arg(sdk.join("include")).arg("-o").arg(module);
    // Relative paths keep messages short, and this machine's folders out of the module.
    clang.args(
        files
            .iter()
            .map(|file| Path::new(".").join(file.strip_prefix(&project.folder).unwrap_or(file))),
    );
    tool::run(clang.current_dir(&project.folder)).await
}

fn clang() -> Command {
    let mut clang = match std::env::var_os("WASI_SDK_PATH") {
        Some(folder) => Command::new(Path::new(&folder).join("bin/clang")),
        None => {
            let mut clang = Command::new("clang");
            clang.arg("--target=wasm32-wasi");
            clang
        }
    };
    clang.arg("-mexec-model=reactor");
    clang
}

fn generate_bindings(wit: &Path, sdk: &Path) -> Result<Vec<PathBuf>> {
    let (mut resolve, mut files) = (Resolve::default(), Files::default());
    let (package, _) = resolve.push_path(wit)?;
    let world = resolve.select_world(&[package], Some("guest"))?;
    wit_bindgen_c::Opts::default().build().generate(&mut resolve, world, &mut files)?;
    let write = |(name, bytes): (&str, &[u8])| {
        let path = sdk.join("src").join(name);
        kit::write(&path, bytes).map(|()| path)
    };
    files.iter().map(write).collect()
}
