//! The packets of a session as they were seen, and the verdicts on their sender (RFC 4656 §4.1.1).

use super::session::TestSession;
use crate::conformance::{Findings, Packet, Sheet};
use crate::endpoint::FrameNumber;
use crate::limits;
use crate::owamp::requirements::sender::*;
use crate::owamp::wire::SkipRange;
use crate::time::{ErrorEstimate, NtpTime, Span, WallTime};
use crate::wamp::observer::{Memory, ProbeAudit, Sight, Terms};
use crate::wamp::requirements::sender::TIMESTAMP_REAL;
use crate::wamp::wire::Probe;

/// Between a sender's decision about a packet and its timestamp.
pub const SLACK: Span = Span::millis(50);

#[derive(Clone, Copy)]
pub struct Where {
    pub frame: FrameNumber,
    pub time: WallTime,
}

#[derive(Clone, Copy)]
pub struct SeenPacket {
    pub seen: Where,
    pub sequence: u32,
    pub stamp: NtpTime,
    pub error: ErrorEstimate,
    pub ttl: u8,
    pub port: u16,
    pub is_intact: bool,
}

pub struct Stream {
    pub audit: ProbeAudit,
    /// In the order seen, with every copy.
    pub packets: Vec<SeenPacket>,
    /// More came than are held.
    pub is_partial: bool,
    /// Whether its timestamps can be taken at face value, once the sender has been judged.
    pub has_sound_clock: bool,
}

impl Stream {
    pub fn new(audit: ProbeAudit) -> Self {
        Self { audit, packets: Vec::new(), is_partial: false, has_sound_clock: true }
    }

    pub fn add(
        &mut self,
        packet: &Packet<'_>,
        terms: &Terms,
        is_full: bool,
        findings: &mut Findings,
    ) {
        self.audit.judge_ports(packet, terms);
        let (Sight::Opened(opened), _) = self.audit.add(packet, terms, findings) else {
            return self.is_partial |= self.audit.packets.cut > 0;
        };
        self.is_partial |= is_full || self.packets.len() >= limits::SESSION_RECORDS;
        if !self.is_partial {
            let (Probe { sequence, timestamp: stamp, error, .. }, seen) =
                (opened.decode(), Where { frame: packet.seen.frame, time: packet.seen.time });
            self.packets.push(SeenPacket {
                seen,
                sequence,
                stamp,
                error,
                ttl: packet.seen.ttl,
                port: packet.source.port(),
                is_intact: opened.intact,
            });
        }
    }

    pub fn intact(&self) -> impl DoubleEndedIterator<Item = &SeenPacket> + Clone {
        self.packets.iter().filter(|packet| packet.is_intact)
    }
}

/// The most that the sender's clock can be behind the capture's: some packet took no time at all.
pub fn clock_lead(packets: &[SeenPacket]) -> Option<Span> {
    let intact = packets.iter().filter(|packet| packet.is_intact);
    intact.map(|packet| packet.stamp - NtpTime::from(packet.seen.time)).max()
}

impl TestSession {
    pub(super) fn judge_sender(&mut self, memory: &mut Memory) {
        let told = self.sender_stop.as_ref().and_then(|stop| stop.description.clone());
        let highest = self.stream.audit.arrivals.next_expected();
        let below_highest = |range: &SkipRange| {
            (u64::from(range.last) + 1).min(highest).saturating_sub(range.first.into())
        };
        // A session that is late may skip its first packets, and only its Stop-Sessions says so.
        let skipped = told.as_ref().map(|told| told.skips.iter().map(below_highest).sum());
        let is_gapless = self.stream.audit.arrivals.distinct() == highest;
        let skips = told.as_ref().map_or(&[][..], |told| &told.skips);
        let lacks_skips = self.judge_unsent(skips);
        self.stream
            .audit
            .judge_numbering(skipped.filter(|_| !lacks_skips).or(is_gapless.then_some(0)), memory);
        self.stream.has_sound_clock = self.stream.audit.packets.finish(false);
        if !self.stream.has_sound_clock && self.may_be_one_burst() {
            self.stream.audit.packets.sheet.cast_doubt(
                |requirement| *requirement == TIMESTAMP_REAL,
                "they may have left in one overdue burst that the path spread out",
            );
        }
        if !self.stream.audit.is_numbered_well() {
            return;
        }
        let mut sheet = Sheet::default();
        let is_on_schedule = self.stream.has_sound_clock && self.judge_schedule(skips, &mut sheet);
        if let Some(stop) = self.sender_stop.clone() {
            self.judge_description(&stop, is_on_schedule, &mut sheet);
        }
        self.stream.audit.packets.sheet.merge(sheet);
    }

    /// Whether packets that all have one timestamp can really have left together (§4.1.1). They
    /// cannot if some were not yet due by that timestamp, and they came at the schedule's pace.
    fn may_be_one_burst(&mut self) -> bool {
        let ends = self.stream.intact().min_by_key(|packet| packet.sequence).copied();
        let ends = ends.zip(self.stream.intact().max_by_key(|packet| packet.sequence).copied());
        let Some((first, last)) = ends.filter(|(first, _)| first.stamp != NtpTime::ZERO) else {
            return false;
        };
        let Some((first_due, last_due)) = self.due(first.sequence).zip(self.due(last.sequence))
        else {
            return false;
        };
        let (scheduled, seen) = (last_due - first_due, last.seen.time - first.seen.time);
        self.stream.intact().all(|packet| packet.stamp == first.stamp)
            && (last_due - last.stamp <= SLACK || (seen - scheduled).abs() > scheduled / 2)
    }

    /// When, on its own clock, the sender could have begun at the earliest.
    pub(super) fn earliest_start(&self, packets: &[SeenPacket]) -> Option<NtpTime> {
        Some(NtpTime::from(self.started?.time) + clock_lead(packets)?)
    }

    /// The same, at the latest. A Start-Ack that has yet to reach a client may be retransmitted.
    pub(super) fn latest_start(&self) -> Option<NtpTime> {
        let ack = self
            .acknowledged
            .filter(|_| self.is_sent_by_server() || self.stream.audit.is_complete)?;
        Some(NtpTime::from(ack.time) + clock_lead(&self.stream.packets)?)
    }

    /// Returns whether packets that cannot have been sent are missing from the skip ranges.
    fn judge_unsent(&mut self, skips: &[SkipRange]) -> bool {
        let Some((start, stop)) =
            self.earliest_start(&self.stream.packets).zip(self.sender_stop.clone())
        else {
            return false;
        };
        let (timeout, Some(first)) = (self.timeout(), self.stream.audit.lowest) else {
            return false;
        };
        if stop.description.is_none()
            || !SkipRange::are_in_order(skips)
            || !self.stream.audit.packets.clock.is_near(self.terms.request.start_time)
        {
            return false;
        }
        // Only the packets before the first one seen can have been too late from the start.
        let unlisted = SkipRange::first_outside(skips);
        let overdue = self
            .due(unlisted)
            .filter(|_| unlisted < first.lowest)
            .map(|due| start - due)
            .filter(|&overdue| overdue > timeout + SLACK);
        if let Some(overdue) = overdue {
            let message = format!(
                "packet {unlisted} was {overdue} overdue at the start, with a Timeout of {timeout}, and no skip range holds it"
            );
            self.stream.audit.packets.sheet.broken(
                &TRACKS_SKIPS,
                &[first.frame, stop.seen.frame],
                message,
            );
        }
        overdue.is_some()
    }
}
