//! Judges how long packets stay in a reflector, by its own two timestamps.

use crate::conformance::Sheet;
use crate::endpoint::FrameNumber;
use crate::time::Span;
use crate::twamp::wire::Reply;

const SLOW: Span = Span::millis(100);

/// How often something was seen, and the first example.
#[derive(Default)]
struct Tally {
    count: u64,
    example: Option<([FrameNumber; 2], String)>,
}

impl Tally {
    fn add(&mut self, frames: [FrameNumber; 2], message: std::fmt::Arguments<'_>) {
        self.count += 1;
        self.example.get_or_insert_with(|| (frames, message.to_string()));
    }

    /// The example, if it stands for most of `total`. A step of the clock spoils only one packet.
    fn if_typical(&self, total: u64) -> Option<&([FrameNumber; 2], String)> {
        self.example.as_ref().filter(|_| self.count >= 2 && self.count * 2 > total)
    }
}

#[derive(Default)]
pub struct Stays {
    matched: u64,
    negative: Tally,
    /// Negative, by no more than the Error Estimate allows.
    odd: Tally,
    impossible: Tally,
    slow: Tally,
}

impl Stays {
    /// The stay in the reflector lies within the round trip, wherever that was seen.
    #[inline]
    pub fn add(&mut self, reply: &Reply, round_trip: Span, frames: [FrameNumber; 2]) {
        let stay = reply.timestamp - reply.receive_timestamp;
        // For the capture's own imprecision, a coarse clock, and two clocks' difference in rate.
        let slack =
            Span::millis(1) + reply.error.span().min(Span::millis(50)) * 2 + round_trip / 1_000;
        self.matched += 1;
        if stay < Span::ZERO {
            let message = format_args!(
                "the Receive Timestamp is {} after the Timestamp; the two may be swapped",
                -stay
            );
            let is_within_error = -stay <= reply.error.span().min(Span::millis(50)) * 2;
            if is_within_error { &mut self.odd } else { &mut self.negative }.add(frames, message);
        } else if stay > round_trip + slack {
            let message = format_args!(
                "the Receive Timestamp is {stay} before the Timestamp, but the whole round trip took {round_trip}"
            );
            self.impossible.add(frames, message);
        } else if stay > SLOW {
            self.slow.add(frames, format_args!("it held a packet for {stay}"));
        }
    }

    /// Returns whether the stays can be taken at face value.
    pub fn judge(
        &self,
        [receive_timestamp, prompt]: [&'static crate::conformance::Requirement; 2],
        frames: [FrameNumber; 2],
        sheet: &mut Sheet,
    ) -> bool {
        if let Some((frames, message)) =
            self.negative.if_typical(self.matched).or(self.impossible.if_typical(self.matched))
        {
            sheet.broken(receive_timestamp, frames, message.as_str());
            return false;
        }
        if let Some((frames, message)) = self.odd.if_typical(self.matched) {
            sheet.suspect(
                receive_timestamp,
                frames,
                format!("{message}, or come from two clocks that differ within the Error Estimate"),
            );
        }
        match self.slow.if_typical(self.matched) {
            Some((frames, message)) => sheet.broken(prompt, frames, message.as_str()),
            None if self.matched > 0 => sheet.met(prompt, &frames),
            None => {}
        }
        true
    }
}
