//! What the kernel says of processes: those behind its requests, and other mounts.

use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

fn field(status: &str, name: &str, radix: u32) -> Option<u64> {
    let text = status.lines().find_map(|line| line.strip_prefix(name))?;
    u64::from_str_radix(text.trim(), radix).ok()
}

fn status(thread: u32) -> String {
    std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default()
}

/// The id of its process, unless it is the kernel's own or out of sight.
pub fn process_of(thread: u32) -> Option<u64> {
    field(&status(thread), "Tgid:", 10)
}

/// Whether it has a signal that it does not block. The FUSE library passes on no interrupts.
pub fn has_signal(thread: u32) -> bool {
    let status = status(thread);
    let mask = |name| field(&status, name, 16).unwrap_or(0);
    (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:") != 0
}

/// Within what a process's id means something: one boot of one machine, and one namespace.
fn id_scope() -> Option<String> {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let namespace = std::fs::read_link("/proc/self/ns/pid").ok()?;
    Some(format!("{}/{}", boot.trim(), namespace.display()))
}

/// Names this process, among those of all machines.
pub fn own_identity() -> Option<String> {
    Some(format!("{}/{}", id_scope()?, std::process::id()))
}

/// Whether the process with this identity has exited for certain. Only its own machine can tell.
pub fn has_exited(identity: &str) -> bool {
    let local =
        identity.rsplit_once('/').filter(|(scope, _)| id_scope().as_deref() == Some(*scope));
    let pid =
        local.and_then(|(_, pid)| Pid::from_raw(pid.parse::<i32>().ok().filter(|&pid| pid > 0)?));
    pid.is_some_and(|pid| test_kill_process(pid) == Err(Errno::SRCH))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_process_of_this_machine_is_known_to_have_exited() {
        let mut child = std::process::Command::new("true").spawn().unwrap();
        child.wait().unwrap();
        let scope = id_scope().unwrap();
        assert!(has_exited(&format!("{scope}/{}", child.id())));
        assert!(!has_exited(&format!("another-{scope}/{}", child.id())));
        for identity in [own_identity().unwrap(), format!("{scope}/-1"), "unknown".into()] {
            assert!(!has_exited(&identity), "{identity}");
        }
    }
}
