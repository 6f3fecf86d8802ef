//! Congestion, real or reported, for a server's search to react to. The observer judges the rates.

use super::data::impair;
use super::exercise::{AServer, Exercise, Pace, Peer};
use crate::conformance::{Case, CaseResult, Trial, case};
use crate::time::Span;
use crate::udpst::requirements::server::*;
use crate::udpst::wire::{NO_DELAY, Status, TESTING};
use crate::wire::Fate;

/// High enough for a fall to show, and low enough for a thousand packets a second.
const START: Pace = Pace::From(6);
/// The reports before the congestion.
const CLEAN_REPORTS: u32 = 3;
/// Above the upper threshold of 90 ms.
const DELAY_MS: u32 = 150;

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "upstream-loss", Gentle, Once, upstream_loss, [BACKS_OFF_ON_LOSS], "Withholds a third of the load."),
        case!(Server "upstream-delay", Gentle, Once, upstream_delay, [BACKS_OFF_ON_DELAY], "Delays the load by 150 ms after a clean start."),
        case!(Server "downstream-loss", Gentle, Once, downstream_loss, [BACKS_OFF_ON_LOSS], "Reports heavy loss."),
        case!(Server "downstream-delay", Gentle, Once, downstream_delay, [BACKS_OFF_ON_DELAY], "Reports a delay of 150 ms."),
        case!(Server "downstream-silence", Gentle, Once, downstream_silence, [BACKS_OFF_ON_SILENCE], "Withholds every Status for 0.9 s."),
    ]
}

async fn upstream_loss(trial: &mut Trial) -> CaseResult {
    let mut exercise = Exercise { pace: START, ..Exercise::new(false, 900) };
    impair(&mut exercise.policy, |sequence, load| {
        if sequence > 150 && sequence % 3 == 0 { vec![] } else { vec![(Span::ZERO, load)] }
    });
    AServer::exercise(trial, exercise).await.map(drop)
}

async fn upstream_delay(trial: &mut Trial) -> CaseResult {
    let mut exercise = Exercise { pace: START, ..Exercise::new(false, 1_300) };
    impair(&mut exercise.policy, |sequence, load| {
        vec![(Span::millis(if sequence > 300 { DELAY_MS.into() } else { 0 }), load)]
    });
    AServer::exercise(trial, exercise).await.map(drop)
}

async fn report(trial: &mut Trial, claim: fn(&mut Status)) -> CaseResult {
    let mut exercise = Exercise { pace: START, ..Exercise::new(true, 800) };
    exercise.policy.tamper.edit(move |status: &mut Status| {
        if status.sequence > CLEAN_REPORTS {
            claim(status)
        }
    });
    AServer::exercise(trial, exercise).await.map(drop)
}

async fn downstream_loss(trial: &mut Trial) -> CaseResult {
    report(trial, |status| status.errors.lost = status.errors.lost.max(40)).await
}

async fn downstream_delay(trial: &mut Trial) -> CaseResult {
    report(trial, |status| {
        let variation = &mut status.variation;
        (variation.min_ms, variation.max_ms, variation.sum_ms) =
            (DELAY_MS, DELAY_MS, variation.count.saturating_mul(DELAY_MS));
        (status.rtt_variation_ms, status.rtt_min_ms) = (DELAY_MS, status.rtt_min_ms % NO_DELAY);
    })
    .await
}

async fn downstream_silence(trial: &mut Trial) -> CaseResult {
    let mut exercise = Exercise { pace: START, ..Exercise::new(true, 1_100) };
    exercise.policy.tamper.doom(Fate::Drop, |status: &Status| {
        status.sequence > CLEAN_REPORTS && status.action == TESTING
    });
    AServer::exercise(trial, exercise).await.map(drop)
}
