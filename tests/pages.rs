//! What is made for other programs: the HTML pages, annotated captures and packet records.

mod common;

use common::*;
use serde_json::{Value, json};
use std::process::Command;

fn page(line: &str, status: i32) -> String {
    let scratch = Scratch::new();
    report(&words(&format!("{line} --html {}", scratch.path("page.html"))), status);
    std::fs::read_to_string(scratch.path("page.html")).unwrap()
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> Vec<&'a str> {
    text.split(start).skip(1).map(|rest| rest.split(end).next().unwrap()).collect()
}

/// The document after its script has run.
fn in_browser(html: &str, state: &str) -> String {
    let scratch = Scratch::new();
    let mut browser = Command::new("chromium");
    browser.args(words("--headless --disable-gpu --no-first-run --disable-background-networking --disable-component-update --disable-sync --dump-dom"));
    let is_root =
        std::os::unix::fs::MetadataExt::uid(&std::fs::metadata(scratch.path("")).unwrap()) == 0;
    browser
        .args(is_root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", scratch.path("profile")));
    Run::of(browser.arg(format!("file://{}#{state}", scratch.file("page.html", html)))).stdout
}

#[test]
fn a_finding_has_its_octets_marked_its_ladder_and_a_command_that_reproduces_it() {
    let html = page("check twamp --sim --mode encrypted --fault server-silent-on-conf-sender", 1);
    assert_eq!(between(&html, "<h1>", "</h1>"), ["Fail: 1 requirement broken"]);
    let finding = between(&html, "<article", "</article>")[0];
    // Conf-Sender and Conf-Receiver, in plaintext.
    assert_eq!(between(finding, "<mark>", "</mark>")[..2], ["01", "00"]);
    assert!(
        between(finding, "class=\"is-evidence\"", "</g>")[0].contains("Request-Session")
            && finding.contains("Server-Start")
    );
    let command = between(finding, "class=\"reproduce\">ippmspec ", "</code>")[0];
    assert!(command.ends_with("--select twamp.server-suite.conf-fields"), "{command}");
    assert_eq!(blamed(&report(&words(command), 1)), ["twamp.server.rejects-conf-sender"]);
    assert!(!html.contains("http://") && !html.contains("https://") && !html.contains(" src="));
}

#[test]
fn the_field_that_a_fault_spoils_is_the_one_that_is_marked() {
    for (protocol, fault, field) in [
        ("twamp", "reflector-nanosecond-fraction", "Timestamp"),
        ("twamp", "sender-sequence-host-order", "Sequence Number"),
        ("twamp", "client-padding-host-order", "Padding Length"),
        ("stamp", "reflector-wrong-hmac", "HMAC"),
        ("stamp", "reflector-swapped-sender-sequence", "Sender Sequence Number"),
    ] {
        let html = page(&format!("check {protocol} --sim --fault {fault}"), 1);
        let marked = between(&html, "<tr class=\"marked\"><td>", "</td>");
        assert!(
            marked.contains(&field) && marked.iter().all(|each| field.ends_with(each)),
            "{fault}: {marked:?}"
        );
    }
}

#[test]
fn sessions_are_plotted() {
    let titles = |line: &str| between(&page(line, 0), "<figcaption>", "</figcaption>").join(", ");
    assert_eq!(
        titles("dissect pcaps/twamp-loss-both-ways.pcap"),
        "Delay over time, Loss over time, Distribution of delay"
    );
    assert!(titles("run scenarios/udpst/down-250mbit.toml").starts_with("Capacity search"));
}

#[test]
fn the_filters_work_in_a_browser() {
    if !has("chromium") {
        return;
    }
    let html = page("check twamp --sim --fault server-silent-on-conf-sender", 1);
    let visible = |state: &str| {
        between(&in_browser(&html, state), "<tr data-kind=", "</tr>")
            .iter()
            .filter(|row| !row.contains("hidden="))
            .count()
    };
    assert!(visible("") > 100);
    assert_eq!(visible("hide=pass,skip,inconclusive"), 1);
    assert!((2..20).contains(&visible("q=rfc+5938")));
}

#[test]
fn reports_combine_into_a_matrix() {
    let scratch = Scratch::new();
    let good = scratch.file("good.json", report(&words("check stamp --sim"), 0).to_string());
    let bad = scratch.file(
        "bad.json",
        report(&words("check stamp --sim --fault reflector-wrong-hmac"), 1).to_string(),
    );
    let text =
        run(&["matrix", &good, &format!("<b>Acme={bad}"), "--html", &scratch.path("m.html")])
            .stdout;
    assert!(text.contains(" 1: good: ") && text.contains("\npass fail stamp.reflector."), "{text}");
    let html = std::fs::read_to_string(scratch.path("m.html")).unwrap();
    assert!(
        between(&html, "data-kind=\"blamed\"", "</tr>").len() == 1
            && html.contains("Acme")
            && !html.contains("<b>")
    );
}

#[test]
fn text_from_a_peer_or_a_file_stays_text() {
    const HOSTILE: &str = "<script>x()</script>]]>&\"\u{1b}[2J\u{202e}=1+1";
    let (scratch, mut pcap) = (Scratch::new(), Pcap::read("pcaps/twamp-encrypted.pcap"));
    for record in &mut pcap.records {
        if let Some(at) = record.windows(7).position(|octets| octets == b"labuser") {
            record[at..at + HOSTILE.len()].copy_from_slice(HOSTILE.as_bytes());
        }
    }
    let (capture, name) = (scratch.file("hostile.pcap", pcap.bytes()), toml::Value::from(HOSTILE));
    let scenario = scratch.file(
        "s.toml",
        format!(
            "name = {name}\nprotocol = 'twamp'\nfault = 'reflector-38-octets'\nexpect.mode = {name}"
        ),
    );
    let (html, xml, csv) =
        (scratch.path("page.html"), scratch.path("page.xml"), scratch.path("page.csv"));
    for job in [&["dissect", &capture, "--messages", "--csv", &csv][..], &["run", &scenario]] {
        let terminal = Run::of(
            command(job)
                .args(["-v", "--html", &html, "--junit", &xml])
                .env("CLICOLOR_FORCE", "1")
                .env_remove("NO_COLOR"),
        )
        .stdout;
        let [html, xml, csv] =
            [&html, &xml, &csv].map(|path| std::fs::read_to_string(path).unwrap());
        assert!(
            terminal.contains("<script>x()")
                && !terminal.contains("\u{1b}[2J")
                && !terminal.contains('\u{202e}')
        );
        assert!(html.contains("x()") && html.matches("<script>").count() == 1);
        assert!(!xml.contains("<script>") && !xml.contains('\u{1b}') && !csv.contains("=1+1"));
    }
}

#[test]
fn wireshark_shows_findings_and_decrypted_fields_as_comments() {
    let scratch = Scratch::new();
    let (run_capture, annotated) = (scratch.path("run.pcapng"), scratch.path("annotated.pcapng"));
    report(
        &words(&format!(
            "check twamp --sim --mode encrypted --select conf-fields --fault server-silent-on-conf-sender --pcap {run_capture}"
        )),
        1,
    );
    let before = report(&["dissect", &run_capture, "--annotate", &annotated], 1);
    assert!(before == report(&["dissect", &annotated], 1));
    if has("tshark") {
        let filter = "frame.comment contains \"FAIL twamp.server.rejects-conf-sender\" && frame.comment contains \"Conf-Sender: 1\"";
        let frames = Run::of(Command::new("tshark").args([
            "-r",
            &annotated,
            "-Y",
            filter,
            "-Tfields",
            "-eframe.number",
        ]))
        .stdout;
        assert_eq!(
            frames.trim(),
            result(&before, "twamp.server.rejects-conf-sender")["frames"][0].to_string()
        );
    }
}

#[test]
fn each_packet_has_its_record() {
    let scratch = Scratch::new();
    let (csv, jsonl) = (scratch.path("r.csv"), scratch.path("r.jsonl"));
    for name in ["twamp-loss-both-ways", "stamp-stateful-loss", "owamp-loss"] {
        let session = &report(
            &["dissect", &format!("pcaps/{name}.pcap"), "--csv", &csv, "--jsonl", &jsonl],
            0,
        )["sessions"][0];
        let [csv, jsonl] = [&csv, &jsonl].map(|path| std::fs::read_to_string(path).unwrap());
        let records: Vec<Value> =
            jsonl.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let least =
            records.iter().filter_map(|record| record["delay_us"].as_f64()).reduce(f64::min);
        let found = json!([
            records.len(),
            csv.lines().count() - 1,
            csv.matches(",lost,").count(),
            least,
            records[0]["session"]
        ]);
        assert_eq!(
            found,
            json!([
                session["sent"],
                session["sent"],
                session["lost"],
                session["delay_us"]["min"],
                session["frame"]
            ]),
            "{name}"
        );
    }
    report(&["dissect", "pcaps/udpst-v11-down-fixed.pcap.gz", "--csv", &csv], 0);
    assert!(std::fs::read_to_string(&csv).unwrap().matches(",received,").count() > 1_000);
}

#[test]
fn the_terminal_gets_100_columns_no_colour_if_asked_and_may_close_its_pipe() {
    for line in [
        "dissect pcaps/bwctl-encrypted-iperf3.pcap.gz --keys pcaps/keys/lab.keys -v --messages",
        "run --select udpst/token* -v",
    ] {
        let text = run(&words(line)).stdout;
        assert!(
            text.lines().all(|line| line.chars().count() <= 100) && !text.contains('\u{1b}'),
            "{line}"
        );
    }
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let closed =
        Run::of(command(&words("dissect pcaps/light-twampy.pcap --messages")).stdout(writer));
    assert_eq!((closed.status, closed.stderr.as_str()), (1, ""));
}
