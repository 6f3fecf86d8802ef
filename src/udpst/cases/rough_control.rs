//! Control PDUs that are cut, padded, replayed or misplaced. A valid request follows each.

use super::call::Call;
use super::control::{dial, is_accepted};
use super::witness::Witness;
use crate::conformance::{Case, CaseResult, Halt, Trial, case};
use crate::endpoint::FrameNumber;
use crate::time::Span;
use crate::udpst::Edition;
use crate::udpst::requirements::server::*;
use crate::udpst::wire::*;
use crate::wire::{Layout, Message};

/// For an answer that the path has put behind that to the valid request.
const STRAGGLE: Span = Span::millis(100);
/// A request that was just inside the window at one end is outside it at the other by then.
const EXPIRY: Span = Span::secs(12);
/// OB-UDPST 8.2 also serves version 10, whose requests are shorter, and takes any size in between.
const V10_LACKS_OCTETS: usize = 4;

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "truncated-requests", Malformed, Once, truncated, [KEEPS_SERVING, SILENT_ON_MALFORMED], "Cuts both requests to one octet, to half, and to one octet under the least size."),
        case!(Server "oversized-requests", Malformed, Once, oversized, [KEEPS_SERVING, SILENT_ON_MALFORMED], "Adds one octet to both requests, and then a thousand."),
        case!(Server "replayed-requests", Malformed, Once, replayed, [KEEPS_SERVING], "Repeats both requests after they were accepted."),
        case!(Server "replayed-expired-setup", Malformed, OnceKeyed, replayed_late, [KEEPS_SERVING, TIME_WINDOW], "Repeats an accepted Setup Request 12 s later."),
        case!(Server "out-of-order-requests", Malformed, Once, out_of_order, [KEEPS_SERVING, SILENT_ON_MALFORMED], "Sends an Activation Request before any Setup Request, and other PDUs in place of the Activation Request."),
    ]
}

async fn truncated(trial: &mut Trial) -> CaseResult {
    let leeway = if Edition::of(trial.dialect) == Edition::V11 { V10_LACKS_OCTETS } else { 0 };
    resized(trial, "requests that were too short", |len| vec![1, len / 2, len - leeway - 1]).await
}

async fn oversized(trial: &mut Trial) -> CaseResult {
    resized(trial, "requests that were too long", |len| vec![len + 1, len + 1_000]).await
}

async fn resized(trial: &mut Trial, what: &str, sizes: impl Fn(usize) -> Vec<usize>) -> CaseResult {
    let witness = Witness::before(trial).await?;
    let (mut admitted, _) = dial(trial).await?;
    let (stranger, time) = (admitted.twin(trial).await?, trial.io.now().wall.unix_seconds());
    let activation = admitted.link.seal(time, &admitted.modest_request()).unwrap_or_default();
    let mut frames = Vec::new();
    for (call, kind, pdu) in
        [(&stranger, Kind::Setup, stranger.octets()), (&admitted, Kind::Activation, activation)]
    {
        for len in sizes(call.link.edition.size(kind)) {
            let mut pdu = pdu.clone();
            pdu.resize(len, 0);
            call.send_octets(trial, pdu);
            frames.push(call.frame(trial).await);
        }
    }
    witness.after(trial, what).await?;
    expect_silence(trial, [&stranger, &admitted], frames, what).await;
    Ok(())
}

/// Expects no answer from the control port to the first, nor from the test port to the second.
async fn expect_silence(
    trial: &Trial,
    [stranger, admitted]: [&Call; 2],
    mut frames: Vec<FrameNumber>,
    what: &str,
) {
    let port = match stranger.answer(trial, STRAGGLE).await {
        Some(_) => Some("control"),
        None => admitted.terms(trial, Span::ZERO).await.map(|_| "test"),
    };
    frames.push(admitted.frame(trial).await);
    let flaw = port.map(|port| format!("the {port} port answered {what}"));
    trial.sheet().check_none(&SILENT_ON_MALFORMED, flaw, &frames);
}

/// Inside the time window, a server may serve a copy or ignore it.
async fn replayed(trial: &mut Trial) -> CaseResult {
    let witness = Witness::before(trial).await?;
    let (mut call, _) = dial(trial).await?;
    let (twin, request) = (call.twin(trial).await?, call.modest_request());
    if call.activate(trial, &request).await.is_none() {
        return Err(Halt::Undecided("no Activation Response came".to_owned()));
    }
    for _ in 0..3 {
        twin.repeat(trial);
        call.send(trial, &request);
    }
    witness.after(trial, "copies of accepted requests").await
}

async fn replayed_late(trial: &mut Trial) -> CaseResult {
    let (call, first) = dial(trial).await?;
    trial.io.sleep(EXPIRY).await;
    let (witness, twin) = (Witness::before(trial).await?, call.twin(trial).await?);
    (0..2).for_each(|_| twin.repeat(trial));
    let frame = twin.frame(trial).await;
    witness.after(trial, "a copy of an old Setup Request").await?;
    let answer = twin.answer(trial, STRAGGLE).await;
    trial.sheet().check(
        &TIME_WINDOW,
        !is_accepted(&answer),
        &[first.frame, frame],
        format!("a copy of a Setup Request was accepted {EXPIRY} after the original"),
    );
    Ok(())
}

async fn out_of_order(trial: &mut Trial) -> CaseResult {
    let (witness, what) = (Witness::before(trial).await?, "PDUs that were out of turn");
    let (mut admitted, _) = dial(trial).await?;
    let mut stranger = admitted.twin(trial).await?;
    let length = LOAD_HEADER_OCTETS as u16;
    let load = Load { id: PduId(LOAD_ID), sequence: 1, length, ..Load::default() };
    let status = Status { id: PduId(Kind::Status.id()), sequence: 1, ..Status::default() };
    stranger.send(trial, &admitted.modest_request());
    let mut frames = vec![stranger.frame(trial).await];
    for call in [&mut stranger, &mut admitted] {
        call.send_octets(trial, load.encode(Layout::FULL));
        call.send(trial, &status);
        frames.push(call.frame(trial).await);
    }
    admitted.repeat(trial);
    frames.push(admitted.frame(trial).await);
    witness.after(trial, what).await?;
    expect_silence(trial, [&stranger, &admitted], frames, what).await;
    Ok(())
}
