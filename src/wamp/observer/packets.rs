//! The checks that apply to any test packet, whether a sender or a reflector made it.

use super::clock::ClockAudit;
use crate::conformance::{Extension, Findings, Listing, Packet, Requirement, Sheet, Side};
use crate::endpoint::FrameNumber;
use crate::time::{ErrorEstimate, NtpTime};
use crate::wamp::{Opened, Protection};
use crate::wire::{Dscp, Message, is_zero};

/// No path is long enough to count 255 down to below this.
pub const LOWEST_PLAUSIBLE_TTL: u8 = 192;
/// Shorter padding could look regular by chance.
const TELLING_PADDING: usize = 8;

/// A role's own catalogue entries for these checks.
pub struct PacketRules {
    pub ttl: &'static Requirement,
    pub dscp: &'static Requirement,
    pub integrity: &'static Requirement,
    pub mbz: &'static Requirement,
    pub multiplier: &'static Requirement,
    pub z_bit: &'static Requirement,
    pub s_bit: &'static Requirement,
    pub format: &'static Requirement,
    pub departure: &'static Requirement,
    pub padding: &'static Requirement,
}

/// What a packet turned out to be.
pub enum Sight<'a> {
    /// It may not be intact.
    Opened(Opened<'a>),
    /// It is protected in some other way than the mode's, which is described.
    Misprotected(&'static str),
    TooShort,
    /// The snap length cut its header.
    Cut,
}

/// The packets of one party in one session.
pub struct PacketAudit {
    pub sheet: Sheet,
    pub clock: ClockAudit,
    pub protection: Protection,
    pub side: Side,
    /// Packets whose header the capture does not hold.
    pub cut: u64,
    /// The extensions that were chosen.
    pub features: u32,
    /// It may stamp in PTP's format without negotiation, as TWAMP's sender may (RFC 8186 §2.2).
    pub chooses_format: bool,
    rules: &'static PacketRules,
    dscp: Option<Dscp>,
    /// Tried on packets until one has been understood.
    mistakes: Vec<(&'static str, Protection)>,
    verified: (u64, FrameNumber),
    unverified: (u64, FrameNumber),
    cause: Option<&'static str>,
}

impl PacketAudit {
    pub fn new(
        rules: &'static PacketRules,
        side: Side,
        dscp: Option<Dscp>,
        protection: Protection,
        mistakes: Vec<(&'static str, Protection)>,
    ) -> Self {
        let (sheet, clock) = (Sheet::default(), ClockAudit::default());
        Self {
            sheet,
            clock,
            protection,
            side,
            cut: 0,
            features: 0,
            chooses_format: false,
            rules,
            dscp,
            mistakes,
            verified: (0, 0),
            unverified: (0, 0),
            cause: None,
        }
    }

    /// Checks the IP header and the packet's integrity, and lists it.
    pub fn open<'a, M: Message>(
        &mut self,
        packet: &Packet<'a>,
        findings: &mut Findings,
    ) -> Sight<'a> {
        self.judge_ip_header(packet);
        let Some(opened) = self.protection.open::<M>(packet.payload) else {
            let is_cut = packet.len >= self.protection.min_len::<M>();
            self.cut += u64::from(is_cut);
            if !self.protection.is_protected() {
                findings.list(|| {
                    Listing::of(packet, M::SPEC.name)
                        .with(M::SPEC, self.protection.layout(), packet.payload)
                        .with_ip_header(packet)
                });
            }
            return if is_cut { Sight::Cut } else { Sight::TooShort };
        };
        let is_protected = self.protection.is_protected();
        findings.list(|| {
            let mut listing = Listing::of(packet, M::SPEC.name).with(
                M::SPEC,
                self.protection.layout(),
                opened.header(),
            );
            let least = self.protection.min_len::<M>();
            if is_protected {
                let verdict = if opened.intact { "verified" } else { "WRONG" };
                listing.add(
                    "Integrity",
                    verdict.to_owned(),
                    &packet.payload[opened.header().len()..least],
                );
            }
            listing.add("Padding", crate::text::count(packet.len - least, "octet"), opened.padding);
            listing.with_ip_header(packet)
        });
        if !is_protected || !opened.intact {
            let fits = |(_, other): &&(&str, Protection)| {
                other.open::<M>(packet.payload).is_some_and(|opened| opened.intact)
            };
            self.cause = self.cause.or(self.mistakes.iter().find(fits).map(|(how, _)| *how));
        }
        if let Some(how) = self.cause.filter(|_| !is_protected) {
            return Sight::Misprotected(how);
        }
        let tally = if opened.intact { &mut self.verified } else { &mut self.unverified };
        *tally = (tally.0 + 1, if tally.0 == 0 { packet.seen.frame } else { tally.1 });
        if opened.intact && !self.mistakes.is_empty() {
            self.mistakes = Vec::new();
        }
        Sight::Opened(opened)
    }

    /// Whether offload has made this datagram of several protected packets of this length.
    pub fn is_train_of<M: Message>(&self, packet: &Packet<'_>, len: usize) -> bool {
        let second = packet
            .payload
            .get(len..)
            .filter(|_| self.protection.is_protected() && packet.len.is_multiple_of(len));
        second
            .and_then(|second| self.protection.open::<M>(second))
            .is_some_and(|opened| opened.intact)
    }

    /// Packets that are cut short or fail their integrity check.
    pub fn unreadable(&self) -> u64 {
        self.cut + self.unverified.0
    }

    fn judge_ip_header(&mut self, packet: &Packet<'_>) {
        let (seen, frames) = (&packet.seen, &[packet.seen.frame]);
        let lowest = if seen.vantage.side == Some(self.side) { 255 } else { LOWEST_PLAUSIBLE_TTL };
        self.sheet.check(
            self.rules.ttl,
            seen.ttl >= lowest,
            frames,
            format_args!("the TTL is {}, so it did not leave with 255", seen.ttl),
        );
        let (Some(wanted), found) = (self.dscp, Dscp::from_tos(seen.tos)) else { return };
        let message = format_args!("the DSCP is {found}, and Type-P says {wanted}");
        if found == wanted {
            self.sheet.met(self.rules.dscp, frames);
        } else if seen.tos == wanted.value() && seen.tos & 3 != 0 {
            self.sheet.broken(
                self.rules.dscp,
                frames,
                format_args!("{message}: the DSCP was put in the TOS octet unshifted"),
            );
        } else if packet.is_as_sent(self.side) || (seen.ttl == 255 && found != Dscp::DEFAULT) {
            self.sheet.broken(self.rules.dscp, frames, message);
        } else if seen.ttl == 255 {
            self.sheet.suspect(
                self.rules.dscp,
                frames,
                format_args!(
                    "{message}; no router lies between, but a switch or a tunnel may have reset it"
                ),
            );
        } else {
            let message = format_args!(
                "{message}; the path may have remarked it, which a capture before the first router would show"
            );
            self.sheet.doubted(self.rules.dscp, frames, message);
        }
    }

    /// Checks the fields that every intact packet has. `z_cause` explains a set Z bit, if it can.
    pub fn judge_fields(
        &mut self,
        packet: &Packet<'_>,
        opened: &Opened<'_>,
        stamp: NtpTime,
        error: ErrorEstimate,
        z_cause: &str,
    ) {
        let (rules, frames) = (self.rules, &[packet.seen.frame]);
        let may_be_ptp = Extension::Ptp.is_in(self.features)
            || (self.chooses_format && error.z_bit() && stamp.ptp_flaw(packet.seen.time).is_none());
        self.clock.add(
            if may_be_ptp { stamp.read_with(error, packet.seen.time) } else { stamp },
            error,
            &packet.seen,
        );
        if opened.header().len() > crate::wamp::wire::Probe::SPEC.len(crate::wamp::wire::OPEN) {
            // A protected reply has S-DSCP-ECN after its Sender TTL.
            let spared = Extension::DscpEcn.is_in(self.features).then_some(81);
            self.sheet.check_none(rules.mbz, opened.dirty_mbz(spared), frames);
        }
        let hint = if error.0 != 0 { "; it looks like host byte order" } else { "" };
        let message = format_args!(
            "the Error Estimate is {error}{hint}. A strict peer discards such packets, and reports total loss"
        );
        if self.sheet.check(rules.multiplier, error.multiplier() != 0, frames, message)
            && !may_be_ptp
        {
            self.sheet.check(
                rules.z_bit,
                !error.z_bit(),
                frames,
                format_args!("the Error Estimate is {error}{z_cause}"),
            );
        }
    }

    pub fn judge_padding(&mut self, padding: &[u8], frame: FrameNumber) {
        let Some(head) =
            padding.get(..padding.len().min(32)).filter(|head| head.len() >= TELLING_PADDING)
        else {
            return;
        };
        let step = head[1].wrapping_sub(head[0]);
        if is_zero(head) {
            self.sheet.skipped(
                self.rules.padding,
                "the padding is zeros, which is an option that every implementation has",
            );
        } else {
            let is_regular = head.windows(2).all(|pair| pair[1].wrapping_sub(pair[0]) == step);
            self.sheet.check(self.rules.padding, !is_regular, &[frame], || {
                format!("the padding starts {}", hex::encode(head))
            });
        }
    }

    /// `vouched` says that another party's clock agrees with the capture's. Returns whether the
    /// timestamps can be taken at face value.
    pub fn finish(&mut self, vouched: bool) -> bool {
        let (rules, (verified, first_verified), (unverified, first_unverified)) =
            (self.rules, self.verified, self.unverified);
        let message =
            format!("{unverified} of {} packets fail their integrity check", verified + unverified);
        if unverified > verified && (unverified > 1 || self.cause.is_some()) {
            let cause = self.cause.unwrap_or("the keys, or the octets that are covered, are wrong");
            self.sheet.broken(rules.integrity, &[first_unverified], format!("{message}: {cause}"));
        } else if unverified > 0 {
            self.sheet.doubted(
                rules.integrity,
                &[first_unverified],
                format!("{message}; they may have been damaged on the way"),
            );
        } else if verified > 0 && self.protection.is_protected() {
            self.sheet.met(rules.integrity, &[first_verified]);
        }
        let is_sound = self.clock.judge_running(rules.departure, "Timestamp", &mut self.sheet)
            && self.clock.judge_format(rules.format, "Timestamp", vouched, &mut self.sheet);
        if is_sound {
            self.clock.judge_s_bit(rules.s_bit, &mut self.sheet);
        }
        is_sound
    }
}
