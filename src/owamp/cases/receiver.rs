//! Cases for a server as Session-Receiver: streams whose records are known beforehand.

use super::scripted::{Scripted, copies, needs_near_clocks};
use super::{PACE, plan};
use crate::conformance::{Case, CaseResult, Gap, Halt, Plan, Requirement, Trial, case};
use crate::owamp::client::fetch_accepted;
use crate::owamp::requirements::{
    receiver::*,
    server::{FETCH_NEXT, FETCH_SKIP_ORDER},
};
use crate::owamp::wire::{FetchSession, SkipRange};
use crate::text;
use crate::time::{ErrorEstimate, Span};
use crate::wamp::wire::{Accept, Probe};
use crate::wire::Passing;

/// Streams that must lack the same records before the path is ruled out.
const ATTEMPTS: usize = 4;

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "impaired-stream", Gentle, Once, impaired_stream,
            [RECORDS_ARRIVALS, RECORDS_DUPLICATES, RECORDS_LOSSES, ARRIVAL_ORDER, LOST_TIME, LOST_FORM, READS_TTL],
            "Sends a stream with known loss, duplicates and reordering, and compares the records."),
        case!(Server "skipped-packets", Gentle, Once, skipped_packets, [FETCH_NEXT, FETCH_SKIP_ORDER],
            "Leaves out packets, and reports them in two skip ranges."),
        case!(Server "future-timestamp", Gentle, Once, future_timestamp, [RECORDS_FUTURE, STAMPS_ARRIVALS],
            "Sends the impaired stream again, with one packet stamped 0.5 s ahead."),
        case!(Server "untimely-packets", Gentle, Once, untimely_packets, [DISCARDS_STALE, DISCARDS_OFF_SCHEDULE, LOSS_PLACE],
            "Sends packets that are more than Timeout late, early or off their schedule."),
        case!(Server "multiplier-zero", Gentle, Once, multiplier_zero, [DISCARDS_CORRUPT],
            "Sends packets with a Multiplier of zero among good ones."),
        case!(Server "bad-test-integrity", Gentle, EachProtectedTest, bad_test_integrity, [DISCARDS_FORGED],
            "Sends packets that fail their integrity check among good ones."),
        case!(Server "premature-stop", Gentle, Once, premature_stop, [DISCARDS_RECENT],
            "Stops right after sending, with a Timeout of 10 s."),
    ]
}

/// The copies of each packet that `send_impaired` sends. Packet 9 may be stamped ahead.
const SENT: [usize; 16] = [1, 1, 1, 0, 2, 1, 1, 1, 3, 1, 1, 0, 0, 1, 0, 1];
const AHEAD: u32 = 9;

async fn send_impaired(session: &mut Scripted, ahead: Span) {
    session.send([0, 1]).await;
    session.wait_for(2, Span::ZERO).await;
    session.send_changed(2, |_, packet| packet.ttl = 200).await;
    for (sequence, count) in [(4, 2), (7, 1), (5, 1), (6, 1), (8, 3)] {
        session.wait_for(sequence, Span::ZERO).await;
        let stamp = session.control.io.now().ntp();
        for _ in 0..count {
            session.send_changed(sequence, move |probe, _| probe.timestamp = stamp).await;
            session.control.io.sleep(Span::millis(2)).await;
        }
    }
    session.wait_for(AHEAD, Span::ZERO).await;
    session.send_changed(AHEAD, move |probe, _| probe.timestamp = probe.timestamp + ahead).await;
    session.send([10, 13, 15]).await;
}

async fn impaired_stream(t: &mut Trial) -> CaseResult {
    compare_records(t, Span::ZERO).await
}

async fn future_timestamp(t: &mut Trial) -> CaseResult {
    compare_records(t, Span::millis(500)).await
}

async fn compare_records(t: &mut Trial, ahead: Span) -> CaseResult {
    let (mut pattern, mut frames) = (None, Vec::new());
    for attempt in 0..ATTEMPTS {
        // At another pace each time, so that a policer cannot drop the same ones.
        let schedule = vec![Gap::Exponential(PACE / 3), Gap::Fixed(PACE * (2 + attempt as i64))];
        let mut session =
            Scripted::start(t, &Plan { packets: SENT.len() as u32, schedule, ..plan() }).await?;
        send_impaired(&mut session, ahead).await;
        let fetched = session.results(Vec::new()).await?;
        needs_near_clocks(&fetched)?;
        // A firewall may lose a flow's first packet each time, and a clock that is behind discards the last.
        let short: Vec<u32> = (1..SENT.len() as u32 - 1)
            .filter(|&sequence| copies(&fetched, sequence) < SENT[sequence as usize])
            .collect();
        if short.is_empty() {
            return Ok(());
        } else if *pattern.get_or_insert(short.clone()) != short {
            return Err(Halt::Undecided(
                "records are missing at random, as on a lossy path".to_owned(),
            ));
        }
        frames.extend(session.frames.first().into_iter().chain(session.control.frames.last()));
    }
    let short = pattern.unwrap_or_default();
    let (requirement, what) = match () {
        () if short.iter().all(|&sequence| SENT[sequence as usize] > 1) => {
            (&RECORDS_DUPLICATES, "were sent more often than they are recorded")
        }
        () if short == [AHEAD] && ahead > Span::ZERO => {
            (&RECORDS_FUTURE, "is stamped 0.5 s ahead, and is not recorded as received")
        }
        () => (&RECORDS_ARRIVALS, "were sent and are not recorded as received"),
    };
    t.sheet().broken(
        requirement,
        &frames,
        format!("in each of {ATTEMPTS} streams, packet {} {what}", text::list(short)),
    );
    Ok(())
}

async fn skipped_packets(t: &mut Trial) -> CaseResult {
    let mut session = Scripted::start(t, &plan()).await?;
    session.send([2, 3, 4, 5, 7, 8, 9]).await;
    session
        .results(vec![SkipRange { first: 0, last: 1 }, SkipRange { first: 6, last: 6 }])
        .await
        .map(drop)
}

async fn untimely_packets(t: &mut Trial) -> CaseResult {
    // The last packet keeps the session open until the late ones have been sent.
    let schedule =
        [vec![Gap::Fixed(PACE); 10], vec![Gap::Fixed(Span::millis(1_500)), Gap::Fixed(PACE)]]
            .concat();
    let mut session = Scripted::start(t, &Plan { packets: 12, schedule, ..plan() }).await?;
    let (second, tenth) = (session.due(2), session.due(10));
    session.send([0]).await;
    // On its schedule, and 1.8 s ahead of the clock.
    session.send_changed(10, move |probe, _| probe.timestamp = tenth).await;
    session.send([1, 4, 5, 6, 7, 8, 9]).await;
    session.wait_for(10, Span::ZERO).await;
    // On its schedule, and 1.7 s behind the clock; then on the clock, and 1.7 s behind its schedule.
    session.send_changed(2, move |probe, _| probe.timestamp = second).await;
    session.send_changed(3, |_, _| {}).await;
    session.send([11]).await;
    // Without waiting for the server's Stop-Sessions, so that the last losses are still fresh.
    session.complete().await;
    session.stop(Accept::OK, 12, Vec::new()).await?;
    fetch_accepted(&mut session.control, session.sid, FetchSession::COMPLETE).await?;
    Ok(())
}

/// Sends ten packets, of which the third to the fifth are spoilt. It is the packets that are to be
/// discarded, and not the session.
async fn spoil_some(
    t: &mut Trial,
    requirement: &'static Requirement,
    spoil: fn(&mut Probe, &mut Passing),
) -> CaseResult {
    let mut session = Scripted::start(t, &plan()).await?;
    session.send(0..2).await;
    for sequence in 2..5 {
        session.wait_for(sequence, Span::ZERO).await;
        session.send_changed(sequence, spoil).await;
    }
    let spoilt = session.frames.last().copied().unwrap_or(0);
    session.send(5..10).await;
    match session.results(Vec::new()).await {
        Err(Halt::Refused(why)) => {
            let message = format!(
                "such packets cost the whole session: {why}. In the baseline it gives them"
            );
            t.sheet().suspect(
                requirement,
                &[&[spoilt], &session.control.frames[..]].concat(),
                message,
            );
            Ok(())
        }
        outcome => outcome.map(drop),
    }
}

async fn multiplier_zero(t: &mut Trial) -> CaseResult {
    spoil_some(t, &DISCARDS_CORRUPT, |probe, _| probe.error = ErrorEstimate(probe.error.0 & 0xff00))
        .await
}

async fn bad_test_integrity(t: &mut Trial) -> CaseResult {
    spoil_some(t, &DISCARDS_FORGED, |_, packet| packet.intact = false).await
}

async fn premature_stop(t: &mut Trial) -> CaseResult {
    let mut session =
        Scripted::start(t, &Plan { packets: 100, timeout: Span::secs(10), ..plan() }).await?;
    session.send(0..6).await;
    t.io.sleep(Span::millis(200)).await;
    session.stop(Accept::OK, 6, Vec::new()).await?;
    fetch_accepted(&mut session.control, session.sid, FetchSession::COMPLETE).await?;
    Ok(())
}
