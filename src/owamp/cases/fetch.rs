//! Cases for Fetch-Session, and for sessions that do not end well.

use super::scripted::{Scripted, copies};
use super::{PACE, plan};
use crate::conformance::{Case, CaseResult, Gap, Halt, Plan, Requirement, Trial, case};
use crate::owamp::client::{fetch, fetch_accepted};
use crate::owamp::commands::Fetched;
use crate::owamp::requirements::{
    receiver::{TRIMS_AFTER_BREAK, TRIMS_UNCOUNTED},
    server::*,
};
use crate::owamp::wire::FetchSession;
use crate::time::Span;
use crate::wamp::cases::server::connect;
use crate::wamp::client::ControlError;
use crate::wamp::wire::{Accept, Sid};
use std::ops::RangeInclusive;

/// For a server to act on what it has just been sent.
const SETTLE: Span = Span::millis(300);

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "fetch-while-running", Gentle, Once, fetch_while_running, [DENIES_RUNNING, PARTIAL_FETCH, FINISHED, FETCH_RANGE],
            "On second connections, fetches the middle of a running session, and then all of it."),
        case!(Server "fetch-unknown", Gentle, Once, fetch_unknown, [REFUSAL_ZEROS],
            "Fetches a session that does not exist."),
        case!(Server "failed-stop", Gentle, Once, failed_stop, [DENIES_FAILED],
            "Stops a session with Accept 1, and fetches it."),
        case!(Server "reserved-stop", Gentle, Once, reserved_stop, [DENIES_FAILED],
            "Stops a session with Accept 200, which has to be taken for 1, and fetches it."),
        case!(Server "low-next-seqno", Gentle, Once, low_next_seqno, [INVALIDATES],
            "Sends ten packets, says that it sent five, and fetches."),
        case!(Server "broken-connection", Gentle, Once, broken_connection, [DENIES_FAILED, TRIMS_AFTER_BREAK],
            "Stops sending, closes the connection without Stop-Sessions, and fetches on another."),
        case!(Server "unknown-count", Gentle, Once, unknown_count, [TRIMS_UNCOUNTED],
            "Stops sending, gives the count of packets sent as unknown, and fetches a range."),
        case!(Server "patient-fetches", Slow, Once, patient_fetches, [DENIES_RUNNING, DENIES_FAILED],
            "Waits a minute for the answer to fetching a running session, and a broken one."),
    ]
}

/// On a connection of its own, since a server may close after a refusal.
async fn fetch_apart(
    t: &mut Trial,
    sid: Sid,
    range: RangeInclusive<u32>,
) -> Result<(Fetched, Vec<u64>), Halt> {
    let mut control = connect(t)
        .await
        .map_err(|error| Halt::Skip(format!("it takes no further connection: {error}")))?;
    Ok((fetch(&mut control, sid, range).await?, control.frames.clone()))
}

/// Ten packets at once, and an eleventh that keeps the session open for `pause`.
fn paused(pause: Span) -> Plan {
    Plan {
        packets: 11,
        schedule: [vec![Gap::Fixed(PACE); 10], vec![Gap::Fixed(pause)]].concat(),
        ..plan()
    }
}

/// Fetches all of a session that has not ended well. A server may first wait for it to, and the text
/// sets no time, so only the slow case waits long enough to blame silence.
async fn fetch_unfinished(
    t: &mut Trial,
    sid: Sid,
    requirement: &'static Requirement,
    wait: Span,
) -> CaseResult {
    let mut control = connect(t)
        .await
        .map_err(|error| Halt::Skip(format!("it takes no further connection: {error}")))?;
    control.dial.patience = wait;
    match fetch(&mut control, sid, FetchSession::COMPLETE).await {
        Err(ControlError::Silent(..)) => {
            t.sheet().undecided(
                requirement,
                &control.frames,
                format!("the fetch was not answered in {wait}; --slow waits longer"),
            );
            Ok(())
        }
        outcome => Ok(outcome.map(drop)?),
    }
}

async fn patient_fetches(t: &mut Trial) -> CaseResult {
    let mut session = Scripted::start(t, &paused(t.patience * 12)).await?;
    session.send(0..10).await;
    let sid = session.sid;
    fetch_unfinished(t, sid, &DENIES_RUNNING, t.patience * 4).await?;
    drop(session);
    t.io.sleep(SETTLE).await;
    fetch_unfinished(t, sid, &DENIES_FAILED, t.patience * 4).await
}

async fn fetch_while_running(t: &mut Trial) -> CaseResult {
    let mut session = Scripted::start(t, &paused(Span::secs(120))).await?;
    session.send(0..10).await;
    // A server may hold records back until their Timeout has passed.
    session.wait_for(9, plan().timeout + SETTLE).await;
    let (partial, frames) = fetch_apart(t, session.sid, 2..=7).await?;
    fetch_unfinished(t, session.sid, &DENIES_RUNNING, t.patience / 5).await?;
    session.stop(Accept::OK, 10, Vec::new()).await?;
    let whole = fetch_accepted(&mut session.control, session.sid, FetchSession::COMPLETE).await?;
    let withheld: Vec<u32> =
        (2..=7).filter(|&sequence| copies(&whole, sequence) > copies(&partial, sequence)).collect();
    if (2..=7).all(|sequence| copies(&whole, sequence) == 0) || partial.ack.accept.is_shortage() {
        return Err(Halt::Undecided(
            "there was nothing to fetch, or the server was busy".to_owned(),
        ));
    }
    let message = match partial.ack.accept {
        Accept::OK => format!(
            "it left out packets {}, which it had received over a second before",
            crate::text::list(&withheld)
        ),
        accept => format!("it refused packets 2 to 7 of a running session with Accept {accept}"),
    };
    t.sheet().check(&PARTIAL_FETCH, withheld.is_empty(), &frames, message);
    Ok(())
}

async fn fetch_unknown(t: &mut Trial) -> CaseResult {
    let sid = Sid(t.rng.secret());
    fetch_apart(t, sid, FetchSession::COMPLETE).await.map(drop)
}

/// Sends ten packets and stops as told. Fetches on the same connection if that is still open.
async fn fetch_after_stop(
    t: &mut Trial,
    accept: Accept,
    next: u32,
) -> Result<(Fetched, Vec<u64>), Halt> {
    let mut session = Scripted::start(t, &plan()).await?;
    session.send(0..10).await;
    session.complete().await;
    let is_answered = session.stop(accept, next, Vec::new()).await.is_ok();
    let stop = session.control.frames.first().copied();
    let (fetched, frames) = match is_answered && !session.control.closes_within(SETTLE).await {
        true => (
            fetch(&mut session.control, session.sid, FetchSession::COMPLETE).await?,
            session.control.frames.clone(),
        ),
        false => fetch_apart(t, session.sid, FetchSession::COMPLETE).await?,
    };
    Ok((fetched, session.frames.last().copied().into_iter().chain(stop).chain(frames).collect()))
}

async fn failed_stop(t: &mut Trial) -> CaseResult {
    fetch_after_stop(t, Accept::FAILURE, 10).await.map(drop)
}

async fn reserved_stop(t: &mut Trial) -> CaseResult {
    fetch_after_stop(t, Accept(200), 10).await.map(drop)
}

async fn low_next_seqno(t: &mut Trial) -> CaseResult {
    let mut frames = Vec::new();
    // If the last five were all lost, there was nothing to contradict, so it has to recur.
    for _ in 0..3 {
        let (fetched, evidence) = fetch_after_stop(t, Accept::OK, 5).await?;
        if fetched.ack.accept.is_shortage() {
            return Err(Halt::Undecided("the server was too busy to give results".to_owned()));
        } else if !fetched.ack.accept.is_ok() {
            t.sheet().met(&INVALIDATES, &evidence);
            return Ok(());
        } else if (0..5).filter(|&sequence| copies(&fetched, sequence) > 0).count() < 4 {
            return Err(Halt::Undecided("the path loses too many packets to tell".to_owned()));
        }
        frames.extend(evidence);
        if (5..10).any(|sequence| copies(&fetched, sequence) > 0) {
            break;
        }
    }
    t.sheet().broken(
        &INVALIDATES,
        &frames,
        "it was sent packets 0 to 9 and told that the last was 4, and it gave the complete session",
    );
    Ok(())
}

async fn broken_connection(t: &mut Trial) -> CaseResult {
    let mut session = Scripted::start(t, &paused(Span::secs(120))).await?;
    session.send(0..5).await;
    session.wait_for(9, plan().timeout + SETTLE).await;
    let sid = session.sid;
    drop(session);
    t.io.sleep(SETTLE).await;
    fetch_remains(t, sid, &TRIMS_AFTER_BREAK).await?;
    fetch_unfinished(t, sid, &DENIES_FAILED, t.patience / 5).await
}

async fn unknown_count(t: &mut Trial) -> CaseResult {
    let mut session = Scripted::start(t, &plan()).await?;
    session.send(0..5).await;
    session.complete().await;
    session.stop(Accept::OK, None, Vec::new()).await?;
    fetch_remains(t, session.sid, &TRIMS_UNCOUNTED).await
}

/// Fetches, as a range, all that is left of a session that a server need not keep.
async fn fetch_remains(t: &mut Trial, sid: Sid, requirement: &'static Requirement) -> CaseResult {
    let (partial, frames) = fetch_apart(t, sid, 0..=10).await?;
    let message = format!("it refused the records with Accept {}", partial.ack.accept);
    match partial.ack.accept {
        Accept::OK => {}
        accept if accept.is_shortage() => t.sheet().undecided(requirement, &frames, message),
        _ => t.sheet().skipped(requirement, format!("{message}, as it may")),
    }
    Ok(())
}
