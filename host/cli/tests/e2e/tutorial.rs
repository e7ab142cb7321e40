//! Runs the commands of `docs/tutorial.md` as they are written, in an empty folder.
//!
//! A `console` block has commands after `$`, each followed by its standard output, in which `...`
//! is any text. A word after `console` marks a way to install, or a command that keeps `running`.

use crate::harness::{ATOLL, HttpClient, assert_mentions, eventually, holds};
use rustix::process::{Pid, Signal, kill_process_group};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};
use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::time::timeout;

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
/// Some commands compile.
const COMMAND_TIME: Duration = Duration::from_secs(3_600);

struct Step {
    mark: String,
    command: String,
    output: String,
}

fn steps() -> Vec<Step> {
    let page = fs::read_to_string(format!("{CHECKOUT}/docs/tutorial.md")).unwrap();
    let mut steps = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        let mut parts = block.split("\n$ ");
        let mark = parts.next().unwrap().strip_prefix("console").expect("only console blocks");
        for part in parts {
            let (command, output) = part.split_once('\n').unwrap_or((part, ""));
            let [mark, command, output] = [mark, command, output].map(|it| it.trim().to_owned());
            steps.push(Step { mark, command, output });
        }
    }
    steps
}

fn fits(text: &str, pattern: &str) -> bool {
    let Some((start, rest)) = pattern.split_once("...") else { return text == pattern };
    let tails =
        |text: &str| (0..=text.len()).any(|at| text.get(at..).is_some_and(|it| fits(it, rest)));
    text.strip_prefix(start).is_some_and(tails)
}

/// A command in a shell of its own. Dropping it kills all that it started.
struct Running {
    child: Child,
    files: PathBuf,
}

impl Running {
    fn read(&self, stream: &str) -> String {
        fs::read_to_string(self.files.with_extension(stream)).unwrap().trim().to_owned()
    }

    fn check(&self, Step { command, output, .. }: &Step) -> Result<(), String> {
        holds(fits(&self.read("out"), output), (command, self.read("out"), self.read("err")))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(group) = self.child.id().and_then(|id| Pid::from_raw(id as i32)) {
            _ = kill_process_group(group, Signal::KILL);
        }
    }
}

/// The reader's terminals. Variables that one command exports reach the next through a file.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        let desk = Self(tempfile::Builder::new().prefix("atoll-tutorial-").tempdir().unwrap());
        ["work", "tmp"].iter().for_each(|name| fs::create_dir(desk.path(name)).unwrap());
        fs::write(desk.path("exports"), "").unwrap();
        desk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn start(&self, index: usize, command: &str) -> Running {
        let files = self.path(&index.to_string());
        let stream = |name| File::create(files.with_extension(name)).unwrap();
        let mut shell = Command::new("bash");
        let script = format!(". ../exports\n{command} || exit\nexport -p > ../exports");
        shell.args(["-o", "pipefail", "-c", &script]).current_dir(self.path("work"));
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().starts_with("ATOLL_") || name == "CARGO_TARGET_DIR" {
                shell.env_remove(name);
            }
        }
        let inherited = std::env::var("PATH").unwrap();
        shell.env("PATH", format!("{}:{inherited}", self.path("bin").display()));
        shell.env("CARGO_INSTALL_ROOT", self.0.path()).env("TMPDIR", self.path("tmp"));
        if command.contains("atoll build") {
            // The Rust SDK's dependencies are there already, from scripts/build-guests.
            let built = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("guest-build");
            shell.env("CARGO_BUILD_BUILD_DIR", built);
        }
        let checkout = Path::new(CHECKOUT).canonicalize().unwrap();
        shell.env("REPOSITORY", format!("file://{}", checkout.display()));
        shell.stdin(Stdio::null()).stdout(stream("out")).stderr(stream("err")).process_group(0);
        Running { child: shell.spawn().unwrap(), files }
    }

    async fn run(&self, index: usize, command: &str) -> Running {
        let (start, mut running) = (Instant::now(), self.start(index, command));
        let status = timeout(COMMAND_TIME, running.child.wait()).await.expect(command).unwrap();
        println!("{:.1?} {command}", start.elapsed());
        assert!(status.success(), "{command}: {}", running.read("err"));
        running
    }

    /// Follows the tutorial, with the way to install that has this mark.
    async fn follow(&self, install: &str) {
        let steps = steps();
        assert!(steps.iter().any(|step| step.mark == install));
        let (mut terminals, mut printed) = (Vec::new(), String::new());
        for (index, step) in steps.iter().enumerate() {
            if step.mark == "running" {
                let running = self.start(index, &step.command);
                if step.output.starts_with("export") {
                    eventually(async || running.check(step)).await;
                    self.run(steps.len(), &running.read("out")).await;
                } else {
                    // It says on standard error that it has begun.
                    eventually(async || holds(!running.read("err").is_empty(), &step.command))
                        .await;
                }
                terminals.push((running, step));
            } else if step.mark.is_empty() || step.mark == install {
                let ran = self.run(index, &step.command).await;
                ran.check(step).unwrap();
                printed = ran.read("out");
            }
        }
        for (running, step) in &terminals {
            eventually(async || running.check(step)).await;
        }
        let console = HttpClient::new(printed.trim_end_matches('/'), "").get("/").await.expect(200);
        assert_mentions(console.header("content-type"), &["text/html"]);
        let used = self.run(steps.len(), "command -v atoll").await.read("out");
        assert!(Path::new(&used).starts_with(self.0.path()), "{used}");
    }
}

#[tokio::test]
async fn the_tutorial_runs_from_a_release_archive() {
    let desk = Desk::new();
    let mut package = Command::new(format!("{CHECKOUT}/scripts/package"));
    package.arg("quick").arg(desk.path("work"));
    package.env("CARGO_TARGET_DIR", Path::new(ATOLL).ancestors().nth(2).unwrap());
    crate::harness::run(&mut package, None).await.text();
    desk.follow("archive").await;
    for name in
        ["LICENSE", "README.md", "docs/guests.md", "deploy/atoll.service", "completions/_atoll"]
    {
        assert!(fs::metadata(desk.path("work/atoll").join(name)).unwrap().len() > 0, "{name}");
    }
}

#[tokio::test]
#[ignore = "it builds a release; scripts/test-install runs it"]
async fn the_tutorial_runs_after_cargo_install() {
    Desk::new().follow("source").await;
}

#[test]
fn other_output_does_not_fit() {
    assert!(fits("version 12", "version ...") && fits("a\nb\nc", "a...c"));
    assert!(!fits("110", "11") && !fits("a\nb", "a...c") && !fits("", "...c..."));
}
