//! Work that needs no network.

use crate::process::{finish, in_turn, ours, peer};
use anyhow::Result;
use std::path::Path;
use std::process::Command;

/// Seconds and MiB.
fn timed(commands: &mut [Command]) -> Result<Vec<[f64; 2]>> {
    in_turn(commands, |command| finish(command).map(|run| [run.seconds, run.peak_mib]))
}

/// Simulates a scenario, and leaves its packets in NAME.pcapng.
fn record(folder: &Path, name: &str, scenario: &str) -> Result<()> {
    std::fs::write(folder.join(format!("{name}.toml")), scenario)?;
    finish(&mut ours(&format!("run {name}.toml --pcap {name}.pcapng"), folder)).map(drop)
}

/// Each probe has a reply, so there are twice as many packets.
fn twamp(probes: u32, mode: &str) -> String {
    format!(
        "protocol = 'twamp'
         
         test = {{ packets = {probes}, interval = '1ms', mode = '{mode}' }}
         path.forward = {{ delay = '5ms', jitter = '100us' }}
         path.reverse = {{ delay = '5ms', hops = 1 }}"
    )
}

fn udpst(duration: &str) -> String {
    format!(
        "protocol = 'udpst'
         test = {{ direction = 'down', duration = '{duration}', fixed_rate = '1Gbit' }}
         path.forward = {{ delay = '5ms' }}
         path.reverse = {{ delay = '5ms' }}"
    )
}

pub fn dissect(folder: &Path) -> Result<()> {
    std::fs::write(
        folder.join("keys.pfs"),
        format!("simulated {}\n", hex::encode("ippmspec simulator")),
    )?;
    let mut commands = Vec::new();
    for mode in ["open", "encrypted"] {
        record(folder, mode, &twamp(500_000, mode))?;
        commands.push(ours(&format!("dissect {mode}.pcapng --keys keys.pfs"), folder));
    }
    commands.extend(peer("tshark", "-q -z io,phs -r open.pcapng", folder));
    let figures = timed(&mut commands)?;
    let ([open, mib], [encrypted, _]) = (figures[0], figures[1]);
    println!("  1 M open TWAMP packets: {open:.2} s, {mib:.0} MiB");
    println!("  encrypted: {encrypted:.2} s, {:.1} times as long", encrypted / open);
    if let Some([seconds, mib]) = figures.get(2) {
        println!(
            "  tshark: {seconds:.2} s, {mib:.0} MiB; we are {:.1} times as fast",
            seconds / open
        );
    }
    Ok(())
}

pub fn dissect_large(folder: &Path) -> Result<()> {
    let scenarios = [
        ("1 M TWAMP packets", twamp(500_000, "open")),
        ("10 M TWAMP packets", twamp(5_000_000, "open")),
        ("1 M UDPSTP packets", udpst("10s")),
        ("10 M UDPSTP packets", udpst("100s")),
    ];
    for (what, scenario) in scenarios {
        record(folder, "large", &scenario)?;
        let [seconds, mib] = timed(&mut [ours("dissect large.pcapng", folder)])?[0];
        println!("  {what}: {seconds:.2} s, {mib:.0} MiB");
    }
    Ok(())
}

pub fn simulator(folder: &Path) -> Result<()> {
    std::fs::write(folder.join("busy.toml"), udpst("10s"))?;
    std::fs::write(folder.join("idle.toml"), twamp(10, "open").replace("1ms", "10min"))?;
    let figures = timed(&mut [ours("run busy.toml", folder), ours("run idle.toml", folder)])?;
    let ([busy, _], [idle, _]) = (figures[0], figures[1]);
    println!("  10 s of UDPSTP at 1 Gbit/s: {busy:.2} s, {:.1} times real time", 10.0 / busy);
    println!("  10 probes in 100 min: {idle:.3} s");
    Ok(())
}

/// Both work out the four million deviates of RFC 4656 Appendix B.
pub fn deviates(folder: &Path) -> Result<()> {
    std::fs::write(folder.join("v.toml"), include_str!("../../vectors/owamp-exponential.toml"))?;
    let mut commands = vec![ours("vectors v.toml", folder)];
    commands.extend(peer("owtvec", "", folder));
    let figures = timed(&mut commands)?;
    println!("  4 M deviates: {:.3} s", figures[0][0]);
    if let Some([seconds, _]) = figures.get(1) {
        println!("  owtvec: {seconds:.3} s; we are {:.1} times as fast", seconds / figures[0][0]);
    }
    Ok(())
}
