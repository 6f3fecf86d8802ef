//! The verdicts on a sender's timing and on its Stop-Sessions.

use super::*;
use crate::endpoint::Action;
use crate::owamp::wire::DescriptionHeader;
use crate::wamp::faults::{frozen, sending};
use crate::wamp::wire::Probe;

const DEVIATES: &str = "sender.exponential-schedule";

fn poisson(packets: u32, mean: Span, seed: u64) -> Rig {
    let mut rig = Rig { seed, ..Rig::new(Direction::Down) };
    (rig.plan.packets, rig.plan.schedule) = (packets, vec![Gap::Exponential(mean)]);
    rig
}

#[test]
fn drift_between_timer_and_timestamps_is_no_fault() {
    for ppm in [-400, -100, 100, 400] {
        let (mut rig, mut first) = (poisson(100, Span::secs(1), 1), frozen());
        sending(&mut rig.server.base, move |probe: &mut Probe, _| {
            let elapsed = probe.timestamp - first(probe.timestamp);
            probe.timestamp = probe.timestamp + elapsed * ppm / 1_000_000;
        });
        let judged = rig.measure();
        assert_eq!((judged.blamed(), judged.verdict(DEVIATES)), (vec![], Some(Verdict::Pass)));
    }
}

#[test]
fn another_generator_never_passes_and_mostly_fails() {
    for (packets, mean) in [(20, Span::millis(30)), (3_000, Span::millis(1))] {
        let verdicts = (0..60).map(|seed| {
            let server = Policy::with_fault(Some("sender-other-generator"));
            Rig { server, ..poisson(packets, mean, seed) }.measure().verdict(DEVIATES)
        });
        let verdicts: Vec<_> = verdicts.collect();
        assert!(!verdicts.contains(&Some(Verdict::Pass)), "{verdicts:?}");
        let failures = verdicts.iter().filter(|&&each| each == Some(Verdict::Fail)).count();
        assert!(failures >= 48, "{failures} of 60 at {mean}");
    }
}

#[test]
fn a_busy_sender_is_not_taken_for_another_generator() {
    for seed in 0..20 {
        let (mut rig, mut rng) =
            (poisson(50, Span::millis(30), seed), Rng::simulated(seed, "load"));
        sending(&mut rig.server.base, move |probe: &mut Probe, _| {
            probe.timestamp = probe.timestamp + Span::micros((rng.unit() * 40_000.0) as i64);
        });
        assert_eq!(rig.measure().blamed(), [""; 0], "seed {seed}");
    }
}

#[test]
fn retransmissions_at_the_start_bring_no_blame() {
    for (seed, tapped) in (0..80).zip(Side::BOTH.into_iter().cycle()) {
        let mut rig = Rig { seed, tapped, ..Rig::new(Direction::Both) };
        (rig.path.loss, rig.plan.packets) = ("40%".parse().unwrap(), 30);
        assert_eq!(rig.measure().blamed(), [""; 0], "seed {seed}");
    }
}

#[test]
fn a_lagging_client_is_warned_of_wherever_it_is_seen() {
    for tapped in Side::BOTH {
        let client = Policy::with_fault(Some("sender-lags"));
        let judged = Rig { client, tapped, ..Rig::new(Direction::Up) }.measure();
        assert_eq!(judged.blamed(), ["sender.keeps-schedule"]);
    }
}

#[test]
fn waiting_for_completion_passes_only_near_the_full_timeout() {
    for (timeout, wait, verdict) in [
        (200, 0, Verdict::Inconclusive),
        (1_000, 0, Verdict::Warn),
        (1_000, 700, Verdict::Inconclusive),
        (1_000, 1_000, Verdict::Pass),
    ] {
        let mut rig = Rig::new(Direction::Down);
        rig.server = Policy::with_fault(Some("sender-stops-at-once"));
        rig.plan.timeout = Span::millis(timeout);
        let mut has_sent = false;
        rig.server.base.interposer.actions(move |action, _| {
            has_sent |= matches!(action, Action::SendTo { .. });
            let is_stop = has_sent && matches!(action, Action::Send { .. });
            vec![(Span::millis(if is_stop { wait } else { 0 }), action)]
        });
        assert_eq!(rig.measure().verdict("sender.waits-for-completion"), Some(verdict), "{wait}");
    }
}

#[test]
fn a_next_seqno_below_what_was_sent_invalidates_the_session() {
    let mut rig = Rig::new(Direction::Down);
    sending(&mut rig.server.base, |header: &mut DescriptionHeader, _| header.next = 3);
    let judged = rig.measure();
    assert_eq!(
        (judged.blamed(), judged.sessions[0].valid),
        (vec!["sender.next-seqno"], Some(false))
    );
}

#[test]
fn an_overdue_burst_that_the_path_spreads_out_is_no_frozen_clock() {
    let verdicts = (0..10).map(|seed| {
        let mut rig = Rig { seed, tapped: Side::Server, ..Rig::new(Direction::Up) };
        rig.client.sender.hesitation = Span::millis(400);
        rig.path = "delay=300ms,jitter=250ms".parse().unwrap();
        rig.measure().verdict("sender.timestamp-is-departure")
    });
    assert_eq!(verdicts.flatten().min(), Some(Verdict::Inconclusive));
}
