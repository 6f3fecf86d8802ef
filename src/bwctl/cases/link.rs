//! Whole tests, in which we are both the client and the other server. Our end runs no tool.

use super::{open, our_error, request, tool_of};
use crate::bwctl::contact::Contact;
use crate::bwctl::line::{Results, Trouble};
use crate::bwctl::performance::{Meeting, Performance, Terms, margin};
use crate::bwctl::policy::{Duty, Policy};
use crate::bwctl::requirements::server::*;
use crate::bwctl::wire::*;
use crate::conformance::{Case, CaseResult, Halt, Requirement, Toolbox, Trial, case};
use crate::endpoint::{FrameNumber, Port};
use crate::time::Span;
use futures_lite::future::zip;
use std::cell::Cell;
use std::rc::Rc;

/// The least traffic first.
const KINDS: [Kind; 3] = [Kind::Latency, Kind::Route, Kind::Bandwidth];
/// For a second try, so that a slow path cannot be what kept the link from coming about.
const LONG_LEAD: Span = Span::secs(20);

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "test-as-a", Baseline, EachMode, test_as_a, [], "A short test in which the server is A, and we are B."),
        case!(Server "test-as-b", Baseline, EachMode, test_as_b, [], "A short test in which the server is B, and we are A."),
        case!(Server "clocks-disagree", Gentle, Once, clocks_disagree, [CANCELS_ON_DISAGREEMENT], "Tells server A a time that is an hour ahead."),
        case!(Server "no-endpoint", Gentle, Once, no_endpoint, [NO_ENDPOINT], "Has the server ping us, with no second server."),
        case!(Server "early-stop", Gentle, Once, early_stop, [ANSWERS_STOP], "Stops a test before its slot."),
        case!(Server "time-at-any-point", Gentle, Once, time_at_any_point, [TIME_AT_ANY_POINT], "Asks for the time after the TestAccept, and after the StartAck."),
    ]
}

struct Played {
    results: Result<Results, Trouble>,
    has_met: bool,
    /// The octets of results in its StopSession on the link, if that reported success.
    shared: Option<u32>,
    /// Whether the results came before the slot.
    is_early: bool,
    frame: FrameNumber,
}

/// Gives the request as it was granted.
async fn book(
    trial: &mut Trial,
    contact: &mut Contact,
    is_b: bool,
    lead: Span,
    change: fn(&mut TestRequest),
) -> Result<TestRequest, Halt> {
    let mut request =
        request(contact, tool_of(contact, &KINDS)?, is_b, lead + contact.round_trip * 12);
    change(&mut request);
    if !is_b {
        // Nothing listens there, so a bandwidth tool gives up at once.
        let (_, unused) = trial
            .io
            .bind(contact.line.ends.local.ip(), Port::Any)
            .await
            .map_err(Halt::Undecided)?;
        (request.sid, request.tool_port) = (trial.rng.secret(), unused.port());
    }
    let answer = contact.book(&request).await?;
    Ok(TestRequest {
        requested: answer.reserved,
        sid: if is_b { answer.sid } else { request.sid },
        ..request
    })
}

/// All that the observer grants the server for its StopSession.
fn allowance(contact: &Contact, request: &TestRequest) -> Span {
    request.length() + request.error.span() + contact.error.span()
}

fn note_results(policy: &mut Policy) -> Rc<Cell<Option<u32>>> {
    let shared = Rc::new(Cell::new(None));
    let note = Rc::clone(&shared);
    policy.link_tamper.on(move |stop: &mut StopSession, passing| {
        if !passing.outgoing && stop.status == Status::OK {
            note.set(Some(stop.length));
        }
    });
    shared
}

/// `is_b` is the server's part. We tell the time `ahead` of the server's.
async fn play(trial: &mut Trial, is_b: bool, lead: Span, ahead: Span) -> Result<Played, Halt> {
    let (mut contact, io) = (open(trial).await?, trial.io.clone());
    let request = book(trial, &mut contact, is_b, lead, |_| {}).await?;
    let (offset, allowance, mut policy) =
        (contact.now() - io.now().ntp(), allowance(&contact, &request), Policy::default());
    policy.neglect(Duty::HeedTime);
    policy.link_tamper.sending(move |response: &mut TimeResponse, _| {
        response.time = response.time + (offset + ahead);
    });
    let shared = note_results(&mut policy);
    let terms = Terms {
        request: TestRequest {
            requested: request.requested + -offset,
            error: contact.error,
            ..request.for_end(!is_b)
        },
        version: contact.line.version,
        mode: contact.line.mode,
        toolbox: Toolbox::Idle,
        ceiling: trial.max_rate,
        error: crate::time::ErrorEstimate::new(true, our_error().span() + contact.round_trip),
        patience: trial.patience + allowance,
    };
    let performance = Performance::new(&io, terms, Rc::new(policy));
    let meeting = match is_b {
        true => Meeting::Dial(contact.start(0).await?),
        false => {
            let (listener, port) = performance.listen().await.map_err(Halt::Undecided)?;
            contact.start(port).await?;
            Meeting::Listen(listener)
        }
    };
    let due = performance.start + (request.length() + margin(request.error, contact.error));
    let collect = async {
        let results = contact.finish(due, allowance).await;
        (results, io.now().instant < performance.start)
    };
    let ((results, is_early), _) = zip(collect, performance.run(meeting, &mut trial.rng)).await;
    if performance.was_left.get()
        && results.as_ref().is_ok_and(|results| results.status == Status::OK)
        && !is_early
    {
        trial.sheet().broken(
            &STOPS_LINK,
            &[contact.line.frame],
            "it reports success, and closed the link without a StopSession",
        );
    }
    Ok(Played {
        results,
        has_met: performance.has_met.get(),
        shared: shared.get(),
        is_early,
        frame: contact.line.frame,
    })
}

async fn play_linked(
    trial: &mut Trial,
    is_b: bool,
    rule: &'static Requirement,
    flaw: &str,
) -> Result<Played, Halt> {
    let first = play(trial, is_b, Span::ZERO, Span::ZERO).await;
    let played = match first {
        Ok(Played { has_met: false, .. }) | Err(Halt::Refused(_)) => {
            play(trial, is_b, LONG_LEAD, Span::ZERO).await?
        }
        _ => first?,
    };
    match trial.sheet().check(rule, played.has_met, &[played.frame], flaw) {
        true => Ok(played),
        false => Err(Halt::Undecided(flaw.to_owned())),
    }
}

async fn test_as_a(trial: &mut Trial) -> CaseResult {
    let Played { results, shared, frame, .. } = play_linked(
        trial,
        false,
        &DIALS,
        "as server A, it did not log in at the port that it was given",
    )
    .await?;
    if matches!(results, Err(Trouble::Closed)) {
        trial.sheet().broken(
            &REPORTS,
            &[frame],
            "as server A, it closed the connection in place of a StopSession",
        );
    }
    let results = results?;
    if results.status == Status::OK {
        trial.sheet().check(
            &REPORTS,
            !results.text.is_empty(),
            &[frame],
            "as server A, it reports success with no results",
        );
    }
    if let Some(octets) = shared.filter(|_| !results.text.is_empty()) {
        let message = "as server A, it sent its results to the client, and none to server B";
        trial.sheet().check(&SHARES_RESULTS, octets > 0, &[frame], message);
    }
    Ok(())
}

async fn test_as_b(trial: &mut Trial) -> CaseResult {
    play_linked(
        trial,
        true,
        &LISTENS,
        "as server B, it did not let us log in at the port that it named",
    )
    .await?
    .results?;
    Ok(())
}

async fn clocks_disagree(trial: &mut Trial) -> CaseResult {
    let played = play(trial, false, Span::secs(6), Span::secs(3_600)).await?;
    if !played.has_met {
        return Err(Halt::Undecided("the link did not come about".to_owned()));
    }
    let is_cancelled = played.is_early;
    if played.results?.status != Status::OK && !is_cancelled {
        return Err(Halt::Undecided(
            "the test failed only in its slot, which its tool may have caused".to_owned(),
        ));
    }
    trial.sheet().check(
        &CANCELS_ON_DISAGREEMENT,
        is_cancelled,
        &[played.frame],
        "it reports success, though server B's clock was an hour ahead",
    );
    Ok(())
}

async fn no_endpoint(trial: &mut Trial) -> CaseResult {
    let mut contact = open(trial).await?;
    if contact.line.version < 4 || !contact.tools.has(Tools::PING) {
        return Err(Halt::Skip("it takes ping, and version 4 or later".to_owned()));
    }
    let request =
        match book(trial, &mut contact, false, Span::ZERO, |request| request.no_endpoint = 1).await
        {
            Err(Halt::Refused(why)) => {
                return Err(Halt::Skip(format!("{why}; such tests may be switched off")));
            }
            booked => booked?,
        };
    contact.start(0).await?;
    let (start, allowance) = (contact.instant_of(request.requested), allowance(&contact, &request));
    let status = contact
        .finish(start + (request.length() + margin(request.error, contact.error)), allowance)
        .await?
        .status;
    let (frames, message) =
        ([contact.line.frame], format!("it granted the test, and ended it with status {status}"));
    match status {
        Status::OK => trial.sheet().met(&NO_ENDPOINT, &frames),
        _ if trial.io.now().instant + contact.round_trip < start => {
            trial.sheet().broken(&NO_ENDPOINT, &frames, message + " before its slot")
        }
        _ => trial.sheet().undecided(
            &NO_ENDPOINT,
            &frames,
            message + "; our host may not answer pings",
        ),
    }
    Ok(())
}

/// One in which the server is B, and whose slot is too far off for a tool to run.
pub async fn start_distant_test(trial: &mut Trial) -> Result<(Contact, TestRequest), Halt> {
    let mut contact = open(trial).await?;
    let request = book(trial, &mut contact, true, LONG_LEAD, |_| {}).await?;
    contact.start(0).await?;
    trial.io.sleep(Span::millis(100)).await;
    Ok((contact, request))
}

async fn early_stop(trial: &mut Trial) -> CaseResult {
    let (mut contact, request) = start_distant_test(trial).await?;
    contact.stop(Status::REJECTED, allowance(&contact, &request)).await?;
    Ok(())
}

async fn time_at_any_point(trial: &mut Trial) -> CaseResult {
    let mut contact = open(trial).await?;
    let request = book(trial, &mut contact, true, LONG_LEAD + trial.patience, |_| {}).await?;
    contact.line.ask_time(trial.patience).await?;
    contact.start(0).await?;
    contact.line.ask_time(trial.patience).await?;
    contact.stop(Status::REJECTED, allowance(&contact, &request)).await?;
    Ok(())
}
