//! BWCTL from the command line: on real captures, on loopback, and against BWCTL 1.6.7.

mod common;

use common::*;
use serde_json::{Value, json};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

const AES_KEYS: &str = "pcaps/keys/lab.keys";

fn session<'a>(report: &'a Value, role: &str) -> &'a Value {
    let mut sessions = report["sessions"].as_array().unwrap().iter();
    sessions.find(|each| each["role"] == role).unwrap_or_else(|| panic!("no {role} in {report}"))
}

fn output<'a>(report: &'a Value, role: &str) -> &'a str {
    session(report, role)["output"].as_str().unwrap()
}

#[test]
fn captures_give_the_output_that_the_client_printed() {
    for name in ["encrypted-iperf3", "authenticated-iperf3", "open-ping", "open-traceroute"] {
        let theirs = std::fs::read_to_string(format!("pcaps/bwctl-{name}.txt")).unwrap();
        let (mode, tool) = name.split_once('-').unwrap();
        // The passphrase serves as well as its digest.
        for keys in [AES_KEYS, KEYS] {
            let ours =
                report(&words(&format!("dissect pcaps/bwctl-{name}.pcap.gz --keys {keys}")), 0);
            assert_eq!((blamed(&ours), &ours["notices"]), (vec![], &json!([])), "{name}");
            let (a, b) = (output(&ours, "a"), output(&ours, "b"));
            assert!([a, b].iter().any(|text| text.len() > 100 && theirs.contains(text)), "{name}");
            let both = output(&ours, "link");
            assert!(both.len() > a.len() && format!("{a}{b}").starts_with(both), "{name}");
            let link = session(&ours, "link");
            assert_eq!(
                json!([link["mode"], link["tool"], link["dialect"]]),
                json!([mode, tool, "v6"])
            );
        }
    }
}

#[test]
fn without_the_key_nobody_is_blamed_and_the_notice_says_what_is_missing() {
    let ours = report(&words("dissect pcaps/bwctl-encrypted-iperf3.pcap.gz"), 0);
    assert_eq!((blamed(&ours).len(), ours["sessions"].as_array().unwrap().len()), (0, 3));
    assert!(ours["notices"].to_string().contains("give the key of `labuser`"), "{ours}");
}

/// A server whose PATH has only a `ping` that runs this script.
fn server_with_ping(script: &str, scratch: &Scratch, arguments: &str) -> Server {
    let ping = scratch.file("ping", format!("#!/bin/sh\n{script}\n"));
    std::fs::set_permissions(ping, std::fs::Permissions::from_mode(0o755)).unwrap();
    let line = format!("--clock-error 10ms --keys {AES_KEYS} {arguments}");
    Server::start_with("bwctl", &words(&line), |command| command.env("PATH", scratch.path("")))
}

#[test]
fn a_tool_gets_its_arguments_and_no_environment_in_every_mode() {
    let scratch = Scratch::new();
    let [a, b] =
        [(); 2].map(|()| server_with_ping(r#"echo ping "$@" "[$NO_COLOR]""#, &scratch, ""));
    for mode in ["open", "authenticated", "encrypted"] {
        let line = format!(
            "measure bwctl {} {} -T ping -c3 -s100 --ttl 9 --dscp ef --keys {AES_KEYS} --mode {mode}",
            a.address, b.address
        );
        let ours = report(&words(&line), 0);
        assert_eq!(
            output(&ours, "a"),
            "ping -n -W 1 -I 127.0.0.1 -c 3 -i 0.1 -s 100 -t 9 -Q 184 127.0.0.1 []\n"
        );
    }
}

#[test]
fn a_tool_that_floods_or_fails_or_hangs_is_ended_and_the_server_lives_on() {
    for (script, cause) in [
        ("while :; do echo 0123456789012345678901234567890123456789; done", "printed more than"),
        ("exit 3", "exit status: 3"),
        ("trap '' INT; exec /bin/sleep 60", "did not end when it was told to"),
    ] {
        let scratch = Scratch::new();
        let mut server = server_with_ping(script, &scratch, "");
        let line = format!(
            "measure bwctl {} 127.0.0.1 -T ping -c1 --no-endpoint --stop-after 2s",
            server.address
        );
        let ours = report(&words(&line), 2);
        assert!(ours["incomplete"].as_str().unwrap().contains(cause), "{}", ours["incomplete"]);
        assert!(server.child.try_wait().unwrap().is_none());
    }
}

#[test]
fn what_is_not_installed_or_not_allowed_is_refused() {
    let scratch = Scratch::new();
    let server = server_with_ping("exit 9", &scratch, "--max-duration 20s");
    for (arguments, cause) in [
        ("127.0.0.1 -T iperf3", "iperf3 is not at both ends, which share: ping, owamp"),
        ("192.0.2.1 -T ping", "refused the test with status 1"),
        ("127.0.0.1 -T ping -c 900", "refused the test with status 1"),
        ("127.0.0.1 -T ping --dialect v3", "does not have tests without an endpoint"),
        ("127.0.0.1 -T pong", "`pong` is not a tool"),
    ] {
        run(&words(&format!("measure bwctl {} {arguments} --no-endpoint", server.address)))
            .assert_refused(cause);
    }
}

#[test]
fn our_own_owamp_is_a_tool_and_the_client_can_be_server_a() {
    let server = Server::start("bwctl", &["--clock-error", "10ms"]);
    let ours = report(&words(&format!("measure bwctl {} -T owamp -c5 -i10ms", server.address)), 0);
    assert!(output(&ours, "link").contains("OWAMP session"), "{ours}");
}

#[test]
fn our_server_survives_the_malformed_cases_on_real_sockets() {
    let scratch = Scratch::new();
    let server = server_with_ping("echo pong", &scratch, "");
    let line = format!(
        "check bwctl {} --keys {AES_KEYS} --mode encrypted --malformed --select *.survives-*",
        server.address
    );
    let ours = report(&words(&line), 0);
    assert_eq!((blamed(&ours), ids(&ours, "pass").len()), (vec![], 4), "{ours}");
}

fn bwctld(scratch: &Scratch) -> Server {
    scratch.file("bwctl-server.conf", "allow_unsync\nsync_fuzz 0.1\n");
    scratch.file("bwctl-server.keys", std::fs::read(AES_KEYS).unwrap());
    let (address, folder, mut daemon) = (free_address(), scratch.path(""), Command::new("bwctld"));
    daemon.args(["-f", "-Z", "-c", &folder, "-R", &folder, "-S", &address]);
    Server::await_peer(daemon.stdout(Stdio::null()).stderr(Stdio::null()), address)
}

#[test]
fn bwctld_is_found_to_have_its_known_deviations() {
    if has("bwctld") && has("ping") && has("iperf3") {
        let scratch = Scratch::new();
        let server = bwctld(&scratch);
        let ours = report(
            &words(&format!(
                "check bwctl {} --keys {AES_KEYS} --mode encrypted --patience 4s",
                server.address
            )),
            1,
        );
        // It is asked for the first of iperf, nuttcp and thrulay that it does not offer.
        let expected = match is_on_path("iperf") && is_on_path("nuttcp") {
            true => ["bwctl.server.answers-request", "bwctl.server.answers-time-at-any-point"],
            false => {
                ["bwctl.server.answers-time-at-any-point", "bwctl.server.grants-only-offered-tool"]
            }
        };
        assert_eq!(blamed(&ours), expected);
    }
}

#[test]
fn bwping_schedules_a_test_between_our_server_and_bwctld_either_way() {
    if has("bwctld") && has("bwping") && has("ping") {
        let scratch = Scratch::new();
        let (theirs, ours) = (
            bwctld(&scratch),
            Server::start("bwctl", &["--clock-error", "10ms", "--keys", AES_KEYS]),
        );
        for (a, b) in [(&ours, &theirs), (&theirs, &ours)] {
            let login = format!("E AESKEY labuser {AES_KEYS}");
            let line = format!(
                "-a 0.1 -T ping -N 2 -i 0.2 -s {} {login} -c {} {login}",
                a.address, b.address
            );
            let run = Run::of(Command::new("bwping").args(words(&line)));
            assert!(run.stdout.contains("2 received"), "{}{}", run.stdout, run.stderr);
        }
    }
}
