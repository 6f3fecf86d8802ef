//! Snapshots of what users read and script against.

mod common;

use common::*;
use insta::assert_snapshot;

fn stdout(arguments: &[&str]) -> String {
    let text = run(arguments).stdout;
    let widest = text.lines().map(|line| line.chars().count()).max().unwrap();
    assert!(
        widest <= 100 || arguments.contains(&"json"),
        "{arguments:?} has a line of {widest} columns"
    );
    text
}

#[test]
fn a_dissected_capture() {
    assert_snapshot!("dissect_text", stdout(&["dissect", "pcaps/twamp-loss-both-ways.pcap"]));
    let mut report = report(&["dissect", "pcaps/twamp-loss-both-ways.pcap"], 0);
    report["results"].as_array_mut().unwrap().retain(|result| result["verdict"] != "pass");
    report["version"] = "any".into();
    assert_snapshot!("dissect_json", serde_json::to_string_pretty(&report).unwrap());
}

#[test]
fn messages_field_by_field() {
    let text = stdout(&["dissect", "pcaps/twamp-encrypted.pcap", "--keys", KEYS, "--messages"]);
    assert_snapshot!(text.split_inclusive("\n\n").take(9).collect::<String>());
}

#[test]
fn a_failed_check() {
    let scratch = Scratch::new();
    let job = [
        "check",
        "twamp",
        "--sim",
        "--fault",
        "server-silent-on-conf-sender",
        "--junit",
        &scratch.path("report.xml"),
    ];
    assert_snapshot!("check_text", stdout(&job));
    let xml = std::fs::read_to_string(scratch.path("report.xml")).unwrap();
    let is_plain_pass = |line: &&str| line.contains("<testcase") && line.ends_with("/>");
    let kept: Vec<&str> = xml.lines().filter(|line| !is_plain_pass(line)).collect();
    assert_snapshot!(
        "check_junit",
        kept.join("\n")
            .replace(">\n        </testcase>", "/>")
            .lines()
            .filter(|line| !is_plain_pass(line))
            .collect::<Vec<_>>()
            .join("\n")
    );
}

#[test]
fn an_explained_requirement() {
    assert_snapshot!(stdout(&["explain", "twamp.server.rejects-conf-sender"]));
    run(&["explain", "twamp.server.reject-conf-sender"])
        .assert_refused("did you mean twamp.server.rejects-conf-sender?");
}

/// Ids and names are a promise to users: a line may be added here, and never removed.
#[test]
fn the_catalogue() {
    let mut lines = Vec::new();
    for kind in ["requirements", "cases", "faults"] {
        stdout(&["list", kind]);
        for entry in report(&["list", kind], 0)[kind].as_array().unwrap() {
            let text = |key: &str| entry[key].as_str().unwrap_or_default();
            lines.push(match kind {
                "requirements" => format!(
                    "{} {} {} {}{}",
                    text("id"),
                    text("spec"),
                    text("section"),
                    text("level"),
                    if entry["check"].is_null() { " untestable" } else { "" }
                ),
                "cases" => format!("{} {}", text("id"), text("class")),
                _ => format!("{} {}", text("id"), text("requirement")),
            });
        }
    }
    assert_snapshot!(lines.join("\n"));
}
