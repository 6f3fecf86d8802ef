//! Runs and measures programs.

use anyhow::{Context, Result, ensure};
use std::io::{Read, Seek};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

/// Each figure is the median of so many runs, in turn with the peer's.
const ROUNDS: usize = 3;

fn command(program: &str, line: &str, folder: &Path) -> Command {
    let mut command = Command::new(program);
    command.args(line.split_whitespace()).current_dir(folder);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

pub fn ours(line: &str, folder: &Path) -> Command {
    command(env!("CARGO_BIN_EXE_ippmspec"), line, folder)
}

/// Says so if the program is not on PATH.
pub fn peer(program: &str, line: &str, folder: &Path) -> Option<Command> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_there = std::env::split_paths(&path).any(|each| each.join(program).is_file());
    if !is_there {
        println!("  skipped: {program} is not on PATH");
    }
    is_there.then(|| command(program, line, folder))
}

pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

/// A child that is ended when dropped.
pub struct Running(Child);

impl Running {
    pub fn server(command: &mut Command) -> Result<Self> {
        let mut server = Self(command.spawn()?);
        std::thread::sleep(Duration::from_millis(500));
        ensure!(server.0.try_wait()?.is_none(), "{command:?} did not start");
        Ok(server)
    }

    pub fn peak_mib(&self) -> Option<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
        Some(line.split_whitespace().next()?.parse::<f64>().ok()? / 1024.0)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            let id = nix::unistd::Pid::from_raw(self.0.id() as i32);
            let _ = nix::sys::signal::kill(id, nix::sys::signal::SIGTERM);
            let _ = self.0.wait();
        }
    }
}

pub struct Finished {
    pub seconds: f64,
    pub peak_mib: f64,
    pub stdout: String,
}

/// It has to succeed.
pub fn finish(command: &mut Command) -> Result<Finished> {
    let (mut output, began, mut peak_mib) = (tempfile::tempfile()?, Instant::now(), 0.0);
    let mut child = Running(command.stdout(output.try_clone()?).spawn()?);
    let status = loop {
        peak_mib = child.peak_mib().unwrap_or(peak_mib);
        match child.0.try_wait()? {
            Some(status) => break status,
            None => std::thread::sleep(began.elapsed().div_f64(200.0)),
        }
    };
    let (seconds, mut stdout) = (began.elapsed().as_secs_f64(), String::new());
    output.rewind()?;
    output.read_to_string(&mut stdout)?;
    ensure!(status.success(), "{command:?} ended with {status}\n{stdout}");
    Ok(Finished { seconds, peak_mib, stdout })
}

/// Processor time since the machine started.
pub struct Ticks {
    pub worked: u64,
    pub stolen: u64,
}

pub fn ticks() -> Result<Ticks> {
    let text = std::fs::read_to_string("/proc/stat")?;
    let columns = text.split_whitespace().skip(1).take(8).map(str::parse);
    let [user, nice, system, _, _, irq, softirq, stolen] =
        columns.collect::<Result<Vec<u64>, _>>()?[..]
    else {
        anyhow::bail!("/proc/stat is too short");
    };
    Ok(Ticks { worked: user + nice + system + irq + softirq, stolen })
}

pub fn percentile(samples: &mut [f64], percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() * percent).div_ceil(100) - 1]
}

/// For each contender, the median of each of its figures.
pub fn in_turn<T, const N: usize>(
    contenders: &mut [T],
    mut measure: impl FnMut(&mut T) -> Result<[f64; N]>,
) -> Result<Vec<[f64; N]>> {
    let mut runs: Vec<Vec<[f64; N]>> = vec![Vec::new(); contenders.len()];
    for _ in 0..ROUNDS {
        for (contender, runs) in contenders.iter_mut().zip(&mut runs) {
            runs.push(measure(contender)?);
        }
    }
    let median = |runs: &[[f64; N]], index: usize| {
        percentile(&mut Vec::from_iter(runs.iter().map(|run| run[index])), 50)
    };
    Ok(runs.iter().map(|runs| std::array::from_fn(|index| median(runs, index))).collect())
}

pub fn number_in(json: &str, pointer: &str) -> Result<f64> {
    let value: serde_json::Value = serde_json::from_str(json)?;
    let number = value.pointer(pointer).and_then(serde_json::Value::as_f64);
    number.with_context(|| format!("the output has no {pointer}"))
}
