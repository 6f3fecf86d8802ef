//! Judges a Session-Sender's packets against what was negotiated.

use super::memory::{Memory, Numbering};
use super::packets::{PacketAudit, PacketRules, Sight};
use super::watch::Watch;
use crate::conformance::{Findings, Packet, Party, Side};
use crate::endpoint::FrameNumber;
use crate::limits;
use crate::metrics::{Arrivals, Numbered, Session};
use crate::time::{NtpTime, Span, WallTime};
use crate::wamp::requirements::sender;
use crate::wamp::wire::{Probe, Request, Sid};
use crate::wire::Dscp;
use std::net::SocketAddr;

static RULES: PacketRules = PacketRules {
    ttl: &sender::TTL,
    dscp: &sender::DSCP,
    integrity: &sender::INTEGRITY,
    mbz: &sender::MBZ,
    multiplier: &sender::MULTIPLIER,
    z_bit: &sender::Z_BIT,
    s_bit: &sender::S_BIT,
    format: &sender::TIMESTAMP_FORMAT,
    departure: &sender::TIMESTAMP_REAL,
    padding: &sender::PADDING_RANDOM,
};

/// What was negotiated for a test session.
#[derive(Debug, Clone)]
pub struct Terms {
    pub request: Request,
    pub sid: Sid,
    pub sender: SocketAddr,
    pub receiver: SocketAddr,
    /// The frames of the request and of its answer.
    pub frames: [FrameNumber; 2],
}

impl Terms {
    /// The session as far as the negotiation tells.
    pub fn describe(&self, watch: &Watch) -> Session {
        Session {
            sid: Some(self.sid.to_string()),
            sender: Some(self.sender),
            receiver: Some(self.receiver),
            dscp: self.dscp().map(Dscp::value),
            ..watch.blank_session(self.frames[0])
        }
    }

    /// `None` for a Type-P that has no DSCP, or has one in the wrong place.
    pub fn dscp(&self) -> Option<Dscp> {
        self.request.type_p.dscp().filter(|_| !(1..1 << 24).contains(&self.request.type_p.0))
    }

    /// `None` for a length that no datagram can have.
    pub fn padding(&self) -> Option<usize> {
        Some(self.request.padding as usize).filter(|&padding| padding <= limits::UDP_PAYLOAD_OCTETS)
    }
}

pub struct ProbeAudit {
    pub packets: PacketAudit,
    pub arrivals: Arrivals,
    pub party: Party,
    pub first_time: Option<WallTime>,
    /// No router lay between the sender and the capture.
    pub is_first_hop: bool,
    /// The capture misses nothing that the sender sent.
    pub is_complete: bool,
    pub lowest: Option<Numbering>,
    /// Two packets in a row have had the same timestamp.
    pub repeats_stamps: bool,
    /// The zeros of Symmetrical Size, which Padding Length may count or not.
    pub zeros: usize,
    last_stamp: NtpTime,
    last_frame: FrameNumber,
    stamps: Numbered<(NtpTime, FrameNumber)>,
    /// Packets whose number is a multiple of 2^24, as small numbers in host byte order are.
    reversed: u64,
}

impl ProbeAudit {
    pub fn new(watch: &mut Watch, side: Side, terms: &Terms) -> Self {
        let (protection, mistakes) =
            (watch.protection(watch.mode, terms.sid), watch.mistaken_protections(terms.sid));
        Self {
            packets: PacketAudit::new(&RULES, side, terms.dscp(), protection, mistakes),
            arrivals: Arrivals::default(),
            party: watch.half(side).party.clone(),
            first_time: None,
            is_first_hop: false,
            is_complete: false,
            lowest: None,
            repeats_stamps: false,
            zeros: 0,
            last_stamp: NtpTime::ZERO,
            last_frame: 0,
            stamps: Numbered::new(1_024),
            reversed: 0,
        }
    }

    /// Checks the packet. Gives what it is, and whether it is the first intact one of its number.
    pub fn add<'a>(
        &mut self,
        packet: &Packet<'a>,
        terms: &Terms,
        findings: &mut Findings,
    ) -> (Sight<'a>, bool) {
        let (seen, side) = (&packet.seen, self.packets.side);
        self.first_time.get_or_insert(seen.time);
        (self.is_first_hop, self.is_complete) =
            (seen.is_first_hop(side), seen.vantage.side == Some(side));
        let sight = self.packets.open::<Probe>(packet, findings);
        if !matches!(sight, Sight::Misprotected(_)) {
            self.judge_size(packet, terms);
        }
        let Sight::Opened(opened @ crate::wamp::Opened { intact: true, .. }) = &sight else {
            return (sight, false);
        };
        let Probe { sequence, timestamp, error, .. } = opened.decode();
        if let Some((earlier, frame)) = self
            .stamps
            .insert(sequence, (timestamp, seen.frame))
            .filter(|(earlier, _)| *earlier != timestamp)
        {
            let message = format!(
                "two packets, stamped {earlier} and {timestamp}, have the Sequence Number {sequence}"
            );
            self.packets.sheet.broken(&sender::SEQUENCE, &[frame, seen.frame], message);
        }
        let is_new = self.arrivals.add(sequence);
        if is_new {
            Numbering::add(&mut self.lowest, sequence, seen.frame);
            self.reversed += u64::from(sequence & 0x00ff_ffff == 0);
            self.last_frame = seen.frame;
            self.repeats_stamps |= std::mem::replace(&mut self.last_stamp, timestamp) == timestamp;
        }
        self.packets.judge_fields(packet, opened, timestamp, error, "");
        self.packets
            .judge_padding(opened.padding.get(self.zeros..).unwrap_or_default(), seen.frame);
        (sight, is_new)
    }

    fn judge_size(&mut self, packet: &Packet<'_>, terms: &Terms) {
        let (header, len) = (self.packets.protection.min_len::<Probe>(), packet.len);
        let Some(padding) = terms.padding() else { return };
        let hint = if len == padding {
            "; Padding Length seems to be taken for the whole size"
        } else {
            ""
        };
        let message = format_args!(
            "the packet has {len} octets, not the {header} of its header and the negotiated {padding} of padding{hint}"
        );
        self.packets.sheet.check(
            &sender::SIZE,
            [0, self.zeros].iter().any(|zeros| len == header + padding + zeros),
            &[terms.frames[0], packet.seen.frame],
            message,
        );
    }

    /// Whether a datagram between the session's hosts, with only one of its ports, is its test
    /// packet. Without protection, that takes the right size and a timestamp near the Start Time
    /// or the capture's clock.
    pub fn is_plausible(&self, packet: &Packet<'_>, terms: &Terms, is_running: bool) -> bool {
        let protection = &self.packets.protection;
        let Some(opened) =
            protection.open::<Probe>(packet.payload).filter(|opened| opened.intact && is_running)
        else {
            return false;
        };
        let is_near =
            |time: NtpTime| (opened.decode::<Probe>().timestamp - time).abs() < Span::secs(86_400);
        let is_timely = is_near(packet.seen.time.into()) || is_near(terms.request.start_time);
        let has_size = terms.padding() == Some(packet.len - protection.min_len::<Probe>());
        // On one host, only the ports tell the sender's packets from the receiver's.
        let is_forward =
            packet.source != terms.receiver || packet.source.ip() != packet.destination.ip();
        let is_from_sender =
            packet.source.ip() != terms.receiver.ip() || terms.sender.ip() == terms.receiver.ip();
        is_forward
            && is_from_sender
            && (protection.is_protected()
                || (is_timely && (has_size || packet.destination == terms.receiver)))
    }

    /// The length of each protected packet, if offload has made this datagram of several.
    pub fn train_octets(&self, packet: &Packet<'_>, terms: &Terms) -> Option<usize> {
        let len = self.packets.protection.min_len::<Probe>() + terms.padding()?;
        [len, len + self.zeros]
            .into_iter()
            .find(|&len| self.packets.is_train_of::<Probe>(packet, len))
    }

    /// Whether a packet has a number that another packet already had, or is not under these keys.
    pub fn is_of_another_stream(&self, packet: &Packet<'_>) -> bool {
        self.packets.protection.open::<Probe>(packet.payload).is_some_and(|opened| {
            let Probe { sequence, timestamp, .. } = opened.decode();
            !opened.intact
                || self
                    .stamps
                    .get(&sequence)
                    .map_or(self.arrivals.has(sequence), |(stamp, _)| *stamp != timestamp)
        })
    }

    /// Judges the ports of a packet that is known to belong to the session. Returns whether they are right.
    #[inline]
    pub fn judge_ports(&mut self, packet: &Packet<'_>, terms: &Terms) -> bool {
        let (from, to) = (packet.source.port(), packet.destination.port());
        let (sender_port, receiver_port) = (terms.sender.port(), terms.receiver.port());
        let frames = [terms.frames[0], terms.frames[1], packet.seen.frame];
        let message = format_args!(
            "the packet goes from port {from} to {to}, and the session's ports are {sender_port} and {receiver_port}"
        );
        let (is_first_hop, sheet) = (
            packet.is_as_sent(self.packets.side) || packet.seen.ttl == 255,
            &mut self.packets.sheet,
        );
        let are_right =
            (from == sender_port || sender_port == 0, to == receiver_port || receiver_port == 0);
        match are_right {
            (true, true) => sheet.met(&sender::PORTS, &frames),
            (_, false) if to == terms.request.receiver_port => {
                sheet.broken(
                    &sender::PORTS,
                    &frames,
                    format_args!("{message}: the alternate port of Accept-Session was ignored"),
                );
            }
            (_, false) if to == sender_port => sheet.broken(
                &sender::PORTS,
                &frames,
                format_args!("{message}: the two are swapped"),
            ),
            _ if is_first_hop => sheet.broken(&sender::PORTS, &frames, message),
            _ => sheet.doubted(
                &sender::PORTS,
                &frames,
                format_args!(
                    "{message}; a NAT may have changed it, which a capture at the sender would show"
                ),
            ),
        }
        are_right == (true, true)
    }

    /// Packets that were seen, and the gaps between them unless the record is the sender's own.
    pub fn sent_at_least(&self) -> u64 {
        let (seen, span) = (self.arrivals.distinct(), self.arrivals.next_expected());
        // A count that starts at some huge number is not that much loss.
        if self.is_complete || span > (seen + 1) * 1_000 { seen } else { span }
    }

    /// Whether the numbers can be counted on, as far as they have been judged.
    pub fn is_numbered_well(&self) -> bool {
        !self.packets.sheet.is_broken(&sender::SEQUENCE)
    }

    /// `skipped` numbers below the highest are accounted for; `None` if that is not known.
    pub fn judge_numbering(&mut self, skipped: Option<u64>, memory: &mut Memory) {
        let Some(numbering) = self.lowest else { return };
        let (seen, span) = (self.arrivals.distinct(), self.arrivals.next_expected());
        let (frames, sheet) = ([numbering.frame, self.last_frame], &mut self.packets.sheet);
        let message = format_args!(
            "{seen} packets have Sequence Numbers from {} to {}",
            numbering.lowest,
            span - 1
        );
        if self.reversed >= 3 && self.reversed >= seen.min(256) {
            return sheet.broken(
                &sender::SEQUENCE,
                &frames,
                format_args!("{message}; they look like host byte order"),
            );
        }
        let Some(skipped) = skipped else { return };
        let late_starts = memory.never_starts_at_zero(
            &self.party,
            Numbering { lowest: if skipped > 0 { 0 } else { numbering.lowest }, ..numbering },
        );
        if seen + skipped >= span {
            sheet.met(&sender::SEQUENCE, &frames);
        } else if self.is_complete {
            sheet.broken(&sender::SEQUENCE, &frames, message);
        } else if let Some(frames) = late_starts {
            let message = format_args!(
                "{} sessions all start above zero, the last at {}; only a path that loses every first packet would explain that",
                frames.len(),
                numbering.lowest
            );
            sheet.suspect(&sender::SEQUENCE, &frames, message);
        } else {
            sheet.undecided(
                &sender::SEQUENCE,
                &frames,
                format_args!("{message}; the others may have been lost before the capture point"),
            );
        }
    }
}
