//! The verdicts on fetched data, and the figures that are made of it.

use super::*;
use crate::endpoint::Event;
use crate::owamp::client::upward;
use crate::owamp::commands::Fetched;
use crate::owamp::wire::{FetchAck, FetchSession, Record, SkipRange};
use crate::time::{ErrorEstimate, NtpTime};
use crate::wamp::faults::sending;
use crate::wamp::wire::{Accept, Request, Sid, StopSessions};

const REPRODUCES: &str = "server.fetch-reproduces-request";

#[test]
fn a_nat_leaves_the_sender_port_inconclusive_except_at_the_receiver() {
    for (tapped, verdict) in [(Side::Client, Verdict::Inconclusive), (Side::Server, Verdict::Fail)]
    {
        // The server's own tap lies before the change, so there it is the server's doing.
        let mut rig = Rig { tapped, ..Rig::new(Direction::Up) };
        rig.server.base.interposer.events(|mut event| {
            if let Event::Received { datagram, .. } = &mut event {
                datagram.peer.set_port(7);
            }
            Some(event)
        });
        assert_eq!(rig.measure().verdict(REPRODUCES), Some(verdict));
    }
}

#[test]
fn a_reproduced_sid_is_the_sessions_or_the_requests() {
    for (sid, verdict) in [(Sid::ZERO, Verdict::Pass), (Sid([7; 16]), Verdict::Fail)] {
        let mut rig = Rig::new(Direction::Up);
        sending(&mut rig.server.base, move |request: &mut Request, _| request.sid = sid);
        assert_eq!(rig.measure().verdict(REPRODUCES), Some(verdict));
    }
}

#[test]
fn a_lost_record_needs_a_receive_error_estimate() {
    let mut rig = Rig::new(Direction::Up);
    rig.path.drop = [4].into();
    rig.server.base.tamper.edit(|record: &mut Record| {
        record.receive_error.0 *= u16::from(!record.is_lost());
    });
    assert_eq!(rig.measure().blamed(), ["receiver.error-multiplier-nonzero"]);
}

#[test]
fn a_failure_in_the_servers_own_stop_sessions_forbids_the_fetch() {
    let mut rig = Rig::new(Direction::Up);
    sending(&mut rig.server.base, |stop: &mut StopSessions, _| stop.accept = Accept::FAILURE);
    rig.client.base.tamper.edit(|stop: &mut StopSessions| stop.accept = Accept::OK);
    assert_eq!(rig.measure().blamed(), ["server.denies-complete-fetch-after-failure"]);
}

#[test]
fn a_stop_sessions_with_a_session_too_many_reports_no_failure() {
    let mut rig = Rig::new(Direction::Up);
    sending(&mut rig.client.base, |stop: &mut StopSessions, _| stop.sessions += 1);
    rig.server.base.checks_stop = false;
    rig.server.base.tamper.edit(|ack: &mut FetchAck| ack.accept = Accept::OK);
    let judged = rig.measure();
    assert_eq!(judged.verdict("client.stop-accounts-for-sessions"), Some(Verdict::Fail));
    assert_eq!(judged.verdict("server.denies-complete-fetch-after-failure"), None);
}

/// Fetches a session of `packets` from a server that answers with these skip ranges, and with
/// these records: a number, and whether it was received. The session itself is not seen.
fn fetch_only(
    packets: u32,
    next: u32,
    skips: &[(u32, u32)],
    records: impl IntoIterator<Item = (u32, bool)>,
) -> Judged {
    let (mut rig, answer) = (Rig::new(Direction::Up), Rc::new(RefCell::new(Vec::new())));
    let (canned, start_time) = (Rc::clone(&answer), NtpTime::from(sim::DEFAULT_START));
    rig.server.base.interposer.actions(move |mut action, _| {
        if let crate::endpoint::Action::Send { bytes, .. } = &mut action
            && !canned.borrow().is_empty()
        {
            *bytes = canned.take();
        }
        vec![(Span::ZERO, action)]
    });
    let record = |(sequence, is_received): (u32, bool)| {
        let due = start_time + Span::secs(i64::from(sequence) + 1);
        let lost = Record::lost(sequence, due, ErrorEstimate(1));
        if is_received { Record { received: due + Span::millis(5), ..lost } } else { lost }
    };
    let records = records.into_iter().map(record).collect();
    let skips = skips.iter().map(|&(first, last)| SkipRange { first, last }).collect();
    rig.plan = Plan { packets, schedule: vec![Gap::Fixed(Span::secs(1))], ..rig.plan };
    rig.script(async move |mut control, plan| {
        let ack = FetchAck { finished: 1, next, ..FetchAck::default() };
        let fetched =
            Fetched { ack, request: upward(&control, &plan, start_time, 9), skips, records };
        let mut channel = wamp::Channel::new(wamp::Edition::Rfc, Default::default());
        fetched.put_head(&mut channel).unwrap().put(1 << 20, &mut channel);
        *answer.borrow_mut() = channel.outbound.take();
        client::fetch_accepted(&mut control, Sid([1; 16]), FetchSession::COMPLETE).await.map(drop)
    })
}

#[test]
fn packets_that_were_never_sent_are_not_lost() {
    let skipped = fetch_only(10, 10, &[(0, 2)], (0..10).map(|number| (number, number > 2)));
    assert_eq!((skipped.counts(), skipped.blamed()), ([7, 0, 3].map(Some), vec![]));
    let stopped = fetch_only(10, 7, &[], (0..10).map(|number| (number, number < 6)));
    assert_eq!((stopped.counts(), stopped.blamed()), ([7, 1, 0].map(Some), vec![]));
}

#[test]
fn records_beyond_the_session_fail_and_are_not_counted() {
    let judged = fetch_only(10, 10, &[], (0..10).chain([500, 501]).map(|each| (each, each < 10)));
    assert_eq!(judged.blamed(), ["receiver.records-within-session"]);
    assert_eq!(judged.counts(), [10, 0, 0].map(Some));
}

#[test]
fn fetched_data_that_contradicts_itself_is_invalid() {
    let all = (0..10).map(|number| (number, true));
    let judged = fetch_only(10, 10, &[(50, 60), (40, 55)], all.clone());
    assert_eq!(judged.blamed(), ["server.fetch-skip-ranges-in-order"]);
    assert_eq!((judged.sessions[0].valid, judged.sessions[0].skipped), (Some(false), None));
    assert_eq!(fetch_only(10, 3, &[], all).sessions[0].valid, Some(false));
}

#[test]
fn records_far_apart_buy_only_so_much_of_the_schedule() {
    let records = (0..4_000).map(|index| (index * 1_000_000, false));
    let judged = fetch_only(u32::MAX, u32::MAX, &[], records);
    let timed = judged.results.iter().find(|each| each.id.ends_with("lost-record-send-time"));
    // The first at no cost, eight for nothing, and one that the 4,000 records have earned.
    assert_eq!(timed.map(|each| (each.verdict, each.occurrences)), Some((Verdict::Pass, 10)));
}
