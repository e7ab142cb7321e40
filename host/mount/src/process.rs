//! What `/proc` says of the thread behind one of the kernel's requests.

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
