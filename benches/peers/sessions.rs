//! Many TWAMP sessions in one server.

use crate::plain::{Control, probe, times_in};
use crate::process::{Running, finish, free_address, number_in, ours, percentile};
use anyhow::Result;
use std::collections::HashSet;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

const CONNECTIONS: u32 = 200;
const PER_CONNECTION: u32 = 50;
const SESSIONS: u32 = CONNECTIONS * PER_CONNECTION;
const INTERVAL: Duration = Duration::from_millis(200);
const PACKETS: u32 = 100;
/// For the last replies.
const WAIT: Duration = Duration::from_secs(1);

fn server(folder: &Path) -> Result<(Running, SocketAddr)> {
    let at = free_address()?;
    // Those of the step before may still linger.
    let line = format!("serve twamp --quiet --listen {at} --max-sessions {}", 4 * SESSIONS);
    Ok((Running::server(&mut ours(&line, folder))?, at))
}

/// The sessions of one connection. They share our socket, and each has its own at the server.
struct Group {
    _control: Control,
    socket: UdpSocket,
    reflectors: Vec<SocketAddr>,
    /// The port and the Sender Sequence Number of each reply.
    answered: HashSet<(u16, [u8; 4])>,
}

impl Group {
    fn start(server: SocketAddr) -> Result<Self> {
        let (mut control, socket) = (Control::open(server)?, UdpSocket::bind((server.ip(), 0))?);
        let reflectors =
            (0..PER_CONNECTION).map(|_| control.request(&socket)).collect::<Result<_>>()?;
        control.start()?;
        socket.set_nonblocking(true)?;
        Ok(Self { _control: control, socket, reflectors, answered: HashSet::new() })
    }

    fn collect(&mut self, waits_ms: &mut Vec<f64>) {
        let mut reply = [0; 64];
        while let Ok((_, from)) = self.socket.recv_from(&mut reply) {
            self.answered.insert((from.port(), std::array::from_fn(|index| reply[24 + index])));
            let [sent, _, reflected] = times_in(&reply);
            waits_ms.push(reflected.saturating_sub(sent) as f64 * 1e3 / (1_u64 << 32) as f64);
        }
    }
}

pub fn held(folder: &Path) -> Result<()> {
    let (server, at) = server(folder)?;
    let mut groups = (0..CONNECTIONS).map(|_| Group::start(at)).collect::<Result<Vec<Group>>>()?;
    let (began, mut waits_ms) = (Instant::now(), Vec::new());
    for sequence in 0..PACKETS {
        for (place, group) in (0..).zip(&mut groups) {
            let due = INTERVAL * sequence + INTERVAL * place / CONNECTIONS;
            std::thread::sleep(due.saturating_sub(began.elapsed()));
            group.collect(&mut waits_ms);
            for reflector in &group.reflectors {
                group.socket.send_to(&probe(sequence), reflector)?;
            }
        }
    }
    let rate = f64::from(PACKETS) / began.elapsed().as_secs_f64();
    std::thread::sleep(WAIT);
    groups.iter_mut().for_each(|group| group.collect(&mut waits_ms));
    let (sent, mib) = ((SESSIONS * PACKETS) as usize, server.peak_mib().unwrap_or(f64::NAN));
    let lost = sent - groups.iter().map(|group| group.answered.len()).sum::<usize>();
    println!("  {SESSIONS} at {rate:.2} packets a second: {lost} of {sent} lost, in {mib:.0} MiB");
    anyhow::ensure!(lost < sent, "no reply came");
    let [median, p99, most] = [50, 99, 100].map(|percent| percentile(&mut waits_ms, percent));
    println!("  reflected after {median:.2} ms; 99% within {p99:.1} ms, all within {most:.0} ms");
    Ok(())
}

pub fn found_by_load(folder: &Path) -> Result<()> {
    let (server, at) = server(folder)?;
    let line = format!(
        "load twamp {at} --only sessions --per-connection {PER_CONNECTION} --max-sessions {SESSIONS} --step-time 5s --format json"
    );
    let report = finish(&mut ours(&line, folder))?.stdout;
    let (held, mib) = (number_in(&report, "/load/searches/0/value")?, server.peak_mib());
    let report: serde_json::Value = serde_json::from_str(&report)?;
    let limit = &report["load"]["searches"][0]["limited_by"];
    println!("  {held} sessions, in {:.0} MiB; limited by {limit}", mib.unwrap_or(f64::NAN));
    Ok(())
}
