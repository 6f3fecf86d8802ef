//! TWAMP and OWAMP on loopback.

use crate::plain::{Control, ntp_now, probe, times_in};
use crate::process::{Running, finish, free_address, in_turn, ours, peer, percentile};
use anyhow::{Result, ensure};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

const IN_FLIGHT: u32 = 64;
const FLOOD_TIME: Duration = Duration::from_secs(3);
/// For the rounding of a timestamp: 2 µs, in NTP's units.
const ROUNDING: u64 = (2 << 32) / 1_000_000;

/// The session lasts as long as the connection.
fn plain_session(server: SocketAddr) -> Result<(Control, UdpSocket)> {
    let (mut control, socket) = (Control::open(server)?, UdpSocket::bind((server.ip(), 0))?);
    socket.connect(control.request(&socket)?)?;
    control.start()?;
    socket.set_read_timeout(Some(Duration::from_secs(1)))?;
    std::thread::sleep(Duration::from_millis(300));
    Ok((control, socket))
}

/// Replies a second, and the share whose times are out of order or those of the reply before.
fn flood(socket: &UdpSocket) -> Result<[f64; 2]> {
    let send = |sequence: u32| socket.send(&probe(sequence)).map(drop);
    (0..IN_FLIGHT).try_for_each(send)?;
    let (began, mut replies, mut dishonest, mut last) = (Instant::now(), 0, 0, (0, 0));
    while began.elapsed() < FLOOD_TIME {
        let mut reply = [0; 64];
        socket.recv(&mut reply)?;
        let [sent, received, reflected] = times_in(&reply);
        let times = [sent, received, reflected, ntp_now()];
        let is_in_order = times.windows(2).all(|pair| pair[0] <= pair[1] + ROUNDING);
        dishonest += u32::from(!is_in_order || times[1] == last.0 || times[2] == last.1);
        last = (times[1], times[2]);
        send(IN_FLIGHT + replies)?;
        replies += 1;
    }
    Ok([
        f64::from(replies) / began.elapsed().as_secs_f64(),
        f64::from(dishonest) / f64::from(replies),
    ])
}

/// The least that a reflector can do with a call for each packet: it sends back what it got.
fn echo() -> Result<[f64; 2]> {
    let (near, far) = (UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?);
    near.connect(far.local_addr()?)?;
    near.set_read_timeout(Some(Duration::from_secs(1)))?;
    far.set_read_timeout(Some(Duration::from_millis(200)))?;
    std::thread::spawn(move || {
        let mut packet = [0; 64];
        while let Ok((len, from)) = far.recv_from(&mut packet) {
            let _ = far.send_to(&packet[..len], from);
        }
    });
    flood(&near)
}

pub fn reflector(folder: &Path) -> Result<()> {
    let own = free_address()?;
    let _own = Running::server(&mut ours(&format!("serve twamp --listen {own}"), folder))?;
    let other = free_address()?;
    std::fs::write(folder.join("twamp-server.conf"), "")?;
    let line = format!("-f -Z -c {0} -d {0} -R {0} -S {other}", folder.display());
    let twampd =
        peer("twampd", &line, folder).map(|mut it| Running::server(&mut it)).transpose()?;
    let mut servers = vec![Some(own), None];
    servers.extend(twampd.as_ref().map(|_| Some(other)));
    let figures = in_turn(&mut servers, |server| match server {
        Some(server) => plain_session(*server).and_then(|(_control, socket)| flood(&socket)),
        None => echo(),
    })?;
    let [rate, dishonest] = figures[0];
    println!("  {rate:.0} replies a second, {:.3}% with a doubtful time", dishonest * 100.0);
    println!("  a bare echo: {:.0}", figures[1][0]);
    if let Some([other, _]) = figures.get(2) {
        println!("  twampd: {other:.0}; we are {:.2} times as fast", rate / other);
    }
    Ok(())
}

/// Both send to our server, whose records have the time in each packet.
pub fn lateness(folder: &Path) -> Result<()> {
    let at = free_address()?;
    let line =
        format!("measure owamp {at} --direction up -c 3000 --schedule fixed:1ms --timeout 0.5s");
    let mut senders = vec![ours(&line, folder)];
    senders.extend(peer("owping", &format!("-t -c 3000 -i 0.001f -L 0.5 {at}"), folder));
    let figures = in_turn(&mut senders, |sender| {
        let line = format!("serve owamp --listen {at} --pcap sent.pcapng");
        let server = Running::server(&mut ours(&line, folder))?;
        finish(sender)?;
        drop(server);
        // Whatever it finds, it writes the records.
        ours("dissect sent.pcapng --csv sent.csv", folder).status()?;
        let mut late_ns = Vec::new();
        for line in std::fs::read_to_string(folder.join("sent.csv"))?.lines().skip(1) {
            if let [_, sequence, "received", sent, ..] = line.split(',').collect::<Vec<&str>>()[..]
            {
                let nanos = sent.replace('.', "").parse::<i64>()?;
                late_ns.push(nanos - sequence.parse::<i64>()? * 1_000_000);
            }
        }
        ensure!(late_ns.len() > 2_900, "only {} packets arrived", late_ns.len());
        let best = late_ns.iter().copied().min().unwrap_or(0);
        let mut late_us: Vec<f64> = late_ns.iter().map(|late| (late - best) as f64 / 1e3).collect();
        Ok([percentile(&mut late_us, 50), percentile(&mut late_us, 99)])
    })?;
    for (name, [median, p99]) in ["ippmspec", "owping"].iter().zip(figures) {
        println!("  {name}: median {median:.1} µs, 99th percentile {p99:.0} µs");
    }
    Ok(())
}
