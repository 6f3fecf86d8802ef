//! Scenarios, suites and vectors, which need nothing but the binary.

mod common;

use common::*;
use serde_json::json;
use std::process::Command;

const SCENARIO: &str = "scenarios/twamp/asymmetric-path.toml";

#[test]
fn the_built_in_scenarios_and_vectors_pass_in_an_empty_folder() {
    let scratch = Scratch::new();
    for (subcommand, summary) in
        [("run", "Expectations: 0 failed"), ("vectors", "Vectors: 0 failed")]
    {
        let run = Run::of(command(&[subcommand]).current_dir(scratch.path("")));
        assert!(
            run.status == 0 && run.stdout.contains(summary) && !run.stdout.contains("WARN"),
            "{}",
            run.stdout
        );
    }
}

#[test]
fn delays_are_exact_to_the_nanosecond() {
    let session = &report(&["run", SCENARIO], 0)["sessions"][0];
    assert_eq!(
        json!([session["sent"], session["lost_forward"], session["lost_reverse"]]),
        json!([1000, 2, 0])
    );
    assert_eq!(
        json!([session["delay_us"]["min"], session["delay_us"]["max"]]),
        json!([19345.0, 19345.0])
    );
}

#[test]
fn a_capture_is_a_function_of_the_seed() {
    let scratch = Scratch::new();
    for job in [&["run", "scenarios/twamp/random-loss.toml"][..], &["check", "twamp", "--sim"]] {
        let [first, again, other] = ["5", "5", "6"].map(|seed| {
            report(&[job, &["--seed", seed, "--pcap", &scratch.path("run.pcapng")]].concat(), 0);
            std::fs::read(scratch.path("run.pcapng")).unwrap()
        });
        assert!(first == again && first != other);
    }
}

#[test]
fn dissecting_a_runs_capture_gives_its_verdicts_and_figures() {
    let (scratch, mut compared) = (Scratch::new(), 0);
    let pcap = scratch.path("run.pcapng");
    for folder in std::fs::read_dir("scenarios").unwrap() {
        for file in std::fs::read_dir(folder.unwrap().path()).unwrap() {
            let mut ran =
                report(&["run", file.unwrap().path().to_str().unwrap(), "--pcap", &pcap], 0);
            let dissected = run(&["dissect", &pcap, "--format", "json"]).stdout;
            let dissected: serde_json::Value = serde_json::from_str(&dissected).unwrap();
            // A run leaves out the verdicts on a side that follows a script.
            let is_scripted = ran["scenarios"][0]["expectations"][0]["key"] == "step.1";
            for part in ["results", "sessions"] {
                let (own, others) =
                    (ran[part].as_array_mut().unwrap(), dissected[part].as_array().unwrap());
                for entry in own.iter_mut() {
                    entry
                        .as_object_mut()
                        .unwrap()
                        .retain(|key, _| key != "scenario" && key != "known");
                    assert!(others.contains(entry), "{entry}");
                }
                assert!(is_scripted || own == others);
            }
            compared += 1;
        }
    }
    assert!(compared > 5);
}

#[test]
fn a_suites_evidence_is_in_its_capture() {
    let (scratch, id) = (Scratch::new(), "twamp.server.rejects-conf-sender");
    let pcap = scratch.path("suite.pcapng");
    let checked = report(
        &["check", "twamp", "--sim", "--fault", "server-silent-on-conf-sender", "--pcap", &pcap],
        1,
    );
    assert_eq!(blamed(&checked), [id]);
    assert_eq!(result(&checked, id), result(&report(&["dissect", &pcap], 1), id));
}

#[test]
fn messages_name_the_likely_cause() {
    for (fault, cause) in [
        ("reflector-nanosecond-fraction", "the fraction looks like nanoseconds"),
        ("reflector-unix-epoch", "Unix epoch"),
        ("reflector-epoch-day-off", "exactly one day behind"),
        ("reflector-38-octets", "no Sender TTL"),
        ("reflector-swaps-timestamps", "swapped"),
        ("reflector-dscp-unshifted", "unshifted"),
        ("reflector-copies-z-bit", "copied from the sender"),
        ("reflector-copies-numbering", "copies of the sender's"),
        ("reflector-sequence-host-order", "host byte order"),
        ("sender-sequence-host-order", "host byte order"),
        ("sender-error-host-order", "host byte order"),
        ("sender-ignores-alternate-port", "alternate port"),
        ("sender-swaps-ports", "swapped"),
        ("client-padding-host-order", "host byte order"),
        ("client-dscp-in-low-bits", "low bits"),
    ] {
        let report = report(&["check", "twamp", "--sim", "--fault", fault], 1);
        let message = &result(&report, &blamed(&report)[0])["message"];
        assert!(message.as_str().unwrap().contains(cause), "{fault}: {message}");
    }
}

#[test]
fn a_should_fails_only_when_strict() {
    let job = ["check", "twamp", "--sim", "--fault", "reflector-ttl-64"];
    assert_eq!(ids(&report(&job, 0), "warn"), ["twamp.reflector.ttl-255"]);
    assert_eq!(
        ids(&report(&[&job[..], &["--strict"]].concat(), 1), "fail"),
        ["twamp.reflector.ttl-255"]
    );
}

#[test]
fn an_unmet_expectation_fails_with_both_values() {
    let scratch = Scratch::new();
    let file = scratch.file("s.toml", "protocol = 'twamp'\npath.forward.delay = '2ms'\nexpect.delay.max = '..1ms'\nexpect.lost = 0");
    let expectations = &report(&["run", &file], 1)["scenarios"][0]["expectations"];
    assert_eq!(
        expectations[0],
        json!({ "key": "delay.max", "expected": "..1ms", "actual": "2 ms", "met": false })
    );
    assert_eq!(expectations[1]["met"], true);
}

#[test]
fn a_wrong_vector_fails() {
    let (scratch, good) =
        (Scratch::new(), std::fs::read_to_string("vectors/hmac-sha1.toml").unwrap());
    let run = run(&["vectors", &scratch.file("bad.toml", good.replace("b6173186", "b6173187"))]);
    assert!(
        run.status == 1 && run.stdout.contains("Vectors: 1 failed, 0 skipped, 6 passed"),
        "{}",
        run.stdout
    );
}

#[test]
fn tshark_decodes_a_simulated_capture() {
    if !has("tshark") {
        return;
    }
    let scratch = Scratch::new();
    let pcap = scratch.path("run.pcapng");
    report(&["run", "scenarios/twamp/loss-by-direction.toml", "--pcap", &pcap], 0);
    let count = |filter: &str| {
        let checks = ["ip", "udp", "tcp"].map(|layer| format!("-o{layer}.check_checksum:TRUE"));
        Run::of(Command::new("tshark").args(["-r", &pcap, "-Y", filter]).args(checks))
            .stdout
            .lines()
            .count()
    };
    assert_eq!((count("twamp.control"), count("twamp.test")), (8, 50 + 45));
    assert_eq!(count("_ws.malformed || tcp.analysis.flags || _ws.expert.severity >= warning"), 0);
}
