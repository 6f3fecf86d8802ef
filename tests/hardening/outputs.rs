//! Output files are replaced whole or not at all.

use crate::common::*;
use crate::confined;
use std::os::unix::fs::{PermissionsExt, symlink};

const JOBS: [&str; 6] = [
    "run scenarios/twamp/conf-sender.toml --pcap",
    "check stamp --sim --junit",
    "dissect pcaps/twamp-open.pcap --html",
    "dissect pcaps/twamp-open.pcap --junit",
    "dissect pcaps/twamp-open.pcap --csv",
    "dissect pcaps/twamp-open.pcap --annotate",
];

#[test]
fn a_full_disk_is_an_error() {
    for job in JOBS.iter().chain(&["dissect pcaps/twamp-open.pcap >"]) {
        let run = Run::of(&mut confined("true", &format!("{job} /dev/full")));
        assert!(run.status == 2 && run.stderr.contains("No space left"), "{job}: {}", run.stderr);
    }
}

#[test]
fn a_write_that_fails_halfway_leaves_the_old_file_and_no_other() {
    for (job, name) in JOBS.iter().flat_map(|job| [(job, "old"), (job, "link")]) {
        let scratch = Scratch::new();
        symlink(scratch.file("old", "precious"), scratch.path("link")).unwrap();
        let run = Run::of(&mut confined(
            "trap '' XFSZ; ulimit -f 1",
            &format!("{job} {}", scratch.path(name)),
        ));
        assert!(run.status == 2 && run.stderr.contains("File too large"), "{job}: {}", run.stderr);
        assert_eq!(std::fs::read_to_string(scratch.path("old")).unwrap(), "precious", "{job}");
        assert_eq!(std::fs::read_dir(scratch.path("")).unwrap().count(), 2, "{job}");
    }
}

#[test]
fn a_link_and_the_permissions_outlast_the_replacement() {
    let scratch = Scratch::new();
    let (old, link) = (scratch.file("old", ""), scratch.path("link"));
    std::fs::set_permissions(&old, PermissionsExt::from_mode(0o600)).unwrap();
    symlink(&old, &link).unwrap();
    report(&["dissect", "pcaps/twamp-open.pcap", "--junit", &link], 0);
    assert!(
        std::fs::read_to_string(&old).unwrap().contains("<testsuite")
            && std::fs::read_link(link).is_ok()
    );
    assert_eq!(std::fs::metadata(old).unwrap().permissions().mode() & 0o777, 0o600);
}
