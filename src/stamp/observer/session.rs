//! One observed session, and the sender's half of it.

use super::party::End;
use super::replies::Replies;
use super::{flavour, padding, tlvs};
use crate::conformance::{Findings, Mode, Packet, Side};
use crate::conformance::{Ledger, Listing};
use crate::endpoint::FrameNumber;
use crate::keys::{Key, Keyring};
use crate::metrics::{self, Arrivals, Numbered};
use crate::stamp::Flavour;
use crate::stamp::requirements::{
    light::sender as light, shared::sender::*, stamp::sender as stamp,
};
use crate::stamp::tlv::{PADDING, Tlvs};
use crate::stamp::wire::*;
use crate::time::{Span, WallTime};
use crate::twamp::observer::Journal;
use crate::twamp::observer::{Sent, Tallies};
use crate::wire::{Dscp, Message};
use crate::{limits, text};
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

/// After this much silence, a number that was used before begins a new session on the same ports.
const RESTART: Span = Span::millis(500);
/// The TLVs of so many packets are kept for their replies, if they have no more octets than this.
const KEPT_TLVS: usize = 128;
const KEPT_TLV_OCTETS: usize = 1_500;

/// What is kept of a packet, beyond what TWAMP keeps.
#[derive(Clone, Copy)]
pub struct Asked {
    pub sent: Sent,
    pub ssid: u16,
    pub tos: u8,
    pub is_forged: bool,
    /// A Light sender's.
    pub padding: Option<padding::Fringes>,
}

pub struct Session {
    pub sender: SocketAddr,
    pub reflector: SocketAddr,
    pub(super) declared: Option<Flavour>,
    pub(super) is_authenticated: bool,
    /// The one that has verified something of this session.
    pub(super) key: Option<Key>,
    pub(super) ssid: u16,
    pub(super) asked: Numbered<Asked>,
    pub(super) tlvs: Numbered<Tlvs>,
    pub(super) arrivals: Arrivals,
    pub(super) near: End,
    pub(super) far: End,
    pub(super) replies: Replies,
    pub(super) is_complete: bool,
    /// An earlier session had the same ports, so the reflector may count on.
    pub(super) follows_another: bool,
    /// Packets came that are too short to be told apart, or that came before. The reflector may count either.
    pub(super) has_runts: bool,
    pub(super) has_copies: bool,
    /// As this session or another between its hosts has shown.
    pub(super) path_duplicates: bool,
    pub(super) cut: u64,
    pub(super) journal: Journal,
    first: crate::conformance::Seen,
    last: (WallTime, FrameNumber),
    len: usize,
    lowest: u32,
    kinds: BTreeSet<(u8, String)>,
}

fn is_authenticated(packet: &Packet<'_>, declared: Option<Flavour>, keys: &Keyring) -> bool {
    declared != Some(Flavour::Light)
        && (looks_authenticated(packet.payload)
            || keys.all().iter().any(|key| verifies(key, packet.payload)))
}

impl Session {
    pub fn new(packet: &Packet<'_>, declared: Option<Flavour>, keys: &Keyring) -> Self {
        let is_authenticated = is_authenticated(packet, declared, keys);
        let flavour = declared.or(is_authenticated.then_some(Flavour::Stamp));
        let mut session = Self {
            sender: packet.source,
            reflector: packet.destination,
            declared,
            is_authenticated,
            key: None,
            ssid: 0,
            asked: Numbered::new(limits::PACKET_WINDOW),
            tlvs: Numbered::new(KEPT_TLVS),
            arrivals: Arrivals::default(),
            near: End::new(Side::Client, flavour),
            far: End::new(Side::Server, flavour),
            replies: Replies::new(),
            is_complete: packet.seen.vantage.side == Some(Side::Client),
            follows_another: false,
            has_runts: false,
            has_copies: false,
            path_duplicates: false,
            cut: 0,
            journal: Journal::new(metrics::PacketRecord {
                session: packet.seen.frame,
                ..Default::default()
            }),
            first: packet.seen,
            last: (packet.seen.time, packet.seen.frame),
            len: packet.len,
            lowest: u32::MAX,
            kinds: BTreeSet::new(),
        };
        session.ssid = session.ssid_of(packet);
        session
    }

    pub fn hosts(&self) -> [IpAddr; 2] {
        [self.sender.ip(), self.reflector.ip()]
    }

    fn decode(&self, packet: &Packet<'_>) -> Probe {
        Probe::decode(layout(self.is_authenticated), packet.payload)
    }

    /// Zero where those octets are a Light sender's padding.
    fn ssid_of(&self, packet: &Packet<'_>) -> u16 {
        let is_stamp = self.declared.map_or(flavour::has_stamp_shape(packet.payload), |declared| {
            declared == Flavour::Stamp && packet.len >= BASE_OCTETS
        });
        if is_stamp || self.is_authenticated { self.decode(packet).ssid } else { 0 }
    }

    /// A packet that lacks the SSID, and goes on with the numbers, is of this session too.
    pub fn has_ssid_of(&self, packet: &Packet<'_>) -> bool {
        let ssid = self.ssid_of(packet);
        ssid == self.ssid
            || (ssid == 0
                && u64::from(self.decode(packet).sequence) >= self.arrivals.next_expected())
    }

    pub fn is_restarted_by(&self, packet: &Packet<'_>) -> bool {
        let Probe { sequence, timestamp, .. } = self.decode(packet);
        let is_reused = self
            .asked
            .get(&sequence)
            .is_some_and(|asked| asked.sent.stamp != timestamp && !asked.is_forged);
        (is_reused && packet.seen.time - self.last.0 > RESTART)
            || (is_reused && sequence == 0 && self.arrivals.distinct() > 1)
    }

    pub fn is_echoed_by(&self, packet: &Packet<'_>) -> bool {
        let reply = Reply::decode(layout(self.is_authenticated), packet.payload);
        self.asked.get(&reply.sender_sequence).is_some_and(|asked| {
            asked.sent.stamp == reply.sender_timestamp
                && (reply.ssid == 0
                    || self.ssid == 0
                    || packet.source == self.reflector
                    || reply.ssid == asked.ssid)
        })
    }

    /// The TLVs of a packet that the capture has whole.
    pub(super) fn tlvs_of(&self, packet: &Packet<'_>) -> Option<Tlvs> {
        let is_stamp =
            self.near.flavour == Some(Flavour::Stamp) && packet.payload.len() == packet.len;
        is_stamp.then(|| {
            Tlvs::parse(packet.payload.get(base_len(self.is_authenticated)..).unwrap_or_default())
        })
    }

    pub(super) fn list<M: Message>(
        &self,
        packet: &Packet<'_>,
        light_len: usize,
        findings: &mut Findings,
    ) {
        findings.list(|| {
            let is_light = self.near.flavour == Some(Flavour::Light);
            let (base, rest) = packet.payload.split_at(packet.payload.len().min(if is_light {
                light_len
            } else {
                usize::MAX
            }));
            let mut listing = Listing::of(packet, M::SPEC.name).with(
                M::SPEC,
                layout(self.is_authenticated),
                base,
            );
            if let Some(key) = self.key.as_ref().filter(|_| self.is_authenticated) {
                let verdict = if verifies(key, packet.payload) { "verified" } else { "WRONG" };
                listing.add(
                    "HMAC",
                    verdict.to_owned(),
                    base.get(listing.octets.len()..AUTHENTICATED_OCTETS).unwrap_or_default(),
                );
            }
            if is_light {
                listing.add(
                    "Padding",
                    text::count(packet.len.saturating_sub(light_len), "octet"),
                    rest,
                );
            }
            for tlv in self.tlvs_of(packet).unwrap_or_default().all.iter().take(32) {
                let value = if tlv.kind == PADDING {
                    String::new()
                } else {
                    hex::encode(&tlv.value[..tlv.value.len().min(64)])
                };
                let shown = format!(
                    "{}, flags {:#04x}, length {} {value}",
                    tlv.name(),
                    tlv.flags,
                    tlv.length
                );
                listing.add("TLV", shown, &Tlvs::of(vec![tlv.clone()]).encode());
            }
            listing.with_ip_header(packet)
        });
    }

    pub fn probe(&mut self, packet: &Packet<'_>, keys: &Keyring, findings: &mut Findings) {
        let (probe, frames, len) = (self.decode(packet), [packet.seen.frame], packet.len);
        self.last = (packet.seen.time, packet.seen.frame);
        self.near.flavour = self.near.flavour.or(flavour::of_probe(packet.payload, len));
        let tlvs = self.tlvs_of(packet);
        let signs = |key: &&Key| {
            if self.is_authenticated {
                verifies(key, packet.payload)
            } else {
                tlvs.as_ref().is_some_and(|tlvs| tlvs.verifies(key, probe.sequence))
            }
        };
        self.key = self.key.take().or_else(|| keys.all().iter().find(signs).cloned());
        self.list::<Probe>(packet, LIGHT_PROBE_OCTETS, findings);
        self.journal.blank.protocol = self.flavour().dialect().protocol;
        let sheet = &mut self.near.sheet;
        sheet.check(
            &stamp::BASE_SIZE,
            len >= BASE_OCTETS,
            &frames,
            format_args!("the packet has {len} octets, as TWAMP Light may send"),
        );
        if !sheet.check(
            &SIZE,
            len >= LIGHT_PROBE_OCTETS,
            &frames,
            format_args!("the packet has {len} octets"),
        ) {
            return self.has_runts = true;
        } else if packet.payload.len()
            < len.min(if self.is_authenticated { AUTHENTICATED_OCTETS } else { LIGHT_PROBE_OCTETS })
        {
            return self.cut += 1;
        }
        self.has_runts |= self.is_authenticated && len < AUTHENTICATED_OCTETS;
        let verified = self
            .key
            .as_ref()
            .filter(|_| self.is_authenticated)
            .map(|key| verifies(key, packet.payload));
        verified.into_iter().for_each(|is_right| self.near.note_hmac(is_right, frames[0]));
        let plain = crate::wamp::wire::Probe {
            sequence: probe.sequence,
            timestamp: probe.timestamp,
            error: probe.error,
            ..Default::default()
        };
        let asked = Asked {
            sent: Sent::new(packet, &plain, &[], None, true, true),
            // Less than a base packet is a Light sender's to a reflector, whatever these octets hold.
            ssid: if self.ssid != 0 && len < BASE_OCTETS { 0 } else { probe.ssid },
            tos: packet.seen.tos,
            is_forged: verified == Some(false),
            padding: padding::fringes(packet, LIGHT_PROBE_OCTETS)
                .filter(|_| self.near.flavour == Some(Flavour::Light)),
        };
        let (ssid, sheet) = (self.ssid_of(packet), &mut self.near.sheet);
        match self.asked.get(&probe.sequence) {
            Some(earlier) if earlier.sent.stamp == probe.timestamp => {
                return self.has_copies = true;
            }
            Some(earlier) if !asked.is_forged && !earlier.is_forged => {
                sheet.broken(
                    &SEQUENCE,
                    &[earlier.sent.frame, frames[0]],
                    format!("two packets have the Sequence Number {}", probe.sequence),
                );
            }
            _ => {}
        }
        self.asked.insert(probe.sequence, asked);
        if asked.is_forged {
            return;
        }
        self.arrivals.add(probe.sequence);
        self.journal.probe(&asked.sent, findings);
        self.lowest = self.lowest.min(probe.sequence);
        if self.ssid != 0 && (ssid != 0 || self.replies.returns_ssid) {
            sheet.check(
                &stamp::KEEPS_SSID,
                ssid != 0,
                &[self.first.frame, frames[0]],
                format_args!("the session has the SSID {}, and this packet none", self.ssid),
            );
        }
        if let Some(fringes) = asked.padding {
            padding::judge_random(&light::PADDING_RANDOM, fringes, frames[0], sheet);
        }
        if len >= BASE_OCTETS {
            sheet.check_none(
                &stamp::MBZ,
                Probe::SPEC.dirty_mbz(layout(self.is_authenticated), packet.payload),
                &frames,
            );
        }
        if let Some(tlvs) = tlvs.filter(|tlvs| !tlvs.all.is_empty()) {
            tlvs::judge_request(
                &tlvs,
                probe.sequence,
                self.key.as_ref(),
                self.is_authenticated,
                frames[0],
                sheet,
            );
            self.kinds.extend(tlvs.all.iter().map(|tlv| (tlv.kind, tlv.name())));
            if len <= KEPT_TLV_OCTETS {
                self.tlvs.insert(probe.sequence, tlvs);
            }
        }
        self.near.judge(packet, probe.timestamp, probe.error, "");
    }

    fn judge_numbering(&mut self) {
        let (seen, span, frames) = (
            self.arrivals.distinct(),
            self.arrivals.next_expected(),
            [self.first.frame, self.last.1],
        );
        let message = format!(
            "{seen} packets have Sequence Numbers from {} to {}",
            self.lowest,
            span.saturating_sub(1)
        );
        match seen {
            0 => {}
            _ if seen == span => self.near.sheet.met(&SEQUENCE, &frames),
            _ if self.is_complete => self.near.sheet.broken(&SEQUENCE, &frames, message),
            _ => self.near.sheet.undecided(
                &SEQUENCE,
                &frames,
                message + "; the others may have been lost, or sent before the capture began",
            ),
        }
    }

    /// A packet of just the base length is far likelier to be STAMP's.
    fn flavour(&self) -> Flavour {
        self.near.flavour.or(self.far.flavour).unwrap_or(if self.len == BASE_OCTETS {
            Flavour::Stamp
        } else {
            Flavour::Light
        })
    }

    pub fn glance(&self, ledger: &mut Ledger) {
        self.near.show(self.sender, self.flavour(), ledger);
        self.far.show(self.reflector, self.flavour(), ledger);
    }

    pub fn finish(mut self, findings: &mut Findings) {
        self.judge_numbering();
        let vouches = [&self.far, &self.near].map(|other| other.clock.agrees_with_capture());
        let clocks = [self.near.conclude(vouches[0]), self.conclude_replies(vouches[1])];
        let flavour = self.flavour();
        self.journal.give_up(0, findings);
        let mut report = metrics::Session {
            protocol: flavour.dialect().protocol,
            dialect: flavour.dialect().name,
            mode: if self.is_authenticated { Mode::Authenticated } else { Mode::Open }.to_string(),
            frame: self.first.frame,
            sender: Some(self.sender),
            receiver: Some(self.reflector),
            dscp: Some(Dscp::from_tos(self.first.tos).value()),
            ssid: Some(self.ssid).filter(|&ssid| ssid != 0),
            extensions: std::mem::take(&mut self.kinds).into_iter().map(|(_, name)| name).collect(),
            ..Default::default()
        };
        let unsure = [("sender", &self.near), ("reflector", &self.far)]
            .into_iter()
            .filter(|(_, end)| end.flavour.is_none())
            .map(|(name, _)| name);
        let notes = [
            (self.replies.is_in_open_mode).then(|| "The reflector is in open mode, so its replies to these packets were not judged.".to_owned()),
            (self.is_authenticated && self.key.is_none()).then(|| "No key that was given verifies it, so its HMACs were not judged; give that with --keys.".to_owned()),
            unsure.map(str::to_owned).reduce(|one, other| format!("{one} and the {other}")).map(|who| format!("TWAMP Light and STAMP cannot be told apart in the {who}, so only the rules that they share were applied.")),
        self.replies.other_source.map(|source| format!("Replies came from {source}, which a NAT or firewall would not let back.")),
        ];
        report.notes.extend(notes.into_iter().flatten());
        // A capture may begin at any number, and a count that starts late is not that much loss.
        let (seen, span) = (
            self.arrivals.distinct(),
            self.arrivals.next_expected().saturating_sub(self.lowest.into()),
        );
        let is_count_spoilt = self.replies.has_several_ssids
            || self.has_runts
            || self.replies.has_restarted
            || (self.follows_another && self.replies.lowest > 0)
            || self.far.sheet.is_broken(&crate::stamp::requirements::shared::reflector::SEQUENCE);
        let tallies = Tallies {
            first_time: Some(self.first.time),
            unreadable: self.cut + self.near.hmacs[1].0 + self.far.hmacs[1].0,
            is_followed: !self.near.sheet.is_broken(&SEQUENCE)
                && self.cut == 0
                && !self.replies.is_in_open_mode,
            sent_at_least: if self.is_complete || span > (seen + 1) * 1_000 { seen } else { span },
            arrivals: &self.arrivals,
            is_first_hop: self.first.is_first_hop(Side::Client),
            has_own_numbers: self.replies.has_own_count && self.lowest == 0 && !is_count_spoilt,
        };
        self.replies.figures.fill(&mut report, &tallies, clocks);
        if report.lost.is_some() && self.replies.is_silent() && self.first.vantage.side.is_none() {
            report.lost = None;
            report.notes.push(
                "The capture has no reply, so either all was lost or it holds only one direction."
                    .to_owned(),
            );
        }
        if report.lost.is_some_and(|lost| lost > 0)
            && !self.replies.has_own_count
            && self.replies.answered > 0
        {
            report.notes.push("The replies have the sender's numbers, as a stateless reflector's do, so loss has no direction.".to_owned());
        }
        if self.replies.has_own_count && self.replies.has_several_ssids {
            report.notes.push("The reflector takes the sender's padding for SSIDs and counts each apart, so loss has no direction. Zero padding avoids that.".to_owned());
        }
        findings.session(report);
        self.near.file(self.sender, flavour, findings);
        self.far.file(self.reflector, flavour, findings);
    }
}
