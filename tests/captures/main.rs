//! Every recording of pcaps/, in each form that a user's capture may have.

#[path = "../common/mod.rs"]
mod common;
mod forms;
mod packet;

use common::*;
use forms::{Files, Form};
use packet::Packet;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

const ALL_KEYS: [&str; 8] = [
    "--keys",
    KEYS,
    "--keys",
    UDPST_KEYS,
    "--keys",
    "pcaps/keys/stamp.key",
    "--keys",
    "pcaps/keys/lab.keys",
];

fn recording(name: &str) -> Vec<Packet> {
    let mut packets = packet::read(format!("pcaps/{name}").as_ref());
    packets.iter_mut().for_each(|packet| packet.nanos -= packet.nanos % 1_000);
    packets
}

/// The report, or what was said in its place.
fn dissect(files: &Files, options: &[&str]) -> Result<Value, String> {
    let scratch = Scratch::new();
    let paths: Vec<String> = files
        .iter()
        .enumerate()
        .map(|(index, file)| scratch.file(&index.to_string(), file))
        .collect();
    let run = Run::of(command(&["dissect", "--format", "json"]).args(paths).args(options));
    assert!((0..=2).contains(&run.status), "{}", run.stderr);
    serde_json::from_str(&run.stdout).map_err(|_| run.stderr)
}

/// Runs `compare` on the clean report and on each form's, and gathers what it objects to.
fn for_each(forms: &[Form], compare: fn(&Value, Result<Value, String>) -> Option<String>) {
    let names = std::fs::read_dir("pcaps")
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let (mut wrong, mut recordings) = (Vec::new(), 0);
    for name in names.filter(|name| name.contains(".pcap")) {
        let packets = recording(&name);
        let clean = dissect(&forms::plain(&packets), &ALL_KEYS).unwrap();
        for (form, derive) in forms {
            wrong.extend(
                compare(&clean, dissect(&derive(&packets), &ALL_KEYS))
                    .map(|why| format!("{name}, {form}: {why}")),
            );
        }
        recordings += 1;
    }
    assert!(wrong.is_empty() && recordings > 25, "{}", wrong.join("\n"));
}

fn all<'a>(report: &'a Value, part: &str) -> impl Iterator<Item = &'a Value> {
    report[part].as_array().unwrap().iter()
}

fn new_blame(clean: &Value, derived: &Value) -> Option<String> {
    let is_new = |result: &&Value| {
        matches!(result["verdict"].as_str(), Some("fail" | "warn"))
            && !blamed(clean).iter().any(|id| result["id"] == *id)
    };
    all(derived, "results")
        .find(is_new)
        .map(|result| format!("{}: {}", result["id"], result["message"]))
}

fn counts(report: &Value) -> Vec<Value> {
    let keys = [
        "protocol",
        "mode",
        "sid",
        "sent",
        "lost",
        "lost_forward",
        "lost_reverse",
        "duplicates",
        "max_ip_mbps",
        "output",
    ];
    all(report, "sessions").map(|session| json!(keys.map(|key| &session[key]))).collect()
}

#[test]
fn forms_that_lose_nothing_give_the_same_sessions_and_verdicts() {
    fn essence(report: &Value) -> Vec<Value> {
        let sessions = all(report, "sessions").cloned().map(|mut session| {
            session["frame"].take();
            session
        });
        sessions
            .chain(
                all(report, "results")
                    .map(|result| json!([result["id"], result["party"], result["verdict"]])),
            )
            .collect()
    }
    for_each(forms::LOSSLESS, |clean, derived| {
        let (expected, found) = (essence(clean), derived.map(|report| essence(&report)));
        let Ok(found) = found else { return found.err() };
        let differences = found
            .iter()
            .filter(|each| !expected.contains(each))
            .chain(expected.iter().filter(|each| !found.contains(each)));
        { differences }.next().map(|first| format!("{first:.300}").chars().take(300).collect())
    });
}

#[test]
fn forms_that_change_times_or_addresses_give_the_same_counts() {
    for_each(forms::RETIMED, |clean, derived| match derived {
        Ok(derived) if counts(&derived) == counts(clean) => new_blame(clean, &derived),
        Ok(derived) => Some(json!(counts(&derived)).to_string().chars().take(300).collect()),
        Err(why) => Some(why),
    });
}

#[test]
fn forms_that_lose_information_bring_no_blame_and_say_what_is_missing() {
    for_each(forms::LOSSY, |clean, derived| {
        let Ok(derived) = derived else {
            return derived.err().filter(|why| !why.contains("which holds"));
        };
        let has_cause = ids(&derived, "inconclusive").len() > ids(clean, "inconclusive").len()
            || derived["notices"] != clean["notices"]
            || all(&derived, "sessions")
                .any(|session| all(clean, "sessions").all(|own| own["notes"] != session["notes"]));
        new_blame(clean, &derived).or((counts(&derived) != counts(clean) && !has_cause).then(
            || format!("no cause for {}", json!(counts(&derived))).chars().take(300).collect(),
        ))
    });
}

#[test]
fn without_a_key_or_with_a_wrong_one_nobody_is_blamed_and_the_report_says_so() {
    let scratch = Scratch::new();
    let wrong = scratch
        .file("wrong", format!("labuser 77726f6e67\n0,wrong\n3,wrong\n{}\n", "ab".repeat(32)));
    for name in [
        "twamp-encrypted.pcap",
        "owamp-authenticated.pcap",
        "stamp-authenticated-ptp.pcap",
        "udpst-rfc9946-up-fixed.pcap.gz",
        "bwctl-encrypted-iperf3.pcap.gz",
    ] {
        for keys in [&[][..], &["--keys", &wrong]] {
            let report = dissect(&forms::plain(&recording(name)), keys).unwrap();
            let said = json!([
                report["notices"],
                all(&report, "sessions").map(|each| &each["notes"]).collect::<Vec<_>>()
            ]);
            assert!(
                ids(&report, "fail").is_empty() && said.to_string().contains("key"),
                "{name}: {said}"
            );
        }
    }
}

#[test]
fn a_connection_that_cannot_be_read_is_inconclusive_with_its_cause() {
    let packets = recording("twamp-encrypted.pcap");
    for (form, cause) in [
        ("a snap length of 96", "snap length"),
        ("only the client's direction", "only one direction"),
        ("a capture that starts after it", "begins after its start"),
    ] {
        let derive = forms::LOSSY.iter().find(|each| each.0 == form).unwrap().1;
        let report = dissect(&derive(&packets), &ALL_KEYS).unwrap();
        let reasons = all(&report, "results").filter(|result| result["verdict"] == "inconclusive");
        assert!(
            { reasons }.any(|result| result["message"].as_str().unwrap().contains(cause)),
            "{form}: {report}"
        );
    }
}

#[test]
fn a_packet_that_the_network_duplicated_is_no_mirrored_frame() {
    let mut packets = recording("twamp-open.pcap");
    let reply = (40..).find(|&index| !forms::is_from_client(&packets[index], &packets)).unwrap();
    packets.insert(reply, packets[reply].clone());
    let mirror =
        forms::LOSSLESS.iter().find(|each| each.0 == "every frame mirrored twice").unwrap().1;
    for files in [forms::plain(&packets), mirror(&packets)] {
        assert_eq!(dissect(&files, &[]).unwrap()["sessions"][0]["duplicates"], 1);
    }
}

/// `copies` of each of three recordings from as many clients, all at once, among other traffic.
fn crowd(copies: usize) -> Files {
    let mut packets = Vec::new();
    for (kind, name) in [
        (1, "twamp-loss-both-ways.pcap"),
        (2, "stamp-stateful-loss.pcap"),
        (3, "light-twampy.pcap"),
    ] {
        let own = recording(name);
        for (copy, packet) in
            (0..copies).flat_map(|copy| own.iter().map(move |packet| (copy, packet)))
        {
            let (mut packet, place) =
                (packet.clone(), usize::from(!forms::is_from_client(packet, &own)));
            let (client, server) =
                (packet.addresses()[place].clone(), packet.addresses()[1 - place].clone());
            packet.ip[client].copy_from_slice(&[[10, kind], packet::be(copy)].concat());
            packet.ip[server].copy_from_slice(&[[11, kind], packet::be(copy)].concat());
            packet.nanos += copy as u64 * 997;
            packets.push(packet);
        }
    }
    let mut noise: Vec<Packet> = packets.iter().step_by(5).cloned().collect();
    for (index, packet) in noise.iter_mut().enumerate() {
        let start = packet.header_len() + packet.transport_header_len();
        (packet.ip[12], packet.ip[16], packet.ip[20], packet.ip[22]) = (12, 13, 200, 201);
        packet.ip[start..].iter_mut().enumerate().for_each(|(at, octet)| {
            *octet = (((index + 1) * (at + 3) * 2_654_435_761) >> 16) as u8
        });
    }
    packets.append(&mut noise);
    packets.sort_by_key(|packet| packet.nanos);
    forms::plain(&packets)
}

#[test]
fn thousands_of_interleaved_sessions_each_give_their_own_figures() {
    let (one, many) =
        (counts(&dissect(&crowd(1), &[]).unwrap()), counts(&dissect(&crowd(1_000), &[]).unwrap()));
    assert_eq!((one.len(), many.len()), (3, 3_000));
    assert!(many.iter().all(|session| one.contains(session)));
}

#[test]
fn a_capture_is_filtered_by_host_port_or_session() {
    let (files, owamp) = (crowd(3), forms::plain(&recording("owamp-open.pcap")));
    let senders = |files: &Files, options: &str| {
        let report = dissect(files, &words(options)).unwrap();
        all(&report, "sessions")
            .map(|session| {
                session["control"][0].as_str().or(session["sender"].as_str()).unwrap().to_owned()
            })
            .collect::<Vec<_>>()
    };
    let every = senders(&files, "");
    let twamp: Vec<String> =
        every.iter().filter(|sender| sender.starts_with("10.1.")).cloned().collect();
    assert_eq!(senders(&files, "--host 10.1.0.0/16"), twamp);
    assert_eq!(senders(&files, &format!("--port {}", twamp[0].split(':').nth(1).unwrap())), twamp);
    for number in [1, 5, 9] {
        assert_eq!(senders(&files, &format!("--session {number}")), every[number - 1..number]);
        assert_eq!(
            dissect(&files, &["--session", &number.to_string()]).unwrap()["sessions"][0],
            dissect(&files, &[]).unwrap()["sessions"][number - 1]
        );
    }
    let whole = dissect(&owamp, &[]).unwrap();
    let second =
        dissect(&owamp, &["--session", whole["sessions"][1]["sid"].as_str().unwrap()]).unwrap();
    assert_eq!(second["sessions"], json!([whole["sessions"][1]]));
    assert!(
        dissect(&files, &["--session", "99"])
            .unwrap_err()
            .contains("none of the capture's 9 sessions")
    );
    assert!(
        dissect(&files, &["--host", "192.0.2.77"]).unwrap_err().contains("the filter left out")
    );
}

#[test]
fn a_protocol_is_forced_on_a_port() {
    let mut probes = recording("stamp-stateful-loss.pcap");
    let all = probes.clone();
    probes.retain(|packet| forms::is_from_client(packet, &all));
    probes.iter_mut().for_each(|packet| packet.ip[22..24].copy_from_slice(&packet::be(4_000)));
    let held = dissect(&forms::plain(&probes), &[]).unwrap_err();
    assert!(held.contains(":4000 (") && held.contains("look like test packets"), "{held}");
    let report = dissect(&forms::plain(&probes), &["--decode-as", "4000=stamp"]).unwrap();
    assert_eq!(
        json!([report["sessions"][0]["protocol"], report["sessions"][0]["sent"]]),
        json!(["stamp", probes.len()])
    );
}

#[test]
fn findings_in_a_pipe_are_shown_before_it_ends() {
    let mut child =
        command(&["dissect", "-"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut input, mut output) =
        (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()));
    input.write_all(&forms::plain(&recording("light-twampy.pcap")[..6])[0]).unwrap();
    let mut lines = (&mut output).lines().map(Result::unwrap);
    assert!(
        lines.any(|line| line.starts_with("FAIL frame") && line.contains("reflector.packet-size"))
    );
    drop(input);
    assert!(lines.any(|line| line.starts_with("Requirements: 1 failed")));
    assert_eq!(child.wait().unwrap().code(), Some(1));
}
