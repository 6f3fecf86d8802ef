//! Feeds the frames of capture files to a dissector. A second thread reads and unpacks them.

use super::batch::Batch;
use super::input::{Input, Reading, Visitor};
use super::reader::Frame;
use super::sorter::Sorter;
use super::unpack::Unpacker;
use super::{Dissector, Recording};
use crate::conformance::{Seen, Vantage};
use crate::endpoint::FrameNumber;
use crate::time::Span;
use anyhow::{Context, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};

/// By which the reader may be ahead.
const BATCHES: usize = 8;

/// Told how many frames have been read: now and then, and whenever a pipe has run dry. It returns
/// whether to go on.
pub type Watcher<'a> = &'a mut dyn FnMut(FrameNumber, &Dissector) -> bool;

impl Dissector {
    pub fn read(&mut self, input: &mut Input, watcher: Watcher<'_>) -> Result<Reading> {
        let ((full, to_judge), (judged, spare)) = (mpsc::sync_channel(BATCHES), mpsc::channel());
        let (patience, goes_on) = (self.scope.patience, &AtomicBool::new(true));
        let (unpacker, sorter, batch) = Default::default();
        let feeder = Feeder { full, spare, goes_on, patience, unpacker, sorter, batch };
        std::thread::scope(|scope| {
            let reader = std::thread::Builder::new().spawn_scoped(scope, || feeder.read(input));
            let reader = reader.context("cannot start a thread")?;
            for batch in to_judge {
                self.batch(&batch, batch.recording.as_deref());
                goes_on.fetch_and(watcher(batch.frames, self), Ordering::Relaxed);
                // The reader may have finished.
                let _ = judged.send(batch);
            }
            reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}

struct Feeder<'a> {
    full: SyncSender<Batch>,
    spare: Receiver<Batch>,
    goes_on: &'a AtomicBool,
    patience: Span,
    unpacker: Unpacker,
    sorter: Sorter,
    batch: Batch,
}

impl Feeder<'_> {
    fn read(mut self, input: &mut Input) -> Result<Reading> {
        let mut reading = input.read(&mut self)?;
        self.release(true);
        self.begin(None);
        let unpacker = std::mem::take(&mut self.unpacker);
        reading.notices.extend(unpacker.finish(&mut |unpacked| self.batch.push(unpacked)));
        self.hand_over();
        Ok(reading)
    }

    fn feed(&mut self, number: FrameNumber, frame: &Frame) {
        self.begin(frame.recording.as_ref());
        let vantage =
            frame.recording.as_deref().map_or(Vantage::unknown(self.patience), Recording::vantage);
        let seen = Seen { frame: number, time: frame.time, vantage, ttl: 0, tos: 0 };
        self.unpacker.frame(frame, seen, &mut |unpacked| self.batch.push(unpacked));
    }

    /// Makes room for packets of this recording.
    fn begin(&mut self, recording: Option<&Arc<Recording>>) {
        if self.batch.is_full()
            || self.batch.recording.as_ref().map(Arc::as_ptr) != recording.map(Arc::as_ptr)
        {
            self.hand_over();
            self.batch.recording = recording.cloned();
        }
    }

    fn hand_over(&mut self) {
        let mut next = self.spare.try_recv().unwrap_or_default();
        next.clear();
        (next.frames, next.recording) = (self.batch.frames, self.batch.recording.clone());
        if self.full.send(std::mem::replace(&mut self.batch, next)).is_err() {
            self.goes_on.store(false, Ordering::Relaxed);
        }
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
        self.batch.frames = number;
        self.goes_on.load(Ordering::Relaxed)
    }

    fn idle(&mut self) {
        self.hand_over();
    }
}
