//! Judges a receiver's records against the schedule and the packets that were seen (RFC 4656 §4.2).

mod ending;
mod fields;

use super::fetch::ROUNDING;
use super::session::TestSession;
use super::stream::SeenPacket;
use crate::conformance::{Seen, Sheet};
use crate::endpoint::FrameNumber;
use crate::owamp::commands::Fetched;
use crate::owamp::requirements::receiver::*;
use crate::owamp::wire::{FetchSession, Record};
use crate::time::{NtpTime, Span};
use crate::wamp::observer::{ClockAudit, Part};
use rustc_hash::FxHashMap;

/// A receiver may round its limits, or read its clock a little apart from the timestamp.
const SLACK: Span = Span::millis(100);
/// A timestamp this far ahead of its stream's shows whether the receiver reads a clock of its own.
const AHEAD: Span = Span::millis(250);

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
    /// The first packet that has a record, and the TTL in that.
    first_ttl: Option<(SeenPacket, u8)>,
}

/// Judges, and removes, the records of packets that the session does not have.
pub fn drop_strays(session: &TestSession, answer: &mut Part<Fetched>, sheet: &mut Sheet) {
    let (packets, records) = (session.terms.request.packets, &mut answer.message.records);
    let frames = [session.terms.frames[0], answer.frames[0]];
    let Some(stray) = records.iter().find(|record| record.sequence >= packets) else {
        return if !records.is_empty() {
            sheet.met(&WITHIN_SESSION, &frames)
        };
    };
    let message =
        format!("packet {} has a record, in a session of {packets} packets", stray.sequence);
    if session.stream.intact().any(|packet| packet.sequence >= packets) {
        sheet.doubted(&WITHIN_SESSION, &frames, format!("{message}; the sender went too far"));
    } else {
        sheet.broken(&WITHIN_SESSION, &frames, message);
    }
    records.retain(|record| record.sequence < packets);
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
    let mut audit = Audit {
        session,
        sheet,
        records,
        by_number,
        frame: answer.frames[0],
        offset: None,
        first_ttl: None,
    };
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
        audit.judge_stamping();
        audit.judge_fates();
        audit.judge_trimming(fetch, &answer.message);
        audit.judge_waiting();
        audit.judge_end(fetch);
        if fetch.is_complete() {
            audit.judge_packets();
        }
    }
}

fn median(mut spans: Vec<Span>) -> Option<Span> {
    spans.sort_unstable();
    spans.get(spans.len() / 2).copied()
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

    /// The same, if only one packet with that number was seen.
    fn only_packet_of(&self, record: &Record) -> Option<SeenPacket> {
        let [packet] = self.by_number.get(&record.sequence)?.packets[..] else { return None };
        Some(packet)
    }

    fn is_draft(&self) -> bool {
        self.session.report.dialect == crate::owamp::DRAFT.name
    }

    fn judge_clock(&mut self, seen: Seen) -> bool {
        let (mut clock, mut offsets) = (ClockAudit::default(), Vec::new());
        for record in self.records.iter().filter(|record| !record.is_lost()) {
            if let Some(packet) = self.only_packet_of(record) {
                clock.add(
                    record.received,
                    record.receive_error,
                    &Seen { frame: self.frame, time: packet.seen.time, ..seen },
                );
                offsets.push(record.received - NtpTime::from(packet.seen.time));
            }
        }
        self.offset = median(offsets);
        let vouched = self.session.stream.audit.packets.clock.agrees_with_capture();
        self.offset.is_none()
            || clock.judge_format(&TIMESTAMP_FORMAT, "receive timestamp", vouched, self.sheet)
    }

    /// A receive timestamp that is made from the packet's own goes wrong where that does.
    fn judge_stamping(&mut self) {
        let pairs: Vec<(&Record, SeenPacket)> = (self.records.iter())
            .filter(|record| !record.is_lost())
            .filter_map(|record| Some((record, self.only_packet_of(record)?)))
            .filter(|(_, packet)| packet.is_intact)
            .collect();
        let lead_of = |packet: &SeenPacket| packet.stamp - NtpTime::from(packet.seen.time);
        let lead = median(pairs.iter().map(|(_, packet)| lead_of(packet)).collect());
        let delay = median(pairs.iter().map(|(record, it)| record.received - it.stamp).collect());
        let Some((lead, delay)) = lead.zip(delay) else { return };
        for (record, packet) in pairs.iter().filter(|(_, packet)| lead_of(packet) - lead > AHEAD) {
            let (ahead, shorter) =
                (lead_of(packet) - lead, delay - (record.received - packet.stamp));
            let frames = [packet.seen.frame, self.frame];
            if shorter.abs() < Span::millis(1) {
                let message = format!(
                    "packet {} is stamped {ahead} ahead of the others, and is recorded with the same delay",
                    record.sequence
                );
                self.sheet.broken(&STAMPS_ARRIVALS, &frames, message);
            } else if shorter > ahead / 2 {
                self.sheet.met(&STAMPS_ARRIVALS, &frames);
            }
        }
    }

    /// A copy that comes after the Timeout may follow a loss, but one that came in time rules it out.
    fn judge_fates(&mut self) {
        let (timeout, frames) = (self.session.timeout(), [self.frame]);
        let lost: FxHashMap<u32, NtpTime> = (self.records.iter().filter(|record| record.is_lost()))
            .map(|record| (record.sequence, record.sent))
            .collect();
        let both = self.records.iter().filter(|record| !record.is_lost()).find_map(|record| {
            let after = record.received - *lost.get(&record.sequence)?;
            (after.abs() + SLACK < timeout).then(|| {
                format!(
                    "packet {} is recorded as lost, and as received {after} after it was due",
                    record.sequence
                )
            })
        });
        if !lost.is_empty() {
            self.sheet.check_none(&LOST_OR_RECEIVED, both, &frames);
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
            let Some(packet) = self.only_packet_of(record) else {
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
