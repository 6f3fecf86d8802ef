//! The data phase: known impairments, silence, and the stop. The observer judges what the peer
//! reports and sends; a case adds only that the peer fell silent while we still listened.

use super::exercise::{AClient, AServer, Exercise, Pace, Peer};
use crate::conformance::{Case, CaseResult, Direction, Halt, Requirement, Trial, case};
use crate::endpoint::Action;
use crate::time::Span;
use crate::udpst::observer::{LATEST_END, LONGEST_SILENCE};
use crate::udpst::policy::Policy;
use crate::udpst::requirements::{client, receiver, sender, server};
use crate::udpst::wire::{Kind, Load, PduId, Status, TESTING};
use crate::wire::{Fate, Layout, Message};
use std::cell::Cell;

/// A case for each suite. A client is started for the direction in which it `sends` or `receives`.
macro_rules! both {
    ($role:ident $name:literal, $class:ident, $repeat:ident, $body:ident, [$($covers:expr),*], $summary:literal) => {
        [
            case!(Server $name, $class, $repeat, $body::<AServer>, [$($covers),*], $summary),
            case!(Client $name, $class, $repeat, $body::<AClient>, [$($covers),*], $summary).going(both!(@$role)),
        ]
    };
    (@sends) => { Direction::Up };
    (@receives) => { Direction::Down };
}

pub fn baselines() -> Vec<Case> {
    [
        both!(sends "peer-sends", Baseline, EachMode, peer_sends, [], "A short search in which the peer sends the load."),
        both!(receives "peer-receives", Baseline, EachMode, peer_receives, [], "A short search in which the peer receives the load."),
    ]
    .concat()
}

pub fn cases() -> Vec<Case> {
    [
        both!(receives "impaired-load", Gentle, Once, impaired_load, [receiver::COUNTS_LOSS, receiver::COUNTS_REORDERING, receiver::COUNTS_DUPLICATES], "Withholds, delays and repeats known Load PDUs."),
        both!(receives "delayed-load", Gentle, Once, delayed_load, [receiver::DELAY_VARIATION, receiver::RTT], "Adds 80 ms to the delay of the load after a clean start."),
        both!(receives "late-load", Gentle, Once, late_load, [receiver::AWAITS_LOAD], "Starts the load 300 ms late, with checksums."),
        both!(receives "load-ceases", Gentle, Once, load_ceases, [receiver::STOPS_WITHOUT_LOAD, receiver::RX_STOPPED], "Stops the load without a word."),
        both!(receives "foreign-pdu", Malformed, Once, foreign_pdu, [receiver::VERIFIES_LOAD], "Gives some Load PDUs another id."),
        both!(receives "load-wrong-checksum", Malformed, Once, load_wrong_checksum, [receiver::VERIFIES_CHECKSUM], "Gives some Load PDUs a wrong checksum."),
        both!(sends "lost-status", Gentle, Once, lost_status, [sender::STATUS_LOSS], "Withholds every fourth Status, in a test with a DSCP, random payload and checksums."),
        both!(sends "status-wrong-digest", Gentle, EachProtectedTest, status_wrong_digest, [sender::VERIFIES_STATUS], "Gives every fourth Status a wrong digest."),
        both!(sends "only-forged-status", Gentle, EachProtectedTest, only_forged_status, [sender::VERIFIES_STATUS, sender::STOPS_WITHOUT_STATUS], "Gives every Status after the sixth a wrong digest, so that the watchdog must expire."),
        both!(sends "stale-status", Gentle, EachProtectedTest, stale_status, [sender::VERIFIES_STATUS_TIME], "Stamps every fourth Status a minute early."),
        both!(sends "status-ceases", Gentle, Once, status_ceases, [sender::STOPS_WITHOUT_STATUS, sender::RX_STOPPED], "Stops the reports without a word."),
        [
            case!(Server "graceful-stop", Gentle, Once, graceful_stop, [server::STOPS_ON_TIME, server::CLOSES_AFTER_STOP], "Lets a test run to its end, and goes on confirming the stop."),
            case!(Server "stop-cleared", Gentle, Once, server_stop_cleared, [server::ENDS_ANYWAY], "Goes on as if the stop indication had been cleared."),
        ],
        [
            case!(Client "graceful-stop", Gentle, Once, stop_in_slower_test, [client::CONFIRMS_STOP], "Doubles the trial interval, and lets the test run to its end.").going(Direction::Down),
            case!(Client "stop-cleared", Gentle, Once, client_stop_cleared, [client::ENDS_ANYWAY], "Never indicates the stop.").going(Direction::Up),
        ],
    ]
    .concat()
}

async fn peer_sends<P: Peer>(trial: &mut Trial) -> CaseResult {
    P::exercise(trial, Exercise { pace: Pace::Natural, ..Exercise::new(true, 1_000) })
        .await
        .map(drop)
}

async fn peer_receives<P: Peer>(trial: &mut Trial) -> CaseResult {
    P::exercise(trial, Exercise { pace: Pace::Natural, ..Exercise::new(false, 1_000) })
        .await
        .map(drop)
}

/// Replaces each Load, by its number, with any others, each after a delay.
pub fn impair(
    policy: &mut Policy,
    mut change: impl FnMut(u32, Action) -> Vec<(Span, Action)> + 'static,
) {
    policy.interposer.actions(move |action, _| match &action {
        Action::SendTo { datagram, .. } => {
            change(Load::decode(Layout::FULL, &datagram.payload).sequence, action)
        }
        _ => vec![(Span::ZERO, action)],
    });
}

async fn impaired_load<P: Peer>(trial: &mut Trial) -> CaseResult {
    let (mut exercise, mut held) = (Exercise::new(false, 1_300), None);
    impair(&mut exercise.policy, move |sequence, load| {
        let sent = match sequence % 23 {
            3 => vec![],
            9 => held.replace(load).into_iter().collect(),
            12 => [load].into_iter().chain(held.take()).collect(),
            18 => vec![load.clone(), load],
            _ => vec![load],
        };
        sent.into_iter().map(|load| (Span::ZERO, load)).collect()
    });
    P::exercise(trial, exercise).await.map(drop)
}

async fn delayed_load<P: Peer>(trial: &mut Trial) -> CaseResult {
    let mut exercise = Exercise::new(false, 1_000);
    impair(&mut exercise.policy, |sequence, load| {
        vec![(Span::millis(if sequence > 300 { 80 } else { 0 }), load)]
    });
    P::exercise(trial, exercise).await.map(drop)
}

async fn late_load<P: Peer>(trial: &mut Trial) -> CaseResult {
    let mut exercise = Exercise { has_checksums: true, ..Exercise::new(false, 700) };
    impair(&mut exercise.policy, |_, load| vec![(Span::millis(300), load)]);
    P::exercise(trial, exercise).await.map(drop)
}

async fn foreign_pdu<P: Peer>(trial: &mut Trial) -> CaseResult {
    let mut exercise = Exercise::new(false, 700);
    exercise.policy.tamper.edit(|load: &mut Load| {
        if load.sequence % 10 == 5 {
            load.id = PduId(0xbeee)
        }
    });
    P::exercise(trial, exercise).await.map(drop)
}

async fn load_wrong_checksum<P: Peer>(trial: &mut Trial) -> CaseResult {
    let mut exercise = Exercise::new(false, 700);
    exercise.policy.tamper.on(|load: &mut Load, passing| passing.intact = load.sequence % 10 != 5);
    P::exercise(trial, exercise).await.map(drop)
}

async fn lost_status<P: Peer>(trial: &mut Trial) -> CaseResult {
    let mut exercise =
        Exercise { has_options: true, has_checksums: true, ..Exercise::new(true, 1_000) };
    exercise
        .policy
        .tamper
        .doom(Fate::Drop, |status: &Status| status.sequence % 4 == 2 && status.action == TESTING);
    P::exercise(trial, exercise).await.map(drop)
}

async fn status_wrong_digest<P: Peer>(trial: &mut Trial) -> CaseResult {
    let mut exercise = Exercise::new(true, 700);
    exercise.policy.tamper.on(|status: &mut Status, passing| {
        passing.intact = status.sequence % 4 != 2 || status.action != TESTING
    });
    P::exercise(trial, exercise).await.map(drop)
}

async fn stale_status<P: Peer>(trial: &mut Trial) -> CaseResult {
    let (mut exercise, count) = (Exercise::new(true, 700), Cell::new(0));
    exercise.policy.reseal(Kind::Status, move |sealing| {
        if count.replace(count.get() + 1) % 4 == 1 {
            sealing.time = sealing.time.wrapping_sub(60)
        }
    });
    P::exercise(trial, exercise).await.map(drop)
}

/// The observer fails a peer that goes on too long. Only we know that it had the chance to.
async fn expect_silence<P: Peer>(
    trial: &mut Trial,
    exercise: Exercise,
    rule: &'static Requirement,
    by: impl FnOnce(Span) -> std::ops::RangeInclusive<Span>,
) -> CaseResult {
    let heard = P::exercise(trial, exercise).await?;
    match heard.fell_silent() {
        Some(after) if by(heard.duration).contains(&after) => {
            trial.sheet().met(rule, &[heard.frame])
        }
        _ => trial.sheet().undecided(
            rule,
            &[heard.frame],
            "the test did not end in the way that shows it",
        ),
    }
    Ok(())
}

async fn load_ceases<P: Peer>(trial: &mut Trial) -> CaseResult {
    let mut exercise = Exercise::new(false, 5_000);
    exercise
        .policy
        .tamper
        .doom(Fate::Drop, |load: &Load| load.sequence > 300 && load.action == TESTING);
    expect_silence::<P>(trial, exercise, &receiver::STOPS_WITHOUT_LOAD, |_| {
        Span::millis(250)..=LONGEST_SILENCE + Span::millis(300)
    })
    .await
}

async fn status_ceases<P: Peer>(trial: &mut Trial) -> CaseResult {
    let mut exercise = Exercise::new(true, 5_000);
    exercise
        .policy
        .tamper
        .doom(Fate::Drop, |status: &Status| status.sequence > 6 && status.action == TESTING);
    expect_silence::<P>(trial, exercise, &sender::STOPS_WITHOUT_STATUS, |_| {
        Span::millis(250)..=LONGEST_SILENCE + Span::millis(300)
    })
    .await
}

async fn only_forged_status<P: Peer>(trial: &mut Trial) -> CaseResult {
    let mut exercise = Exercise::new(true, 5_000);
    exercise.policy.tamper.on(|status: &mut Status, passing| {
        passing.intact = status.sequence <= 6 || status.action != TESTING
    });
    P::exercise(trial, exercise).await.map(drop)
}

async fn graceful_stop(trial: &mut Trial) -> CaseResult {
    let mut exercise = Exercise { pace: Pace::Fixed(0), length: None, ..Exercise::new(true, 0) };
    exercise.policy.linger = Span::millis(1_800);
    let heard = AServer::exercise(trial, exercise).await?;
    let (Some(stopped), Some([_, last])) = (heard.stopped, heard.data) else {
        return Err(Halt::Undecided("the server's stop indication did not come".to_owned()));
    };
    let message =
        format!("the server still sent {} after the stop was first confirmed", last - stopped);
    trial.sheet().check(
        &server::CLOSES_AFTER_STOP,
        last - stopped <= Span::secs(1) + heard.round_trip,
        &[heard.frame],
        message,
    );
    Ok(())
}

async fn stop_in_slower_test(trial: &mut Trial) -> CaseResult {
    AClient::exercise(trial, Exercise { trial_ms: Some(100), ..Exercise::new(false, 1_000) })
        .await
        .map(drop)
}

/// A test at the lowest rate in which no stop indication passes, either way.
fn stop_cleared(peer_sends: bool) -> Exercise {
    let mut exercise =
        Exercise { pace: Pace::Fixed(0), length: None, ..Exercise::new(peer_sends, 0) };
    exercise.policy.tamper.edit(|load: &mut Load| load.action = TESTING);
    exercise.policy.tamper.edit(|status: &mut Status| status.action = TESTING);
    exercise.policy.overrun = LATEST_END + Span::millis(1_200);
    exercise
}

async fn server_stop_cleared(trial: &mut Trial) -> CaseResult {
    expect_silence::<AServer>(trial, stop_cleared(false), &server::ENDS_ANYWAY, |duration| {
        duration - Span::millis(500)..=duration + LATEST_END
    })
    .await
}

async fn client_stop_cleared(trial: &mut Trial) -> CaseResult {
    expect_silence::<AClient>(trial, stop_cleared(true), &client::ENDS_ANYWAY, |duration| {
        duration - Span::millis(500)..=duration + LATEST_END
    })
    .await
}
