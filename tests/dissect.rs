//! `dissect` on the recordings of real implementations in pcaps/, whole and damaged.

mod common;

use common::*;
use serde_json::{Value, json};

/// The figure that follows `label` in the implementation's own report, beside the capture.
fn reported(report: &str, label: &str) -> Vec<u64> {
    let before = report.lines().filter_map(|line| line.split_once(label)).map(|(before, _)| before);
    before.map(|text| text.rsplit(' ').next().unwrap().parse().unwrap()).collect()
}

fn counts(report: &Value) -> Vec<Value> {
    let keys = ["sent", "lost", "lost_forward", "lost_reverse", "duplicates"];
    report["sessions"]
        .as_array()
        .unwrap()
        .iter()
        .map(|session| json!(keys.map(|key| &session[key])))
        .collect()
}

#[test]
fn twamp_captures_give_twpings_counts_and_no_finding() {
    for (name, mode) in [
        ("open", "open"),
        ("authenticated", "authenticated"),
        ("encrypted", "encrypted"),
        ("mixed", "mixed"),
        ("ipv6-dscp46", "open"),
        ("loss-both-ways", "open"),
        ("zero-addresses-cooked", "open"),
    ] {
        let report = report(&["dissect", &format!("pcaps/twamp-{name}.pcap"), "--keys", KEYS], 0);
        let own = std::fs::read_to_string(format!("pcaps/twamp-{name}.txt")).unwrap();
        let [session] = &report["sessions"].as_array().unwrap()[..] else { panic!("{name}") };
        assert_eq!(
            json!([session["sent"], session["lost"]]),
            json!([reported(&own, " sent,")[0], reported(&own, " lost ")[0]]),
            "{name}"
        );
        assert!(own.contains(session["sid"].as_str().unwrap()), "{name}");
        assert_eq!(
            json!([
                session["mode"],
                session["forward"]["hops"]["max"],
                session["reverse"]["hops"]["max"]
            ]),
            json!([mode, 1, 1])
        );
        assert_eq!(blamed(&report), [""; 0], "{name}");
        assert_eq!(
            ids(&report, "pass").contains(&"twamp.server.control-integrity".into()),
            mode != "open",
            "{name}"
        );
    }
}

#[test]
fn loss_is_told_apart_by_direction() {
    assert_eq!(
        counts(&report(&["dissect", "pcaps/twamp-loss-both-ways.pcap"], 0)),
        [json!([50, 8, 5, 3, 0])]
    );
}

#[test]
fn without_the_right_key_the_figures_are_unknown_and_the_reason_is_given() {
    let scratch = Scratch::new();
    let wrong = scratch.file("wrong.pfs", "labuser 77726f6e67\n");
    for (keys, reason) in
        [(&[][..], "no key was given"), (&["--keys", &wrong], "not the one given here")]
    {
        let report = report(&[&["dissect", "pcaps/twamp-encrypted.pcap"], keys].concat(), 0);
        assert_eq!(counts(&report), [json!([null, null, null, null, null])]);
        assert!(
            result(&report, "twamp.server.control-integrity")["message"]
                .as_str()
                .unwrap()
                .contains(reason)
        );
    }
}

#[test]
fn a_key_can_come_from_the_environment_and_is_never_shown() {
    let mut dissect = command(&[
        "dissect",
        "pcaps/twamp-encrypted.pcap",
        "--key-id",
        "labuser",
        "--messages",
        "--verbose",
    ]);
    let run = Run::of(dissect.env("IPPMSPEC_PASSPHRASE", "correct horse battery"));
    assert!(run.stdout.contains("PASS twamp.reflector.test-integrity"));
    let vectors: toml::Table =
        std::fs::read_to_string("vectors/perfsonar-twamp.toml").unwrap().parse().unwrap();
    let keys = vectors["vector"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|vector| vector["expect"].as_table().unwrap());
    let keys: Vec<&str> = keys
        .filter(|(name, _)| name.ends_with("_key"))
        .map(|(_, key)| &key.as_str().unwrap()[..16])
        .collect();
    assert!(keys.len() >= 4);
    for secret in keys.into_iter().chain(["correct horse", "636f727265637420"]) {
        assert!(!run.stdout.contains(secret) && !run.stderr.contains(secret), "{secret}");
    }
}

#[test]
fn control_connections_are_found_on_any_port() {
    let scratch = Scratch::new();
    for name in ["open", "encrypted"] {
        let mut pcap = Pcap::read(&format!("pcaps/twamp-{name}.pcap"));
        for port in pcap
            .records
            .iter_mut()
            .flat_map(|record| record[50..54].chunks_mut(2))
            .filter(|port| *port == 862_u16.to_be_bytes())
        {
            port.copy_from_slice(&4000_u16.to_be_bytes());
        }
        let report =
            report(&["dissect", &scratch.file("moved.pcap", pcap.bytes()), "--keys", KEYS], 0);
        assert_eq!(counts(&report), [json!([50, 0, 0, 0, 0])]);
        assert_eq!(result(&report, "twamp.server.answers-start")["party"], "198.51.100.20:4000");
    }
}

#[test]
fn no_frame_that_the_capture_missed_or_repeated_brings_blame() {
    let (scratch, whole) = (Scratch::new(), Pcap::read("pcaps/twamp-encrypted.pcap"));
    for index in (0..20).chain(whole.records.len() - 8..whole.records.len()) {
        for copies in [0, 2] {
            let mut records = whole.records.clone();
            records.splice(index..=index, vec![whole.records[index].clone(); copies]);
            let file = scratch
                .file("damaged.pcap", Pcap { header: whole.header.clone(), records }.bytes());
            let run = run(&["dissect", &file, "--keys", KEYS, "--strict"]);
            assert!(
                run.status == 0 || (copies == 0 && run.status == 2),
                "{copies} of frame {}: {}",
                index + 1,
                run.stdout
            );
        }
    }
}

#[test]
fn a_file_that_is_cut_off_is_judged_up_to_the_cut() {
    let (scratch, bytes) = (Scratch::new(), std::fs::read("pcaps/twamp-open.pcap").unwrap());
    let report = report(&["dissect", &scratch.file("cut.pcap", &bytes[..bytes.len() / 2])], 0);
    assert!(report["notices"][0].as_str().unwrap().contains("ends in the middle of a record"));
    assert!((10..40).contains(&report["sessions"][0]["sent"].as_u64().unwrap()));
}

#[test]
fn standard_input_and_gzip_are_read() {
    use std::io::Write;
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(&std::fs::read("pcaps/twamp-open.pcap").unwrap()).unwrap();
    let output = assert_cmd::Command::new(BINARY)
        .args(["dissect", "-"])
        .write_stdin(encoder.finish().unwrap())
        .assert()
        .success();
    assert_eq!(
        String::from_utf8_lossy(&output.get_output().stdout),
        run(&["dissect", "pcaps/twamp-open.pcap"]).stdout
    );
}

#[test]
fn what_is_no_capture_or_holds_nothing_of_ours_is_refused() {
    let (scratch, mut pcap) = (Scratch::new(), Pcap::read("pcaps/twamp-open.pcap"));
    run(&["dissect", "Cargo.toml"]).assert_refused("is not a pcap or pcapng capture");
    run(&["dissect", &scratch.file("empty", "")]).assert_refused("it is empty");
    run(&["dissect", &scratch.path("absent")]).assert_refused("No such file");
    pcap.records = pcap.records[13..113].to_vec();
    // These test packets have no control connection, so they are taken for TWAMP Light.
    let light = report(&["dissect", &scratch.file("light.pcap", pcap.bytes())], 0);
    assert_eq!(light["sessions"][0]["protocol"], "twamp-light");
    pcap.records.iter_mut().for_each(|record| record[58..].fill(7));
    run(&["dissect", &scratch.file("udp.pcap", pcap.bytes())]).assert_refused("100 UDP datagrams");
}

#[test]
fn damage_anywhere_in_a_capture_never_panics() {
    let scratch = Scratch::new();
    for path in std::fs::read_dir("pcaps")
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|e| e == "pcap"))
    {
        let (whole, mut state) = (std::fs::read(&path).unwrap(), 1_usize);
        for round in 0..12 {
            let mut bytes = whole.clone();
            for _ in 0..6 {
                state = state
                    .wrapping_mul(6_364_136_223_846_793_005)
                    .wrapping_add(1_442_695_040_888_963_407);
                // Mostly in the control exchange, where an octet matters most.
                let index = (state >> 33)
                    % if round % 2 == 0 { bytes.len().min(2_000) } else { bytes.len() };
                bytes[index] = (state >> 20) as u8;
            }
            let run =
                run(&["dissect", &scratch.file("noisy.pcap", bytes), "--keys", KEYS, "--messages"]);
            assert!((0..=2).contains(&run.status), "{path:?}, round {round}: {}", run.stderr);
        }
    }
}

#[test]
fn owamp_captures_give_owpings_counts_and_the_delays_of_fetched_sessions() {
    for name in ["open", "authenticated", "encrypted", "ipv6-dscp46", "loss", "packet-pairs"] {
        let report = report(&["dissect", &format!("pcaps/owamp-{name}.pcap"), "--keys", KEYS], 0);
        let own = std::fs::read_to_string(format!("pcaps/owamp-{name}.txt")).unwrap();
        let (sessions, parts) = (
            report["sessions"].as_array().unwrap(),
            own.split("--- owping").skip(1).collect::<Vec<_>>(),
        );
        assert_eq!((sessions.len(), blamed(&report)), (parts.len(), vec![]), "{name}");
        for (session, part) in sessions.iter().zip(parts) {
            assert!(part.contains(session["sid"].as_str().unwrap()));
            assert_eq!(
                json!([session["sent"], session["lost"]]),
                json!([reported(part, " sent,")[0], reported(part, " lost ")[0]]),
                "{name}"
            );
        }
        let delays = own.split_once("min/median/max = ").unwrap().1.split(' ').next().unwrap();
        let delays: Vec<f64> = delays.split('/').map(|figure| figure.parse().unwrap()).collect();
        for (key, printed) in [("min", delays[0]), ("max", delays[2])] {
            // owping prints three digits, and subtracts doubles that resolve only 0.48 us.
            let ours = sessions[0]["delay_us"][key].as_f64().unwrap();
            assert!(
                (ours - printed).abs() <= 0.5 + printed * 0.005,
                "{name}: {key} is {ours}, not {printed}"
            );
        }
        assert_eq!(
            result(&report, "owamp.sender.exponential-schedule")["verdict"],
            "pass",
            "{name}"
        );
    }
}

#[test]
fn the_dialect_of_2003_is_recognised_and_measured() {
    let report = report(&["dissect", "pcaps/owdp-2003-open.pcap"], 0);
    assert_eq!(counts(&report), [json!([50, 0, null, null, 0]), json!([50, 0, null, null, 0])]);
    assert_eq!(
        json!([report["sessions"][0]["dialect"], report["sessions"][0]["delay_us"]["min"]]),
        json!(["draft-06", 29.0])
    );
    assert!(
        result(&report, "owamp.client.stop-accounts-for-sessions")["message"]
            .as_str()
            .unwrap()
            .contains("draft-05")
    );
}

#[test]
fn a_wrong_passphrase_is_explained() {
    let report = report(&["dissect", "pcaps/owamp-wrong-passphrase.pcap", "--keys", KEYS], 0);
    let notice = report["notices"][0].as_str().unwrap();
    assert!(
        notice.contains("refused")
            && notice.contains("passphrase for the key id \"labuser\" is not the one"),
        "{notice}"
    );
}

#[test]
fn a_capture_without_its_test_packets_does_not_report_them_lost() {
    let (scratch, mut pcap) = (Scratch::new(), Pcap::read("pcaps/owamp-open.pcap"));
    pcap.records.retain(|record| record[16 + 23] != 17);
    let report = report(&["dissect", &scratch.file("control.pcap", pcap.bytes()), "--strict"], 0);
    assert_eq!(
        counts(&report),
        [json!([50, 0, null, null, 0]), json!([50, null, null, null, null])]
    );
}

#[test]
fn a_connection_seen_on_both_sides_of_a_nat_is_not_reuse() {
    let (scratch, mut pcap) = (Scratch::new(), Pcap::read("pcaps/twamp-encrypted.pcap"));
    let translate = |mut record: Vec<u8>| {
        record[42..50]
            .chunks_mut(4)
            .filter(|address| *address == [192, 0, 2, 10])
            .for_each(|address| address[3] = 99);
        record
    };
    pcap.records =
        pcap.records.into_iter().flat_map(|record| [record.clone(), translate(record)]).collect();
    assert_eq!(
        blamed(&report(&["dissect", &scratch.file("nat.pcap", pcap.bytes()), "--keys", KEYS], 0)),
        [""; 0]
    );
}
