//! The client that `--exec` starts for one case.

use crate::conformance::{Direction, Mode};
use crate::text;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use std::io::{self, BufRead, BufReader, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// How long a client has to end by itself, and then again after SIGTERM.
const GRACE: Duration = Duration::from_millis(300);
const LINE_OCTETS: u64 = 200;

/// Ends its whole process group when dropped.
pub struct Process {
    child: Child,
    last_line: Arc<Mutex<String>>,
}

impl Process {
    pub fn start(
        command: &str,
        server: SocketAddr,
        modes: &[Mode],
        direction: Option<Direction>,
    ) -> io::Result<Self> {
        let host = match server.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            ip => ip,
        };
        let direction = if direction == Some(Direction::Up) { "up" } else { "down" };
        let command = command
            .replace("{direction}", direction)
            .replace("{d}", &direction[..1])
            .replace("{addr}", &SocketAddr::new(host, server.port()).to_string())
            .replace("{host}", &host.to_string())
            .replace("{port}", &server.port().to_string())
            .replace("{mode}", &text::list(modes.first()));
        let (output, input) = io::pipe()?;
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &command])
            .stdin(Stdio::null())
            .stdout(input.try_clone()?)
            .stderr(input)
            .process_group(0);
        let (child, last_line) = (shell.spawn()?, Arc::new(Mutex::new(String::new())));
        let latest = Arc::clone(&last_line);
        std::thread::spawn(move || keep_last_line(BufReader::new(output), &latest));
        Ok(Self { child, last_line })
    }

    /// What went wrong, if it has exited with an error.
    pub fn failure(&mut self) -> Option<String> {
        let status = self.child.try_wait().ok()?.filter(|status| !status.success())?;
        let said = self.last_line.lock().map(|line| text::printable(&line)).unwrap_or_default();
        Some(format!(
            "the --exec command ended ({status}) without connecting{}{said}",
            if said.is_empty() { "" } else { ": " }
        ))
    }

    fn ends_within(&mut self, limit: Duration) -> bool {
        const STEPS: u32 = 60;
        (0..STEPS).any(|_| {
            let has_ended = !matches!(self.child.try_wait(), Ok(None));
            std::thread::sleep(if has_ended { Duration::ZERO } else { limit / STEPS });
            has_ended
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let group = Pid::from_raw(self.child.id().cast_signed());
        if !self.ends_within(GRACE) && killpg(group, Signal::SIGTERM).is_ok() {
            self.ends_within(GRACE);
        }
        // Whatever the shell left behind would hold the client's ports.
        let _ = killpg(group, Signal::SIGKILL);
        let _ = self.child.wait();
    }
}

fn keep_last_line(mut output: impl BufRead, latest: &Mutex<String>) {
    let mut line = Vec::new();
    while output.by_ref().take(LINE_OCTETS).read_until(b'\n', &mut line).is_ok_and(|read| read > 0)
    {
        if let (Ok(mut latest), false) = (latest.lock(), line.trim_ascii().is_empty()) {
            *latest = String::from_utf8_lossy(line.trim_ascii()).into_owned();
        }
        line.clear();
    }
}
