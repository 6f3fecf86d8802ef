//! Cases for a TWAMP Server's answers to commands.

use super::Twamp;
use crate::conformance::{Case, CaseResult, Trial, case};
use crate::twamp::requirements::server::*;
use crate::twamp::wire::FORBIDDEN_COMMAND;
use crate::wamp::cases::Flavour;
use crate::wamp::cases::server::{connect_tampered, dial, stranger};
use crate::wamp::client::{Connection, Dial};
use crate::wamp::requirements::server::{STAYS_AFTER_REFUSAL, THIRD_PARTY};
use crate::wamp::wire::{Accept, Request};
use crate::wire::{Dscp, Tamper};

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "conf-fields", Gentle, Once, conf_fields, [REJECTS_CONF, REFUSAL_PORT, STAYS_AFTER_REFUSAL],
            "Sets Conf-Sender, then Conf-Receiver, then makes a proper request."),
        case!(Server "forbidden-command", Gentle, Once, forbidden_command, [REJECTS_COMMAND],
            "Sends a request with the Command Number of OWAMP's."),
        case!(Server "third-party", Gentle, Once, third_party, [THIRD_PARTY],
            "Requests, and never starts, a session whose replies would go to a stranger."),
        case!(Server "control-dscp", Gentle, Once, control_dscp, [CONTROL_DSCP],
            "Opens the control connection with DSCP 46."),
    ]
}

async fn conf_fields(t: &mut Trial) -> CaseResult {
    let mut settings = [(1, 0), (0, 1)].into_iter();
    let set_next = move |request: &mut Request| {
        (request.conf_sender, request.conf_receiver) = settings.next().unwrap_or((0, 0))
    };
    let mut control = connect_tampered(t, |tamper| tamper.edit(set_next)).await?;
    // The observer judges each answer, or the lack of one.
    for _ in 0..3 {
        if !Twamp::request(&mut control)
            .await
            .is_ok_and(|answer| answer.accept == Accept::NOT_SUPPORTED)
        {
            break;
        }
    }
    Ok(())
}

async fn forbidden_command(t: &mut Trial) -> CaseResult {
    let mut control = connect_tampered(t, |tamper| {
        tamper.edit(|request: &mut Request| request.command = FORBIDDEN_COMMAND)
    })
    .await?;
    let _judged_by_the_observer = Twamp::request(&mut control).await;
    Ok(())
}

async fn third_party(t: &mut Trial) -> CaseResult {
    let stranger = stranger(t.server.ip());
    let hooks = move |tamper: &mut Tamper| {
        tamper.edit(move |request: &mut Request| request.sender_address = stranger.into())
    };
    let mut control = connect_tampered(t, hooks).await?;
    let is_accepted = Twamp::request(&mut control).await?.accept.is_ok();
    let message = format!(
        "it accepted a session whose replies would go to {stranger}, which is neither the client nor itself"
    );
    t.sheet().check(&THIRD_PARTY, !is_accepted, &control.frames, message);
    Ok(())
}

async fn control_dscp(t: &mut Trial) -> CaseResult {
    Connection::open(&t.io.clone(), Dial { tos: Dscp::EF.tos(), ..dial(t) }, &mut t.rng).await?;
    Ok(())
}
