//! The extensions, alone and combined. One that the peer does not offer is skipped.

use super::{PACE, REPLY_WAIT, Run, Twamp, plan};
use crate::conformance::Extension::{self, *};
use crate::conformance::{Case, CaseResult, Halt, Plan, Trial, case};
use crate::time::Span;
use crate::twamp::client::{request_session, start_sessions, stop_sessions};
use crate::twamp::extensions;
use crate::twamp::requirements::extensions::{client, reflector, sender, server};
use crate::wamp::Policy;
use crate::wamp::cases::client::{Visit, host, long_enough};
use crate::wamp::cases::server::dial_tampered;
use crate::wamp::client::Connection;
use crate::wire::Dscp;

/// ECT(0), so that a reflector which reports only the DSCP is found out.
const ECT: u8 = 2;
/// So many that a lossy path does not take them all.
const CONVINCING: u32 = 30;

pub fn server_cases() -> Vec<Case> {
    vec![
        case!(Server "individual-control", Gentle, Once, individual, [server::ANSWERS_START_N, server::ANSWERS_STOP_N, server::ACKNOWLEDGES_PROMPTLY, server::ACKNOWLEDGES_SIDS, reflector::INDIVIDUAL], "Starts and stops two sessions one by one."),
        case!(Server "reflect-octets", Gentle, EachMode, alone::<{ ReflectOctets.bit() }>, [server::REFLECTS_OCTETS, reflector::REFLECTS_PADDING], "A measurement with Reflect Octets."),
        case!(Server "symmetrical-size", Gentle, Once, alone::<{ SymmetricalSize.bit() }>, [reflector::SYMMETRICAL], "A measurement with Symmetrical Size."),
        case!(Server "dscp-ecn", Gentle, Once, alone::<{ DscpEcn.bit() }>, [reflector::DSCP_ECN, reflector::NOT_ECT], "A measurement with DSCP and ECN monitoring."),
        case!(Server "ptp", Gentle, Once, alone::<{ Ptp.bit() }>, [reflector::PTP_FORMAT], "A measurement in which the reflector may use PTP's format."),
        case!(Server "all-extensions", Gentle, EachMode, alone::<0x370>, [], "A measurement with every extension that is offered."),
    ]
}

pub fn client_cases() -> Vec<Case> {
    vec![
        case!(Client "extensions", Gentle, EachMode, offer, [client::N_COMMANDS, client::REFLECT_LENGTH, client::TRUNCATION_ROOM, sender::SERVER_OCTETS, sender::SYMMETRICAL_FORMAT], "Offers every extension."),
    ]
}

pub(super) async fn connect(t: &mut Trial, features: u32) -> Result<(Connection, Plan), Halt> {
    let mut dial = dial_tampered(t, |_| {});
    dial.policy.features = features;
    let control = Connection::open(&t.io, dial, &mut t.rng).await?;
    let plan = Plan { timeout: plan(t).timeout.max(control.set_up_time), ..plan(t) };
    match control.features {
        0 => Err(Halt::Skip(format!("the server does not offer {}", Extension::list(features)))),
        _ => Ok((control, plan)),
    }
}

async fn alone<const FEATURES: u32>(t: &mut Trial) -> CaseResult {
    let (mut control, plan) = connect(t, FEATURES).await?;
    let is_monitored = DscpEcn.is_in(control.features);
    let mut sender = request_session(
        &mut control,
        &Plan { dscp: if is_monitored { Dscp::from_tos(0x28) } else { plan.dscp }, ..plan },
    )
    .await?;
    sender.emitter.tos |= if is_monitored { ECT } else { 0 };
    start_sessions(&mut control, &[sender.sid]).await?;
    let mut run = Run { control, sender, frames: Vec::new(), pace: PACE };
    run.probe(0..10).await?;
    Ok(stop_sessions(&mut run.control, &[run.sender.sid]).await?)
}

async fn individual(t: &mut Trial) -> CaseResult {
    let (mut control, plan) = connect(t, IndividualControl.bit()).await?;
    let (first, second) =
        (request_session(&mut control, &plan).await?, request_session(&mut control, &plan).await?);
    start_sessions(&mut control, &[first.sid]).await?;
    let mut run = Run { control, sender: second, frames: Vec::new(), pace: PACE };
    // The observer fails a reply to these.
    run.probe(0..5).await?;
    start_sessions(&mut run.control, &[run.sender.sid]).await?;
    let worked = run.probe(5..15).await? > 0;
    stop_sessions(&mut run.control, &[first.sid]).await?;
    t.io.sleep(plan.timeout + REPLY_WAIT.min(Span::millis(200))).await;
    let still_works = run.probe(15..15 + CONVINCING).await? > 0;
    if worked {
        t.sheet().check(
            &reflector::INDIVIDUAL,
            still_works,
            &run.frames,
            "a session fell silent when another was stopped",
        );
    }
    Ok(stop_sessions(&mut run.control, &[run.sender.sid]).await?)
}

async fn offer(t: &mut Trial) -> CaseResult {
    let visit = host::<Twamp>(
        t,
        Policy { features: extensions::all(), ..Policy::default() },
        long_enough(t),
        Visit::is_testing,
    )
    .await?;
    match visit.response {
        Some(response) if response.mode.0 & extensions::all() == 0 => {
            Err(Halt::Skip("the client chose no extension".to_owned()))
        }
        _ => Ok(()),
    }
}
