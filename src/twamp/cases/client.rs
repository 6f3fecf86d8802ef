//! Cases for a TWAMP Control-Client and Session-Sender.

use super::Twamp;
use crate::conformance::{Case, CaseResult, Trial, case};
use crate::twamp::requirements::client::LIMITS_COUNT;
use crate::wamp::cases::client::{Visit, host, listen_for_strays, long_enough, tampered};
use crate::wamp::requirements::sender::PORTS;
use crate::wamp::wire::{Greeting, Request, SetUpResponse};
use crate::wire::Fate;

/// Four times the default limit, and still quick to compute for a client that has none.
const HIGH_COUNT: u32 = 131_072;

pub fn cases() -> Vec<Case> {
    vec![
        case!(Client "alternate-port", Gentle, Once, alternate_port, [PORTS],
            "Accepts the session on another port than was asked for, and listens on the wrong ones too."),
        case!(Client "high-count", Gentle, OnceKeyed, high_count, [LIMITS_COUNT],
            "Offers a PBKDF2 Count of 131072."),
    ]
}

async fn alternate_port(t: &mut Trial) -> CaseResult {
    let mut policy = crate::wamp::Policy::default();
    let strays = listen_for_strays(&mut policy);
    policy.tamper.edit(|request: &mut Request| request.receiver_port = 0);
    let visit = host::<Twamp>(t, policy, long_enough(t), |visit: &Visit| {
        visit.is_testing() || strays.get() >= 3
    })
    .await?;
    if visit.started && visit.probes == 0 {
        let message = "it started a session on an alternate port, and no packet came there; a capture at the sender would show where they went";
        t.sheet().doubted(&PORTS, &visit.frames, message);
    }
    Ok(())
}

async fn high_count(t: &mut Trial) -> CaseResult {
    let policy = tampered(|tamper| {
        tamper.edit(|greeting: &mut Greeting| greeting.count = HIGH_COUNT);
        tamper.doom(Fate::Close, |_: &SetUpResponse| true);
    });
    let visit = host::<Twamp>(t, policy, long_enough(t), |_| false).await?;
    let has_derived = visit
        .response
        .is_some_and(|response| response.mode.among(&t.modes).iter().any(|mode| mode.needs_key()));
    let message = format!(
        "it derived a key with a Count of {HIGH_COUNT}; unless it was told to allow that, a server can stall it at will"
    );
    t.sheet().check(&LIMITS_COUNT, !has_derived, &visit.frames, message);
    Ok(())
}
