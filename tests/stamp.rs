//! TWAMP Light and STAMP from the command line: on real captures, among other traffic, on loopback
//! and against stamp-suite and twampy.

mod common;

use common::*;
use serde_json::{Value, json};
use std::net::UdpSocket;
use std::process::{Command, Stdio};
use std::time::Duration;

const KEY: &str = "pcaps/keys/stamp.key";

fn ours(line: &str, status: i32) -> Value {
    report(&words(line), status)
}

/// The count that stamp-suite prints after `label`.
fn count(text: &str, label: &str) -> u64 {
    let rest = text.split_once(label).unwrap_or_else(|| panic!("{text}")).1;
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn captures_give_the_counts_that_stamp_suite_printed() {
    for name in ["authenticated-ptp", "stateful-loss", "tlvs"] {
        let theirs = std::fs::read_to_string(format!("pcaps/stamp-{name}.txt")).unwrap();
        let report = ours(&format!("dissect pcaps/stamp-{name}.pcap --keys {KEY}"), 0);
        let [session] = &report["sessions"].as_array().unwrap()[..] else { panic!("{report}") };
        assert_eq!(session["protocol"], "stamp");
        assert_eq!(session["sent"], count(&theirs, "Packets sent:"), "{name}");
        assert_eq!(session["lost"], count(&theirs, "Packets lost:"), "{name}");
        assert_eq!(blamed(&report), [""; 0], "{name}");
    }
}

#[test]
fn hmacs_are_judged_only_with_the_key() {
    let passes = |keys: &str| {
        let passed =
            ids(&ours(&format!("dissect pcaps/stamp-authenticated-ptp.pcap {keys}"), 0), "pass");
        ["sender", "reflector"].map(|role| passed.contains(&format!("stamp.{role}.hmac")))
    };
    assert_eq!(passes(&format!("--keys {KEY}")), [true; 2]);
    assert_eq!(passes(&format!("--keys {KEYS}")), [false; 2]);
}

#[test]
fn a_flow_that_could_be_either_is_held_to_the_shared_rules() {
    let report = ours("dissect pcaps/stamp-stateful-loss.pcap", 0);
    assert!(report["sessions"][0]["notes"].to_string().contains("cannot be told apart"));
    assert_eq!(report["sessions"][0]["lost_forward"], 3);
    let symmetric = "stamp.reflector.symmetric-size".to_owned();
    assert!(!ids(&report, "pass").contains(&symmetric));
    assert!(ids(&ours("dissect pcaps/stamp-tlvs.pcap", 0), "pass").contains(&symmetric));
}

#[test]
fn the_38_octet_replies_of_twampy_fail() {
    let twampy = ours("dissect pcaps/light-twampy.pcap", 1);
    assert_eq!(ids(&twampy, "fail"), ["twamp-light.reflector.packet-size"]);
}

#[test]
fn a_multiplier_of_zero_fails_at_both_ends() {
    const PAYLOAD: usize = 16 + 14 + 20 + 8;
    let (mut pcap, scratch) = (Pcap::read("pcaps/stamp-stateful-loss.pcap"), Scratch::new());
    for record in &mut pcap.records {
        // The second is the reply's copy, and zero already in a packet.
        (record[PAYLOAD + 13], record[PAYLOAD + 37]) = (0, 0);
    }
    let report = report(&["dissect", &scratch.file("zero.pcap", pcap.bytes())], 1);
    let expected =
        ["reflector", "sender"].map(|role| format!("stamp.{role}.error-multiplier-nonzero"));
    assert_eq!(blamed(&report), expected);
}

/// A raw-IP capture of twenty exchanges between two ports.
fn exchanges(port: u16, pair: impl Fn(u8) -> [Vec<u8>; 2]) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4_u32, 0x0004_0002, 0, 0, 65_535, 101].map(u32::to_le_bytes).concat();
    let ends = [(1, 40_000_u16), (2, port)];
    for number in 0..20 {
        for (from, payload) in pair(number).into_iter().enumerate() {
            let ((source, source_port), (target, target_port)) = (ends[from], ends[1 - from]);
            let len = 28 + payload.len() as u16;
            let header =
                [1_797_000_000 + u32::from(number), from as u32 * 900, len.into(), len.into()];
            file.extend(header.map(u32::to_le_bytes).concat());
            file.extend([0x4500, len, 0, 0, 0x4011, 0].map(u16::to_be_bytes).concat());
            file.extend([192, 0, 2, source, 192, 0, 2, target]);
            file.extend([source_port, target_port, len - 20, 0].map(u16::to_be_bytes).concat());
            file.extend(payload);
        }
    }
    file
}

#[test]
fn other_protocols_are_not_mistaken_for_ours() {
    let time = |number: u8| [0xee, 0xc6, 0x6d, 0xc0 + number, 0x17, 0x5b, 0xa3, number];
    let noise = |seed: u8| (0..160).map(move |at: u8| (at ^ seed).wrapping_mul(167));
    let dns = |number: u8| {
        let question =
            b"\x00\x01\x00\x00\x00\x00\x00\x00\x03www\x07example\x03org\x00\x00\x01\x00\x01";
        let answer = [0xc0, 12, 0, 1, 0, 1, 0, 0, 1, 44, 0, 4, 192, 0, 2, number];
        [
            [&[7, number, 1, 0], &question[..]].concat(),
            [&[7, number, 0x81, 0x80], &question[..], &answer].concat(),
        ]
    };
    // NTP too returns the request's timestamp, at octet 24.
    let ntp = |number: u8| {
        let now = time(number);
        [
            [&[0x23][..], &[0; 39], &now].concat(),
            [&[0x24, 2, 6, 0xe9][..], &[0; 12], &time(0), &now, &now, &now].concat(),
        ]
    };
    let rtp = |number: u8| {
        [1, 2].map(|source| {
            [0x80, 0, 0, number, 0, 0, number, 0, 9, 9, 9, source]
                .into_iter()
                .chain([0xff; 160])
                .collect()
        })
    };
    let quic = |number: u8| {
        [1, 2].map(|end| {
            [0x41, 8, 7, 6, 5, 4, 3, 2, end].into_iter().chain(noise(number * end)).collect()
        })
    };
    let echo = |number: u8| {
        [(); 2].map(|()| [[0, 0, 0, number].as_slice(), &time(number)].concat().repeat(6))
    };
    let light = |number: u8| {
        let head = [&[0, 0, 0, number][..], &time(number), &[0, 1]].concat();
        [head.clone(), [&head[..], &[0; 2], &time(number), &head, &[0, 0, 64]].concat()]
    };
    let scratch = Scratch::new();
    let found = |capture: Vec<u8>| {
        let run = run(&["dissect", &scratch.file("other.pcap", capture), "--format", "json"]);
        serde_json::from_str::<Value>(&run.stdout)
            .map_or(0, |report| report["sessions"].as_array().unwrap().len())
    };
    for port in [53, 123, 443, 862, 5_004] {
        let others = [
            exchanges(port, dns),
            exchanges(port, ntp),
            exchanges(port, rtp),
            exchanges(port, quic),
        ];
        assert_eq!(others.map(found), [0; 4], "port {port}");
        assert_eq!(found(exchanges(port, light)), 1, "port {port}");
    }
    assert_eq!(found(exchanges(7, echo)), 0);
}

/// Sends one datagram, then a Light packet, and gives what comes back before the reply to that.
fn answer(server: &Server, datagram: &[u8]) -> Option<Vec<u8>> {
    let (socket, mut buffer) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 2_048]);
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    socket.send_to(datagram, &server.address).unwrap();
    socket.send_to(b"last\xee\0\0\0\0\0\0\0\0\x01", &server.address).unwrap();
    let len = socket.recv(&mut buffer).unwrap();
    (&buffer[24..28] != b"last").then(|| buffer[..len].to_vec())
}

#[test]
fn reflectors_do_not_amplify_or_answer_replies() {
    let servers = [(Server::start("twamp-light", &[]), 41), (Server::start("stamp", &[]), 44)];
    for (server, least) in &servers {
        assert_eq!(answer(server, &[1; 13]), None);
        for len in [14, 41, 44, 45, 300, 1_400] {
            let mut probe = b"\0\0\0\0\xee\xc6\x6d\xc0\x17\x5b\xa3\x01\0\x01".to_vec();
            probe.resize(len, 0);
            let reply = answer(server, &probe).unwrap();
            assert_eq!(reply.len(), len.max(*least));
            assert!(servers.iter().all(|(other, _)| answer(other, &reply).is_none()), "{len}");
        }
    }
}

#[test]
fn each_sender_works_against_the_other_reflector() {
    let measure = |sender: &str, reflector: &str, options: &str, status: i32| {
        let server = Server::start(reflector, &[]);
        let report = ours(
            &format!("measure {sender} {} --packets 10 --interval 5ms {options}", server.address),
            status,
        );
        assert_eq!(report["sessions"][0]["lost"], 0, "{sender} {options}");
        report
    };
    measure("twamp-light", "stamp", "", 0);
    measure("stamp", "twamp-light", "--ssid 0", 0);
    let report = measure("stamp", "twamp-light", "--ssid 7", 1);
    assert!(
        result(&report, "stamp.reflector.base-mbz-zero")["message"]
            .to_string()
            .contains("TWAMP Light")
    );
}

#[test]
fn a_count_that_goes_on_over_reused_ports_does_not_fail() {
    let server = Server::start("twamp-light", &[]);
    let report = ours(&format!("check twamp-light {} --test-ports 28840-28841", server.address), 0);
    assert_eq!(blamed(&report), [""; 0]);
}

#[test]
fn our_reflectors_survive_the_malformed_cases_on_real_sockets() {
    for protocol in ["twamp-light", "stamp"] {
        let server = Server::start(protocol, &[]);
        let report = ours(&format!("check {protocol} {} --malformed --jobs 4", server.address), 0);
        let survived = ids(&report, "pass").iter().filter(|id| id.contains(".survives-")).count();
        assert_eq!((blamed(&report), survived), (vec![], 4), "{protocol}");
    }
}

#[test]
fn twamp_negotiates_all_its_extensions_on_real_sockets() {
    let server = Server::start("twamp", &[]);
    let all = "individual-control,reflect-octets,symmetrical-size,dscp-ecn,ptp";
    let report = ours(
        &format!(
            "measure twamp {} --packets 10 --interval 5ms --dscp ef --extension {all}",
            server.address
        ),
        0,
    );
    assert_eq!(report["sessions"][0]["extensions"].as_array().unwrap().len(), 5);
    assert_eq!((&report["sessions"][0]["lost"], &report["notices"]), (&json!(0), &json!([])));
}

/// Another program's reflector, once it has bound its port.
fn reflector(line: &str) -> Server {
    let port = free_udp_port();
    let line = line.replace("{port}", &port.to_string());
    let (words, bound) = (words(&line), format!("0100007F:{port:04X}"));
    let child = Command::new(words[0])
        .args(&words[1..])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let server = Server { child, address: format!("127.0.0.1:{port}") };
    let is_up = (0..200).any(|_| {
        std::thread::sleep(Duration::from_millis(50));
        std::fs::read_to_string("/proc/net/udp").unwrap().contains(&bound)
    });
    assert!(is_up, "{line} did not start");
    server
}

/// Our options and stamp-suite's, for each mode.
fn modes() -> [(String, String); 2] {
    let key = std::fs::read_to_string(KEY).unwrap();
    [
        Default::default(),
        (format!("--mode authenticated --keys {KEY}"), format!("-A A --hmac-key {key}")),
    ]
}

const STAMP_SUITE: &str = "stamp-suite -i -S 127.0.0.1 -o {port} --stateful-reflector";
/// Each TLV in our options and stamp-suite's, with the rule that our reply or theirs then has to pass.
const TLVS: [(&str, &str, &str); 7] = [
    ("--padding 20", "--extra-padding 20", "returns-tlvs"),
    ("--tlv location", "--location", "location-tlv"),
    ("--tlv timestamp-info", "--timestamp-info", "timestamp-information-tlv"),
    ("--tlv cos --dscp 46", "--cos --dscp 46", "class-of-service-tlv"),
    ("--tlv direct-measurement", "--direct-measurement", "direct-measurement-tlv"),
    ("--tlv access-report", "--access-report 1", "access-report-tlv"),
    ("--tlv follow-up", "--follow-up-telemetry", "follow-up-tlv"),
];

#[test]
fn we_measure_against_stamp_suite_with_each_tlv() {
    if !has("stamp-suite") {
        return;
    }
    for (mode, theirs) in modes() {
        let server = reflector(&format!("{STAMP_SUITE} {theirs}"));
        for (tlv, _, rule) in TLVS {
            // See below for padding alone.
            let tlv = if mode.is_empty() { tlv.to_owned() } else { format!("{tlv} --tlv hmac") };
            let report = ours(
                &format!(
                    "measure stamp {} --packets 5 --interval 5ms --timeout 300ms {mode} {tlv}",
                    server.address
                ),
                0,
            );
            assert_eq!(report["sessions"][0]["lost"], 0, "{mode} {tlv}");
            assert_eq!(
                result(&report, &format!("stamp.reflector.{rule}"))["verdict"],
                "pass",
                "{mode}"
            );
        }
    }
}

#[test]
fn stamp_suite_measures_against_us_with_each_tlv() {
    if !has("stamp-suite") {
        return;
    }
    for (mode, theirs) in modes() {
        let server = Server::start("stamp", &words(&mode));
        let port = server.address.rsplit(':').next().unwrap();
        for (_, tlv, _) in TLVS.into_iter().chain([("", "-K PTP", "")]) {
            let line = format!(
                "-r 127.0.0.1 -S 127.0.0.1 -p {port} -o {} -c 5 -d 5 -L 1 --ssid 77 {theirs} {tlv}",
                free_udp_port()
            );
            let run = Run::of(Command::new("stamp-suite").args(words(&line)));
            assert_eq!(
                (run.status, count(&run.stdout, "Packets received:")),
                (0, 5),
                "{line}: {}",
                run.stderr
            );
        }
    }
}

#[test]
fn stamp_suite_is_judged() {
    if !has("stamp-suite") {
        return;
    }
    // It adds an HMAC TLV to a reply that has only padding.
    let findings: [&[&str]; 2] = [&[], &["stamp.reflector.symmetric-size"]];
    for ((mode, theirs), findings) in modes().into_iter().zip(findings) {
        let server = reflector(&format!("{STAMP_SUITE} {theirs}"));
        let report = ours(
            &format!("check stamp {} --malformed {mode}", server.address),
            findings.len() as i32,
        );
        assert_eq!(blamed(&report), findings, "{mode}");
        // It counts a Light sender's random padding as so many sessions, which is no fault.
        assert_eq!(result(&report, "stamp.reflector.sequence-numbers")["verdict"], "pass");
    }
}

#[test]
fn twampy_is_judged_as_a_light_reflector() {
    if !has("twampy") {
        return;
    }
    let server = reflector("twampy responder 127.0.0.1:{port}");
    let report = ours(&format!("check twamp-light {}", server.address), 1);
    assert_eq!(
        blamed(&report),
        ["twamp-light.reflector.packet-size", "twamp-light.reflector.ttl-255"]
    );
}

#[test]
fn a_twamp_sender_may_stamp_in_ptp_without_negotiation() {
    const PAYLOAD: usize = 16 + 14 + 20 + 8;
    let (mut pcap, scratch) = (Pcap::read("pcaps/twamp-open.pcap"), Scratch::new());
    for record in pcap.records.iter_mut().filter(|record| record[16 + 23] == 17) {
        let is_from_sender = record[16 + 26] == 192;
        let field = &mut record[PAYLOAD + if is_from_sender { 4 } else { 28 }..][..9];
        let ntp = u64::from_be_bytes(field[..8].try_into().unwrap());
        let (seconds, nanos) =
            ((ntp >> 32) - 2_208_988_800 + 37, ((ntp & 0xffff_ffff) * 1_000_000_000) >> 32);
        field[..8].copy_from_slice(&(seconds << 32 | nanos).to_be_bytes());
        field[8] |= 0x40;
    }
    let [ptp, ntp] = [&scratch.file("ptp.pcap", pcap.bytes()), "pcaps/twamp-open.pcap"]
        .map(|path| report(&["dissect", path], 0));
    assert_eq!(blamed(&ptp), blamed(&ntp));
    let [ptp, ntp] = [ptp, ntp]
        .map(|report| report["sessions"][0]["forward"]["delay_us"]["max"].as_f64().unwrap());
    assert!((ptp - ntp).abs() < 0.01, "{ptp} {ntp}");
}
