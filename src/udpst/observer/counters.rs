//! Computes each Status's counters again from the Load PDUs that were seen (RFC 9946 §8.2).
//!
//! The wire does not show where a trial interval ends, but tiRxDatagrams does: each report is
//! compared with that many of the datagrams that no report has counted yet. This holds for as long
//! as nothing is lost or copied between the capture and the receiver.

use super::delays::{DelayJudge, Timing};
use super::order::Place;
use super::verdicts::{Rule, Verdicts};
use crate::conformance::Seen;
use crate::endpoint::FrameNumber;
use crate::limits;
use crate::time::{Span, WallTime};
use crate::udpst::requirements::receiver::*;
use crate::udpst::wire::{Load, Status, TESTING};
use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;

/// How much longer than the round trip and the queue a datagram may stay uncounted.
const LAG: Span = Span::millis(150);
const IMPAIRED: &str = "the path also lost, reordered or copied packets after the point of capture; test over a clean path, or at a lower rate";
const UNSURE: &str =
    "the capture may have missed packets, or be far from the receiver; `ippmspec check` decides it";

static COMPARED: [Rule; 10] = [
    &COUNTS_DATAGRAMS,
    &COUNTS_OCTETS,
    &COUNTS_LOSS,
    &COUNTS_REORDERING,
    &COUNTS_DUPLICATES,
    &DELAY_VARIATION,
    &CLOCK_DELTA,
    &RTT,
    &VERIFIES_LOAD,
    &VERIFIES_CHECKSUM,
];

struct Unreported {
    frame: FrameNumber,
    length: u16,
    place: Place,
    timing: Timing,
}

/// What a trial interval's datagrams add up to.
#[derive(Default)]
struct Tally {
    octets: u64,
    skipped: u64,
    late: u64,
    duplicates: u64,
    either: u64,
}

impl Tally {
    fn add(&mut self, load: &Unreported) {
        self.octets += u64::from(load.length);
        match load.place {
            Place::Ahead(skipped) => self.skipped += u64::from(skipped),
            Place::Late => self.late += 1,
            Place::Duplicate => self.duplicates += 1,
            Place::Either => self.either += 1,
        }
    }
}

pub struct Counters {
    queue: VecDeque<Unreported>,
    /// The length of all connections' queues.
    held: Rc<Cell<usize>>,
    /// Why reports can no longer be matched with datagrams.
    out_of_step: Option<&'static str>,
    is_stopping: bool,
    /// Whether the record is from a socket, and so misses nothing.
    is_complete: bool,
    /// What invalid Load PDUs put to the test. Any disagreement is then laid to that.
    tested: Option<Rule>,
    has_compared: bool,
    highest: u32,
    /// The sequence numbers that the reports so far claim, as received or as lost.
    claimed: i64,
    /// The late and repeated Load PDUs that were seen, less those that were reported as such.
    unflagged: i64,
    delays: DelayJudge,
}

impl Counters {
    pub fn new(held: &Rc<Cell<usize>>) -> Self {
        let (queue, held, delays) = (VecDeque::new(), Rc::clone(held), DelayJudge::default());
        Self {
            queue,
            held,
            out_of_step: None,
            is_stopping: false,
            is_complete: false,
            tested: None,
            has_compared: false,
            highest: 0,
            claimed: 0,
            unflagged: 0,
            delays,
        }
    }

    pub fn lose_step(&mut self, why: &'static str) {
        self.out_of_step.get_or_insert(why);
        self.held.set(self.held.get() - std::mem::take(&mut self.queue).len());
    }

    pub fn join_after(&mut self, sequence: u32) {
        self.highest = sequence;
        self.lose_step("load came before the Activation Response; repeat the test");
    }

    pub fn invalid_load(&mut self, rule: Rule) {
        self.tested = Some(rule);
    }

    /// `echo_seen` is when the Status that it echoes was seen.
    pub fn load(&mut self, load: &Load, place: Place, seen: &Seen, echo_seen: Option<WallTime>) {
        self.highest = self.highest.max(load.sequence);
        self.unflagged += i64::from(!matches!(place, Place::Ahead(_)));
        self.is_stopping |= load.action != TESTING;
        if self.held.get() >= limits::UNREPORTED_DATAGRAMS {
            self.lose_step("more load went unreported than can be held");
        } else if self.out_of_step.is_none() && !self.is_stopping {
            self.held.set(self.held.get() + 1);
            self.queue.push_back(Unreported {
                frame: seen.frame,
                length: load.length,
                place,
                timing: Timing::of(load, seen.time, echo_seen),
            });
        }
    }

    pub fn status(&mut self, status: &Status, seen: &Seen, missed: u32, verdicts: &mut Verdicts) {
        self.is_complete = seen.vantage.side.is_some();
        self.is_stopping |= status.action != TESTING;
        if self.is_stopping {
            return;
        }
        let (errors, count) = (status.errors, status.datagrams as usize);
        DelayJudge::judge_alone(status, seen, verdicts);
        self.claimed += i64::from(status.datagrams) + i64::from(errors.lost)
            - i64::from(errors.duplicates)
            - i64::from(errors.reordered);
        self.unflagged -= i64::from(errors.duplicates) + i64::from(errors.reordered);
        // One that is taken for a new packet is claimed twice, which is no fault of the loss count.
        if self.is_complete && self.claimed - self.unflagged.max(0) > self.highest.into() {
            let rule =
                self.tested.unwrap_or(if count > self.queue.len() && self.out_of_step.is_none() {
                    &COUNTS_DATAGRAMS
                } else {
                    &COUNTS_LOSS
                });
            if !verdicts.sheet(rule).is_broken(&COUNTS_DATAGRAMS) {
                verdicts.broken(rule, &[seen.frame], || format!("the reports account for {} packets, as received or lost, and only {} had been sent", self.claimed, self.highest));
            }
        }
        if missed > 0 {
            self.lose_step("a Status was lost, and with it the count of a trial interval");
        } else if count > self.queue.len() {
            if self.is_complete && self.out_of_step.is_none() && errors.duplicates == 0 {
                let message = || {
                    format!(
                        "a Status counts {count} datagrams, and only {} had been sent that were not yet counted",
                        self.queue.len()
                    )
                };
                verdicts.broken(self.tested.unwrap_or(&COUNTS_DATAGRAMS), &[seen.frame], message);
            }
            self.lose_step(if self.is_complete { IMPAIRED } else { UNSURE });
        } else if self.out_of_step.is_none() && count > 0 {
            self.compare(status, seen, verdicts);
        }
    }

    fn compare(&mut self, status: &Status, seen: &Seen, verdicts: &mut Verdicts) {
        let (count, mut tally) = (status.datagrams as usize, Tally::default());
        let frames = [self.queue[0].frame, self.queue[count - 1].frame, seen.frame];
        self.queue.range(..count).for_each(|load| tally.add(load));
        let [lost, late, copies] =
            [status.errors.lost, status.errors.reordered, status.errors.duplicates].map(u64::from);
        let is_worse = lost > tally.skipped
            || copies > tally.duplicates + tally.either
            || late + copies > tally.late + tally.duplicates + tally.either;
        if is_worse && seen.vantage.side != Some(verdicts.sender.other()) {
            return self.lose_step(IMPAIRED);
        }
        let loads = self
            .queue
            .range(..count)
            .map(|load| (&load.timing, matches!(load.place, Place::Ahead(_))));
        self.delays.judge(status, seen, loads, &frames, verdicts);
        self.queue.drain(..count);
        self.held.set(self.held.get() - count);
        self.has_compared = true;

        let least_lost = tally.skipped.saturating_sub(tally.late + tally.either);
        let loss_holds = (least_lost..=tally.skipped).contains(&lost);
        if let Some(rule) = self.tested {
            let message = || {
                format!(
                    "invalid Load PDUs left a gap of {}, and the Status reports {lost} lost",
                    tally.skipped
                )
            };
            return if tally.skipped > 0 {
                verdicts.vote(rule, loss_holds, &frames, message)
            };
        }
        let mut vote = |rule: Rule, name: &str, reported: u64, least: u64, most: u64| {
            if least > 0 || reported > 0 {
                verdicts.vote(rule, (least..=most).contains(&reported), &frames, || format!("{name} is {reported}, and the {count} datagrams that the Status counts make it {least}"));
            }
        };
        vote(&COUNTS_LOSS, "seqErrLoss", lost, least_lost, tally.skipped);
        vote(
            &COUNTS_DUPLICATES,
            "seqErrDup",
            copies,
            tally.duplicates,
            tally.duplicates + tally.either,
        );
        // A duplicate that is taken for a late packet is one defect.
        vote(
            &COUNTS_REORDERING,
            "seqErrOoo",
            late,
            tally.late,
            tally.late + tally.either + tally.duplicates.saturating_sub(copies),
        );
        self.judge_octets(status, tally.octets, &frames, verdicts);
        let explained =
            Span::millis(i64::from(status.variation.max_ms) + self.delays.round_trip_ms(status));
        let lag = self.queue.front().map_or(Span::ZERO, |oldest| seen.time - oldest.timing.seen);
        verdicts.vote(&COUNTS_DATAGRAMS, lag <= explained + LAG, &frames, || {
            format!(
                "load that was sent {lag} before a Status is neither counted nor reported as lost"
            )
        });
    }

    fn judge_octets(
        &self,
        status: &Status,
        octets: u64,
        frames: &[FrameNumber],
        verdicts: &mut Verdicts,
    ) {
        let (reported, count) = (u64::from(status.octets), u64::from(status.datagrams));
        let message = || {
            format!(
                "tiRxBytes is {reported}, and the {count} datagrams that the Status counts have {octets} octets of UDP payload"
            )
        };
        if let Some(header) = [8, 28, 48]
            .into_iter()
            .find(|header| reported == octets + header * count && count >= 10 && self.is_complete)
        {
            verdicts.sheet(&COUNTS_OCTETS).suspect(&COUNTS_OCTETS, frames, || {
                format!("{}; it adds {header} octets of headers to each", message())
            });
        } else if octets <= u32::MAX.into() {
            verdicts.vote(&COUNTS_OCTETS, reported == octets, frames, message);
        }
    }

    pub fn finish(&mut self, verdicts: &mut Verdicts) {
        match self.out_of_step {
            _ if !self.is_complete => verdicts.doubt(&COMPARED, UNSURE),
            Some(why) => verdicts.doubt(&COMPARED, why),
            None => {}
        }
        if let Some(why) = self.out_of_step.filter(|_| self.is_complete || !self.has_compared) {
            for rule in self.tested.map_or(COMPARED[..5].to_vec(), |rule| vec![rule]) {
                verdicts.sheet(rule).undecided(rule, &[], why);
            }
        }
        self.lose_step("");
    }
}
