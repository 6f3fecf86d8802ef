//! The real-socket driver, with our own endpoints on both sides.

mod common;

use common::*;
use serde_json::json;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

const QUICK: [&str; 4] = ["--packets", "20", "--interval", "2ms"];

#[test]
fn a_measurement_works_in_every_mode_and_its_capture_says_the_same() {
    let (server, scratch) = (Server::start("twamp", &["--keys", KEYS]), Scratch::new());
    let pcap = scratch.path("run.pcapng");
    for mode in ["open", "authenticated", "encrypted", "mixed"] {
        let job = [
            "measure",
            "twamp",
            &server.address,
            "--mode",
            mode,
            "--keys",
            KEYS,
            "--dscp",
            "af41",
            "--ttl",
            "200",
            "--pcap",
            &pcap,
        ];
        let measured = report(&[&job[..], &QUICK].concat(), 0);
        let session = &measured["sessions"][0];
        assert_eq!(
            json!([session["mode"], session["sent"], session["lost"], session["dscp"]]),
            json!([mode, 20, 0, 34])
        );
        // Both need the IP header of received packets.
        for id in ["twamp.reflector.dscp", "twamp.reflector.reads-ttl"] {
            assert_eq!(result(&measured, id)["verdict"], "pass");
        }
        assert_eq!(
            report(&["dissect", &pcap, "--keys", KEYS], 0)["sessions"],
            measured["sessions"]
        );
    }
}

#[test]
fn addresses_and_ports_can_be_fixed() {
    let server = Server::start("twamp", &["--test-ports", "28810-28811"]);
    let job = [
        "measure",
        "twamp",
        &server.address,
        "--source",
        "127.0.0.9",
        "--test-ports",
        "28820-28821",
        "--sessions",
        "2",
    ];
    let sessions = &report(&[&job[..], &QUICK].concat(), 0)["sessions"];
    assert_eq!(
        json!([sessions[0]["sender"], sessions[1]["receiver"], sessions[1]["lost"]]),
        json!(["127.0.0.9:28820", "127.0.0.1:28811", 0])
    );
    // The two ports stay taken for the sessions' Timeout, or else by the first two of these.
    run(&["measure", "twamp", &server.address, "--sessions", "3"])
        .assert_refused("Accept 5 (temporary resource limit)");
}

#[test]
fn a_measurement_works_over_ipv6() {
    if TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("SKIPPED: this host has no IPv6 loopback");
    }
    let server = Server::start("twamp", &["--listen", "[::1]:0"]);
    let report = report(
        &[&["measure", "twamp", &server.address, "--dscp", "46", "--zero-addresses"][..], &QUICK]
            .concat(),
        0,
    );
    assert_eq!(
        json!([report["sessions"][0]["lost"], result(&report, "twamp.reflector.dscp")["verdict"]]),
        json!([0, "pass"])
    );
}

#[test]
fn the_server_passes_its_suite() {
    let server = Server::start("twamp", &["--keys", KEYS]);
    let report =
        report(&["check", "twamp", &server.address, "--keys", KEYS, "--malformed", "--strict"], 0);
    assert!(ids(&report, "pass").len() > 50 && ids(&report, "inconclusive").is_empty(), "{report}");
}

#[test]
fn the_suite_survives_a_server_that_hangs_on_one_case() {
    let server = Server::start("twamp", &["--fault", "server-silent-on-conf-sender"]);
    let report = report(
        &[
            "check",
            "twamp",
            &server.address,
            "--patience",
            "3s",
            "--case",
            "conf-fields",
            "--case",
            "dirty-mbz",
        ],
        1,
    );
    assert_eq!(blamed(&report), ["twamp.server.rejects-conf-sender"]);
    assert_eq!(result(&report, "twamp.server.ignores-mbz")["verdict"], "pass");
}

#[test]
fn the_client_passes_its_suite() {
    let client =
        format!("{BINARY} measure twamp {{addr}} --mode {{mode}} --keys {KEYS} -c 10 -i 25ms");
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
            "--strict",
        ],
        0,
    );
    assert!(ids(&report, "pass").len() > 35 && ids(&report, "inconclusive").is_empty(), "{report}");
}

#[test]
fn a_job_that_cannot_be_done_gives_one_line() {
    let (server, scratch) = (Server::start("twamp", &["--keys", KEYS]), Scratch::new());
    let wrong = scratch.file("wrong.pfs", "labuser 77726f6e67\n");
    for job in ["check", "measure"] {
        run(&[job, "twamp", &free_address()]).assert_refused("connection refused");
        run(&[job, "twamp", &server.address, "--keys", &wrong]).assert_refused("wrong passphrase");
        run(&[job, "twamp", &server.address, "--mode", "encrypted"]).assert_refused("needs a key");
        run(&[job, "twamp", &server.address, "--pcap", &scratch.path("no/such/folder")])
            .assert_refused("cannot write");
        run(&[job, "twamp", &server.address, "--interface", "nosuch0"])
            .assert_refused("interface nosuch0");
    }
    for job in ["check", "serve"] {
        run(&[job, "twamp", "--listen", &server.address]).assert_refused("address already in use");
    }
    let client = format!("{BINARY} measure twamp {{addr}} --keys {wrong}");
    run(&["check", "twamp", "--listen", "127.0.0.1:0", "--exec", &client, "--keys", KEYS])
        .assert_refused("wrong passphrase");
    run(&["check", "twamp", "--listen", "127.0.0.1:0", "--exec", "echo oops; exit 3"])
        .assert_refused("without connecting: oops");
    let (open_only, costly) = (
        Server::start("twamp", &[]),
        Server::start("twamp", &["--keys", KEYS, "--pbkdf2-count", "65536"]),
    );
    run(&["measure", "twamp", &open_only.address, "--keys", KEYS]).assert_refused("does not offer");
    run(&["measure", "twamp", &costly.address, "--keys", KEYS])
        .assert_refused("over the limit of 32768");
}

#[test]
fn a_peer_that_is_no_server_is_named() {
    for (banner, cause) in [
        ("SSH-2.0-Example_1.0\r\n", "it sent \"SSH-2.0-Example_1.0\""),
        ("", "sent no Server-Greeting"),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let peer = std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            stream.write_all(banner.as_bytes()).unwrap();
            let _ = stream.read(&mut [0; 1]);
        });
        run(&["check", "twamp", &address, "--patience", "1s"]).assert_refused(cause);
        peer.join().unwrap();
    }
}

#[test]
fn the_server_drops_an_idle_client_and_turns_away_one_too_many() {
    let server = Server::start("twamp", &["--servwait", "2s", "--max-connections", "1"]);
    let [mut first, mut second] = [(); 2].map(|()| TcpStream::connect(&server.address).unwrap());
    let modes = [&mut second, &mut first].map(|stream| {
        let mut greeting = Vec::new();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        stream.read_to_end(&mut greeting).unwrap();
        greeting[15] & 0x0f
    });
    assert_eq!(modes, [0, 1]);
}

const QUICK_ONE_WAY: [&str; 6] = ["--packets", "20", "--interval", "2ms", "--timeout", "1s"];

#[test]
fn owamp_measures_both_ways_in_each_dialect_and_writes_each_record() {
    let scratch = Scratch::new();
    // The draft's server reads the MD5 that aespasswd stores, and its client the passphrase.
    for (dialect, keys) in [("rfc4656", KEYS), ("draft-06", "pcaps/keys/lab.keys")] {
        let server = Server::start("owamp", &["--dialect", dialect, "--keys", keys]);
        for mode in ["open", "authenticated", "encrypted"] {
            let job = [
                "measure",
                "owamp",
                &server.address,
                "--dialect",
                dialect,
                "--mode",
                mode,
                "--keys",
                KEYS,
                "--csv",
                &scratch.path("p.csv"),
            ];
            let sessions = &report(&[&job[..], &QUICK_ONE_WAY].concat(), 0)["sessions"];
            assert_eq!(
                json!([
                    sessions[0]["source"],
                    sessions[0]["lost"],
                    sessions[1]["source"],
                    sessions[1]["lost"]
                ]),
                json!(["records", 0, "packets", 0])
            );
            let csv = std::fs::read_to_string(scratch.path("p.csv")).unwrap();
            assert_eq!((csv.lines().count(), csv.matches(",received,").count()), (41, 41), "{csv}");
        }
    }
}

#[test]
fn a_client_that_meets_the_other_dialect_says_so() {
    for (served, asked) in [("rfc4656", "draft-06"), ("draft-06", "rfc4656")] {
        let server = Server::start("owamp", &["--dialect", served]);
        run(&["measure", "owamp", &server.address, "--dialect", asked]).assert_refused(served);
    }
}

#[test]
fn results_can_be_fetched_later_by_sid_but_keyed_ones_not_in_open_mode() {
    let server = Server::start("owamp", &["--keys", KEYS]);
    let job = ["measure", "owamp", &server.address, "--keys", KEYS];
    let measured =
        &report(&[&job[..], &QUICK_ONE_WAY, &["--direction", "up"]].concat(), 0)["sessions"][0];
    let fetch = ["--fetch", measured["sid"].as_str().unwrap()];
    assert_eq!(
        report(&[&job[..], &fetch].concat(), 0)["sessions"][0]["delay_us"],
        measured["delay_us"]
    );
    assert_eq!(
        report(&[&job[..], &fetch, &["--range", "5-9"]].concat(), 0)["sessions"][0]["sent"],
        5
    );
    run(&[&job[..3], &fetch].concat()).assert_refused("refused to give the results");
}

#[test]
fn only_a_keyed_client_can_arrange_a_test_between_two_servers() {
    let sender = Server::start("owamp", &["--keys", KEYS, "--allow-third-party"]);
    let receiver = Server::start("owamp", &["--keys", KEYS, "--listen", "127.0.0.2:0"]);
    let job = [
        &["measure", "owamp", &sender.address, "--to-server", &receiver.address][..],
        &QUICK_ONE_WAY,
    ]
    .concat();
    let sessions = &report(&[&job[..], &["--keys", KEYS]].concat(), 0)["sessions"];
    assert_eq!(
        json!([sessions[0]["direction"], sessions[0]["sent"], sessions[0]["lost"], sessions[1]]),
        json!(["between", 20, 0, null])
    );
    run(&job).assert_refused("refused the session with Accept 1");
}

#[test]
fn the_owamp_server_refuses_what_exceeds_its_limits() {
    let server = Server::start(
        "owamp",
        &["--max-bandwidth", "100kbit", "--max-records", "1000", "--max-slots", "2"],
    );
    for (excess, cause) in [
        (&["--interval", "1ms"][..], "Accept 4"),
        (&["--packets", "501"], "Accept 4"),
        (&["--schedule", "fixed:1s,fixed:1s,fixed:1s"], "Accept 4"),
        (&["--interval", "5ms"], "Accept 5"),
        (&["--packets", "300", "--direction", "up", "--sessions", "2"], "Accept 5"),
    ] {
        run(&[&["measure", "owamp", &server.address][..], excess].concat()).assert_refused(cause);
    }
}

#[test]
fn a_request_with_billions_of_slots_is_refused_before_they_come() {
    let server = Server::start("owamp", &[]);
    let mut stream = TcpStream::connect(&server.address).unwrap();
    let (mut commands, mut answers) = ([0; 164 + 112], [0; 64 + 48 + 48]);
    commands[3] = 1;
    commands[164..172].copy_from_slice(&[1, 4, 0, 1, 0xff, 0xff, 0xff, 0xff]);
    stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    stream.write_all(&commands).unwrap();
    stream.read_exact(&mut answers).unwrap();
    assert_eq!(answers[112], 4);
}

#[test]
fn the_owamp_server_passes_its_suite() {
    let server = Server::start("owamp", &["--keys", KEYS]);
    let report = report(&["check", "owamp", &server.address, "--keys", KEYS, "--malformed"], 0);
    assert!(ids(&report, "pass").len() > 75, "{report}");
}

#[test]
fn a_server_with_room_for_one_session_is_not_blamed() {
    let server = Server::start("twamp", &["--max-sessions", "1"]);
    let report = report(&["check", "twamp", &server.address, "--strict"], 0);
    assert_eq!(result(&report, "twamp.server.ignores-unknown-mode-bits")["verdict"], "pass");
}
