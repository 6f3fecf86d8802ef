//! Cases for an OWAMP Server's answers to requests. None of these sessions sends a packet.

use super::{Owamp, far_start, plan};
use crate::conformance::{Case, CaseResult, Gap, Halt, Plan, Requirement, Trial, case};
use crate::crypto::BLOCK;
use crate::owamp::client::{ask, downward};
use crate::owamp::commands::SessionRequest;
use crate::owamp::requirements::server::*;
use crate::time::Span;
use crate::wamp::cases::server::{
    connect, connect_tampered, declines, dial_tampered, stranger, tolerates,
};
use crate::wamp::cases::{Flavour, UNUSED_PORT};
use crate::wamp::client::Connection;
use crate::wamp::requirements::server::{STAYS_AFTER_REFUSAL, THIRD_PARTY};
use crate::wamp::wire::{Request, TypeP};
use crate::wire::{Layout, Message, Passing};

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "conf-two", Gentle, Once, conf_two, [NONZERO_CONF], "Sets Conf-Receiver to 2."),
        case!(Server "own-port", Gentle, Once, own_port, [OWN_PORT], "Asks the server to receive on port 1."),
        case!(Server "declared-type-p", Gentle, Once, declared_type_p, [IGNORES_TYPE_P],
            "Tells the server that it will receive packets with a PHB ID."),
        case!(Server "unknown-type-p", Gentle, Once, unknown_type_p, [REJECTS_TYPE_P, STAYS_AFTER_REFUSAL],
            "Asks the server to send with a Type-P that has no meaning, then makes a proper request."),
        case!(Server "third-party", Gentle, Once, third_party, [THIRD_PARTY],
            "Requests, and never starts, a stream to a stranger."),
        case!(Server "excessive-bandwidth", Gentle, Once, excessive_bandwidth, [REFUSES_EXCESS],
            "Requests, and never starts, a stream of 11 Gbit/s."),
        case!(Server "bad-header-integrity", Malformed, OnceKeyed, bad_header_integrity, [CHECKS_EARLY],
            "Spoils the first HMAC of a request, and holds its slots back."),
    ]
}

async fn tolerates_request(
    t: &mut Trial,
    requirement: &'static Requirement,
    what: &str,
    change: fn(&mut Request),
) -> CaseResult {
    let dial = dial_tampered(t, |tamper| tamper.edit(change));
    tolerates(t, requirement, (what, dial), async |control, _| <Owamp>::exchange(control).await)
        .await
}

async fn conf_two(t: &mut Trial) -> CaseResult {
    tolerates_request(t, &NONZERO_CONF, "a Conf-Receiver of 2", |request| request.conf_receiver = 2)
        .await
}

async fn own_port(t: &mut Trial) -> CaseResult {
    tolerates_request(t, &OWN_PORT, "a Receiver Port of 1", |request| request.receiver_port = 1)
        .await
}

async fn declared_type_p(t: &mut Trial) -> CaseResult {
    // The PHB ID of Expedited Forwarding.
    tolerates_request(t, &IGNORES_TYPE_P, "a PHB ID in Type-P", |request| {
        request.type_p = TypeP(0x6e00_0000)
    })
    .await
}

fn to_send(control: &mut Connection, plan: &Plan) -> SessionRequest {
    downward(control, plan, far_start(control), UNUSED_PORT)
}

async fn unknown_type_p(t: &mut Trial) -> CaseResult {
    let mut control = connect(t).await?;
    let mut request = to_send(&mut control, &plan());
    request.head.type_p = TypeP(0xc000_0000);
    if !ask(&mut control, &request).await?.accept.is_ok() {
        let _judged_by_the_observer = <Owamp>::request(&mut control).await;
    }
    Ok(())
}

async fn third_party(t: &mut Trial) -> CaseResult {
    let stranger = stranger(t.server.ip());
    let what = format!(
        "a session whose packets would go to {stranger}, which is neither the client nor itself"
    );
    declines(t, &THIRD_PARTY, &what, async |control, is_unusual| {
        let mut request = to_send(control, &plan());
        request.head.receiver_address =
            if is_unusual { stranger.into() } else { request.head.receiver_address };
        ask(control, &request).await
    })
    .await
}

async fn excessive_bandwidth(t: &mut Trial) -> CaseResult {
    let flood = Plan {
        packets: 100_000,
        padding: Some(1_400),
        schedule: vec![Gap::Fixed(Span::micros(1))],
        ..plan()
    };
    declines(t, &REFUSES_EXCESS, "a stream of 11 Gbit/s", async |control, is_unusual| {
        let request = to_send(control, &if is_unusual { flood.clone() } else { plan() });
        ask(control, &request).await
    })
    .await
}

async fn bad_header_integrity(t: &mut Trial) -> CaseResult {
    // Both together are short of the patience, after which the observer fails an open connection.
    let (wait, mut frames) = (t.patience / 3, Vec::new());
    // A retransmission can delay one close, so it has to recur.
    for _ in 0..3 {
        let spoil = |_: &mut Request, passing: &mut Passing| passing.intact = false;
        let mut control = connect_tampered(t, |tamper| tamper.on(spoil)).await?;
        <Owamp>::put_request(&mut control);
        let mut header = control.channel.outbound.take();
        let slots = header.split_off(Request::SPEC.len(Layout::FULL) + BLOCK);
        control.frames.clear();
        control.send_octets(header).await;
        if control.closes_within(wait).await {
            t.sheet().met(&CHECKS_EARLY, &control.frames);
            return Ok(());
        }
        control.send_octets(slots).await;
        if !control.closes_within(wait).await {
            return Err(Halt::Undecided("it did not close on the whole request either".to_owned()));
        }
        frames.extend(&control.frames);
    }
    let message = format!("it sat on a wrong HMAC for {wait}, and closed only once the slots came");
    t.sheet().broken(&CHECKS_EARLY, &frames, message);
    Ok(())
}
