//! Judges a receiver's records against the schedule and the packets that were seen (RFC 4656 §4.2).

use super::fetch::ROUNDING;
use super::session::TestSession;
use super::stream::SeenPacket;
use crate::conformance::{Seen, Sheet};
use crate::endpoint::FrameNumber;
use crate::owamp::commands::Fetched;
use crate::owamp::requirements::receiver::*;
use crate::owamp::wire::{FetchSession, Record, SkipRange};
use crate::time::{NtpTime, Span};
use crate::wamp::observer::{ClockAudit, Part};
use rustc_hash::FxHashMap;

/// A receiver may round its limits, or read its clock a little apart from the timestamp.
const SLACK: Span = Span::millis(100);
/// Stop-Sessions may have reached the receiver this much after it was seen.
const STOP_DELAY: Span = Span::secs(2);
const LOST_TIME_ERROR: Span = Span::millis(1);

/// What is known of one sequence number.
#[derive(Default)]
struct Entry {
    packets: Vec<SeenPacket>,
    received: usize,
    is_recorded: bool,
}

struct Audit<'a> {
    session: &'a mut TestSession,
    sheet: &'a mut Sheet,
    records: &'a [Record],
    by_number: FxHashMap<u32, Entry>,
    /// The frame of the Fetch-Ack.
    frame: FrameNumber,
    /// The receiver's clock at a packet's arrival, less the capture's when it saw the packet.
    offset: Option<Span>,
}

pub fn judge(
    session: &mut TestSession,
    fetch: &FetchSession,
    answer: &Part<Fetched>,
    sheet: &mut Sheet,
) {
    let (records, mut by_number) =
        (&answer.message.records[..], FxHashMap::<u32, Entry>::default());
    // Packets are of no help if their numbers are not what they should be.
    for packet in session
        .stream
        .packets
        .iter()
        .filter(|_| session.stream.audit.is_numbered_well() && !session.is_mingled)
    {
        by_number.entry(packet.sequence).or_default().packets.push(*packet);
    }
    for record in records {
        let entry = by_number.entry(record.sequence).or_default();
        (entry.is_recorded, entry.received) =
            (true, entry.received + usize::from(!record.is_lost()));
    }
    let mut audit =
        Audit { session, sheet, records, by_number, frame: answer.frames[0], offset: None };
    let has_sound_clock = audit.judge_clock(answer.seen);
    for record in records {
        if record.is_lost() {
            audit.judge_lost(record)
        } else {
            audit.judge_received(record, has_sound_clock)
        }
    }
    if has_sound_clock {
        audit.judge_order();
        audit.judge_end(fetch, &answer.message);
        if fetch.is_complete() {
            audit.judge_packets();
        }
    }
}

impl Audit<'_> {
    /// The packet that a record is of: by its timestamp if there is one with that, else the first.
    fn packet_of(&self, record: &Record) -> Option<SeenPacket> {
        let packets = &self.by_number.get(&record.sequence)?.packets;
        packets
            .iter()
            .find(|packet| packet.is_intact && (packet.stamp - record.sent).abs() <= ROUNDING)
            .or(packets.first())
            .copied()
    }

    fn judge_clock(&mut self, seen: Seen) -> bool {
        let (mut clock, mut offsets) = (ClockAudit::default(), Vec::new());
        for record in self.records.iter().filter(|record| !record.is_lost()) {
            if let Some(packet) = self.packet_of(record).filter(|_| {
                self.by_number.get(&record.sequence).is_some_and(|entry| entry.packets.len() == 1)
            }) {
                clock.add(
                    record.received,
                    record.receive_error,
                    &Seen { frame: self.frame, time: packet.seen.time, ..seen },
                );
                offsets.push(record.received - NtpTime::from(packet.seen.time));
            }
        }
        offsets.sort_unstable();
        self.offset = offsets.get(offsets.len() / 2).copied();
        let vouched = self.session.stream.audit.packets.clock.agrees_with_capture();
        offsets.is_empty()
            || clock.judge_format(&TIMESTAMP_FORMAT, "receive timestamp", vouched, self.sheet)
    }

    fn judge_lost(&mut self, record: &Record) {
        let (Record { sequence, sent, send_error, ttl, .. }, frames) = (record, [self.frame]);
        if let Some(due) = self.session.due(*sequence) {
            let message = format_args!(
                "lost packet {sequence} has the send time {sent}, and the schedule gives {due}"
            );
            self.sheet.check(&LOST_TIME, (*sent - due).abs() <= LOST_TIME_ERROR, &frames, message);
        }
        let is_proper = *ttl == 255 && send_error.multiplier() == 1 && !send_error.synchronised();
        self.sheet.check(
            &LOST_FORM,
            is_proper,
            &frames,
            format_args!(
                "lost packet {sequence} has the TTL {ttl} and the send error estimate {send_error}"
            ),
        );
    }

    fn judge_received(&mut self, record: &Record, has_sound_clock: bool) {
        let (Record { sequence, sent, received, send_error, receive_error, ttl }, timeout) =
            (record.clone(), self.session.timeout());
        let packet = self.packet_of(record);
        let frames = [packet.map_or(0, |packet| packet.seen.frame), self.frame];
        self.sheet.check(
            &MULTIPLIER,
            receive_error.multiplier() != 0,
            &frames,
            format_args!("packet {sequence} has the receive error estimate {receive_error}"),
        );
        let is_own_record = self.session.stream.audit.is_complete
            && !self.session.stream.is_partial
            && self.session.stream.audit.is_numbered_well();
        match packet {
            None if is_own_record => {
                return self.sheet.broken(
                    &RECORD_TRUE,
                    &frames,
                    format!("packet {sequence} is recorded as received, and was never sent"),
                );
            }
            None => {}
            // Another's may have been damaged in the capture alone.
            Some(packet) if !packet.is_intact => {
                return if is_own_record {
                    self.sheet.broken(&DISCARDS_FORGED, &frames, format!("packet {sequence} fails its integrity check, and is recorded as received"))
                };
            }
            Some(packet) => {
                let is_true = (packet.stamp - sent).abs() <= ROUNDING
                    && packet.error.synchronised() == send_error.synchronised()
                    && packet.error.span() == send_error.span();
                let message = format_args!(
                    "packet {sequence} has {} and {}, and its record {sent} and {send_error}",
                    packet.stamp, packet.error
                );
                if !self.sheet.check(&RECORD_TRUE, is_true, &frames, message) {
                    return;
                }
                let message = format_args!(
                    "packet {sequence} was seen with a TTL of {}, and is recorded with {ttl}",
                    packet.ttl
                );
                if self.sheet.check(
                    &TTL,
                    ttl == 255 || (1..=packet.ttl).contains(&ttl),
                    &frames,
                    message,
                ) && (ttl, packet.ttl) != (255, 255)
                {
                    self.sheet.check(&READS_TTL, ttl != 255, &frames, message);
                }
            }
        }
        if send_error.multiplier() == 0 {
            self.sheet.broken(
                &DISCARDS_CORRUPT,
                &frames,
                format!("packet {sequence} has a Multiplier of zero, and is recorded as received"),
            );
        }
        if has_sound_clock && (received - sent).abs() > timeout + SLACK {
            self.sheet.broken(&DISCARDS_STALE, &frames, format!("packet {sequence} is recorded with a delay of {}, and the Timeout is {timeout}", received - sent));
        } else if let Some(off) = self
            .session
            .due(sequence)
            .map(|due| sent - due)
            .filter(|off| off.abs() > timeout + SLACK)
        {
            self.sheet.broken(&DISCARDS_OFF_SCHEDULE, &frames, format!("packet {sequence} is recorded though it is stamped {off} from its time, and the Timeout is {timeout}"));
        }
    }

    fn judge_order(&mut self) {
        let (timeout, mut latest, mut lost_before) =
            (self.session.timeout(), None::<(&Record, SeenPacket)>, None::<&Record>);
        for record in self.records {
            if record.is_lost() {
                lost_before = Some(record);
                self.sheet.met(&LOSS_PLACE, &[self.frame]);
                continue;
            }
            if let Some(lost) =
                lost_before.take().filter(|lost| record.received - lost.sent + SLACK < timeout)
            {
                let message = format!(
                    "lost packet {} stands before packet {}, which came only {} after the lost one was due",
                    lost.sequence,
                    record.sequence,
                    record.received - lost.sent
                );
                self.sheet.broken(&LOSS_PLACE, &[self.frame], message);
            }
            let Some(packet) = self.packet_of(record).filter(|_| {
                self.by_number.get(&record.sequence).is_some_and(|entry| entry.packets.len() == 1)
            }) else {
                continue;
            };
            let Some((before, its_packet)) = latest.replace((record, packet)) else { continue };
            let frames = [packet.seen.frame, its_packet.seen.frame, self.frame];
            if before.received - record.received > ROUNDING
                && packet.seen.frame < its_packet.seen.frame
            {
                self.sheet.broken(
                    &ARRIVAL_ORDER,
                    &frames,
                    format!(
                        "packet {} came before packet {}, and is recorded after it",
                        record.sequence, before.sequence
                    ),
                );
            } else if record.sequence < before.sequence {
                self.sheet.met(&ARRIVAL_ORDER, &frames);
            }
        }
    }

    /// How long before Stop-Sessions was seen a packet was due, on the receiver's clock.
    fn age_at_stop(&mut self, sequence: u32) -> Option<Span> {
        let stop = self.session.told_receiver.as_ref()?.seen.time;
        Some(NtpTime::from(stop) + self.offset.unwrap_or_default() - self.session.due(sequence)?)
    }

    /// Judges which packets have records at all.
    fn judge_end(&mut self, fetch: &FetchSession, fetched: &Fetched) {
        let (timeout, frame, newest) = (
            self.session.timeout(),
            self.frame,
            self.records.iter().map(|record| record.sequence).max(),
        );
        if let Some(close) = self.session.broken.filter(|_| {
            fetched.ack.finished != 0 || self.session.report.dialect == crate::owamp::DRAFT.name
        }) {
            let last_received = self
                .records
                .iter()
                .filter(|record| !record.is_lost())
                .map(|record| record.sequence)
                .max();
            let message = format_args!(
                "the connection broke, and packet {} is recorded as lost after the last one received",
                newest.unwrap_or(0)
            );
            if fetch.begin == 0 && fetch.end >= self.session.terms.request.packets.saturating_sub(1)
            {
                self.sheet.check(
                    &TRIMS_AFTER_BREAK,
                    newest == last_received,
                    &[close.frame, frame],
                    message,
                );
            }
        }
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

    /// Notes the rules that unusual packets have put to the test. A packet that is missing from the
    /// records may have been lost, so only a case can fail those that demand a record.
    fn judge_packets(&mut self) {
        let (Some(offset), timeout) = (self.offset, self.session.timeout()) else { return };
        let mut entries: Vec<(u32, Entry)> = std::mem::take(&mut self.by_number)
            .into_iter()
            .filter(|(_, entry)| entry.is_recorded)
            .collect();
        entries.sort_unstable_by_key(|&(sequence, _)| sequence);
        let mut is_all_there = true;
        for (sequence, entry) in entries {
            let Some(packet) = entry.packets.first() else { continue };
            let (frames, age) = (
                [packet.seen.frame, self.frame],
                NtpTime::from(packet.seen.time) + offset - packet.stamp,
            );
            let off_schedule =
                self.session.due(sequence).map_or(Span::ZERO, |due| (packet.stamp - due).abs());
            let discard = match () {
                () if !packet.is_intact => Some(&DISCARDS_FORGED),
                () if packet.error.multiplier() == 0 => Some(&DISCARDS_CORRUPT),
                () if age.abs() > timeout => Some(&DISCARDS_STALE),
                () if off_schedule > timeout => Some(&DISCARDS_OFF_SCHEDULE),
                () => None,
            };
            match (discard, entry.received) {
                (Some(requirement), 0) => self.sheet.met(requirement, &frames),
                (Some(_), _) => {}
                (None, 0) => is_all_there = false,
                (None, received) => {
                    if received > 1 && received >= entry.packets.len() {
                        self.sheet.met(&RECORDS_DUPLICATES, &frames);
                    }
                    if age + SLACK < Span::ZERO {
                        self.sheet.met(&RECORDS_FUTURE, &frames);
                    }
                }
            }
        }
        match is_all_there {
            true => self.sheet.met(&RECORDS_ARRIVALS, &[self.frame]),
            false => self.sheet.undecided(&RECORDS_ARRIVALS, &[self.frame], "packets that were seen are recorded as lost; they may have been lost on the way, which repeated sessions would show"),
        }
    }
}
