//! The baseline, and cases for a server as Session-Sender. The observer judges all of them.

use super::{PACE, TIMEOUT, plan, soon};
use crate::conformance::{Case, CaseResult, Direction, Gap, Halt, Plan, Trial, case};
use crate::owamp::client::{Test, fetch_accepted};
use crate::owamp::policy::Policy;
use crate::owamp::requirements::{receiver::RECORDS_ARRIVALS, sender::*, server::*};
use crate::owamp::wire::FetchSession;
use crate::time::Span;
use crate::wamp::cases::server::connect;
use crate::wamp::requirements::sender::DSCP;
use crate::wamp::requirements::server::{ANSWERS_REQUEST, ANSWERS_SET_UP, ANSWERS_START};
use crate::wire::Dscp;

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "measurement", Baseline, EachMode, measurement, [ANSWERS_SET_UP, ANSWERS_REQUEST, ANSWERS_START, ANSWERS_FETCH, RECORDS_ARRIVALS],
            "An ordinary Poisson stream of 20 padded packets each way, and a fetch."),
        case!(Server "mixed-schedule", Gentle, Once, mixed_schedule, [DEVIATES, ON_SCHEDULE, DSCP],
            "Has the server send packet pairs at exponential times, with DSCP 46."),
        case!(Server "late-start", Gentle, Once, late_start, [SKIPS_LATE, SENDS_OVERDUE, TRACKS_SKIPS, SKIP_ORDER],
            "Has the server send a session whose Start Time is 2 s in the past."),
        case!(Server "early-stop", Gentle, Once, early_stop, [ANSWERS_STOP, NEXT],
            "Stops a session in which the server is still sending."),
    ]
}

/// Runs the plan's sessions, from `start_delay` after the earliest sensible moment.
async fn run(t: &mut Trial, plan: &Plan) -> Result<Test, Halt> {
    let control = connect(t).await?;
    let start_time = soon(&control, 2) + plan.start_delay;
    let mut test = Test::new(control, Policy::with_fault(None));
    test.request(plan, start_time).await?;
    test.run(plan.stop_after).await?;
    Ok(test)
}

async fn measurement(t: &mut Trial) -> CaseResult {
    let plan =
        Plan { packets: 20, schedule: vec![Gap::Exponential(PACE)], padding: Some(40), ..plan() };
    for _ in 0..3 {
        let mut test = run(t, &plan).await?;
        let sid = test
            .batch
            .senders
            .first()
            .map(|sender| sender.sid)
            .ok_or(Halt::Undecided("no session was set up".to_owned()))?;
        if fetch_accepted(&mut test.control, sid, FetchSession::COMPLETE)
            .await?
            .records
            .iter()
            .any(|record| !record.is_lost())
        {
            return Ok(());
        }
    }
    Err(Halt::Undecided(format!(
        "the server recorded no packet in three sessions; a firewall may be in the way, or the clocks may differ by more than {TIMEOUT}"
    )))
}

async fn mixed_schedule(t: &mut Trial) -> CaseResult {
    let schedule = vec![Gap::Exponential(PACE), Gap::Fixed(Span::ZERO), Gap::Fixed(PACE)];
    let outcome = run(
        t,
        &Plan { direction: Some(Direction::Down), packets: 45, schedule, dscp: Dscp::EF, ..plan() },
    )
    .await;
    // Packets with DSCP 0 in the other sessions are no proof.
    if let Err(Halt::Refused(why)) = &outcome {
        t.sheet().doubted(&DSCP, &[], format!("with DSCP 46, {why}"));
    }
    outcome.map(drop)
}

async fn late_start(t: &mut Trial) -> CaseResult {
    let schedule = vec![Gap::Fixed(Span::millis(100))];
    run(
        t,
        &Plan {
            direction: Some(Direction::Down),
            packets: 25,
            schedule,
            start_delay: Span::secs(-2),
            ..plan()
        },
    )
    .await
    .map(drop)
}

async fn early_stop(t: &mut Trial) -> CaseResult {
    run(
        t,
        &Plan {
            direction: Some(Direction::Down),
            packets: 200,
            stop_after: Some(Span::millis(700)),
            ..plan()
        },
    )
    .await
    .map(drop)
}
