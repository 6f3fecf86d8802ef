//! The pages that are made from the program: docs/coverage.md, the man pages and completions.

mod common;

use common::*;
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};

const HEAD: &str = "# Coverage

Made from the catalogue by `INSTA_UPDATE=always cargo test --test manual`. `ippmspec list
requirements` prints it whole. A requirement counts under each specification that a dialect reports it
by. It is *shown to fail* if the tests run a fault that trips it.

| Protocol | Specification | Requirements | Checked | Shown to fail | Not seen from outside |
|---|---|--:|--:|--:|--:|
";

fn requirements(which: &str) -> Vec<Value> {
    report(&words(&format!("list requirements {which}")), 0)["requirements"]
        .as_array()
        .unwrap()
        .clone()
}

fn coverage() -> String {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let (all, mut dialects) = (requirements(""), BTreeSet::new());
    for each in &all {
        let names = each["dialects"].as_array().unwrap().iter();
        dialects.extend(names.map(|name| (text(&each["protocol"]), text(name))));
    }
    let mut by_spec = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (protocol, dialect) in dialects {
        for each in requirements(&format!("{protocol} --dialect {dialect}")) {
            let key = (protocol.clone(), text(&each["spec"]));
            by_spec.entry(key).or_default().insert(text(&each["id"]), each);
        }
    }
    let mut page = HEAD.to_owned();
    for ((protocol, spec), entries) in by_spec {
        let checked = entries.values().filter(|each| each["check"].is_string()).count();
        let tripped = entries.values().filter(|each| each["faults"][0].is_string()).count();
        let (count, hidden) = (entries.len(), entries.len() - checked);
        page += &format!("| {protocol} | {spec} | {count} | {checked} | {tripped} | {hidden} |\n");
    }
    page += "\n## Not seen from outside\n\n| Requirement | Why |\n|---|---|\n";
    for each in all.iter().filter(|each| each["untestable"].is_string()) {
        page += &format!("| `{}` | {} |\n", text(&each["id"]), text(&each["untestable"]));
    }
    page
}

#[test]
fn the_coverage_page_is_that_of_the_catalogue() {
    let (path, page) = ("docs/coverage.md", coverage());
    if std::env::var("INSTA_UPDATE").is_ok_and(|when| when == "always") {
        std::fs::write(path, &page).unwrap();
    }
    assert_eq!(std::fs::read_to_string(path).unwrap(), page);
}

#[test]
fn every_command_has_a_man_page_completions_and_an_example() {
    let (scratch, help) = (Scratch::new(), run(&["--help"]).stdout);
    assert_eq!(run(&["man", &scratch.path("man1")]).status, 0);
    let scripts = ["bash", "zsh", "fish"].map(|shell| run(&["completions", shell]).stdout);
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.split_whitespace().next());
    let names: Vec<&str> = names.filter(|name| *name != "help").collect();
    assert!(names.contains(&"dissect"), "{help}");
    for name in names {
        let page = std::fs::read_to_string(scratch.path(&format!("man1/ippmspec-{name}.1")));
        assert!(page.unwrap().contains(".SH SYNOPSIS"), "{name}");
        assert!(scripts.iter().all(|script| script.contains(name)), "{name}");
        assert!(run(&[name, "--help"]).stdout.contains(&format!("  ippmspec {name}")), "{name}");
    }
}
