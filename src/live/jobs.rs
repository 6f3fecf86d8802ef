//! Programs that an endpoint runs: started without a shell, heard up to a limit, and always reaped.

use super::ready::{ReadyQueue, Watched};
use crate::endpoint::{Event, Handle};
use crate::limits;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

/// The path of a program on PATH. Our own name gives this very binary.
pub fn find_program(name: &str) -> Option<PathBuf> {
    if name == env!("CARGO_PKG_NAME") {
        return std::env::current_exe().ok();
    }
    let path = std::env::var_os("PATH")?;
    let folders = std::env::split_paths(&path).filter(|folder| folder.is_absolute());
    folders.map(|folder| folder.join(name)).find(|file| {
        file.metadata()
            .is_ok_and(|about| about.is_file() && about.permissions().mode() & 0o111 != 0)
    })
}

/// Kills its whole process group when dropped.
pub struct Job {
    child: Child,
    heard: Watched,
    output: Vec<u8>,
    is_mute: bool,
    is_reaped: bool,
}

impl Job {
    pub fn start(
        job: Handle,
        program: PathBuf,
        arguments: &[String],
        ready: &ReadyQueue,
    ) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        let (heard, theirs) =
            (ready.watch(job, OwnedFd::from(ours).into())?, OwnedFd::from(theirs));
        let child = Command::new(program)
            .args(arguments)
            // The environment may hold a passphrase.
            .env_clear()
            .stdin(Stdio::null())
            .stdout(theirs.try_clone()?)
            .stderr(theirs)
            .process_group(0)
            .spawn()?;
        Ok(Self { child, heard, output: Vec::new(), is_mute: false, is_reaped: false })
    }

    pub fn signal(&self, signal: Signal) {
        if !self.is_reaped {
            let _ = killpg(Pid::from_raw(self.child.id().cast_signed()), signal);
        }
    }

    /// Whether it has closed its output, so that only asking again will show its end.
    pub fn is_mute(&self) -> bool {
        self.is_mute
    }

    /// Reads what there is. Gives the event once the program has ended, or has said too much.
    pub fn advance(&mut self, job: Handle, buffer: &mut [u8]) -> Option<Event> {
        let read = if self.is_mute {
            0
        } else {
            self.heard.read(|mut socket| socket.read(buffer))?.unwrap_or(0)
        };
        self.output.extend(&buffer[..read]);
        let failure = if self.output.len() > limits::TOOL_OUTPUT_OCTETS {
            self.output.truncate(limits::TOOL_OUTPUT_OCTETS);
            Some(format!("it printed more than {} octets", limits::TOOL_OUTPUT_OCTETS))
        } else if read > 0 {
            self.heard.again();
            return None;
        } else {
            self.is_mute = true;
            let status = self.child.try_wait().ok()??;
            self.is_reaped = true;
            (!status.success()).then(|| status.to_string())
        };
        Some(Event::Exited { job, output: std::mem::take(&mut self.output), failure })
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
        let _ = self.child.wait();
    }
}
