//! Runs the binary, and the servers that tests talk to. Everything stays on loopback.

#![allow(dead_code, reason = "each test binary uses its own part")]

use serde_json::Value;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

pub const KEYS: &str = "pcaps/keys/lab.pfs";
pub const UDPST_KEYS: &str = "pcaps/keys/udpst.keys";
pub const BINARY: &str = env!("CARGO_BIN_EXE_ippmspec");

pub fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments).stdin(Stdio::null()).env("NO_COLOR", "1");
    command.env_remove("IPPMSPEC_PASSPHRASE").env_remove("IPPMSPEC_KEY_ID");
    command
}

pub struct Run {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
        Self {
            status: output.status.code().unwrap_or(-1),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    /// Asserts that the job could not be done, and that one line says why, above any excerpt of a file.
    #[track_caller]
    pub fn assert_refused(&self, cause: &str) {
        assert_eq!(
            (
                self.status,
                self.stdout.as_str(),
                self.stderr
                    .lines()
                    .take_while(|line| !line.trim_start().starts_with("-->"))
                    .count()
            ),
            (2, "", 1),
            "{}",
            self.stderr
        );
        assert!(self.stderr.contains(cause), "expected `{cause}` in: {}", self.stderr);
    }
}

pub fn run(arguments: &[&str]) -> Run {
    Run::of(&mut command(arguments))
}

/// The JSON report of a run that has to end with `status`.
#[track_caller]
pub fn report(arguments: &[&str], status: i32) -> Value {
    let run = Run::of(command(arguments).args(["--format", "json"]));
    let report = serde_json::from_str(&run.stdout)
        .unwrap_or_else(|_| panic!("{arguments:?}: {}", run.stderr));
    assert_eq!(run.status, status, "{arguments:?}: {:?} {}", blamed(&report), run.stderr);
    report
}

/// A command line without quoting.
pub fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

pub fn ids(report: &Value, verdict: &str) -> Vec<String> {
    let results = report["results"].as_array().into_iter().flatten();
    let mut ids: Vec<String> = results
        .filter(|each| each["verdict"] == verdict)
        .map(|each| each["id"].as_str().unwrap().into())
        .collect();
    ids.sort();
    ids
}

/// The failures, then the warnings.
pub fn blamed(report: &Value) -> Vec<String> {
    [ids(report, "fail"), ids(report, "warn")].concat()
}

#[track_caller]
pub fn result<'a>(report: &'a Value, id: &str) -> &'a Value {
    report["results"]
        .as_array()
        .unwrap()
        .iter()
        .find(|each| each["id"] == id)
        .unwrap_or_else(|| panic!("no result {id}"))
}

/// A process that is killed when dropped.
pub struct Server {
    pub child: Child,
    pub address: String,
}

impl Server {
    /// `ippmspec serve` on a free port of 127.0.0.1, unless `arguments` say otherwise.
    pub fn start(protocol: &str, arguments: &[&str]) -> Self {
        Self::start_with(protocol, arguments, |command| command)
    }

    /// Another program's server, once it takes connections.
    pub fn await_peer(command: &mut Command, address: String) -> Self {
        let server = Self { child: command.spawn().unwrap(), address };
        let is_up = (0..100).any(|_| {
            std::thread::sleep(std::time::Duration::from_millis(50));
            std::net::TcpStream::connect(&server.address).is_ok()
        });
        assert!(is_up, "{command:?} did not start");
        server
    }

    pub fn start_with(
        protocol: &str,
        arguments: &[&str],
        change: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Self {
        let listen: &[&str] =
            if arguments.contains(&"--listen") { &[] } else { &["--listen", "127.0.0.1:0"] };
        Self::spawn(
            change(&mut command(&["serve", protocol, "--quiet"])).args(listen).args(arguments),
        )
    }

    /// Reads the address from the first line that `serve` writes.
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
        let address = line
            .split(' ')
            .skip_while(|word| *word != "on")
            .nth(1)
            .unwrap_or_else(|| panic!("{line}"))
            .to_owned();
        Self { child, address }
    }
}

/// Sends SIGINT, as Ctrl-C does.
pub fn interrupt(child: &Child) {
    let pid = nix::unistd::Pid::from_raw(child.id().cast_signed());
    nix::sys::signal::kill(pid, nix::sys::signal::SIGINT).unwrap();
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A loopback address on which nothing listened a moment ago.
pub fn free_address() -> String {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

/// The same for UDP.
pub fn free_udp_port() -> u16 {
    std::net::UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// Whether a program is on PATH. Says so if it is not, past the test harness's capture.
pub fn has(program: &str) -> bool {
    let found = is_on_path(program);
    if !found {
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        let _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("SKIPPED {test}: {program} is not on PATH\n").as_bytes(),
        );
    }
    found
}

pub fn is_on_path(program: &str) -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
        .any(|folder| folder.join(program).is_file())
}

pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }
}

/// A classic little-endian pcap file, taken apart so that a test can damage it.
pub struct Pcap {
    pub header: Vec<u8>,
    /// Each with its record header.
    pub records: Vec<Vec<u8>>,
}

impl Pcap {
    pub fn read(path: &str) -> Self {
        let bytes = std::fs::read(path).unwrap();
        let (mut rest, mut records) = (&bytes[24..], Vec::new());
        while !rest.is_empty() {
            let (record, after) =
                rest.split_at(16 + u32::from_le_bytes(rest[8..12].try_into().unwrap()) as usize);
            records.push(record.to_vec());
            rest = after;
        }
        Self { header: bytes[..24].to_vec(), records }
    }

    pub fn bytes(&self) -> Vec<u8> {
        [self.header.clone(), self.records.concat()].concat()
    }
}
