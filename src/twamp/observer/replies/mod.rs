//! Judges a Session-Reflector's packets against those that they answer (RFC 5357 §4.2).

mod counts;
mod fields;
mod sent;
mod stays;

pub use sent::Sent;
pub use stays::Stays;

use crate::conformance::{Findings, Mode, Packet, Party, Seen, Side};
use crate::endpoint::FrameNumber;
use crate::metrics::{Arrivals, Numbered, Window};
use crate::time::{NtpTime, Span};
use crate::twamp::requirements::reflector::*;
use crate::twamp::wire::Reply;
use crate::wamp::observer::{
    ClockAudit, Memory, Numbering, PacketAudit, PacketRules, ProbeAudit, Sight, Terms, Watch,
};
use crate::wamp::wire::OPEN;
use crate::wire::Message;

static RULES: PacketRules = PacketRules {
    ttl: &TTL,
    dscp: &DSCP,
    integrity: &INTEGRITY,
    mbz: &MBZ,
    multiplier: &MULTIPLIER,
    z_bit: &Z_BIT,
    s_bit: &S_BIT,
    format: &TIMESTAMP_FORMAT,
    departure: &TIMESTAMP_REAL,
    padding: &PADDING_RANDOM,
};

/// An open reply that ends after the Sender Error Estimate still has all that metrics need.
const WITHOUT_TTL_OCTETS: usize = 38;
/// How far back a probe is looked for by its timestamp.
const SEARCH_DEPTH: usize = 256;
/// Stop-Sessions may have reached the server this much after it was seen.
const STOP_DELAY: Span = Span::secs(2);

/// An intact reply.
pub struct Opened<'a> {
    pub message: Reply,
    pub padding: &'a [u8],
    header: Option<crate::wamp::Opened<'a>>,
}

pub struct ReplyAudit {
    pub packets: PacketAudit,
    pub party: Party,
    pub first_frame: Option<FrameNumber>,
    /// The first reply that came from another address than the reflector's.
    pub foreign_source: Option<(FrameNumber, std::net::IpAddr)>,
    last_frame: FrameNumber,
    /// By the reflector's own numbers.
    numbers: Arrivals,
    lowest: Option<Numbering>,
    receive_clock: ClockAudit,
    due: u64,
    answered: u64,
    due_answered: u64,
    /// Some reply's number is lower than that of its packet.
    has_own_count: bool,
    stays: Stays,
    /// The first probe's TTL and frame, and the Sender TTL that answered it.
    first_ttl: Option<(u8, FrameNumber, u8)>,
    forgeries: Window<NtpTime, FrameNumber>,
    last_forgery: Option<FrameNumber>,
    /// Stop-Sessions, and a probe that was surely too late for it.
    too_late: Option<[FrameNumber; 2]>,
    stop_frame: FrameNumber,
}

impl ReplyAudit {
    pub fn new(watch: &Watch, terms: &Terms) -> Self {
        let (protection, mistakes) =
            (watch.protection(watch.mode, terms.sid), watch.mistaken_protections(terms.sid));
        Self {
            packets: PacketAudit::new(&RULES, Side::Server, terms.dscp(), protection, mistakes),
            party: watch.server.party.clone(),
            first_frame: None,
            foreign_source: None,
            last_frame: 0,
            numbers: Arrivals::default(),
            lowest: None,
            receive_clock: ClockAudit::default(),
            due: 0,
            answered: 0,
            due_answered: 0,
            has_own_count: false,
            stays: Stays::default(),
            first_ttl: None,
            forgeries: Window::new(SEARCH_DEPTH),
            last_forgery: None,
            too_late: None,
            stop_frame: 0,
        }
    }

    pub fn note_probe(&mut self, sent: &Sent, terms: &Terms, stop: Option<Seen>) {
        self.due += u64::from(sent.is_due);
        self.stop_frame = stop.map_or(0, |stop| stop.frame);
        if sent.after_stop.is_some_and(|after| after > terms.request.timeout.span() + STOP_DELAY) {
            self.too_late.get_or_insert([self.stop_frame, sent.frame]);
        }
    }

    /// Only our own forgeries count: another's may have been damaged in the capture alone.
    pub fn note_forgery(&mut self, stamp: NtpTime, seen: &Seen) {
        if seen.vantage.side == Some(Side::Client) {
            self.forgeries.insert(stamp, seen.frame);
            self.last_forgery = Some(seen.frame);
        }
    }

    /// Checks the packet's form. Gives the reply if it can be trusted, and whether it has a Sender TTL.
    pub fn open<'a>(
        &mut self,
        packet: &Packet<'a>,
        mode: Mode,
        findings: &mut Findings,
    ) -> Option<(Opened<'a>, bool)> {
        let (frames, len, least) =
            ([packet.seen.frame], packet.len, self.packets.protection.min_len::<Reply>());
        self.first_frame.get_or_insert(packet.seen.frame);
        self.last_frame = packet.seen.frame;
        let sight = self.packets.open::<Reply>(packet, findings);
        let (is_protected, sheet) =
            (self.packets.protection.is_protected(), &mut self.packets.sheet);
        let hint = match (is_protected, len) {
            (false, WITHOUT_TTL_OCTETS..) => "; it has no Sender TTL, as in drafts before the RFC",
            (true, 104) => "; 104 is the RFC's misprint, which erratum 5045 corrects",
            _ => "",
        };
        sheet.check(
            &SIZE,
            len >= least,
            &frames,
            format_args!("the reply has {len} octets, and the least is {least}{hint}"),
        );
        match sight {
            Sight::Opened(header) if header.intact => {
                if mode == Mode::Mixed {
                    sheet.met(&MIXED, &frames);
                }
                Some((
                    Opened {
                        message: header.decode(),
                        padding: header.padding,
                        header: Some(header),
                    },
                    true,
                ))
            }
            Sight::TooShort if !is_protected && packet.payload.len() >= WITHOUT_TTL_OCTETS => {
                Some((
                    Opened {
                        message: Reply::decode(OPEN, packet.payload),
                        padding: &[],
                        header: None,
                    },
                    false,
                ))
            }
            Sight::Misprotected(how) => {
                sheet.broken(&MIXED, &frames, how);
                None
            }
            _ => None,
        }
    }

    /// Gives the probe that the reply answers, if the capture has it.
    pub fn judge(
        &mut self,
        packet: &Packet<'_>,
        opened: &Opened<'_>,
        has_ttl: bool,
        probes: &mut Numbered<Sent>,
        audit: &ProbeAudit,
        terms: &Terms,
    ) -> Option<Sent> {
        let (reply, frame) = (&opened.message, packet.seen.frame);
        let sequence = if audit.is_numbered_well() {
            self.identify(reply, frame, probes, audit)
        } else {
            None
        };
        let sent = sequence.and_then(|sequence| probes.get_mut(&sequence)).map(|sent| {
            let before = *sent;
            sent.is_answered = true;
            before
        });
        // With the two timestamps swapped, the reflector's clock is not where it is looked for.
        let is_swapped = sent.is_some_and(|sent| {
            reply.timestamp == sent.stamp && reply.sender_timestamp != sent.stamp
        });
        let z_cause = match sent.is_some_and(|sent| sent.error.z_bit()) {
            true => {
                "; the Z bit seems to be copied from the sender's packet, but it tells the format of the reflector's own timestamps"
            }
            false => "",
        };
        if let Some(header) = opened.header.as_ref().filter(|_| !is_swapped) {
            self.packets.judge_fields(packet, header, reply.timestamp, reply.error, z_cause);
            self.receive_clock.add(
                self.in_ntp(reply, packet).receive_timestamp,
                reply.error,
                &packet.seen,
            );
        }
        let is_new_number = self.numbers.add(reply.sequence);
        Numbering::add(&mut self.lowest, reply.sequence, frame);
        let sent = sent?;
        let frames = [sent.frame, frame];
        self.has_own_count |= reply.sequence < sent.sequence;
        if !sent.is_answered {
            (self.answered, self.due_answered) =
                (self.answered + 1, self.due_answered + u64::from(sent.is_due));
            if !is_new_number {
                self.packets.sheet.broken(
                    &SEQUENCE,
                    &frames,
                    format!("replies to two packets have the Sequence Number {}", reply.sequence),
                );
            }
        }
        self.judge_addressing(packet, &sent, terms);
        self.judge_timeout(&sent, terms, frame);
        if has_ttl {
            self.judge_sender_ttl(reply.sender_ttl, &sent, &packet.seen);
            self.judge_padding(packet, opened.padding, &sent);
        }
        if !is_swapped {
            self.stays.add(&self.in_ntp(reply, packet), packet.seen.time - sent.time, frames);
        }
        Some(sent)
    }

    /// A reflector's Z bit that no extension allows is a fault, and says nothing of the format.
    #[inline]
    pub fn in_ntp(&self, reply: &Reply, packet: &Packet<'_>) -> Reply {
        match crate::conformance::Extension::Ptp.is_in(self.packets.features) {
            true => reply.in_ntp(packet.seen.time),
            false => Reply {
                sender_timestamp: reply
                    .sender_timestamp
                    .read_with(reply.sender_error, packet.seen.time),
                ..reply.clone()
            },
        }
    }

    pub fn is_numbered_well(&self) -> bool {
        !self.packets.sheet.is_broken(&SEQUENCE)
    }

    /// Returns whether the reflector's timestamps can be taken at face value.
    pub fn finish(&mut self, vouched: bool, probes: &ProbeAudit, memory: &mut Memory) -> bool {
        let frames = [self.first_frame.unwrap_or(0), self.last_frame];
        if let Some((frame, source)) = self.foreign_source.filter(|_| self.answered == 0) {
            self.packets.sheet.doubted(&PORTS, &[frame], format!("replies come from {source}, not from the Receiver Address; a NAT may put that right further on"));
        }
        self.judge_completeness(frames, probes);
        self.judge_numbering(frames, probes, memory);
        let is_sound = self.packets.finish(vouched);
        let sheet = &mut self.packets.sheet;
        if !self.receive_clock.judge_running(&RECEIVE_TIMESTAMP, "Receive Timestamp", sheet)
            || !is_sound
        {
            return false;
        }
        if !self.receive_clock.judge_format(&TIMESTAMP_FORMAT, "Receive Timestamp", vouched, sheet)
        {
            return false;
        }
        // A Timestamp that stands still would spoil every stay, and is not this field's fault.
        if !self.packets.clock.has_moved && self.receive_clock.has_moved {
            return false;
        }
        self.stays.judge([&RECEIVE_TIMESTAMP, &PROMPT], frames, sheet)
    }
}
