//! Messages that no orderly client sends, each followed by an ordinary connection that shows whether
//! the server still serves. It may end the connection that had them in any way.

use super::link::start_distant_test;
use super::{dial, open, request};
use crate::bwctl::line::{Line, Results, Trouble};
use crate::bwctl::requirements::server::*;
use crate::bwctl::wire::*;
use crate::conformance::{Case, CaseResult, Halt, Requirement, Trial, case};
use crate::endpoint::FrameNumber;
use crate::time::Span;
use crate::wamp::Seal;
use crate::wire::Message;
use std::cell::RefCell;
use std::rc::Rc;

/// What is sent of a message that is cut: a whole block, and part of the next.
pub const CUT_OCTETS: usize = 21;
/// What is sent of results that are announced as 4 GiB.
pub const EXCESS_OCTETS: usize = 4_096;
/// For a server to act on a message that it need not answer.
const REACTION: Span = Span::secs(1);

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "truncated-messages", Malformed, Once, truncated, [SURVIVES_TRUNCATED], "Closes in the middle of a ClientGreeting, and of a TestRequest."),
        case!(Server "oversized-results", Malformed, Once, oversized, [SURVIVES_OVERSIZED], "Stops a test with a StopSession that announces 4 GiB of results."),
        case!(Server "replayed-greeting", Malformed, OnceKeyed, replayed_greeting, [VERIFIES_TOKEN, SURVIVES_REPLAYED], "Sends the ClientGreeting of an earlier connection."),
        case!(Server "replayed-start", Malformed, Once, replayed_start, [SURVIVES_REPLAYED], "Sends the StartSession of a test a second time."),
        case!(Server "out-of-order-commands", Malformed, Once, out_of_order, [STARTS_ONLY_BOOKED, SURVIVES_OUT_OF_ORDER], "Sends a StartSession, and a StopSession, with no test booked."),
    ]
}

/// Gives the last frame that was sent.
async fn leave(trial: &Trial, line: Line) -> FrameNumber {
    let frame = line.last_sent(trial.patience).await;
    trial.io.sleep(REACTION).await;
    frame
}

/// TCP makes up for loss, so only a connection attempt that gets no answer at all may be the path's doing.
async fn expect_service(
    trial: &mut Trial,
    rule: &'static Requirement,
    odd: FrameNumber,
    what: &str,
) -> CaseResult {
    let until = trial.io.after(trial.patience);
    loop {
        trial.io.sleep(REACTION).await;
        let attempt_ends = trial.io.after(trial.patience);
        let (opened, now) = (open(trial).await, trial.io.now().instant);
        let message = |trouble| format!("after {what}, an ordinary connection failed: {trouble}");
        match opened {
            Ok(contact) => trial.sheet().met(rule, &[odd, contact.line.frame]),
            Err(Trouble::Unreachable(_)) if now < until => continue,
            Err(trouble @ Trouble::Unreachable(_)) if now >= attempt_ends => {
                trial.sheet().doubted(rule, &[odd], message(trouble) + "; the path may have failed")
            }
            Err(trouble) => trial.sheet().broken(rule, &[odd], message(trouble)),
        }
        return Ok(());
    }
}

async fn truncated(trial: &mut Trial) -> CaseResult {
    let contact = open(trial).await?;
    let request = request(&contact, Tools::IPERF, true, Span::secs(60));
    let (mut line, mut early) = (contact.line, dial(trial).connect(&trial.io).await?);
    let ServerGreeting { modes, .. } = early.read(trial.patience).await?;
    let (version, mode) = (line.version, Modes::of(&[line.mode]));
    if !modes.has(line.mode) {
        return Err(Halt::Undecided("it turned a second connection away".to_owned()));
    }
    let greeting = ClientGreeting { version, mode, ..ClientGreeting::default() };
    early.send_octets(greeting.encode(layout(version))[..CUT_OCTETS].to_vec());
    drop(early);
    line.outbound.put(&request.encode(layout(version)), Seal::Block, true);
    let bytes = line.outbound.take();
    line.send_octets(bytes[..CUT_OCTETS].to_vec());
    let odd = leave(trial, line).await;
    expect_service(trial, &SURVIVES_TRUNCATED, odd, "messages that were cut short").await
}

async fn oversized(trial: &mut Trial) -> CaseResult {
    let mut line = start_distant_test(trial).await?.0.line;
    line.tamper.sending(|stop: &mut StopSession, _| stop.length = u32::MAX);
    line.send_stop(&Results { status: Status::REJECTED, text: vec![b'x'; EXCESS_OCTETS] });
    let odd = leave(trial, line).await;
    expect_service(trial, &SURVIVES_OVERSIZED, odd, "a StopSession that announced 4 GiB").await
}

async fn replayed_greeting(trial: &mut Trial) -> CaseResult {
    let (mut dial, challenges, mut first) = (dial(trial), Rc::new(RefCell::new(Vec::new())), None);
    let seen = Rc::clone(&challenges);
    dial.policy
        .tamper
        .edit(move |them: &mut ServerGreeting| seen.borrow_mut().push(them.challenge));
    dial.policy.tamper.edit(move |login: &mut ClientGreeting| {
        *login = first.get_or_insert_with(|| login.clone()).clone()
    });
    dial.open(&trial.io, &mut trial.rng).await?;
    let mut line = dial.connect(&trial.io).await?;
    let outcome = dial.log_in(&mut line, &mut trial.rng).await;
    // A challenge that is used twice is a finding of its own, and makes the old token right.
    if matches!(challenges.borrow()[..], [one, other] if one != other) {
        super::login::judge_token(
            trial,
            outcome,
            line.frame,
            "the token of an earlier connection",
        )?;
    }
    let odd = leave(trial, line).await;
    expect_service(trial, &SURVIVES_REPLAYED, odd, "a replayed ClientGreeting").await
}

async fn replayed_start(trial: &mut Trial) -> CaseResult {
    let mut line = start_distant_test(trial).await?.0.line;
    line.send(&StartSession { command: START_SESSION, ..StartSession::default() });
    let odd = leave(trial, line).await;
    expect_service(trial, &SURVIVES_REPLAYED, odd, "a second StartSession").await
}

/// Closing or silence starts no test either.
async fn out_of_order(trial: &mut Trial) -> CaseResult {
    let (mut starter, mut stopper) = (open(trial).await?, open(trial).await?.line);
    stopper.send_stop(&Results::EMPTY);
    let is_started = starter.start(0).await.is_ok();
    let frames = [starter.line.frame];
    let message = "it accepted a StartSession on a connection that had asked for no test";
    trial.sheet().check(&STARTS_ONLY_BOOKED, !is_started, &frames, message);
    drop(starter);
    let odd = leave(trial, stopper).await;
    expect_service(trial, &SURVIVES_OUT_OF_ORDER, odd, "commands for a test that was not booked")
        .await
}
