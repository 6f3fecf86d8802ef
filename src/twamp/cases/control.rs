//! Cases for a TWAMP Server's answers to commands.

use super::Twamp;
use crate::conformance::{Case, CaseResult, Halt, Mode, Requirement, Trial, case};
use crate::twamp::requirements::server::*;
use crate::twamp::wire::FORBIDDEN_COMMAND;
use crate::wamp::cases::Flavour;
use crate::wamp::cases::server::{connect_tampered, declines, dial, stranger};
use crate::wamp::client::{Connection, Dial};
use crate::wamp::requirements::server::{STAYS_AFTER_REFUSAL, THIRD_PARTY};
use crate::wamp::wire::{Accept, Address, Request};
use crate::wire::Dscp;

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "conf-fields", Gentle, Once, conf_fields, [REJECTS_CONF, REFUSAL_PORT, STAYS_AFTER_REFUSAL],
            "Sets Conf-Sender, then Conf-Receiver, then makes a proper request."),
        case!(Server "forbidden-command", Gentle, Once, forbidden_command, [REJECTS_COMMAND],
            "Sends a request with the Command Number of OWAMP's."),
        case!(Server "third-party", Gentle, Once, third_party, [THIRD_PARTY],
            "Requests, and never starts, a session that a stranger is to reflect."),
        case!(Server "foreign-sender", Gentle, Once, foreign_sender, [FOREIGN_SENDER],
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

/// Expects a request to be refused once `change` has put a stranger's address in it.
async fn declines_stranger(
    t: &mut Trial,
    requirement: &'static Requirement,
    field: &str,
    change: fn(&mut Request, Address),
) -> CaseResult {
    let stranger = stranger(t.server.ip());
    let what =
        format!("a session with the {field} {stranger}, which is neither the client's nor its own");
    declines(t, requirement, &what, async |control, is_unusual| {
        if is_unusual {
            control
                .channel
                .tamper
                .edit(move |request: &mut Request| change(request, stranger.into()));
        }
        Twamp::request(control).await
    })
    .await
}

async fn third_party(t: &mut Trial) -> CaseResult {
    declines_stranger(t, &THIRD_PARTY, "Receiver Address", |request, stranger| {
        request.receiver_address = stranger
    })
    .await
}

async fn foreign_sender(t: &mut Trial) -> CaseResult {
    if t.modes != [Mode::Open] {
        return Err(Halt::Skip("it is about open mode, which was not tested".to_owned()));
    }
    declines_stranger(t, &FOREIGN_SENDER, "Sender Address", |request, stranger| {
        request.sender_address = stranger
    })
    .await
}

async fn control_dscp(t: &mut Trial) -> CaseResult {
    Connection::open(&t.io.clone(), Dial { tos: Dscp::EF.tos(), ..dial(t) }, &mut t.rng).await?;
    Ok(())
}
