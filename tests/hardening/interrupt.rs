//! Ctrl-C stops the peer's sessions, and keeps what there is.

use crate::common::*;
use crate::eventually;
use serde_json::{Value, json};
use std::process::Stdio;

/// Interrupts a job once its capture has begun to fill. Gives the messages that the server got last.
fn interrupted(protocol: &str, keys: &str, job: &str) -> Vec<Value> {
    let (theirs, ours) = (Scratch::new(), Scratch::new());
    let (served, kept) = (theirs.path("served.pcapng"), ours.path("kept.pcapng"));
    let mut server = Server::start(protocol, &["--keys", keys, "--pcap", &served]);
    let line = format!("{job} {} --keys {keys} --pcap {kept} --format json", server.address);
    let child =
        command(&words(&line)).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    eventually("packets were sent", || {
        std::fs::read_dir(ours.path(""))
            .unwrap()
            .any(|draft| draft.unwrap().metadata().unwrap().len() > 0)
    });
    interrupt(&child);
    let output = child.wait_with_output().unwrap();
    let own: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (output.status.code(), own["incomplete"].as_str()),
        (Some(2), Some("the run was interrupted")),
        "{line}"
    );
    assert_eq!(blamed(&own), [""; 0], "{line}");
    assert_eq!(blamed(&report(&["dissect", &kept, "--keys", keys], 0)), [""; 0], "{line}");
    // Once it has served a later client, it has read the last words of this one.
    let short =
        if protocol == "udpst" { "-t 1s --rate 1Mbit" } else { "-c 1 -i 1ms --timeout 100ms" };
    run(&words(&format!(
        "measure {protocol} {} --keys {keys} --source 127.0.0.2 {short}",
        server.address
    )));
    interrupt(&server.child);
    server.child.wait().unwrap();
    let seen = report(&["dissect", &served, "--keys", keys, "--messages"], 0);
    let is_first_client = |message: &&Value| {
        ["source", "destination"]
            .iter()
            .all(|end| message[end].as_str().unwrap().starts_with("127.0.0.1:"))
    };
    seen["messages"].as_array().unwrap().iter().filter(is_first_client).cloned().collect()
}

fn count(messages: &[Value], name: &str) -> usize {
    messages.iter().filter(|message| message["message"] == name).count()
}

#[test]
fn twamp_sessions_are_stopped() {
    let scratch = Scratch::new();
    let impaired = "protocol = 'twamp'\ntest = { packets = 100000, interval = '5ms' }\npath.forward.delay = '20ms'";
    for (job, stop) in [
        ("measure twamp -c 100000 -i 5ms --sessions 2", "3"),
        ("measure twamp -c 100000 -i 5ms --extension individual-control", "9"),
        (&format!("run {} --server", scratch.file("slow.toml", impaired)), "3"),
    ] {
        let is_stop = |message: &&Value| message["fields"][0] == json!(["Command", stop]);
        assert_eq!(interrupted("twamp", KEYS, job).iter().filter(is_stop).count(), 1, "{job}");
    }
}

#[test]
fn owamp_sessions_are_stopped() {
    let messages = interrupted("owamp", KEYS, "measure owamp -c 100000 -i 5ms");
    assert!(count(&messages, "Stop-Sessions") > 0);
}

#[test]
fn a_capacity_test_is_stopped() {
    for direction in ["up", "down"] {
        let job = format!("measure udpst -t 60s --rate 1Mbit --direction {direction}");
        let messages = interrupted("udpst", UDPST_KEYS, &job);
        let is_stop =
            |field: &Value| field[0] == "testAction" && field[1].as_str().unwrap().starts_with('2');
        assert!(
            messages.iter().flat_map(|message| message["fields"].as_array().unwrap()).any(is_stop),
            "{direction}"
        );
    }
}

#[test]
fn a_suite_leaves_no_session_running() {
    let messages = interrupted("twamp", KEYS, "check twamp");
    assert_eq!(count(&messages, "Stop-Sessions"), count(&messages, "Start-Sessions"));
}

#[test]
fn a_scheduled_test_is_stopped() {
    let scratch = Scratch::new();
    let (sign, kept) = (scratch.path("running"), scratch.path("kept.pcapng"));
    let ping = scratch.file("ping", format!("#!/bin/sh\n: > {sign}\nexec /bin/sleep 50\n"));
    std::fs::set_permissions(ping, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let [a, b] = [(); 2].map(|()| {
        Server::start_with("bwctl", &["--clock-error", "10ms"], |serve| {
            serve.env("PATH", scratch.path(""))
        })
    });
    let line =
        format!("measure bwctl {} {} -T ping -c 50 -i 1s --pcap {kept}", a.address, b.address);
    let mut child = command(&words(&line)).stdout(Stdio::null()).spawn().unwrap();
    eventually("the tool ran", || std::fs::exists(&sign).unwrap());
    interrupt(&child);
    assert_eq!(child.wait().unwrap().code(), Some(2));
    let messages = &report(&["dissect", &kept, "--messages"], 0)["messages"];
    assert!(count(messages.as_array().unwrap(), "StopSession") > 0, "{messages}");
}
