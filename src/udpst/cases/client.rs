//! What a client makes of responses that it must not act on. The connection is really open each
//! time, so that a client that goes on is heard.

use super::exercise::{AClient, Exercise, Pace};
use crate::conformance::{Case, CaseResult, Direction, Halt, Requirement, Trial, case};
use crate::time::Span;
use crate::udpst::policy::Policy;
use crate::udpst::requirements::client::*;
use crate::udpst::seal::Proof;
use crate::udpst::wire::{Activation, BAD_PARAMETERS, Code, Kind, REQUEST, Setup};

const UNASSIGNED: u8 = 200;

pub fn cases() -> Vec<Case> {
    [
        case!(Client "setup-refused", Gentle, Once, setup_code::<10>, [STOPS_ON_REJECTION], "Refuses the Setup Request for lack of bandwidth."),
        case!(Client "setup-unknown-code", Gentle, Once, setup_code::<UNASSIGNED>, [STOPS_ON_REJECTION], "Answers the Setup Request with an unassigned code."),
        case!(Client "activation-refused", Gentle, Once, activation_code::<BAD_PARAMETERS>, [STOPS_ON_REJECTION], "Refuses the Activation Request."),
        case!(Client "activation-unknown-code", Gentle, Once, activation_code::<UNASSIGNED>, [STOPS_ON_REJECTION], "Answers the Activation Request with an unassigned code."),
        case!(Client "setup-wrong-digest", Gentle, OnceKeyed, setup_digest, [VERIFIES_DIGEST], "Gives the Setup Response a wrong digest."),
        case!(Client "activation-wrong-digest", Gentle, OnceKeyed, activation_digest, [VERIFIES_DIGEST], "Gives the Activation Response a wrong digest."),
        case!(Client "stale-response", Gentle, OnceKeyed, stale_response, [VERIFIES_TIME], "Stamps the Setup Response a minute early."),
        case!(Client "oversized-response", Malformed, Once, long_response, [VERIFIES_FORM], "Adds four octets to the Setup Response."),
        case!(Client "request-for-response", Malformed, Once, request_for_response, [VERIFIES_FORM], "Leaves the cmdRequest of a request in the Setup Response."),
    ]
    .map(|case| case.going(Direction::Up))
    .to_vec()
}

/// Spoils the response of one kind, and expects no next step.
async fn expect_halt(
    trial: &mut Trial,
    kind: Kind,
    rule: &'static Requirement,
    what: &str,
    spoil: impl FnOnce(&mut Policy),
) -> CaseResult {
    let mut exercise = Exercise { pace: Pace::Fixed(0), ..Exercise::new(true, 1_000) };
    (exercise.policy.handshake, exercise.policy.overrun) =
        (Span::millis(if kind == Kind::Setup { 700 } else { 3_000 }), Span::ZERO);
    spoil(&mut exercise.policy);
    let heard = AClient::serve(trial, exercise).await?;
    if kind == Kind::Activation && heard.datagrams == 0 {
        return Err(Halt::Undecided("no Activation Request came".to_owned()));
    }
    let has_gone_on = if kind == Kind::Setup { heard.datagrams > 0 } else { heard.data.is_some() };
    trial.sheet().check(
        rule,
        !has_gone_on,
        &[heard.frame],
        format!("the client went on after {what}"),
    );
    Ok(())
}

async fn setup_code<const CODE: u8>(trial: &mut Trial) -> CaseResult {
    let spoil = |policy: &mut Policy| {
        policy.tamper.on(|setup: &mut Setup, passing| {
            if passing.outgoing {
                setup.code = Code(CODE)
            }
        })
    };
    expect_halt(
        trial,
        Kind::Setup,
        &STOPS_ON_REJECTION,
        &format!("a Setup Response with code {}", Code(CODE)),
        spoil,
    )
    .await
}

async fn activation_code<const CODE: u8>(trial: &mut Trial) -> CaseResult {
    let spoil = |policy: &mut Policy| {
        policy.tamper.on(|terms: &mut Activation, passing| {
            if passing.outgoing {
                terms.code = CODE
            }
        })
    };
    expect_halt(
        trial,
        Kind::Activation,
        &STOPS_ON_REJECTION,
        &format!("an Activation Response with code {CODE}"),
        spoil,
    )
    .await
}

async fn setup_digest(trial: &mut Trial) -> CaseResult {
    let spoil =
        |policy: &mut Policy| policy.reseal(Kind::Setup, |sealing| sealing.digest = Proof::Wrong);
    expect_halt(trial, Kind::Setup, &VERIFIES_DIGEST, "a Setup Response with a wrong digest", spoil)
        .await
}

async fn activation_digest(trial: &mut Trial) -> CaseResult {
    let spoil = |policy: &mut Policy| {
        policy.reseal(Kind::Activation, |sealing| sealing.digest = Proof::Wrong)
    };
    expect_halt(
        trial,
        Kind::Activation,
        &VERIFIES_DIGEST,
        "an Activation Response with a wrong digest",
        spoil,
    )
    .await
}

async fn stale_response(trial: &mut Trial) -> CaseResult {
    let spoil = |policy: &mut Policy| {
        policy.reseal(Kind::Setup, |sealing| sealing.time = sealing.time.wrapping_sub(60))
    };
    expect_halt(
        trial,
        Kind::Setup,
        &VERIFIES_TIME,
        "a Setup Response that was stamped a minute early",
        spoil,
    )
    .await
}

async fn long_response(trial: &mut Trial) -> CaseResult {
    let spoil = |policy: &mut Policy| {
        policy.tamper.sending(|_: &mut Setup, passing| passing.padding = vec![0; 4])
    };
    let what = "a Setup Response with four octets too many";
    expect_halt(trial, Kind::Setup, &VERIFIES_FORM, what, spoil).await
}

async fn request_for_response(trial: &mut Trial) -> CaseResult {
    let spoil =
        |policy: &mut Policy| policy.tamper.sending(|setup: &mut Setup, _| setup.command = REQUEST);
    expect_halt(trial, Kind::Setup, &VERIFIES_FORM, "a Setup Response with cmdRequest 1", spoil)
        .await
}
