//! Judges what the end of a session has left of its records (RFC 4656 §3.8).

use super::{Audit, SLACK};
use crate::owamp::commands::Fetched;
use crate::owamp::observer::description::judge_wait;
use crate::owamp::observer::session::Stopped;
use crate::owamp::requirements::{receiver::*, server::WAITS_TO_RECEIVE};
use crate::owamp::wire::{FetchSession, Record, SkipRange};
use crate::time::{NtpTime, Span};

/// Stop-Sessions may have reached the receiver this much after it was seen.
const STOP_DELAY: Span = Span::secs(2);

impl Audit<'_> {
    /// How long before Stop-Sessions was seen a packet was due, on the receiver's clock.
    fn age_at_stop(&mut self, sequence: u32) -> Option<Span> {
        let stop = self.session.told_receiver.as_ref()?.seen.time;
        Some(NtpTime::from(stop) + self.offset.unwrap_or_default() - self.session.due(sequence)?)
    }

    /// Judges the losses at the end of a session whose sender never said how far it got.
    pub(super) fn judge_trimming(&mut self, fetch: &FetchSession, fetched: &Fetched) {
        let is_uncounted =
            |stop: &&Stopped| stop.description.as_ref().is_some_and(|told| told.next.is_none());
        let (requirement, cause, what) =
            match (self.session.broken, self.session.told_receiver.as_ref().filter(is_uncounted)) {
                (Some(close), _) => (&TRIMS_AFTER_BREAK, close, "the connection broke"),
                (_, Some(stop)) => (&TRIMS_UNCOUNTED, stop.seen, "the count of packets is unknown"),
                _ => return,
            };
        let last = self.session.terms.request.packets.saturating_sub(1);
        let received = self.records.iter().filter(|record| !record.is_lost());
        let last_received = received.map(|record| record.sequence).max();
        if (fetched.ack.finished == 0 && !self.is_draft())
            || fetch.begin > 0
            || fetch.end < last
            || last_received == Some(last)
        {
            return;
        }
        let trailing = self.records.iter().find(|record| Some(record.sequence) > last_received);
        let flaw = trailing.map(|Record { sequence, .. }| {
            format!("{what}, and packet {sequence} is recorded as lost after the last one received")
        });
        self.sheet.check_none(requirement, flaw, &[cause.frame, self.frame]);
    }

    /// Judges a receiving server that stops first. It is free to abort a session, so only a stop
    /// after the last packet's time counts.
    pub(super) fn judge_waiting(&mut self) {
        let (timeout, last) =
            (self.session.timeout(), self.session.terms.request.packets.checked_sub(1));
        let stop =
            self.session.receiver_stop.as_ref().filter(|stop| stop.is_first && stop.is_normal());
        let Some(((stop, offset), last)) = stop.map(|stop| stop.seen).zip(self.offset).zip(last)
        else {
            return;
        };
        let waited = self.session.due(last).map(|due| NtpTime::from(stop.time) + offset - due);
        if let Some(waited) = waited.filter(|&waited| waited + SLACK / 10 >= Span::ZERO) {
            judge_wait(&WAITS_TO_RECEIVE, waited, timeout, &[stop.frame, self.frame], self.sheet);
        }
    }

    /// Judges which packets have records at all.
    pub(super) fn judge_end(&mut self, fetch: &FetchSession) {
        let (timeout, frame) = (self.session.timeout(), self.frame);
        let newest = self.records.iter().map(|record| record.sequence).max();
        let Some((stop, told)) = self
            .session
            .told_receiver
            .clone()
            .and_then(|stop| Some((stop.seen.frame, stop.description?)))
        else {
            return;
        };
        let Some(next) =
            told.next.filter(|_| fetch.is_complete() && SkipRange::are_in_order(&told.skips))
        else {
            return;
        };
        if let Some(age) = next
            .checked_sub(1)
            .and_then(|last| self.age_at_stop(last))
            .filter(|&age| age + STOP_DELAY < timeout)
        {
            let kept = newest
                .and_then(|newest| Some((newest, self.age_at_stop(newest)?)))
                .filter(|&(_, age)| age + STOP_DELAY < timeout);
            match kept {
                Some((sequence, age)) if self.offset.is_some() => {
                    let message = format!("packet {sequence} was due {age} before Stop-Sessions, with a Timeout of {timeout}, and still has a record");
                    self.sheet.broken(&DISCARDS_RECENT, &[stop, frame], message);
                }
                Some(_) => self.sheet.undecided(&DISCARDS_RECENT, &[stop, frame], format!("the last packet was due {age} before Stop-Sessions, unless the clocks differ")),
                None => self.sheet.met(&DISCARDS_RECENT, &[stop, frame]),
            }
        }
        // Beyond the newest record, only a clock that is known tells what was too recent to keep.
        let mut sequence = 0;
        while sequence < next
            && (Some(sequence) < newest
                || (self.offset.is_some()
                    && self
                        .age_at_stop(sequence)
                        .is_some_and(|age| age > timeout + SLACK + self.transit())))
        {
            if let Some(range) = told
                .skips
                .get(told.skips.partition_point(|range| range.last < sequence))
                .filter(|range| range.first <= sequence)
            {
                sequence = range.last;
            } else if !self.by_number.get(&sequence).is_some_and(|entry| entry.is_recorded) {
                return self.sheet.broken(&RECORDS_LOSSES, &[stop, frame], format!("packet {sequence} was not skipped, and has no record, neither as received nor as lost"));
            }
            sequence = sequence.saturating_add(1);
        }
        if self.records.iter().any(Record::is_lost) {
            self.sheet.met(&RECORDS_LOSSES, &[frame]);
        }
    }

    /// Test packets may take longer than Stop-Sessions, though not by more than all of their delay.
    fn transit(&self) -> Span {
        self.offset.unwrap_or_default().abs()
    }
}
