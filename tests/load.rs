//! `load` against servers whose limits are known. No test asks this machine for speed.

mod common;

use common::*;
use serde_json::{Value, json};

fn load(protocol: &str, server: &Server, options: &str, status: i32) -> Value {
    report(&words(&format!("load {protocol} {} {options}", server.address)), status)
}

fn outcome(report: &Value, index: usize) -> Value {
    let search = &report["load"]["searches"][index];
    json!([search["value"], search["limited_by"], search["lower_bound"]])
}

#[test]
fn a_bottleneck_is_found_and_fails_a_threshold() {
    for protocol in ["twamp", "twamp-light", "stamp", "owamp"] {
        // 100 packets of 250 octets a second, and 20 more in the queue.
        let server = Server::start(protocol, &["--forward", "rate=200kbit,queue=200ms"]);
        let options =
            "--only packet-rate --sizes 250 --step-time 500ms --max-pps 256 --min-pps 200";
        let report = load(protocol, &server, options, 1);
        let search = &report["load"]["searches"][0];
        assert!((50.0..180.0).contains(&search["value"].as_f64().unwrap()), "{search}");
        assert_eq!(
            (&search["limited_by"], &search["packet_octets"]),
            (&json!("peer"), &json!(250))
        );
        let held = search["steps"].as_array().unwrap().iter().find(|step| step["held"] == true);
        assert!(held.unwrap()["delay_us"]["p99"].as_f64().unwrap() > 9_000.0, "{search}");
        assert_eq!(report["load"]["thresholds"][0]["met"], false);
    }
}

#[test]
fn the_sessions_that_a_server_admits_are_counted_exactly() {
    for protocol in ["twamp", "owamp"] {
        let server = Server::start(protocol, &["--max-sessions", "3"]);
        let report = load(protocol, &server, "--only sessions --step-time 1s --min-sessions 3", 0);
        assert_eq!(outcome(&report, 0), json!([3.0, "peer", false]), "{protocol}");
    }
}

#[test]
fn udpst_gives_its_capacity_and_the_tests_that_it_admits() {
    let server = Server::start("udpst", &["--keys", UDPST_KEYS, "--max-bandwidth", "2Mbit"]);
    let options = format!("--keys {UDPST_KEYS} --step-time 1s --max-rate");
    let report = load("udpst", &server, &format!("{options} 4Mbit --only sessions"), 0);
    assert_eq!(outcome(&report, 0), json!([2.0, "peer", false]));
    let server = Server::start("udpst", &["--keys", UDPST_KEYS]);
    let options = format!("{options} 2Mbit --only capacity --connections 1,2 --min-rate 1Mbit");
    let report = load("udpst", &server, &options, 0);
    assert_eq!(report["load"]["searches"][0]["steps"][1]["offered"], 2);
}

#[test]
fn a_ceiling_gives_a_lower_bound_which_cannot_fail_a_threshold() {
    let (server, scratch) = (Server::start("twamp", &[]), Scratch::new());
    let (html, junit) = (scratch.path("load.html"), scratch.path("load.xml"));
    let options = "--only packet-rate --sizes 128 --step-time 1s --max-pps 20";
    let report =
        load("twamp", &server, &format!("{options} --min-pps 20 --html {html} --junit {junit}"), 0);
    assert_eq!(outcome(&report, 0), json!([20.0, "ceiling", true]));
    let page = std::fs::read_to_string(html).unwrap();
    assert!(page.contains("at least 20 packets a second") && page.contains("<svg"));
    assert!(std::fs::read_to_string(junit).unwrap().contains("min-pps.128"));
    let report = load("twamp", &server, &format!("{options} --min-pps 21"), 2);
    assert!(report["incomplete"].as_str().unwrap().contains("--min-pps is undecided"));
}

#[test]
fn a_rate_that_we_cannot_send_is_not_blamed_on_the_server() {
    let server = Server::start("stamp", &[]);
    // With any loss allowed, only our own pace can end the search.
    let options = "--only packet-rate --sizes 72 --step-time 20ms --loss 100% --max-pps 100000000 --max-rate 100Gbit";
    let report = load("stamp", &server, options, 0);
    let search = &report["load"]["searches"][0];
    assert_eq!((&search["limited_by"], &search["lower_bound"]), (&json!("harness"), &json!(true)));
}

#[test]
fn the_burst_after_a_stall_of_ours_is_not_blamed_on_the_server() {
    use nix::sys::signal::{Signal, kill};
    use std::io::{BufRead, BufReader};
    use std::process::Stdio;
    // Two sessions need 5.5 kbit/s, and the queue holds seven of their packets.
    let line = "serve twamp --listen 127.0.0.1:0 --forward rate=20kbit,queue=200ms";
    let mut server = Server::spawn(&mut command(&words(line)));
    let options = "--only sessions --max-sessions 2 --step-time 4s --format json";
    let mut command = command(&words(&format!("load twamp {} {options}", server.address)));
    let child = command.stdout(Stdio::piped()).spawn().unwrap();
    // The first session is the warm-up's.
    let log = BufReader::new(server.child.stderr.as_mut().unwrap()).lines();
    log.map(Result::unwrap).filter(|line| line.contains("reflects at")).nth(2).unwrap();
    for (wait_ms, signal) in [(500, Signal::SIGSTOP), (3_000, Signal::SIGCONT)] {
        std::thread::sleep(std::time::Duration::from_millis(wait_ms));
        kill(nix::unistd::Pid::from_raw(child.id().cast_signed()), signal).unwrap();
    }
    let report: Value = serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
    let step = &report["load"]["searches"][0]["steps"][0];
    assert!(step["reason"].as_str().unwrap().contains("our thread was held up"), "{step}");
    assert_eq!(outcome(&report, 0), json!([2.0, "ceiling", true]));
}

#[test]
fn what_cannot_be_searched_is_refused() {
    run(&words("load bwctl 127.0.0.1")).assert_refused("has no load of its own");
    run(&words("load twamp 127.0.0.1 --only capacity")).assert_refused("has no search for");
    run(&words("load twamp 127.0.0.1 --only sessions --min-pps 5"))
        .assert_refused("--min-pps needs");
}
