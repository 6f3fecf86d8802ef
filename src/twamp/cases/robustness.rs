//! Cases that misuse the commands of Individual Session Control (RFC 5938).

use super::Twamp;
use super::extensions::connect;
use crate::conformance::Extension::IndividualControl;
use crate::conformance::{Case, CaseResult, Trial, case};
use crate::twamp::client::{request_session, start_sessions, stop_sessions};
use crate::twamp::extensions::{Batch, START_N};
use crate::twamp::requirements::extensions::server::*;
use crate::wamp::cases::survival::survives;
use crate::wamp::requirements::server::SURVIVES;
use crate::wamp::wire::{Accept, Sid};

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "oversized-start-n", Malformed, Once, miscounted_start, [REFUSES_MISCOUNT, SURVIVES],
            "Sends a Start-N-Sessions with one SID more than it counts."),
        case!(Server "out-of-order-n-commands", Malformed, Once, misplaced, [ANSWERS_STOP_N, ACKNOWLEDGES_SIDS, SURVIVES],
            "Stops a session that has not been started, and starts one that does not exist."),
    ]
}

async fn miscounted_start(t: &mut Trial) -> CaseResult {
    survives::<Twamp>(t, "a Start-N-Sessions with a SID too many", async |t| {
        let (mut control, plan) = connect(t, IndividualControl.bit()).await?;
        let session = request_session(&mut control, &plan).await?;
        control.channel.tamper.sending(|batch: &mut Batch, _| batch.sessions = 0);
        Batch::put(&mut control.channel, START_N, Accept::OK, &[session.sid]);
        control.flush().await;
        let answer = control.wait("Start-N-Ack", Batch::take).await;
        let is_affirmed =
            answer.is_ok_and(|(ack, _)| ack.command == START_N + 1 && ack.accept.is_ok());
        let message = "it gave Accept 0 to a Start-N-Sessions that has one SID and counts none";
        t.sheet().check(&REFUSES_MISCOUNT, !is_affirmed, &control.frames, message);
        Ok(control.frames.clone())
    })
    .await
}

/// The observer judges each answer, or the lack of one. Refusals are what is to be expected.
async fn misplaced(t: &mut Trial) -> CaseResult {
    survives::<Twamp>(t, "commands for sessions that were not running", async |t| {
        let (mut control, plan) = connect(t, IndividualControl.bit()).await?;
        let session = request_session(&mut control, &plan).await?;
        let _ = stop_sessions(&mut control, &[session.sid]).await;
        let frames = control.frames.clone();
        let _ = start_sessions(&mut control, &[Sid(t.rng.secret())]).await;
        Ok([&frames[..], &control.frames].concat())
    })
    .await
}
