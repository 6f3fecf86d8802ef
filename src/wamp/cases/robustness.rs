//! Shared cases that send a Server what no client should. Mostly the text leaves open what becomes
//! of such a message or its connection, so they ask only that the server go on serving.

use super::Flavour;
use super::server::{
    SETTLE, SHORTEST_RUN, accepts_login, connect, connect_tampered, dial, dial_tampered,
};
use super::survival::{Frames, session_survives, survives};
use crate::conformance::{Case, CaseResult, Halt, Trial, case};
use crate::crypto::BLOCK;
use crate::wamp::Seal;
use crate::wamp::client::Connection;
use crate::wamp::requirements::server::{CHECKS_TOKEN, SESSION_SURVIVES, SURVIVES};
use crate::wamp::wire::{
    Accept, AcceptSession, Greeting, Modes, Probe, Request, START_SESSIONS, SetUpResponse,
    StartSessions, StopSessions,
};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// Inside a block, and short of the end of a Set-Up-Response or a request in any dialect.
const CUT_OCTETS: usize = 40;
const SURPLUS_OCTETS: usize = 4_096;
/// Within any usual MTU, and beyond the buffer of one that counts on Ethernet's.
const LONG_PADDINGS: [usize; 2] = [1_100, 4_000];
const IN_ORDER: [u32; 10] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9];

pub fn cases<F: Flavour>() -> Vec<Case> {
    vec![
        case!(Server "truncated-set-up", Malformed, Once, truncated_set_up::<F>, [SURVIVES],
            "Sends part of a Set-Up-Response, and closes."),
        case!(Server "truncated-command", Malformed, EachMode, truncated_command::<F>, [SURVIVES],
            "Sends part of a request, and closes."),
        case!(Server "truncated-packets", Malformed, EachMode, truncated_packets::<F>, [SESSION_SURVIVES, SURVIVES],
            "Sends an empty test packet, and one that ends inside its header, among good ones."),
        case!(Server "oversized-command", Malformed, Once, oversized_command::<F>, [SURVIVES],
            "Follows a request with 4,096 octets that are no command."),
        case!(Server "oversized-padding", Malformed, Once, oversized_padding::<F>, [SURVIVES],
            "Requests, and never starts, a session with the largest Padding Length."),
        case!(Server "oversized-schedule", Malformed, Once, oversized_schedule::<F>, [SURVIVES],
            "Announces the largest Number of Schedule Slots, does not send them, and closes."),
        case!(Server "oversized-packets", Malformed, Once, oversized_packets::<F>, [SESSION_SURVIVES, SURVIVES],
            "Sends test packets with 1,100 and 4,000 octets of padding that was not negotiated."),
        case!(Server "replayed-login", Malformed, OnceKeyed, replayed_login::<F>, [CHECKS_TOKEN, SURVIVES],
            "Answers a greeting with the Set-Up-Response of an earlier connection."),
        case!(Server "replayed-command", Malformed, EachMode, replayed_command::<F>, [SURVIVES],
            "Sends the very octets of a request a second time."),
        case!(Server "replayed-packets", Malformed, Once, replayed_packets::<F>, [SESSION_SURVIVES, SURVIVES],
            "Sends five test packets again, after later ones."),
        case!(Server "out-of-order-start", Malformed, Once, early_start::<F>, [SURVIVES],
            "Sends Start-Sessions before any request."),
        case!(Server "out-of-order-stop", Malformed, Once, early_stop::<F>, [SURVIVES],
            "Sends Stop-Sessions before Start-Sessions."),
        case!(Server "out-of-order-request", Malformed, Once, late_request::<F>, [SURVIVES],
            "Requests a session while another runs."),
        case!(Server "out-of-order-packets", Malformed, Once, reversed_packets::<F>, [SESSION_SURVIVES, SURVIVES],
            "Sends the first ten test packets backwards."),
    ]
}

/// Gives the server a moment to act on what was just sent, and closes.
async fn leave(mut control: Connection) -> Result<Frames, Halt> {
    control.closes_within(SETTLE).await;
    Ok(control.frames.clone())
}

/// Sends only the start of what was put on the channel.
async fn cut_short(mut control: Connection) -> Result<Frames, Halt> {
    let mut octets = control.channel.outbound.take();
    octets.truncate(CUT_OCTETS);
    control.frames.clear();
    control.send_octets(octets).await;
    leave(control).await
}

async fn truncated_set_up<F: Flavour>(t: &mut Trial) -> CaseResult {
    survives::<F>(t, "a Set-Up-Response that was cut short", async |t| {
        let mut control = Connection::connect(&t.io.clone(), dial(t), &mut t.rng).await?;
        control.greeting().await?;
        control.channel.put(&SetUpResponse { mode: Modes::of(&t.modes), ..Default::default() });
        cut_short(control).await
    })
    .await
}

async fn truncated_command<F: Flavour>(t: &mut Trial) -> CaseResult {
    survives::<F>(t, "a request that was cut short", async |t| {
        let mut control = connect(t).await?;
        F::put_request(&mut control);
        cut_short(control).await
    })
    .await
}

/// A reflector may answer these with what is left in its buffer. So that such a reply is not taken
/// for a wrong answer to a good packet, the empty one stands for packet 0, and the other keeps its
/// number. There are two, so that the gaps which they may leave in its own numbers prove nothing.
async fn truncated_packets<F: Flavour>(t: &mut Trial) -> CaseResult {
    session_survives::<F>(t, "packets shorter than their header", &IN_ORDER, |tamper| {
        tamper.on(|probe: &mut Probe, packet| {
            let len = match probe.sequence {
                0 => 0,
                5 => BLOCK.min(packet.bytes.len() - 1),
                _ => return,
            };
            packet.bytes.truncate(len);
            packet.padding.clear();
        })
    })
    .await
}

async fn oversized_command<F: Flavour>(t: &mut Trial) -> CaseResult {
    survives::<F>(t, "a request with surplus octets", async |t| {
        let mut control = connect(t).await?;
        F::put_request(&mut control);
        control.channel.outbound.put(&[0xff; SURPLUS_OCTETS], Seal::None, true);
        control.flush().await;
        leave(control).await
    })
    .await
}

async fn oversized_padding<F: Flavour>(t: &mut Trial) -> CaseResult {
    survives::<F>(t, "a request with the largest Padding Length", async |t| {
        let inflate = |request: &mut Request| request.padding = u32::MAX;
        let mut control = connect_tampered(t, |tamper| tamper.edit(inflate)).await?;
        // The request is well formed, so an answer is due.
        let _judged_by_the_observer = F::request(&mut control).await;
        Ok(control.frames.clone())
    })
    .await
}

async fn oversized_schedule<F: Flavour>(t: &mut Trial) -> CaseResult {
    survives::<F>(t, "a request with the largest Number of Schedule Slots", async |t| {
        let inflate = |request: &mut Request| request.slots = u32::MAX;
        let mut control = connect_tampered(t, |tamper| tamper.edit(inflate)).await?;
        F::put_request(&mut control);
        control.flush().await;
        leave(control).await
    })
    .await
}

async fn oversized_packets<F: Flavour>(t: &mut Trial) -> CaseResult {
    let paddings = LONG_PADDINGS.map(|len| t.rng.bytes(len));
    session_survives::<F>(t, "packets longer than negotiated", &IN_ORDER, |tamper| {
        let paddings = paddings.clone();
        tamper.on(move |probe: &mut Probe, packet| {
            if let number @ 4..=5 = probe.sequence {
                packet.padding.clone_from(&paddings[number as usize - 4]);
            }
        })
    })
    .await
}

async fn replayed_login<F: Flavour>(t: &mut Trial) -> CaseResult {
    survives::<F>(t, "a replayed Set-Up-Response", async |t| {
        let (challenges, mut first) = (Rc::new(RefCell::new(Vec::new())), None);
        let greeted = Rc::clone(&challenges);
        let dial = dial_tampered(t, |tamper| {
            tamper.edit(move |it: &mut Greeting| greeted.borrow_mut().push(it.challenge));
            tamper
                .edit(move |it: &mut SetUpResponse| *it = first.get_or_insert(it.clone()).clone());
        });
        let mut frames = Connection::open(&t.io, dial.clone(), &mut t.rng).await?.frames.clone();
        let (is_accepted, evidence) = accepts_login(t, dial).await?;
        frames.extend(evidence);
        // A Challenge that comes twice is another requirement's matter.
        if matches!(challenges.borrow()[..], [earlier, later] if earlier != later) {
            let message = "it accepted the Token of an earlier connection, with another Challenge";
            t.sheet().check(&CHECKS_TOKEN, !is_accepted, &frames, message);
        }
        Ok(frames)
    })
    .await
}

async fn replayed_command<F: Flavour>(t: &mut Trial) -> CaseResult {
    survives::<F>(t, "a replayed request", async |t| {
        let mut control = connect(t).await?;
        F::put_request(&mut control);
        let octets = control.channel.outbound.take();
        control.send_octets(octets.clone()).await;
        control.expect::<AcceptSession>().await?;
        control.frames.clear();
        control.send_octets(octets).await;
        leave(control).await
    })
    .await
}

async fn replayed_packets<F: Flavour>(t: &mut Trial) -> CaseResult {
    let opening = [&IN_ORDER[..], &IN_ORDER[..5]].concat();
    session_survives::<F>(t, "replayed packets", &opening, |tamper| {
        let mut originals = BTreeMap::new();
        tamper.on(move |probe: &mut Probe, packet| {
            let original = originals.entry(probe.sequence);
            (*probe, packet.padding) =
                original.or_insert_with(|| (probe.clone(), packet.padding.clone())).clone();
        })
    })
    .await
}

async fn early_start<F: Flavour>(t: &mut Trial) -> CaseResult {
    survives::<F>(t, "a Start-Sessions before any request", async |t| {
        let mut control = connect(t).await?;
        control.send(&StartSessions { command: START_SESSIONS, ..Default::default() }).await;
        leave(control).await
    })
    .await
}

async fn early_stop<F: Flavour>(t: &mut Trial) -> CaseResult {
    survives::<F>(t, "a Stop-Sessions before Start-Sessions", async |t| {
        let mut control = connect(t).await?;
        F::request(&mut control).await?;
        control.send(&StopSessions::new(Accept::OK, 0)).await;
        leave(control).await
    })
    .await
}

async fn late_request<F: Flavour>(t: &mut Trial) -> CaseResult {
    survives::<F>(t, "a request while a session ran", async |t| {
        let mut control = connect(t).await?;
        F::request(&mut control).await?;
        control.start_sessions().await?;
        t.io.sleep(SHORTEST_RUN).await;
        F::put_request(&mut control);
        control.flush().await;
        leave(control).await
    })
    .await
}

async fn reversed_packets<F: Flavour>(t: &mut Trial) -> CaseResult {
    let opening: Vec<u32> = IN_ORDER.into_iter().rev().collect();
    session_survives::<F>(t, "packets in reverse order", &opening, |_| {}).await
}
