//! One direction of an observed connection, as a source for the readers of long messages.

use crate::conformance::{Seen, Side};
use crate::endpoint::FrameNumber;
use crate::owamp::commands::Source;
use crate::owamp::requirements::{client, server};
use crate::owamp::wire::Filler;
use crate::wamp::observer::{Context, Part, Watch};
use crate::wamp::{Edition, Seal};
use crate::wire::Message;

/// Where the message that is being read has been seen so far: its first part, and its latest.
#[derive(Default)]
pub struct Trail(Option<(FrameNumber, Seen)>);

impl Trail {
    /// Locates a message that is now whole.
    pub fn finish<M>(&mut self, message: M) -> Option<Part<M>> {
        let (first, seen) = self.0.take()?;
        Some(Part { message, seen, frames: vec![first, seen.frame] })
    }

    pub fn latest(&self) -> Option<Seen> {
        self.0.map(|(_, seen)| seen)
    }
}

pub struct Tapped<'a, 'b> {
    pub watch: &'a mut Watch,
    pub side: Side,
    pub trail: &'a mut Trail,
    pub cx: &'a mut Context<'b>,
}

impl Tapped<'_, '_> {
    fn judge_filler(&mut self, is_zero: bool) {
        let requirement =
            if self.side == Side::Client { &client::ZERO_FILL } else { &server::ZERO_FILL };
        let frames = [self.trail.latest().map_or(0, |seen| seen.frame)];
        self.watch.half(self.side).sheet.check(
            requirement,
            is_zero,
            &frames,
            "a last block is filled up with octets other than zero",
        );
    }
}

impl Source for Tapped<'_, '_> {
    fn edition(&self) -> Edition {
        self.watch.edition
    }

    fn part_of_len<M: Message>(&mut self, len: usize, seal: Seal) -> Option<M> {
        let Part { message, seen, frames } =
            self.watch.read_len::<M>(self.side, len, seal, self.cx)?;
        self.trail.0 = Some((self.trail.0.map_or(frames[0], |(first, _)| first), seen));
        if M::SPEC.name == Filler::SPEC.name && len > 0 {
            self.judge_filler(true);
        }
        Some(message)
    }

    fn dirty_filler(&mut self) {
        self.judge_filler(false);
    }
}
