//! Against other people's programs, where they are on PATH. docs/interop.md has the findings.

mod common;

use common::*;
use std::process::{Command, Stdio};

const MODES: [(&str, &str); 4] =
    [("open", "O"), ("authenticated", "A"), ("encrypted", "E"), ("mixed", "M")];

/// Starts owampd or twampd on loopback, with the lab's key.
fn perfsonar(protocol: &str, scratch: &Scratch) -> Server {
    scratch.file(&format!("{protocol}-server.conf"), "");
    scratch.file(&format!("{protocol}-server.pfs"), std::fs::read(KEYS).unwrap());
    let (address, folder) = (free_address(), scratch.path(""));
    let mut daemon = Command::new(format!("{protocol}d"));
    daemon.args(["-f", "-Z", "-c", &folder, "-d", &folder, "-R", &folder, "-S", &address]);
    Server::await_peer(daemon.stdout(Stdio::null()).stderr(Stdio::null()), address)
}

#[test]
fn a_script_shows_that_twampd_sends_no_accept_3() {
    if !has("twampd") {
        return;
    }
    let scratch = Scratch::new();
    let server = perfsonar("twamp", &scratch);
    let report =
        report(&["run", "scenarios/twamp/conf-sender.toml", "--server", &server.address], 1);
    assert_eq!(report["scenarios"][0]["expectations"][1]["actual"], "nothing of the kind");
    assert_eq!(blamed(&report), ["twamp.server.rejects-conf-sender"]);
}

#[test]
fn twampd_is_found_to_have_its_known_deviations() {
    if !has("twampd") {
        return;
    }
    let scratch = Scratch::new();
    let server = perfsonar("twamp", &scratch);
    let report = report(
        &["check", "twamp", &server.address, "--keys", KEYS, "--malformed", "--patience", "4s"],
        1,
    );
    let expected = [
        "reflector.reflects-within-timeout",
        "server.answers-request",
        "server.ignores-unknown-mode-bits",
        "server.rejects-conf-sender",
        "server.declines-foreign-sender",
    ];
    assert_eq!(blamed(&report), expected.map(|name| format!("twamp.{name}")));
    for (mode, _) in MODES {
        assert!(
            report["sessions"]
                .as_array()
                .unwrap()
                .iter()
                .any(|session| session["mode"] == mode && session["lost"] == 0)
        );
    }
}

#[test]
fn twping_measures_against_our_server_in_every_mode() {
    if !has("twping") {
        return;
    }
    let server = Server::start("twamp", &["--keys", KEYS]);
    for (_, letter) in MODES {
        let run = Run::of(Command::new("twping").args([
            "-c20",
            "-i0.01",
            "-L1",
            "-A",
            letter,
            "-ulabuser",
            "-k",
            KEYS,
            &server.address,
        ]));
        assert!(run.stdout.contains("20 sent, 0 lost"), "{letter}: {}{}", run.stdout, run.stderr);
    }
}

#[test]
fn twping_is_judged() {
    if !has("twping") {
        return;
    }
    let client = format!("twping -c10 -i0.03 -L0.5 -s80 -ulabuser -k {KEYS} {{addr}}");
    let report = report(
        &[
            "check",
            "twamp",
            "--listen",
            "127.0.0.1:0",
            "--exec",
            &client,
            "--keys",
            KEYS,
            "--malformed",
        ],
        0,
    );
    assert_eq!(blamed(&report), ["twamp.client.limits-count"]);
}

#[test]
fn twampy_is_judged() {
    // It knows only the well-known port.
    if !has("twampy") || std::net::TcpListener::bind("127.0.0.1:862").is_err() {
        return eprintln!("SKIPPED: this needs twampy, and the right to listen on port 862");
    }
    let client = "twampy controller -c 10 -i 30 127.0.0.1:28831 127.0.0.1:28830";
    let report = report(&["check", "twamp", "--listen", "127.0.0.1:862", "--exec", client], 1);
    let failures = [
        "client.chooses-one-offered-mode",
        "client.reads-byte-stream",
        "client.stop-accounts-for-sessions",
        "sender.dscp",
        "sender.uses-negotiated-ports",
    ];
    assert_eq!(ids(&report, "fail"), failures.map(|name| format!("twamp.{name}")));
}

#[test]
fn we_measure_against_owampd_in_every_mode_and_both_directions() {
    if !has("owampd") {
        return;
    }
    let scratch = Scratch::new();
    let server = perfsonar("owamp", &scratch);
    for (mode, _) in &MODES[..3] {
        let report = report(
            &[
                "measure",
                "owamp",
                &server.address,
                "--mode",
                mode,
                "--keys",
                KEYS,
                "-c20",
                "-i5ms",
                "--timeout",
                "1s",
            ],
            0,
        );
        let figures: Vec<_> = report["sessions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|each| [&each["direction"], &each["sent"], &each["lost"]])
            .collect();
        assert_eq!(serde_json::json!(figures), serde_json::json!([["up", 20, 0], ["down", 20, 0]]));
    }
}

#[test]
fn owping_and_owfetch_work_against_our_server_in_every_mode() {
    if !has("owping") || !has("owfetch") {
        return;
    }
    let (server, scratch) = (Server::start("owamp", &["--keys", KEYS]), Scratch::new());
    for (_, letter) in &MODES[..3] {
        let login = ["-A", letter, "-ulabuser", "-k", KEYS, &server.address];
        let ping =
            Run::of(Command::new("owping").args(["-c20", "-i0.01", "-L1"]).args(login)).stdout;
        assert_eq!(ping.matches("20 sent, 0 lost").count(), 2, "{ping}");
        let sid = ping.lines().find_map(|line| line.strip_prefix("SID:")).unwrap().trim();
        let fetch =
            Run::of(Command::new("owfetch").args(login).args([sid, &scratch.path("session.owp")]));
        assert!(fetch.stdout.contains("20 sent, 0 lost"), "{}", fetch.stderr);
    }
}

#[test]
fn owping_is_judged() {
    if !has("owping") {
        return;
    }
    let client = format!("owping -c30 -i0.03 -L1 -s40 -D46 -ulabuser -k {KEYS} {{addr}}");
    let report = report(
        &[
            "check",
            "owamp",
            "--listen",
            "127.0.0.1:0",
            "--exec",
            &client,
            "--keys",
            KEYS,
            "--malformed",
        ],
        0,
    );
    assert!(ids(&report, "pass").len() > 45, "{report}");
}
