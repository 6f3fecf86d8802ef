//! The search for the most that is held: up by leaps, and then by halves.

use crate::report::load::{Limit, Quantity, Search, Step};
use anyhow::Result;

const LEAP: u64 = 4;
/// A rate is known well enough to one part in this. A count is found exactly up to twice as much.
const RESOLUTION: u64 = 25;

/// `step` gives nothing once the time is up.
pub fn highest(
    quantity: Quantity,
    start: u64,
    ceiling: u64,
    mut step: impl FnMut(u64) -> Result<Option<Step>>,
) -> Result<Search> {
    let (mut held, mut refused, mut steps) = (0, None::<(u64, usize)>, Vec::<Step>::new());
    let (mut offered, mut is_retry) = (start.min(ceiling), false);
    let is_out_of_time = loop {
        let Some(outcome) = step(offered)? else { break true };
        // A hiccup of this host is no limit, so such a step gets a second chance.
        is_retry = !outcome.held && outcome.is_ours && !is_retry;
        match outcome.held {
            true => held = offered,
            false => refused = Some((offered, steps.len())).filter(|_| !is_retry).or(refused),
        }
        steps.push(outcome);
        offered = match refused {
            _ if is_retry => offered,
            None if held == ceiling => break false,
            None => held.saturating_mul(LEAP).min(ceiling),
            Some((least, _)) if least - held <= (held / RESOLUTION).max(1) => break false,
            Some((least, _)) => held.midpoint(least),
        };
    };
    let cause = refused.map(|(_, index)| &steps[index]);
    let limit = match cause {
        _ if is_out_of_time => Limit::Time,
        None => Limit::Ceiling,
        Some(step) if step.is_ours => Limit::Harness,
        Some(_) => Limit::Peer,
    };
    let reason =
        cause.and_then(|step| Some(format!("at {}, {}", step.offered, step.reason.as_ref()?)));
    Ok(Search::new(quantity, held as f64, limit, reason, steps))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(ceiling: u64, mut outcome: impl FnMut(u64) -> Option<(bool, bool)>) -> (f64, Limit) {
        let step = |offered| {
            Ok(outcome(offered).map(|(held, is_ours)| Step {
                offered,
                held,
                is_ours,
                ..Step::default()
            }))
        };
        let search = highest(Quantity::PacketRate, 10, ceiling, step).unwrap();
        assert!(
            search.steps.iter().all(|step| step.offered <= ceiling)
                && search.is_lower_bound == (search.limited_by != Limit::Peer)
        );
        (search.value, search.limited_by)
    }

    #[test]
    fn it_finds_the_limit_and_says_whose_it_is() {
        for most in [0, 1, 7, 37] {
            assert_eq!(
                found(1_000, |offered| Some((offered <= most, false))),
                (most as f64, Limit::Peer)
            );
        }
        assert!(matches!(
            found(1 << 20, |offered| Some((offered <= 77_000, true))),
            (74_000.0..=77_000.0, Limit::Harness)
        ));
        assert_eq!(found(500, |_| Some((true, false))), (500.0, Limit::Ceiling));
        assert_eq!(
            found(500, |offered| (offered < 100).then_some((true, false))),
            (40.0, Limit::Time)
        );
    }

    #[test]
    fn one_hiccup_of_ours_does_not_end_it() {
        let mut calls = 0..;
        assert_eq!(found(500, |_| Some((calls.next() != Some(1), true))), (500.0, Limit::Ceiling));
    }
}
