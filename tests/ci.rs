//! What a CI job is made of: selections, shards, sweeps, baselines, target files and `diff`.

mod common;

use common::*;
use serde_json::json;

const FAULTY: &str = "check twamp --sim --fault server-silent-on-conf-sender";
const FAILURE: &str = "twamp.server.rejects-conf-sender";

fn listed(line: &str) -> Vec<String> {
    let run = run(&words(&format!("{line} --dry-run")));
    assert_eq!(run.status, 0, "{}", run.stderr);
    run.stdout.lines().map(str::to_owned).collect()
}

#[test]
fn cases_are_chosen_by_id_section_or_pattern() {
    // A dry run sends nothing, so nothing has to listen.
    let job = format!("check twamp {}", free_address());
    let (all, one) = (listed(&job), listed(&format!("{job} --select {FAILURE}")));
    assert!(
        one.len() < 4 && one[0].ends_with(".measurement") && one[1].contains("conf"),
        "{one:?}"
    );
    let section = listed(&format!("{job} --select rfc5357:3.5"));
    assert!(section.len() < all.len() && one.iter().all(|id| section.contains(id)));
    assert_eq!(
        run(&[&words(&job)[..], &["--dry-run", "--select", "RFC 5357 §3.5"]].concat())
            .stdout
            .lines()
            .count(),
        section.len()
    );
    assert_eq!(listed(&format!("{job} --exclude *suite.conf*")).len(), all.len() - (one.len() - 1));
    let slow = listed(&format!("{job} --slow --select abandoned-session"));
    assert!(slow.len() == 4 && slow[1].ends_with("idle-connection"), "{slow:?}");
    run(&words(&format!("{job} --select twamp.server.rejects-conf-snder")))
        .assert_refused(&format!("did you mean {FAILURE}?"));
}

#[test]
fn what_is_not_chosen_does_not_fail_the_run() {
    assert_eq!(blamed(&report(&words(&format!("{FAULTY} --select 3.5")), 1)), [FAILURE]);
    for choice in ["--select rfc5938", &format!("--exclude {FAILURE}")] {
        assert_eq!(
            result(&report(&words(&format!("{FAULTY} {choice}")), 0), FAILURE)["verdict"],
            "skip"
        );
    }
}

#[test]
fn shards_share_everything_out_once() {
    for job in ["run", "check twamp --sim"] {
        let others = |line: &str| {
            listed(line).into_iter().filter(|id| !id.ends_with(".measurement")).collect::<Vec<_>>()
        };
        let shards = [1, 2, 3].map(|index| others(&format!("{job} --shard {index}/3")));
        assert!(shards.iter().all(|shard| shard.len() > 5));
        let timers = |shard: &Vec<String>| {
            shard
                .iter()
                .filter(|id| id.ends_with("idle-connection") || id.ends_with("abandoned-session"))
                .count()
        };
        assert!(shards.iter().all(|shard| timers(shard) != 1));
        let (mut joined, mut whole) = (shards.concat(), others(job));
        joined.sort();
        whole.sort();
        assert_eq!(joined, whole);
    }
}

#[test]
fn the_number_of_jobs_changes_nothing() {
    let [one, four] =
        ["1", "4"].map(|jobs| report(&["run", "--select", "twamp/*", "--jobs", jobs], 0));
    assert!(one == four);
    let server = Server::start("stamp", &[]);
    let report = report(&["check", "stamp", &server.address, "--jobs", "4", "-q"], 0);
    assert!(ids(&report, "pass").len() > 20 && blamed(&report).is_empty());
}

#[test]
fn a_failing_seed_is_replayed_by_its_command_and_shrunk() {
    let scratch = Scratch::new();
    let file = scratch.file(
        "rare loss.toml",
        "protocol = 'twamp'\ntest = { packets = 400, interval = '10ms', mode = 'encrypted', dscp = 'ef' }
         path.forward = { delay = '9ms', jitter = '1ms', loss = '0.1%', hops = 4 }\npath.reverse = { delay = '7ms', duplicate = '3%' }
         expect = { lost = 0, sent = 400 }",
    );
    let scenario = &report(&["run", &file, "--seeds", "20"], 1)["scenarios"][0];
    let failed = scenario["sweep"]["failed_seeds"].as_array().unwrap();
    assert!((1..20).contains(&failed.len()) && failed[0] == scenario["seed"]);
    let command = shlex::split(scenario["replay"].as_str().unwrap()).unwrap();
    let again = report(&command[1..].iter().map(String::as_str).collect::<Vec<_>>(), 1);
    assert_eq!(again["scenarios"][0]["expectations"], scenario["expectations"]);
    let shrunk = scenario["shrunk"].as_str().unwrap();
    assert!(
        shrunk.contains("loss")
            && ["reverse", "jitter", "mode", "sent"].iter().all(|key| !shrunk.contains(key)),
        "{shrunk}"
    );
    let smaller = report(&["run", &scratch.file("shrunk.toml", shrunk)], 1);
    assert_eq!(smaller["scenarios"][0]["expectations"][0]["key"], "lost");
}

#[test]
fn a_suite_is_swept_too() {
    let sweep = &report(&words(&format!("{FAULTY} --seed 5 --seeds 2")), 1)["sweep"];
    assert_eq!(
        json!([sweep["failed_seeds"], sweep["replay"]]),
        json!([[5, 6], format!("ippmspec {FAULTY} --seed 5")])
    );
}

#[test]
fn with_a_baseline_only_what_is_new_fails() {
    let scratch = Scratch::new();
    let (known, written) = (
        scratch.file(
            "known.toml",
            format!("version = 1\n[[known]]\nid = '{FAILURE}'\nreason = 'ticket 12'"),
        ),
        scratch.path("new.toml"),
    );
    let job = |line: &str, status| report(&words(&format!("{line} --baseline {known}")), status);
    assert_eq!(result(&job(FAULTY, 0), FAILURE)["known"], "ticket 12");
    assert_eq!(job("check twamp --sim", 1)["unexpected_passes"][0]["id"], FAILURE);
    // Where its case has not run, nothing is known about it.
    job("check twamp --sim --select rfc5938", 0);
    let other = "check twamp --sim --fault reflector-38-octets";
    job(&format!("{other} --write-baseline {written}"), 1);
    report(&words(&format!("{other} --baseline {written}")), 0);
    for (text, cause) in [
        ("id = 'twamp.server.rejects-confsender'\nreason = 'x'", "did you mean"),
        (&format!("id = '{FAILURE}'"), "missing field `reason`"),
    ] {
        run(&["run", "--baseline", &scratch.file("bad.toml", format!("[[known]]\n{text}"))])
            .assert_refused(cause);
    }
}

#[test]
fn a_baseline_takes_a_scenarios_expectations() {
    let scratch = Scratch::new();
    let (file, known) = (
        scratch.file("s.toml", "name = 's'\nprotocol = 'stamp'\nexpect.lost = 1"),
        scratch.path("known.toml"),
    );
    report(&["run", &file, "--write-baseline", &known], 1);
    report(&["run", &file, "--baseline", &known], 0);
    scratch.file("s.toml", "name = 's'\nprotocol = 'stamp'\nexpect.lost = 0");
    assert_eq!(
        report(&["run", &file, "--baseline", &known], 1)["unexpected_passes"][0]["id"],
        "expect.lost"
    );
}

#[test]
fn diff_tells_regressions_from_fixes() {
    let scratch = Scratch::new();
    let good = scratch.file("good.json", report(&words("check twamp --sim"), 0).to_string());
    let bad = scratch.file("bad.json", report(&words(FAULTY), 1).to_string());
    for (old, new, status, kind) in [(&good, &bad, 1, "regressed"), (&bad, &good, 0, "improved")] {
        let change = &report(&["diff", old, new], status)["changes"][0];
        assert_eq!(json!([change["id"], change["kind"]]), json!([FAILURE, kind]));
    }
    assert_eq!(report(&["diff", &bad, &bad], 0)["changes"], json!([]));
    run(&["diff", &good, "Cargo.toml"]).assert_refused("it is not a report");
}

#[test]
fn a_report_of_the_first_release_opens() {
    let scratch = Scratch::new();
    let now =
        scratch.file("now.json", report(&words("dissect pcaps/light-twampy.pcap"), 1).to_string());
    let diff = report(&["diff", "tests/released/report-1.json", &now], 0);
    assert!(diff["unchanged"].as_u64().unwrap() > 10, "{diff}");
}

#[test]
fn a_target_file_stands_in_for_options_and_yields_to_them() {
    let (scratch, server) = (Scratch::new(), Server::start("twamp", &["--keys", KEYS]));
    scratch.file("own.pfs", std::fs::read(KEYS).unwrap());
    let text = format!(
        "address = '{}'\nkeys = ['own.pfs']\nmode = ['mixed']\n[limits]\npatience = '5s'\nexclude = ['*suite.conf*']",
        server.address
    );
    let target = scratch.file("router.toml", text);
    for (more, mode) in [("", "mixed"), ("--mode open", "open")] {
        let report =
            report(&words(&format!("measure twamp --target {target} -c 2 -i 1ms {more}")), 0);
        assert_eq!(report["sessions"][0]["mode"], mode);
    }
    assert!(
        listed(&format!("check twamp --target {target}"))
            .iter()
            .all(|id| !id.contains("suite.conf"))
    );
    assert!(report(&["run", "scenarios/twamp/bad-control-hmac.toml", "--target", &target], 0)["scenarios"][0]["truth"].is_null());
    run(&["check", "twamp", "--target", &scratch.file("t.toml", "[limits]\npatiense = '1s'")])
        .assert_refused("line 2: unknown field `patiense`; did you mean patience?");
}
