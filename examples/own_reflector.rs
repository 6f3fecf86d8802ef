//! Puts a TWAMP Light reflector that is not ours in the simulator, and runs the suite on it.
//!
//!     cargo run --example own_reflector

use ippmspec::embed::{Context, Datagram, Endpoint, Error, Event, Report, Suite};
use std::process::ExitCode;
use std::time::SystemTime;

/// Stateless: it copies the sender's numbers.
struct Reflector {
    /// Leaves out the Sender TTL, as some real ones do.
    is_sloppy: bool,
}

impl Endpoint for Reflector {
    fn handle(&mut self, event: Event, context: &mut Context<'_>) {
        let Event::Datagram { socket, datagram: probe, .. } = event else { return };
        let Some(header) = probe.payload.get(..14) else { return };
        // RFC 5357 §4.2.1.
        let (now, error_estimate) = (ntp(context.now()), [0x80, 0x05]);
        let mut reply = [&header[..4], &now, &error_estimate, &[0; 2], &now, header].concat();
        if !self.is_sloppy {
            reply.extend([0, 0, probe.ttl]);
            reply.resize(probe.payload.len().max(reply.len()), 0);
        }
        let mut reply = Datagram::new(probe.peer, reply);
        reply.tos = probe.tos & 0xfc;
        context.send_to(socket, reply);
    }
}

fn ntp(time: SystemTime) -> [u8; 8] {
    let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let fraction = (u64::from(since_1970.subsec_nanos()) << 32) / 1_000_000_000;
    ((since_1970.as_secs() + 2_208_988_800) << 32 | fraction).to_be_bytes()
}

fn check(is_sloppy: bool) -> Result<Report, Error> {
    Suite::new("twamp-light")?
        .path("delay=20ms,loss=1%,hops=3", "delay=20ms")?
        .check_server(|| Reflector { is_sloppy })
}

fn main() -> Result<ExitCode, Error> {
    let report = check(std::env::args().any(|argument| argument == "--sloppy"))?;
    print!("{report}");
    Ok(if report.passed() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

#[test]
fn only_the_sloppy_reflector_fails() {
    use ippmspec::embed::Verdict;
    let (good, sloppy) = (check(false).unwrap(), check(true).unwrap());
    let passes = good.findings().filter(|finding| finding.verdict == Verdict::Pass).count();
    assert!(good.passed() && passes >= 10, "{good}");
    let failure = sloppy.findings().find(|finding| finding.verdict == Verdict::Fail).unwrap();
    assert!(failure.message.contains("Sender TTL") && !failure.frames.is_empty(), "{sloppy}");
}
