//! UDPSTP from the command line: on real captures, in the simulator, on loopback and against
//! OB-UDPST.

mod common;

use common::*;
use serde_json::{Value, json};
use std::process::{Command, Stdio};

fn keyed(line: &str, status: i32) -> Value {
    report(&words(&format!("{line} --keys {UDPST_KEYS}")), status)
}

fn maximum(report: &Value) -> f64 {
    report["totals"][0]["max_ip_mbps"].as_f64().unwrap_or_else(|| panic!("{report}"))
}

/// The number that follows `label` on the line that has `marker`, in OB-UDPST's report.
fn figure(text: &str, marker: &str, label: &str) -> f64 {
    let line = text.lines().find(|line| line.contains(marker)).unwrap_or_else(|| panic!("{text}"));
    let rest = line.split_once(label).unwrap().1.trim_start();
    rest.split([',', '/']).next().unwrap().parse().unwrap()
}

#[test]
fn captures_give_the_figures_that_ob_udpst_printed() {
    for (name, dialect) in [
        ("rfc9946-down-search-8mbit", "rfc9946"),
        ("rfc9946-ipv6-two-flows", "rfc9946"),
        ("rfc9946-up-fixed", "rfc9946"),
        ("v11-down-fixed", "v11"),
        ("v11-up-unauthenticated", "v11"),
    ] {
        let theirs = std::fs::read_to_string(format!("pcaps/udpst-{name}.txt")).unwrap();
        let ours = keyed(&format!("dissect pcaps/udpst-{name}.pcap.gz"), 0);
        assert_eq!(ours["sessions"][0]["dialect"], dialect);
        let lost = figure(&theirs, "Summary", "Loss/OoO/Dup:");
        assert_eq!(ours["totals"][0]["lost"].as_f64(), Some(lost), "{name}");
        // It prints two decimals.
        assert!((maximum(&ours) - figure(&theirs, "Maximum", "(L3/IP):")).abs() < 0.0051, "{name}");
        // Version 11 has one digest, so a wrong one cannot be told from a wrong key; both give a notice.
        assert_eq!(ours["notices"], json!([]), "{name}");
        assert_eq!(ids(&ours, "pass").contains(&"udpst.server.digest".into()), dialect != "v11");
    }
}

#[test]
fn without_the_key_there_are_figures_and_no_verdict_on_digests() {
    let ours = report(&words("dissect pcaps/udpst-rfc9946-up-fixed.pcap.gz"), 0);
    assert!((maximum(&ours) - 1.0).abs() < 0.01);
    assert!(!ids(&ours, "pass").contains(&"udpst.server.digest".into()));
    let older = report(&words("dissect pcaps/udpst-v11-down-fixed.pcap.gz"), 0);
    assert!(older["notices"][0].as_str().unwrap().contains("key id 7 were not judged"));
}

#[test]
fn an_answer_to_a_wrong_digest_is_warned_of() {
    let ours = keyed("dissect pcaps/udpst-rfc9946-wrong-key.pcap.gz", 0);
    assert_eq!(blamed(&ours), ["udpst.server.silent-on-wrong-digest"]);
}

/// Algorithm B climbs 10 Mbit/s in each 50 ms, so the test lasts until it has been at the top for
/// two sub-intervals.
fn search_finds(algorithm: &str, mbit: u32) {
    let scratch = Scratch::new();
    let seconds = if algorithm == "B" {
        3 + mbit.min(1_200) / 200
    } else if mbit < 100 {
        10
    } else {
        3
    };
    // C's back-off of three fast steps would end at row 0, and it would never settle.
    let step = if algorithm == "C" && mbit < 20 { 1 } else { 10 };
    let file = scratch.file(
        "search.toml",
        format!(
            "protocol = 'udpst'\n[test]\nalgorithm = '{algorithm}'\nduration = '{seconds}s'\nhigh_speed_delta = {step}\n\
             [path.forward]\ndelay = '5ms'\nrate = '{mbit}Mbit'\n[path.reverse]\ndelay = '5ms'"
        ),
    );
    let found = maximum(&report(&["run", &file], 0));
    assert!((found / f64::from(mbit) - 1.0).abs() < 0.01, "{algorithm}: {found} of {mbit}");
}

#[test]
fn algorithm_b_finds_every_bottleneck_within_one_percent() {
    [10, 47, 333, 2_000].into_iter().for_each(|mbit| search_finds("B", mbit));
}

#[test]
fn algorithm_c_finds_every_bottleneck_within_one_percent() {
    [10, 47, 333, 2_000].into_iter().for_each(|mbit| search_finds("C", mbit));
}

/// Counts, not rates: a busy machine may send late.
#[track_caller]
fn assert_carried_load(report: &Value, connections: usize) {
    let total = &report["totals"][0];
    assert_eq!(json!([total["connections"], total["lost"]]), json!([connections, 0]), "{report}");
    assert!(total["sent"].as_u64().unwrap() > 100, "{report}");
}

/// A busy machine can earn a finding about timing, so only status 2 is ruled out.
fn measure(line: &str) -> Value {
    let run = run(&words(&format!("measure udpst -t 1s --rate 1Mbit --format json {line}")));
    assert!(run.status < 2, "{line}: {}", run.stderr);
    serde_json::from_str(&run.stdout).unwrap()
}

#[test]
fn one_server_serves_every_dialect_and_mode_in_both_directions() {
    let server = Server::start("udpst", &["--keys", UDPST_KEYS]);
    for (dialect, mode, direction) in [
        ("rfc9946", "auth1", "up"),
        ("rfc9946", "auth2", "down"),
        ("draft-19", "auth3", "up"),
        ("v11", "auth1", "down"),
    ] {
        let ours = measure(&format!(
            "{} --keys {UDPST_KEYS} --dialect {dialect} --mode {mode} --direction {direction}",
            server.address
        ));
        assert_carried_load(&ours, 1);
        let session = &ours["sessions"][0];
        assert_eq!(
            json!([session["dialect"], session["mode"], session["direction"]]),
            json!([dialect, mode, direction])
        );
    }
}

#[test]
fn connections_to_two_servers_are_summed_with_or_without_batching() {
    let first = Server::start("udpst", &["--keys", UDPST_KEYS]);
    let second = Server::start("udpst", &["--keys", UDPST_KEYS, "--no-batching"]);
    for option in ["--direction up", "--direction up --no-batching", "--direction down"] {
        let ours = measure(&format!(
            "{} {} --keys {UDPST_KEYS} --connections 4 {option}",
            first.address, second.address
        ));
        assert_carried_load(&ours, 4);
    }
}

#[test]
fn a_refusal_names_its_cause() {
    for (theirs, ours, cause) in [
        ("--dialect v11", "", "v11"),
        ("--no-jumbo", "", "jumbo"),
        ("--max-bandwidth 5Mbit", "--max-bandwidth 6Mbit", "code 10"),
        ("--explain-failures", "--key-id 9", "code 7"),
    ] {
        let server = Server::start("udpst", &words(&format!("--keys {UDPST_KEYS} {theirs}")));
        let line = format!("measure udpst {} --keys {UDPST_KEYS} {ours}", server.address);
        Run::of(command(&words(&line)).env("IPPMSPEC_PASSPHRASE", "unknown")).assert_refused(cause);
    }
}

/// OB-UDPST 9.0.0 and 8.2.0, with the dialect that each speaks.
const PEERS: [(&str, &str); 2] = [("udpst", "rfc9946"), ("udpst-8.2", "v11")];

fn ob_udpst(program: &str) -> Server {
    let (port, mut daemon) = (free_udp_port().to_string(), Command::new(program));
    daemon.args(["-p", &port, "-K", UDPST_KEYS, "127.0.0.1"]).stdout(Stdio::null());
    let server = Server { child: daemon.spawn().unwrap(), address: format!("127.0.0.1:{port}") };
    std::thread::sleep(std::time::Duration::from_millis(300));
    server
}

#[test]
fn we_measure_against_ob_udpst() {
    for (program, dialect) in PEERS.into_iter().filter(|(program, _)| has(program)) {
        let server = ob_udpst(program);
        for (direction, connections) in [("up", 1), ("down", 4)] {
            let ours = measure(&format!(
                "{} --keys {UDPST_KEYS} --dialect {dialect} --direction {direction} --connections {connections}",
                server.address
            ));
            assert_carried_load(&ours, connections);
        }
    }
}

/// It is the only definition of `v11`.
#[test]
fn ob_udpst_8_may_answer_requests_of_the_older_size() {
    if has("udpst-8.2") {
        let server = ob_udpst("udpst-8.2");
        let line = format!(
            "check udpst {} --dialect v11 --keys {UDPST_KEYS} --malformed --select *truncated-requests",
            server.address
        );
        let ours = report(&words(&line), 0);
        assert_eq!(result(&ours, "udpst.server.silent-on-malformed")["verdict"], "pass");
    }
}

#[test]
fn ob_udpst_measures_against_our_server() {
    for (program, _) in PEERS.into_iter().filter(|(program, _)| has(program)) {
        let server = Server::start("udpst", &["--keys", UDPST_KEYS]);
        let port = server.address.rsplit(':').next().unwrap();
        for test in ["-u -C 4", "-d"] {
            let line = format!("{test} -t 5 -I 1 -a labkey-zero -p {port} 127.0.0.1");
            let run = Run::of(Command::new(program).args(words(&line)));
            assert_eq!(figure(&run.stdout, "Summary", "Delivered(%):"), 100.0, "{program} {test}");
        }
    }
}

#[test]
fn load_keeps_to_its_ceiling_although_ob_udpst_does_not() {
    if has("udpst") {
        let server = ob_udpst("udpst");
        for direction in ["up", "down"] {
            let line = format!(
                "load udpst {} --keys {UDPST_KEYS} --direction {direction} --only capacity --connections 1 --max-rate 10Mbit --step-time 3s",
                server.address
            );
            let search = &report(&words(&line), 0)["load"]["searches"][0];
            assert!((9.0..11.0).contains(&search["value"].as_f64().unwrap()), "{search}");
        }
    }
}
