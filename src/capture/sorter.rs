//! A capture on several interfaces is written in batches, one interface at a time. This puts its
//! frames back in the order of their times; they keep their numbers.

use super::reader::Frame;
use crate::endpoint::FrameNumber;
use crate::limits;
use crate::time::{Span, WallTime};
use std::collections::BTreeMap;

/// Twice the longest that dumpcap holds a batch.
const WINDOW: Span = Span::millis(500);

#[derive(Default)]
pub struct Sorter {
    held: BTreeMap<(WallTime, FrameNumber), Frame>,
    octets: usize,
    latest: WallTime,
}

impl Sorter {
    pub fn push(&mut self, number: FrameNumber, frame: &Frame) {
        (self.latest, self.octets) = (frame.time, self.octets + cost(frame));
        self.held.insert((frame.time, number), frame.clone());
    }

    /// The earliest frame, once no earlier one is to be expected, or at once to `flush` them.
    pub fn pop(&mut self, flush: bool) -> Option<(FrameNumber, Frame)> {
        let is_due = |time: WallTime| {
            flush || self.latest - time > WINDOW || self.octets > limits::SORTED_OCTETS
        };
        let ((_, number), frame) =
            self.held.first_entry().filter(|first| is_due(first.key().0))?.remove_entry();
        self.octets -= cost(&frame);
        Some((number, frame))
    }
}

fn cost(frame: &Frame) -> usize {
    frame.data.len() + 128
}
