//! Feeds the frames of capture files to a dissector.

use super::input::{Input, Reading, Visitor};
use super::reader::Frame;
use super::sorter::Sorter;
use super::unpack::{Unpacked, Unpacker};
use super::{Dissector, Recording};
use crate::conformance::{Seen, Vantage};
use crate::endpoint::FrameNumber;

/// How often the watcher is told of progress.
const FRAMES_PER_UPDATE: u64 = 16_384;

/// Told how many frames have been read: now and then, and whenever a pipe has run dry. It returns
/// whether to go on.
pub type Watcher<'a> = &'a mut dyn FnMut(FrameNumber, &Dissector) -> bool;

struct Feeder<'a> {
    dissector: &'a mut Dissector,
    watcher: Watcher<'a>,
    unpacker: Unpacker,
    sorter: Sorter,
    frames: FrameNumber,
    goes_on: bool,
}

impl Dissector {
    pub fn read(&mut self, input: &mut Input, watcher: Watcher<'_>) -> anyhow::Result<Reading> {
        let (unpacker, sorter) = Default::default();
        let mut feeder =
            Feeder { dissector: self, watcher, unpacker, sorter, frames: 0, goes_on: true };
        let mut reading = input.read(&mut feeder)?;
        feeder.release(true);
        reading
            .notices
            .extend(feeder.unpacker.finish(&mut |unpacked| feeder.dissector.take(unpacked, None)));
        Ok(reading)
    }

    fn take(&mut self, unpacked: Unpacked<'_>, recording: Option<&Recording>) {
        match unpacked {
            Ok((packet, tcp)) => self.packet(&packet, tcp, recording),
            Err(other) => self.census.count_other(other),
        }
    }
}

impl Feeder<'_> {
    fn feed(&mut self, number: FrameNumber, frame: &Frame) {
        let recording = frame.recording.as_deref();
        let vantage =
            recording.map_or(Vantage::unknown(self.dissector.scope.patience), Recording::vantage);
        let seen = Seen { frame: number, time: frame.time, vantage, ttl: 0, tos: 0 };
        self.unpacker.frame(frame, seen, &mut |unpacked| self.dissector.take(unpacked, recording));
    }

    fn release(&mut self, flush: bool) {
        while let Some((number, frame)) = self.sorter.pop(flush) {
            self.feed(number, &frame);
        }
    }
}

impl Visitor for Feeder<'_> {
    fn frame(&mut self, number: FrameNumber, frame: &Frame) -> bool {
        if frame.has_siblings && frame.recording.is_none() {
            self.sorter.push(number, frame);
            self.release(false);
        } else {
            self.release(true);
            self.feed(number, frame);
        }
        self.frames = number;
        if number.is_multiple_of(FRAMES_PER_UPDATE) {
            self.idle();
        }
        self.goes_on
    }

    fn idle(&mut self) {
        self.goes_on &= (self.watcher)(self.frames, self.dissector);
    }
}
