//! Judges how a test ends (RFC 9946 §9). Each side is timed by its own timestamps.

use super::flow::Test;
use super::verdicts::Verdicts;
use crate::conformance::{Seen, Side};
use crate::endpoint::FrameNumber;
use crate::time::{Span, WallTime};
use crate::udpst::requirements::{client, server};
use crate::udpst::wire::{Stamp, TESTING};

/// A server may wait for the report of the last sub-interval.
const LATEST_STOP: Span = Span::secs(2);
/// The test termination timeout of 3 s, and some more.
pub const LATEST_END: Span = Span::millis(4_500);
/// Of so many stop indications, the path does not lose all.
const ENOUGH_STOPS: u32 = 10;

#[derive(Default)]
struct Party {
    first: Option<WallTime>,
    stops: u32,
    first_stop: Option<FrameNumber>,
    /// When enough of them had been seen.
    stopped: Option<WallTime>,
}

#[derive(Default)]
pub struct Ending([Party; 2]);

impl Ending {
    pub fn pdu(
        &mut self,
        from: Side,
        action: u8,
        time: Stamp,
        seen: &Seen,
        test: &Test,
        verdicts: &mut Verdicts,
    ) {
        let (duration, frames) = (test.terms.duration(), [test.accepted.frame, seen.frame]);
        let (other_stop, other_stopped) =
            (self.0[from.other() as usize].first_stop, self.0[from.other() as usize].stopped);
        let party = &mut self.0[from as usize];
        // The smaller of the two, since a clock may step and a queue may hold a packet.
        let elapsed = (time.wall() - *party.first.get_or_insert(time.wall()))
            .min(seen.time - test.accepted.time);
        let late = || format!("{elapsed} into a test of {duration}");
        if elapsed > duration + LATEST_END {
            let rule =
                if from == Side::Server { &server::ENDS_ANYWAY } else { &client::ENDS_ANYWAY };
            verdicts.broken(rule, &frames, || format!("the {from} still sends {}", late()));
        }
        match (from, action == TESTING) {
            (Side::Server, true) if elapsed > duration + LATEST_STOP => {
                verdicts.broken(&server::STOPS_ON_TIME, &frames, || {
                    format!("testAction is still 0, {}", late())
                })
            }
            (Side::Server, false)
                if party.stops == 0
                    && other_stop.is_none()
                    && seen.time - test.accepted.time > duration - Span::secs(1) =>
            {
                verdicts.met(&server::STOPS_ON_TIME, &frames);
            }
            (Side::Client, true)
                if other_stopped.is_some_and(|since| seen.time - since > Span::secs(1)) =>
            {
                let frames = [other_stop.unwrap_or(0), seen.frame];
                verdicts.broken(&client::CONFIRMS_STOP, &frames, || "the client's testAction is still 0, more than 1 s after the server's tenth stop indication".to_owned());
            }
            (Side::Client, false) if party.stops == 0 => other_stop
                .into_iter()
                .for_each(|frame| verdicts.met(&client::CONFIRMS_STOP, &[frame, seen.frame])),
            _ => {}
        }
        if action != TESTING {
            party.stops = party.stops.saturating_add(1);
            party.first_stop.get_or_insert(seen.frame);
            party.stopped = party.stopped.or((party.stops >= ENOUGH_STOPS).then_some(seen.time));
        }
    }

    /// True if the stop was indicated. Without that, the capture may only have ended early.
    pub fn is_graceful(&self) -> Option<bool> {
        self.0.iter().any(|party| party.stops > 0).then_some(true)
    }

    pub fn finish(&self, verdicts: &mut Verdicts) {
        if let [
            Party { first_stop: Some(frame), stopped: Some(_), .. },
            Party { stops: 0, first: Some(_), .. },
        ] = self.0
        {
            let message = "no confirmation of the server's stop was seen; it may have been lost, so repeat the test or capture at the client";
            verdicts.sheet(&client::CONFIRMS_STOP).undecided(
                &client::CONFIRMS_STOP,
                &[frame],
                message,
            );
        }
    }
}
