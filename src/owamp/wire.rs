//! The parts that OWAMP adds to the shared messages (RFC 4656 §3.5 to §3.9).

use crate::conformance::Gap;
use crate::time::{ErrorEstimate, NtpSpan, NtpTime};
use crate::wamp::wire::{Accept, Control, Sid};
use crate::wire::{Mbz, message};
use std::ops::RangeInclusive;

pub const REQUEST_SESSION: u8 = 1;
pub const FETCH_SESSION: u8 = 4;
/// The bits of Modes that RFC 7717 and RFC 8186 assign.
pub const EXTENSION_BITS: u32 = 0x210;

message! {
    Slot = "Schedule slot" {
        kind: u8 = "Slot Type",
        mbz: Mbz<7> = "MBZ",
        parameter: NtpSpan = "Slot Parameter",
    }
}

impl Slot {
    pub const EXPONENTIAL: u8 = 0;
    pub const FIXED: u8 = 1;
}

impl From<Gap> for Slot {
    fn from(gap: Gap) -> Self {
        let (kind, span) = match gap {
            Gap::Exponential(mean) => (Self::EXPONENTIAL, mean),
            Gap::Fixed(span) => (Self::FIXED, span),
        };
        Self { kind, parameter: span.into(), ..Self::default() }
    }
}

message! {
    /// Skip ranges follow.
    DescriptionHeader = "Session description" {
        sid: Sid = "SID",
        next: u32 = "Next Seqno",
        skips: u32 = "Number of Skip Ranges",
    }
}

message! {
    /// The draft's form of a session description.
    PacketsSent = "Session packets sent" {
        sid: Sid = "SID",
        sent: u32 = "Session Packets Sent",
        tail: [u8; 12] = "Integrity Zero Padding",
    }
}

message! {
    SkipRange = "Skip range" {
        first: u32 = "First Seqno Skipped",
        last: u32 = "Last Seqno Skipped",
    }
}

impl SkipRange {
    /// Whether the ranges rise, and do not overlap.
    pub fn are_in_order(ranges: &[Self]) -> bool {
        ranges.iter().all(|range| range.first <= range.last)
            && ranges.windows(2).all(|pair| pair[0].last < pair[1].first)
    }

    /// The lowest number that none of `ranges`, which are in order, holds.
    pub fn first_outside(ranges: &[Self]) -> u32 {
        let skip = |next, range: &Self| {
            if range.first <= next { range.last.saturating_add(1) } else { next }
        };
        ranges.iter().fold(0, skip)
    }

    /// The first few, for a message.
    pub fn list(ranges: &[Self]) -> String {
        crate::text::list(ranges.iter().take(8).map(|each| format!("{}-{}", each.first, each.last)))
    }

    /// Whether one of `ranges`, which are in order, holds the number.
    pub fn hold(ranges: &[Self], sequence: u32) -> bool {
        ranges
            .get(ranges.partition_point(|range| range.last < sequence))
            .is_some_and(|range| range.first <= sequence)
    }
}

message! {
    /// The zeros that fill a last block. Its length on the wire varies.
    Filler = "End of part" {
        padding: [u8; 15] = "Padding",
    }
}

message! {
    FetchSession = "Fetch-Session" {
        command: u8 = "Command",
        mbz: Mbz<7> = "MBZ",
        begin: u32 = "Begin Seq",
        end: u32 = "End Seq",
        sid: Sid = "SID",
    }
}

impl FetchSession {
    pub const COMPLETE: RangeInclusive<u32> = 0..=u32::MAX;

    pub fn new(sid: Sid, range: RangeInclusive<u32>) -> Self {
        Self {
            command: FETCH_SESSION,
            begin: *range.start(),
            end: *range.end(),
            sid,
            ..Self::default()
        }
    }

    pub fn range(&self) -> RangeInclusive<u32> {
        self.begin..=self.end
    }

    pub fn is_complete(&self) -> bool {
        self.range() == Self::COMPLETE
    }
}

message! {
    /// The draft's Control-Ack has only the Accept field, and leaves the rest unused.
    FetchAck = "Fetch-Ack" {
        accept: Accept = "Accept",
        finished: u8 = "Finished",
        mbz: Mbz<2> = "MBZ",
        next: u32 = "Next Seqno",
        skips: u32 = "Number of Skip Ranges",
        records: u32 = "Number of Records",
    }
}

message! {
    /// Where the draft gives the number of records.
    RecordCount = "Record count" {
        records: u32 = "Number of Records",
        tail: [u8; 12] = "Integrity Zero Padding",
    }
}

message! {
    Record = "Packet record" {
        sequence: u32 = "Seq Number",
        send_error: ErrorEstimate = "Send Error Estimate",
        receive_error: ErrorEstimate = "Receive Error Estimate",
        sent: NtpTime = "Send Timestamp",
        received: NtpTime = "Receive Timestamp",
        ttl: u8 = "TTL",
    }
}

impl Record {
    /// §3.9 asks for a Scale of 64, which six bits cannot hold. This is what perfSONAR sends.
    pub const LOST_SEND_ERROR: ErrorEstimate = ErrorEstimate(0x0001);

    pub fn lost(sequence: u32, presumed: NtpTime, receive_error: ErrorEstimate) -> Self {
        Self {
            sequence,
            send_error: Self::LOST_SEND_ERROR,
            receive_error,
            sent: presumed,
            received: NtpTime::ZERO,
            ttl: 255,
        }
    }

    pub fn is_lost(&self) -> bool {
        self.received == NtpTime::ZERO
    }
}

message! {
    /// The draft orders a record differently, and has no TTL.
    DraftRecord = "Packet record of the draft" {
        sequence: u32 = "Seq Number",
        sent: NtpTime = "Send Timestamp",
        send_error: ErrorEstimate = "Send Error Estimate",
        received: NtpTime = "Receive Timestamp",
        receive_error: ErrorEstimate = "Receive Error Estimate",
    }
}

impl From<DraftRecord> for Record {
    fn from(
        DraftRecord { sequence, sent, send_error, received, receive_error }: DraftRecord,
    ) -> Self {
        Self { sequence, send_error, receive_error, sent, received, ttl: 255 }
    }
}

impl From<Record> for DraftRecord {
    fn from(Record { sequence, send_error, receive_error, sent, received, .. }: Record) -> Self {
        Self { sequence, sent, send_error, received, receive_error }
    }
}

impl Control for FetchSession {}
impl Control for FetchAck {}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Layout, assert_round_trips};

    #[test]
    fn every_part_round_trips_at_its_specified_length() {
        let full = Layout::FULL;
        assert_round_trips::<Slot>(full, 16);
        assert_round_trips::<DescriptionHeader>(full, 24);
        assert_round_trips::<PacketsSent>(full, 32);
        assert_round_trips::<SkipRange>(full, 8);
        assert_round_trips::<FetchSession>(full, 32);
        assert_round_trips::<FetchAck>(full, 16);
        assert_round_trips::<RecordCount>(full, 16);
        assert_round_trips::<Record>(full, 25);
        assert_round_trips::<DraftRecord>(full, 24);
    }

    #[test]
    fn skip_ranges_include_both_ends() {
        let ranges = [SkipRange { first: 2, last: 3 }, SkipRange { first: 7, last: 7 }];
        assert_eq!(
            (0..9).filter(|&number| SkipRange::hold(&ranges, number)).collect::<Vec<_>>(),
            [2, 3, 7]
        );
        assert!(
            SkipRange::are_in_order(&ranges)
                && !SkipRange::are_in_order(&[ranges[1].clone(), ranges[0].clone()])
        );
    }
}
