//! Judges a Session-Reflector's packets against those that they answer (RFC 5357 §4.2).

use crate::conformance::{Findings, Mode, Packet, Party, Seen, Side};
use crate::endpoint::FrameNumber;
use crate::metrics::{Arrivals, Window};
use crate::time::{ErrorEstimate, NtpTime, Span, WallTime};
use crate::twamp::requirements::reflector::*;
use crate::twamp::wire::Reply;
use crate::wamp::observer::{
    ClockAudit, Memory, Numbering, PacketAudit, PacketRules, ProbeAudit, Sight, Terms, Watch,
};
use crate::wamp::wire::{OPEN, Probe};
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
const SLOW: Span = Span::millis(100);
/// Stop-Sessions may have reached the server this much after it was seen.
const STOP_DELAY: Span = Span::secs(2);
/// Unexplained reflector numbers that duplication followed by loss is not believed to cause.
const TOO_MANY_GAPS: u64 = 3;

/// Eight octets from each end of a packet's padding.
type Fringes = Option<([u8; 8], [u8; 8])>;

fn fringes(padding: &[u8]) -> Fringes {
    Some((*padding.first_chunk()?, *padding.last_chunk()?))
}

/// A probe, kept until its reply.
#[derive(Clone, Copy)]
pub struct Sent {
    pub frame: FrameNumber,
    pub time: WallTime,
    pub stamp: NtpTime,
    pub sequence: u32,
    pub ttl: u8,
    pub is_first_hop: bool,
    error: ErrorEstimate,
    len: u32,
    padding: Fringes,
    source_port: u16,
    after_stop: Option<Span>,
    /// It was sent to a running session's port, so a reply is due.
    is_due: bool,
    has_agreed_size: bool,
    is_answered: bool,
}

impl Sent {
    pub fn new(
        packet: &Packet<'_>,
        probe: &Probe,
        padding: &[u8],
        after_stop: Option<Span>,
        is_due: bool,
        has_agreed_size: bool,
    ) -> Self {
        let (Seen { frame, time, ttl, .. }, &Probe { sequence, timestamp: stamp, error, .. }) =
            (packet.seen, probe);
        let (is_first_hop, len, source_port) =
            (packet.seen.is_first_hop(Side::Client), packet.len as u32, packet.source.port());
        let padding = fringes(padding).filter(|_| packet.payload.len() == packet.len);
        Self {
            frame,
            time,
            stamp,
            sequence,
            ttl,
            is_first_hop,
            error,
            len,
            padding,
            source_port,
            after_stop,
            is_due,
            has_agreed_size,
            is_answered: false,
        }
    }
}

/// An intact reply.
pub struct Opened<'a> {
    pub message: Reply,
    padding: &'a [u8],
    header: Option<crate::wamp::Opened<'a>>,
}

/// How often something was seen, and the first example.
#[derive(Default)]
struct Tally {
    count: u64,
    example: Option<([FrameNumber; 2], String)>,
}

impl Tally {
    fn add(&mut self, frames: [FrameNumber; 2], message: std::fmt::Arguments<'_>) {
        self.count += 1;
        self.example.get_or_insert_with(|| (frames, message.to_string()));
    }

    /// The example, if it stands for most of `total`. A step of the clock spoils only one packet.
    fn if_typical(&self, total: u64) -> Option<&([FrameNumber; 2], String)> {
        self.example.as_ref().filter(|_| self.count >= 2 && self.count * 2 > total)
    }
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
    matched: u64,
    /// Some reply's number is lower than that of its packet.
    has_own_count: bool,
    negative_stays: Tally,
    /// Negative, by no more than the Error Estimate allows.
    odd_stays: Tally,
    impossible_stays: Tally,
    slow_stays: Tally,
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
            matched: 0,
            has_own_count: false,
            negative_stays: Tally::default(),
            odd_stays: Tally::default(),
            impossible_stays: Tally::default(),
            slow_stays: Tally::default(),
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
        probes: &mut Window<u32, Sent>,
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
            self.receive_clock.add(reply.receive_timestamp, reply.error, &packet.seen);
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
            self.tally_stay(reply, packet.seen.time - sent.time, frames);
        }
        Some(sent)
    }

    /// Finds the probe by the copied number and timestamp. If they disagree, one copy is wrong.
    fn identify(
        &mut self,
        reply: &Reply,
        frame: FrameNumber,
        probes: &Window<u32, Sent>,
        audit: &ProbeAudit,
    ) -> Option<u32> {
        let (by_number, sheet) = (probes.get(&reply.sender_sequence), &mut self.packets.sheet);
        let by_stamp =
            by_number.filter(|sent| sent.stamp == reply.sender_timestamp).or_else(|| {
                probes
                    .newest_first()
                    .take(SEARCH_DEPTH)
                    .map(|(_, sent)| sent)
                    .find(|sent| sent.stamp == reply.sender_timestamp)
                    // With a coarse clock, that may be the neighbour of a packet which the capture missed.
                    .filter(|sent| {
                        by_number.is_some()
                            || audit.is_complete
                            || (!audit.repeats_stamps
                                && sent.sequence.abs_diff(reply.sender_sequence) > 2)
                    })
            });
        if let Some(&forgery) =
            self.forgeries.get(&reply.sender_timestamp).filter(|_| by_stamp.is_none())
        {
            sheet.broken(
                &CHECKS_INTEGRITY,
                &[forgery, frame],
                "it reflected a packet whose HMAC is wrong",
            );
            return None;
        }
        let sent = by_stamp.or(by_number)?;
        let (frames, copied) = ([sent.frame, frame], reply.sender_sequence);
        let hint = match copied {
            _ if copied.swap_bytes() == sent.sequence => "; it looks like host byte order",
            _ if copied == reply.sequence => "; it is the reflector's own number",
            _ => "",
        };
        let message = format_args!(
            "the reply to packet {} has the Sender Sequence Number {copied}{hint}",
            sent.sequence
        );
        sheet.check(&COPIES_SEQUENCE, copied == sent.sequence, &frames, message);
        if reply.sender_timestamp != sent.stamp {
            let hint = if reply.timestamp == sent.stamp {
                "; the sender's and the reflector's timestamps are swapped"
            } else {
                ""
            };
            let message = format_args!(
                "the Sender Timestamp is {}, and the packet's was {}{hint}",
                reply.sender_timestamp, sent.stamp
            );
            sheet.broken(&COPIES_TIMESTAMP, &frames, message);
        } else {
            let message = format_args!(
                "the Sender Error Estimate is {}, and the packet's was {}",
                reply.sender_error, sent.error
            );
            sheet.check(&COPIES_TIMESTAMP, reply.sender_error == sent.error, &frames, message);
        }
        Some(sent.sequence)
    }

    /// Returns whether the reply is known to have reached the sender like that.
    pub fn judge_foreign_source(&mut self, packet: &Packet<'_>, terms: &Terms) -> bool {
        let (frame, source, is_ours) =
            (packet.seen.frame, packet.source.ip(), packet.seen.vantage.side.is_some());
        self.foreign_source.get_or_insert((frame, source));
        if is_ours {
            self.packets.sheet.broken(
                &PORTS,
                &[terms.frames[0], frame],
                format_args!(
                    "the reply comes from {source}, and the session's Receiver Address is {}",
                    terms.receiver.ip()
                ),
            );
        }
        is_ours
    }

    fn judge_addressing(&mut self, packet: &Packet<'_>, sent: &Sent, terms: &Terms) {
        let (from, to, own) =
            (packet.source.port(), packet.destination.port(), terms.receiver.port());
        let (frames, sheet) =
            ([terms.frames[1], sent.frame, packet.seen.frame], &mut self.packets.sheet);
        let message = format_args!(
            "the reply goes from port {from} to {to}, and the session's ports are {own} and {}",
            terms.sender.port()
        );
        if from == own && (to == terms.sender.port() || to == sent.source_port) {
            sheet.met(&PORTS, &frames);
        } else if packet.is_as_sent(Side::Server) || packet.seen.ttl == 255 {
            sheet.broken(&PORTS, &frames, message);
        } else {
            sheet.doubted(&PORTS, &frames, format_args!("{message}; a NAT may have changed it, which a capture at the reflector would show"));
        }
    }

    fn judge_timeout(&mut self, sent: &Sent, terms: &Terms, frame: FrameNumber) {
        let (Some(after), timeout) = (sent.after_stop, terms.request.timeout.span()) else {
            return;
        };
        let (frames, sheet) = ([self.stop_frame, sent.frame, frame], &mut self.packets.sheet);
        // A packet right behind the command may have come before the server had read it.
        if (Span::millis(200)..=timeout).contains(&after) {
            sheet.met(&WITHIN_TIMEOUT, &frames);
        } else if after > timeout + STOP_DELAY {
            sheet.broken(&AFTER_TIMEOUT, &frames, format!("it reflected a packet that came {after} after Stop-Sessions, with a Timeout of {timeout}"));
        }
    }

    fn judge_sender_ttl(&mut self, reported: u8, sent: &Sent, seen: &Seen) {
        let (frames, had, sheet) = ([sent.frame, seen.frame], sent.ttl, &mut self.packets.sheet);
        let message = format_args!(
            "the Sender TTL is {reported} for a packet that was seen with a TTL of {had}"
        );
        let (first_had, first_frame, first_reported) =
            *self.first_ttl.get_or_insert((had, sent.frame, reported));
        if reported == 255 {
            sheet.met(&SENDER_TTL, &frames);
            if had < 255 {
                sheet.broken(&READS_TTL, &frames, message);
            }
        } else if reported == 0 || reported > had {
            sheet.broken(&SENDER_TTL, &frames, message);
        } else if reported == first_reported && had.abs_diff(first_had) > 32 && seen.ttl > 128 {
            let message = format!(
                "the Sender TTL is {reported} both for a packet that had {first_had} and for one that had {had}"
            );
            sheet.broken(&SENDER_TTL, &[first_frame, sent.frame, seen.frame], message);
        } else if reported != had && seen.is_first_hop(Side::Server) && !sent.is_first_hop {
            sheet.doubted(
                &SENDER_TTL,
                &frames,
                format_args!("{message}, with no router left before the reflector"),
            );
        } else if had - reported > 64 {
            sheet.doubted(
                &SENDER_TTL,
                &frames,
                format_args!("{message}; no path is that long, but one may rewrite the TTL"),
            );
        } else {
            sheet.met(&SENDER_TTL, &frames);
            sheet.met(&READS_TTL, &frames);
        }
    }

    fn judge_padding(&mut self, packet: &Packet<'_>, padding: &[u8], sent: &Sent) {
        let (frames, sheet) = ([sent.frame, packet.seen.frame], &mut self.packets.sheet);
        let (len, probe_len) = (packet.len, sent.len as usize);
        if sent.has_agreed_size && probe_len >= self.packets.protection.min_len::<Reply>() {
            sheet.check(
                &EQUAL_SIZE,
                len == probe_len,
                &frames,
                format_args!("a packet of {probe_len} octets got a reply of {len}"),
            );
        }
        match sent.padding.zip(fringes(padding).filter(|_| packet.payload.len() == len)) {
            // Regular padding shows nothing by recurring, and its regularity is the sender's doing.
            Some(((head, tail), (own_head, _))) if head == tail && own_head == head => return,
            Some(((head, _), (own_head, _))) if own_head == head => sheet.met(&TRUNCATES, &frames),
            Some(((_, tail), (_, own_tail))) if own_tail == tail => {
                let message = "its padding is the end of the sender's, so the first octets were dropped, as when a reply is written over its packet";
                sheet.broken(&TRUNCATES, &frames, message);
            }
            Some(_) => {
                sheet.skipped(&TRUNCATES, "it does not re-use the sender's padding");
                return self.packets.judge_padding(padding, packet.seen.frame);
            }
            None => return,
        }
        sheet.met(&PADDING_RANDOM, &frames);
    }

    /// The stay in the reflector lies within the round trip, wherever that was seen.
    fn tally_stay(&mut self, reply: &Reply, round_trip: Span, frames: [FrameNumber; 2]) {
        let stay = reply.timestamp - reply.receive_timestamp;
        // For the capture's own imprecision, a coarse clock, and two clocks' difference in rate.
        let slack =
            Span::millis(1) + reply.error.span().min(Span::millis(50)) * 2 + round_trip / 1_000;
        self.matched += 1;
        if stay < Span::ZERO {
            let message = format_args!(
                "the Receive Timestamp is {} after the Timestamp; the two may be swapped",
                -stay
            );
            let is_within_error = -stay <= reply.error.span().min(Span::millis(50)) * 2;
            if is_within_error { &mut self.odd_stays } else { &mut self.negative_stays }
                .add(frames, message);
        } else if stay > round_trip + slack {
            let message = format_args!(
                "the Receive Timestamp is {stay} before the Timestamp, but the whole round trip took {round_trip}"
            );
            self.impossible_stays.add(frames, message);
        } else if stay > SLOW {
            self.slow_stays.add(frames, format_args!("it held a packet for {stay}"));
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
        if let Some((frames, message)) = self
            .negative_stays
            .if_typical(self.matched)
            .or(self.impossible_stays.if_typical(self.matched))
        {
            sheet.broken(&RECEIVE_TIMESTAMP, frames, message.as_str());
            return false;
        }
        if let Some((frames, message)) = self.odd_stays.if_typical(self.matched) {
            sheet.suspect(
                &RECEIVE_TIMESTAMP,
                frames,
                format!("{message}, or come from two clocks that differ within the Error Estimate"),
            );
        }
        match self.slow_stays.if_typical(self.matched) {
            Some((frames, message)) => sheet.broken(&PROMPT, frames, message.as_str()),
            None if self.matched > 0 => sheet.met(&PROMPT, &frames),
            None => {}
        }
        true
    }

    fn judge_completeness(&mut self, frames: [FrameNumber; 2], probes: &ProbeAudit) {
        let (sheet, missing) = (&mut self.packets.sheet, self.due - self.due_answered);
        if missing > 0 && probes.is_numbered_well() {
            let message = format!(
                "{missing} of {} packets got no reply; they may have been lost on the way, which repeated sessions would show",
                self.due
            );
            sheet.undecided(&REFLECTS, &frames, message);
        } else if missing == 0 && self.due > 0 {
            sheet.met(&REFLECTS, &frames);
        }
        // Silence counts only from a reflector that has shown that it can be heard.
        if let Some(late) = self.too_late.filter(|_| self.answered > 0) {
            sheet.met(&AFTER_TIMEOUT, &late);
        }
        if let Some(forgery) =
            self.last_forgery.filter(|&forgery| self.answered > 0 && self.last_frame > forgery)
        {
            sheet.met(&CHECKS_INTEGRITY, &[forgery]);
        }
    }

    fn judge_numbering(
        &mut self,
        frames: [FrameNumber; 2],
        probes: &ProbeAudit,
        memory: &mut Memory,
    ) {
        let Some(lowest) = self.lowest else { return };
        let (replies, span, sent) =
            (self.numbers.distinct(), self.numbers.next_expected(), probes.arrivals.distinct());
        // Every packet that can have reached the reflector is known, and so is its one reply.
        let is_whole = probes.is_complete || sent == probes.arrivals.next_expected();
        let is_accounted_for = is_whole
            && self.answered == sent
            && replies == sent
            && probes.packets.cut == 0
            && self.last_forgery.is_none();
        let message = format_args!(
            "{replies} replies to {sent} packets have Sequence Numbers from {} to {}",
            lowest.lowest,
            span - 1
        );
        let late_starts = if is_accounted_for || lowest.lowest == 0 {
            memory.never_starts_at_zero(&self.party, lowest)
        } else {
            None
        };
        let sheet = &mut self.packets.sheet;
        // Loss on the way there has parted the two counts, and loss on the way back explains the gaps.
        let is_own_count = lowest.lowest == 0 && self.has_own_count && span <= sent;
        if span == replies || is_own_count {
            sheet.met(&SEQUENCE, &frames);
        } else if is_accounted_for && span - replies >= TOO_MANY_GAPS {
            let cause = match lowest.lowest {
                0 if span == probes.arrivals.next_expected() => {
                    "they are copies of the sender's, so loss cannot be told apart by direction"
                }
                _ if (span - 1) & 0xff_ffff == 0 => "they look like host byte order",
                0 => "numbers are skipped",
                _ => "the count does not start anew for each session",
            };
            sheet.broken(&SEQUENCE, &frames, format_args!("{message}: {cause}"));
        } else if let Some(frames) = late_starts {
            sheet.broken(
                &SEQUENCE,
                &frames,
                format_args!(
                    "{message}, and {} sessions without loss all start above zero",
                    frames.len()
                ),
            );
        } else {
            sheet.undecided(
                &SEQUENCE,
                &frames,
                format_args!("{message}; the other replies may have been lost"),
            );
        }
    }
}
