//! What makes it safe to leave running: rude clients, hostile servers, Ctrl-C, full disks and input
//! beyond the limits. Everything stays on loopback.

#[path = "../common/mod.rs"]
mod common;

mod hostile;
mod interrupt;
mod limits;
mod outputs;
mod serve;

use std::process::Command;
use std::time::Duration;

/// So long that only a hang takes it.
const FOR_EVER: Duration = Duration::from_secs(120);

#[track_caller]
fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = std::time::Instant::now();
    while !holds() {
        assert!(began.elapsed() < FOR_EVER, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// The binary, after some shell commands that set its limits.
fn confined(prelude: &str, line: &str) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("{prelude}; exec \"$0\" {line}"), common::BINARY]);
    shell
}
