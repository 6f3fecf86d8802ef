//! The greetings, and the form of messages.

use super::{PIECE_GAP, PIECE_OCTETS, dial, open, request};
use crate::bwctl::contact::Dial;
use crate::bwctl::line::Trouble;
use crate::bwctl::requirements::server::*;
use crate::bwctl::wire::*;
use crate::conformance::{Case, CaseResult, Halt, Requirement, Trial, case};
use crate::crypto::BLOCK;
use crate::endpoint::FrameNumber;
use crate::time::Span;
use crate::wamp::Seal;
use crate::wire::{Layout, Message};

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "wrong-mode", Gentle, Once, wrong_mode, [REJECTS_MODE], "Selects two modes at once, and one that is not offered."),
        case!(Server "wrong-token", Gentle, OnceKeyed, wrong_token, [VERIFIES_TOKEN], "Logs in with one bit of the token inverted."),
        case!(Server "split-messages", Gentle, Once, split_messages, [READS_STREAM], "Sends a TimeRequest in two pieces."),
        case!(Server "unused-octets", Gentle, Once, unused_octets, [IGNORES_UNUSED], "Fills the unused octets of a TimeRequest."),
        case!(Server "version-0", Gentle, Once, version_0, [OLD_VERSIONS], "Asks for a test as a client of version 0."),
        case!(Server "wrong-padding", Malformed, EachMode, wrong_padding, [CHECKS_PADDING], "Sends a TimeRequest whose padding is not zero."),
    ]
}

async fn log_in(
    trial: &mut Trial,
    dial: &Dial,
) -> Result<(Result<Tools, Trouble>, FrameNumber), Halt> {
    let mut line = dial.connect(&trial.io).await?;
    Ok((dial.log_in(&mut line, &mut trial.rng).await, line.frame))
}

/// The observer judges an acceptance. Closing in place of a refusal will do too.
async fn wrong_mode(trial: &mut Trial) -> CaseResult {
    let mut line = dial(trial).connect(&trial.io).await?;
    let offered = line.read::<ServerGreeting>(trial.patience).await?.modes;
    drop(line);
    let unoffered = Modes::ALL.into_iter().find(|&mode| !offered.has(mode));
    for mode in [Some(Modes(0b011)), unoffered.map(|mode| Modes::of(&[mode]))].into_iter().flatten()
    {
        let mut dial = dial(trial);
        dial.policy.tamper.edit(move |login: &mut ClientGreeting| login.mode = mode);
        if let (Err(Trouble::Closed), frame) = log_in(trial, &dial).await? {
            trial.sheet().met(&REJECTS_MODE, &[frame]);
        }
    }
    Ok(())
}

async fn wrong_token(trial: &mut Trial) -> CaseResult {
    let mut dial = dial(trial);
    dial.policy.tamper.edit(|login: &mut ClientGreeting| login.token[0] ^= 1);
    let (outcome, frame) = log_in(trial, &dial).await?;
    judge_token(trial, outcome, frame, "a token that does not hold the challenge")
}

/// Of a login that has to be refused.
pub fn judge_token(
    trial: &Trial,
    outcome: Result<Tools, Trouble>,
    frame: FrameNumber,
    what: &str,
) -> CaseResult {
    match outcome {
        Err(Trouble::Refused(..) | Trouble::Closed) => trial.sheet().met(&VERIFIES_TOKEN, &[frame]),
        // What follows an acceptance is under another session key than ours.
        Ok(_) | Err(Trouble::Damaged(_)) => {
            trial.sheet().broken(&VERIFIES_TOKEN, &[frame], format!("it accepted {what}"))
        }
        Err(trouble) => return Err(trouble.into()),
    }
    Ok(())
}

/// Sends a TimeRequest in these two pieces, on a connection that has just answered an ordinary one.
async fn ask_time(
    trial: &mut Trial,
    rule: &'static Requirement,
    unused: u8,
    first: usize,
    what: &str,
) -> CaseResult {
    let mut line = open(trial).await?.line;
    let mut request = TimeRequest { command: TIME_REQUEST, ..TimeRequest::default() };
    request.unused.0.fill(unused);
    line.outbound.put(&request.encode(Layout::FULL), Seal::Block, true);
    let bytes = line.outbound.take();
    for piece in [&bytes[..first], &bytes[first..]].into_iter().filter(|piece| !piece.is_empty()) {
        line.send_octets(piece.to_vec());
        trial.io.sleep(PIECE_GAP).await;
    }
    let flaw = line.read::<TimeResponse>(trial.patience).await.err();
    trial.sheet().check_none(
        rule,
        flaw.map(|trouble| {
            format!("after a TimeRequest {what}, {trouble}. It had answered an ordinary one")
        }),
        &[line.frame],
    );
    Ok(())
}

async fn split_messages(trial: &mut Trial) -> CaseResult {
    ask_time(trial, &READS_STREAM, 0, PIECE_OCTETS, "in two pieces").await
}

async fn unused_octets(trial: &mut Trial) -> CaseResult {
    ask_time(trial, &IGNORES_UNUSED, 0x55, 2 * BLOCK, "with its unused octets filled").await
}

async fn version_0(trial: &mut Trial) -> CaseResult {
    let mut contact =
        match (Dial { version: 0, ..dial(trial) }).open(&trial.io, &mut trial.rng).await {
            Err(Trouble::Refused(_, status)) => {
                return Err(Halt::Skip(format!("it refuses version 0 with status {status}")));
            }
            opened => opened?,
        };
    let flaw = contact.ask(&request(&contact, Tools::IPERF, true, Span::secs(60))).await.err();
    trial.sheet().check_none(
        &OLD_VERSIONS,
        flaw.map(|trouble| format!("after a TestRequest of version 0, {trouble}")),
        &[contact.line.frame],
    );
    Ok(())
}

async fn wrong_padding(trial: &mut Trial) -> CaseResult {
    let mut line = open(trial).await?.line;
    line.tamper.on(|_: &mut TimeRequest, passing| passing.intact = false);
    let is_answered = line.ask_time(trial.patience).await.is_ok();
    trial.sheet().check(
        &CHECKS_PADDING,
        !is_answered,
        &[line.frame],
        "it answered a TimeRequest whose padding is not zero",
    );
    Ok(())
}
