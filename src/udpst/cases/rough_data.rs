//! Load and Status PDUs that are cut, padded, replayed or reordered. The observer judges what the
//! peer makes of them, and a server is then asked for another test.

use super::exercise::{AClient, AServer, Exercise, Peer};
use super::witness::Witness;
use crate::conformance::{Case, CaseResult, Direction, Trial, case};
use crate::endpoint::Action;
use crate::time::Span;
use crate::udpst::requirements::receiver::VERIFIES_LOAD;
use crate::udpst::requirements::sender::VERIFIES_STATUS_SIZE;
use crate::udpst::requirements::server::KEEPS_SERVING;
use crate::udpst::wire::{LOAD_HEADER_OCTETS, Load, Status, TESTING};
use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

/// The Load PDUs of a clean start, which shows that the test had begun.
const CLEAN_LOADS: u32 = 200;
const CLEAN_REPORTS: u32 = 4;
/// More than the usual limit allows, yet within the usual MTU.
const LONG_LOAD_OCTETS: u16 = 1_400;

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "truncated-load", Malformed, Once, |trial| survive(trial, short_load(), "Load PDUs that were too short"), [KEEPS_SERVING, VERIFIES_LOAD], "Cuts some Load PDUs to less than their header."),
        case!(Server "oversized-load", Malformed, Once, |trial| survive(trial, long_load(), "Load PDUs that were too long"), [KEEPS_SERVING], "Gives some Load PDUs 1,400 octets."),
        case!(Server "replayed-load", Malformed, Once, |trial| survive(trial, postponed(false, 300..310, 400, true), "copies of old Load PDUs"), [KEEPS_SERVING], "Repeats ten Load PDUs a hundred places later."),
        case!(Server "out-of-order-load", Malformed, Once, |trial| survive(trial, postponed(false, 300..310, 400, false), "Load PDUs that were far out of order"), [KEEPS_SERVING], "Sends ten Load PDUs a hundred places late, and backwards."),
        case!(Server "truncated-status", Malformed, Once, |trial| survive(trial, resized_status(-1), "Status PDUs that were too short"), [KEEPS_SERVING, VERIFIES_STATUS_SIZE], "Cuts an octet off every fourth Status."),
        case!(Server "oversized-status", Malformed, Once, |trial| survive(trial, resized_status(1_000), "Status PDUs that were too long"), [KEEPS_SERVING, VERIFIES_STATUS_SIZE], "Adds a thousand octets to every fourth Status."),
        case!(Server "replayed-status", Malformed, Once, |trial| survive(trial, postponed(true, 5..8, 10, true), "copies of old Status PDUs"), [KEEPS_SERVING], "Repeats three Status PDUs after later ones."),
        case!(Server "out-of-order-status", Malformed, Once, |trial| survive(trial, postponed(true, 5..7, 8, false), "Status PDUs that were out of order"), [KEEPS_SERVING], "Sends two Status PDUs late, and backwards."),
        case!(Client "truncated-load", Malformed, Once, |trial| serve(trial, short_load()), [VERIFIES_LOAD], "Cuts some Load PDUs to less than their header.").going(Direction::Down),
        case!(Client "truncated-status", Malformed, Once, |trial| serve(trial, resized_status(-1)), [VERIFIES_STATUS_SIZE], "Cuts an octet off every fourth Status.").going(Direction::Up),
        case!(Client "oversized-status", Malformed, Once, |trial| serve(trial, resized_status(1_000)), [VERIFIES_STATUS_SIZE], "Adds a thousand octets to every fourth Status.").going(Direction::Up),
    ]
}

async fn survive(trial: &mut Trial, exercise: Exercise, what: &str) -> CaseResult {
    let witness = Witness::before(trial).await?;
    AServer::exercise(trial, exercise).await?;
    witness.after(trial, what).await
}

async fn serve(trial: &mut Trial, exercise: Exercise) -> CaseResult {
    AClient::exercise(trial, exercise).await.map(drop)
}

fn is_chosen(load: &Load) -> bool {
    load.sequence > CLEAN_LOADS && load.sequence % 10 == 5 && load.action == TESTING
}

fn short_load() -> Exercise {
    let mut exercise = Exercise::new(false, 800);
    exercise.policy.tamper.sending(|load: &mut Load, passing| {
        if is_chosen(load) {
            passing.bytes.truncate(LOAD_HEADER_OCTETS - 1);
            passing.padding.clear();
        }
    });
    exercise
}

fn long_load() -> Exercise {
    let mut exercise = Exercise::new(false, 800);
    exercise.policy.tamper.sending(|load: &mut Load, passing| {
        if is_chosen(load) && load.sequence % 50 == 5 {
            load.length = LONG_LOAD_OCTETS;
            passing.padding.resize(usize::from(LONG_LOAD_OCTETS) - LOAD_HEADER_OCTETS, 0);
        }
    });
    exercise
}

/// The size changes after the Status is sealed, so that nothing else is wrong with it.
fn resized_status(octets: isize) -> Exercise {
    let (mut exercise, is_chosen) = (Exercise::new(true, 900), Rc::new(Cell::new(false)));
    let choice = Rc::clone(&is_chosen);
    exercise.policy.tamper.sending(move |status: &mut Status, _| {
        choice.set(
            status.sequence > CLEAN_REPORTS && status.sequence % 4 == 2 && status.action == TESTING,
        )
    });
    exercise.policy.interposer.actions(move |mut action, _| {
        if let Action::Signal { datagram, .. } = &mut action
            && is_chosen.take()
        {
            datagram.payload.resize(datagram.payload.len().saturating_add_signed(octets), 0);
        }
        vec![(Span::ZERO, action)]
    });
    exercise
}

/// Sends our `chosen` PDUs backwards after the one numbered `until`, and in their turn too if
/// they are `copied`. It is done once, so that however the peer takes it, no poll can blame it.
fn postponed(peer_sends: bool, chosen: Range<u32>, until: u32, copied: bool) -> Exercise {
    let (mut exercise, mut number, mut held) = (Exercise::new(peer_sends, 800), 0, Vec::new());
    exercise.policy.interposer.actions(move |action, _| {
        let is_pdu = matches!(action, Action::SendTo { .. } | Action::Signal { .. });
        number += u32::from(is_pdu);
        let mut sent = vec![action];
        if is_pdu && chosen.contains(&number) {
            held.extend(if copied { sent.first().cloned() } else { sent.pop() });
        } else if number == until {
            sent.extend(held.drain(..).rev());
        }
        sent.into_iter().map(|action| (Span::ZERO, action)).collect()
    });
    exercise
}
