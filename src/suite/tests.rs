//! The table of faults against requirements, for every protocol and dialect.

use super::*;
use crate::conformance::{FaultInfo, Verdict};
use crate::keys::Key;
use crate::path::Path;
use crate::registry::PROTOCOLS;
use crate::report::Report;
use std::collections::BTreeSet;

fn dialects(name: &str) -> impl Iterator<Item = (&'static Protocol, &'static Dialect)> {
    let protocol = crate::registry::find(name).unwrap();
    protocol.dialects.iter().map(move |dialect| (protocol, *dialect))
}

macro_rules! tables {
    ($($module:ident = $name:literal),*) => {
        $(mod $module {
            use super::*;

            #[test]
            fn the_reference_endpoints_pass_every_checked_requirement() {
                pass_everything($name);
            }

            #[test]
            fn each_fault_of_a_server_gives_exactly_its_finding() {
                each_fault_gives_exactly_its_finding($name, Side::Server);
            }

            #[test]
            fn each_fault_of_a_client_gives_exactly_its_finding() {
                each_fault_gives_exactly_its_finding($name, Side::Client);
            }

            #[test]
            fn a_long_lossy_path_never_brings_blame_on_the_reference_endpoints() {
                survive_a_lossy_path($name);
            }
        })*

        #[test]
        fn every_protocol_has_its_table() {
            assert_eq!(PROTOCOLS.iter().map(|each| each.name).collect::<Vec<_>>(), [$($name),*]);
        }
    };
}
tables!(
    twamp = "twamp",
    owamp = "owamp",
    udpst = "udpst",
    bwctl = "bwctl",
    light = "twamp-light",
    stamp = "stamp"
);

fn check(
    protocol: &'static Protocol,
    dialect: &'static Dialect,
    side: Side,
    options: &SimOptions,
) -> Report {
    let suite = Suite::new(protocol, dialect, side, Key::simulated().into());
    simulate(&[suite], options, None, Subject::default())
        .unwrap_or_else(|error| panic!("{:?}: {error}", options.fault.map(|f| f.name)))
}

fn options(fault: Option<FaultInfo>) -> SimOptions {
    SimOptions { fault, seed: 1, ..SimOptions::default() }
}

fn with_verdict(report: &Report, wanted: impl Fn(Verdict) -> bool) -> Vec<(String, Verdict)> {
    report
        .results
        .iter()
        .filter(|result| wanted(result.verdict))
        .map(|result| (result.id.clone(), result.verdict))
        .collect()
}

fn pass_everything(name: &str) {
    for (protocol, dialect) in dialects(name) {
        let mut passed = BTreeSet::new();
        for side in Side::BOTH {
            let report = check(protocol, dialect, side, &options(None));
            let others: Vec<_> =
                report.results.iter().filter(|result| result.verdict < Verdict::Skip).collect();
            assert!(others.is_empty(), "{} {side}: {others:#?}", dialect.name);
            let unfinished: Vec<_> = report
                .cases
                .iter()
                .filter(|case| case.outcome == CaseOutcome::Unfinished)
                .collect();
            assert!(unfinished.is_empty(), "{} {side}: {unfinished:#?}", dialect.name);
            passed.extend(
                with_verdict(&report, |verdict| verdict == Verdict::Pass)
                    .into_iter()
                    .map(|(id, _)| id),
            );
        }
        let checked = protocol
            .catalogue()
            .into_iter()
            .filter(|each| each.is_checked() && dialect.cite(each).is_some());
        let missing: Vec<_> =
            checked.map(|each| each.id(protocol.name)).filter(|id| !passed.contains(id)).collect();
        assert!(missing.is_empty(), "{}: never passed: {missing:#?}", dialect.name);
    }
}

fn each_fault_gives_exactly_its_finding(name: &str, side: Side) {
    let mut wrong = Vec::new();
    for (protocol, dialect) in dialects(name) {
        for fault in (protocol.faults)() {
            if protocol.fault_of(side, Some(fault)).is_some() && dialect.cite(fault.trips).is_some()
            {
                let report = check(protocol, dialect, side, &options(Some(fault)));
                let expected = (
                    fault.trips.id(protocol.name),
                    if fault.trips.fails() { Verdict::Fail } else { Verdict::Warn },
                );
                let found: Vec<_> = report
                    .results
                    .iter()
                    .filter(|result| result.verdict <= Verdict::Warn)
                    .collect();
                if !matches!(found[..], [only] if (only.id.clone(), only.verdict) == expected && !only.frames.is_empty())
                {
                    let found: Vec<_> = found
                        .iter()
                        .map(|each| {
                            format!(
                                "{} {} {:?}: {}",
                                each.verdict, each.id, each.frames, each.message
                            )
                        })
                        .collect();
                    wrong.push(format!("{} {}: {found:#?}", dialect.name, fault.name));
                }
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn every_checked_requirement_has_a_fault_and_names_are_unique() {
    for protocol in PROTOCOLS {
        let (faults, catalogue) = ((protocol.faults)(), protocol.catalogue());
        for requirement in &catalogue {
            let has_fault = faults.iter().any(|fault| fault.trips == *requirement);
            assert_eq!(has_fault, requirement.is_checked(), "{}", requirement.id(protocol.name));
        }
        let ids = catalogue.iter().map(|each| each.id(protocol.name));
        let cases = (protocol.cases)().into_iter().map(|case| case.id(protocol.name));
        let mut seen = BTreeSet::new();
        for name in ids.chain(cases).chain(faults.iter().map(|fault| fault.name.to_owned())) {
            assert!(seen.insert(name.clone()), "{name} is used twice");
        }
    }
}

fn survive_a_lossy_path(name: &str) {
    for (protocol, dialect) in dialects(name) {
        for (seed, loss) in (0..12).zip(["2%", "10%", "30%"].into_iter().cycle()) {
            let more =
                if seed < 6 { "" } else { "jitter=30ms,duplicate=10%,reorder=5%,remark=8,split=9" };
            let path: Path = format!("delay=80ms,loss={loss},hops=7,{more}").parse().unwrap();
            for side in Side::BOTH {
                let report = check(
                    protocol,
                    dialect,
                    side,
                    &SimOptions {
                        fault: None,
                        seed,
                        ipv6: seed % 2 == 1,
                        paths: [path.clone(), path.clone()],
                    },
                );
                let blamed: Vec<_> = report
                    .results
                    .iter()
                    .filter(|result| result.verdict <= Verdict::Warn)
                    .collect();
                assert!(blamed.is_empty(), "{} {side}, seed {seed}: {blamed:#?}", dialect.name);
            }
        }
    }
}

#[test]
fn every_protocol_has_each_kind_of_robustness_case() {
    for protocol in PROTOCOLS {
        for kind in ["truncated-", "oversized-", "replayed-", "out-of-order-"] {
            let is_one = |case: &Case| {
                case.side == Side::Server
                    && case.class == Class::Malformed
                    && case.name.starts_with(kind)
            };
            assert!((protocol.cases)().iter().any(is_one), "{} has no {kind} case", protocol.name);
        }
    }
}

/// Has only a clock, which jumps to each deadline.
struct EmptyStage;

impl Stage for EmptyStage {
    fn server(&self) -> SocketAddr {
        ([192, 0, 2, 1], 862).into()
    }

    fn rng(&mut self) -> Rng {
        Rng::simulated(0, "empty")
    }

    fn play(
        &mut self,
        mut tester: Box<dyn Endpoint>,
        _: &[Mode],
        _: Option<Direction>,
    ) -> Result<Played> {
        let mut now = crate::time::Now::default();
        while !tester.is_done() {
            now.instant = tester.deadline().unwrap_or(now.instant);
            tester.handle(now, crate::endpoint::Event::Wake, &mut Default::default());
        }
        Ok(Played::Done)
    }

    fn last_frame(&self) -> FrameNumber {
        0
    }
}

#[test]
fn a_case_whose_waits_never_end_is_cut_off() {
    async fn endless(trial: &mut Trial) -> CaseResult {
        for _ in 0..1_000_000 {
            trial.io.sleep(trial.patience).await;
        }
        Ok(())
    }
    let case = crate::conformance::case!(Server "endless", Gentle, Once, endless, [], "Waits.");
    let suite =
        Suite::new(PROTOCOLS[0], PROTOCOLS[0].dialects[0], Side::Server, Keyring::default());
    let results = suite.play(
        &[(case, vec![Mode::Open])],
        &mut EmptyStage,
        &mut Outcome::default(),
        &mut |_, _| {},
    );
    assert!(
        matches!(&results.unwrap()[..], [Err(Halt::Shut(why))] if why.contains("kept the case going"))
    );
}

#[test]
fn cases_that_run_side_by_side_give_the_same_verdicts() {
    for protocol in PROTOCOLS.iter().filter(|each| !each.runs_one_case_at_a_time) {
        let alone =
            Suite::new(protocol, protocol.dialects[0], Side::Server, Key::simulated().into());
        let [alone, together] = [alone.clone(), Suite { jobs: 4, ..alone }].map(|suite| {
            with_verdict(
                &simulate(&[suite], &options(None), None, Subject::default()).unwrap(),
                |_| true,
            )
        });
        assert_eq!(alone, together);
    }
}
