//! Judges TLVs: a sender's by themselves, and a reflector's against those (RFC 8972 §4).

use super::party::Rule;
use super::session::Asked;
use crate::conformance::{Packet, Sheet, Side};
use crate::endpoint::FrameNumber;
use crate::keys::Key;
use crate::stamp::requirements::stamp::{reflector, sender};
use crate::stamp::tlv::*;
use crate::stamp::wire::Reply;
use crate::time::{NtpTime, Span};
use crate::wire::{Field, is_zero};
use std::net::{IpAddr, SocketAddr};

/// The first types that RFC 8972 §5.1 gives to experiments, which no specification will define.
const EXPERIMENTS: std::ops::RangeInclusive<u8> = 240..=251;
const PRIVATE: std::ops::RangeInclusive<u8> = 252..=254;

pub fn judge_request(
    tlvs: &Tlvs,
    sequence: u32,
    key: Option<&Key>,
    is_authenticated: bool,
    frame: FrameNumber,
    sheet: &mut Sheet,
) {
    for tlv in &tlvs.all {
        let name = tlv.name();
        sheet.check(
            &sender::TLV_FLAGS,
            tlv.flags == UNRECOGNISED,
            &[frame],
            format_args!("the {name} TLV has the flags {:#04x}, not 0x80", tlv.flags),
        );
        let message = format_args!(
            "the {name} TLV has the Length {}, and {} octets follow",
            tlv.length,
            tlv.value.len()
        );
        let is_formed = !tlv.is_malformed() && (tlv.length >= 4 || !PRIVATE.contains(&tlv.kind));
        if !sheet.check(&sender::TLV_FORMAT, is_formed, &[frame], message) {
            return;
        } else if tlv.kind == LOCATION {
            judge_questions(&Tlvs::parse(&tlv.value[4..]), frame, sheet);
        }
        let value = &tlv.value;
        let is_blank = match tlv.kind {
            LOCATION | TIMESTAMP_INFO => is_zero(&value[..4]),
            COS => value[1] & 3 == 0 && is_zero(&value[2..]),
            DIRECT => is_zero(&value[4..]),
            ACCESS => matches!(value[0], 0x10 | 0x20) && is_zero(&value[2..]),
            FOLLOW_UP => is_zero(&value[..12]) && is_zero(&value[13..]),
            _ => continue,
        };
        sheet.check(&sender::TLV_FIELDS, is_blank, &[frame], || {
            format!("the {name} TLV has the value {}", hex::encode(value))
        });
    }
    match (tlvs.hmac_index(), key) {
        (None, _) if is_authenticated && tlvs.need_hmac() => {
            sheet.broken(&sender::TLV_HMAC, &[frame], "its TLVs have no HMAC TLV")
        }
        (Some(_), Some(key)) => {
            sheet.check(
                &sender::TLV_HMAC,
                tlvs.verifies(key, sequence),
                &[frame],
                "its HMAC TLV is wrong, or is followed by more than padding",
            );
        }
        _ => {}
    }
}

/// The sub-TLVs of a sender's Location.
fn judge_questions(parts: &Tlvs, frame: FrameNumber, sheet: &mut Sheet) {
    for part in &parts.all {
        let length = match part.kind {
            SOURCE_MAC..DESTINATION_IP => 8,
            DESTINATION_IP..=SOURCE_IPV6 => 16,
            _ => part.length,
        };
        let asks = matches!(part.kind, SOURCE_MAC | DESTINATION_IP | SOURCE_IP);
        let is_sound = (part.flags, part.length) == (UNRECOGNISED, length)
            && !part.is_cut()
            && (!asks || is_zero(&part.value));
        sheet.check(&sender::SUB_TLVS, is_sound, &[frame], || {
            format!(
                "the sub-TLV of type {} has the flags {:#04x}, the Length {} and the value {}",
                part.kind,
                part.flags,
                part.length,
                hex::encode(&part.value[..part.value.len().min(16)])
            )
        });
    }
}

/// Whether the reserved octets of a well-formed TLV are zero, if it has any that are judged.
fn has_clean_reserve(tlv: &Tlv) -> Option<bool> {
    let is_clean = |part: &Tlv| {
        part.kind != SOURCE_EUI_48 || part.value.iter().skip(6).all(|&octet| octet == 0)
    };
    match tlv.kind {
        ACCESS => Some(tlv.value[0] & 0x0f == 0 && is_zero(&tlv.value[2..])),
        FOLLOW_UP => Some(is_zero(&tlv.value[13..])),
        LOCATION => Some(Tlvs::parse(&tlv.value[4..]).all.iter().all(is_clean)),
        _ => None,
    }
}

/// A packet's TLVs, and its reply's.
pub struct Exchange<'a> {
    pub theirs: &'a Tlvs,
    pub ours: &'a Tlvs,
    pub asked: &'a Asked,
    pub reply: &'a Reply,
    pub packet: &'a Packet<'a>,
    /// The Timestamp of the reply before, if it was seen.
    pub previous: Option<NtpTime>,
    pub key: Option<&'a Key>,
    pub is_authenticated: bool,
    /// The sender and the reflector.
    pub ends: [SocketAddr; 2],
}

impl Exchange<'_> {
    fn frames(&self) -> [FrameNumber; 2] {
        [self.asked.sent.frame, self.packet.seen.frame]
    }

    /// Returns whether the reflector has shown that it processes TLVs.
    pub fn judge(&self, sheet: &mut Sheet) -> bool {
        let (Self { theirs, ours, .. }, frames) = (self, self.frames());
        if theirs == ours {
            sheet.met(&reflector::RETURNS_TLVS, &frames);
            if theirs
                .all
                .iter()
                .any(|tlv| EXPERIMENTS.contains(&tlv.kind) && tlv.flags == UNRECOGNISED)
            {
                sheet.met(&reflector::U_FLAG, &frames);
            }
            return false;
        } else if theirs.all.iter().any(Tlv::is_invalid_report) {
            // §4.6 has it discarded, and does not say what that leaves in the reply.
            return false;
        }
        // The HMAC TLV may stand on either side of padding (§4.8).
        let is_reordered = theirs.hmac_index() != ours.hmac_index();
        let [sent, returned] = [theirs, ours].map(|tlvs| {
            let mut all: Vec<&Tlv> = tlvs.all.iter().collect();
            all.sort_by_key(|tlv| is_reordered && tlv.kind == PADDING);
            all
        });
        let shape = |tlvs: &[&Tlv]| {
            tlvs.iter()
                .map(|tlv| format!("{} of {}", tlv.name(), tlv.length))
                .collect::<Vec<String>>()
        };
        let message = || {
            format!(
                "it was sent {}, and returns {}",
                crate::text::list(shape(&sent)),
                crate::text::list(shape(&returned))
            )
        };
        if !sheet.check(
            &reflector::RETURNS_TLVS,
            shape(&sent) == shape(&returned),
            &frames,
            message,
        ) {
            return false;
        } else if !self.judge_integrity(sheet) {
            return true;
        }
        let mut pairs = sent.into_iter().zip(returned);
        for (asked, tlv) in pairs.by_ref() {
            if !self.judge_one(asked, tlv, sheet) {
                break;
            }
        }
        // The HMAC TLV may still be made anew, to cover the flag.
        if let Some((_, tlv)) = pairs.find(|(asked, tlv)| asked != tlv && tlv.kind != HMAC) {
            sheet.broken(
                &reflector::M_FLAG,
                &frames,
                format!(
                    "it went on to the {} TLV after one that it marked as malformed",
                    tlv.name()
                ),
            );
        }
        true
    }

    /// Returns whether the TLVs were to be processed.
    fn judge_integrity(&self, sheet: &mut Sheet) -> bool {
        let (Self { theirs, ours, .. }, frames) = (self, self.frames());
        let is_flagged = |tlv: &Tlv| tlv.flags & INTEGRITY != 0;
        let (any, all) = (ours.all.iter().any(is_flagged), ours.all.iter().all(is_flagged));
        let is_genuine = match (theirs.hmac_index(), self.key) {
            (Some(_), Some(key)) => Some(theirs.verifies(key, self.asked.sent.sequence)),
            (None, _) if !self.is_authenticated || !theirs.need_hmac() => Some(true),
            _ => None,
        };
        // In open mode the reflector may have another key, or none.
        match is_genuine.filter(|_| self.is_authenticated || theirs.hmac_index().is_none()) {
            Some(false) => {
                let is_copy = theirs.all.iter().all(|asked| {
                    asked.kind == HMAC
                        || ours
                            .all
                            .iter()
                            .any(|tlv| (tlv.kind, &tlv.value) == (asked.kind, &asked.value))
                });
                let message = if all {
                    "it filled in TLVs whose HMAC is wrong"
                } else {
                    "TLVs whose HMAC is wrong or misplaced come back without the I flag"
                };
                sheet.check(&reflector::I_FLAG, all && is_copy, &frames, message);
                return false;
            }
            Some(true) if any && !self.is_authenticated => sheet.doubted(
                &reflector::I_FLAG,
                &frames,
                "it sets the I flag in open mode, as it may if it was set to demand an HMAC TLV there",
            ),
            Some(true) if theirs.all.iter().all(|tlv| !is_flagged(tlv) && !tlv.is_malformed()) => {
                sheet.check(
                    &reflector::I_FLAG,
                    !any,
                    &frames,
                    "it sets the I flag on TLVs whose integrity is sound",
                );
            }
            _ => {}
        }
        !any
    }

    /// Returns whether the next TLV is to be processed.
    fn judge_one(&self, asked: &Tlv, tlv: &Tlv, sheet: &mut Sheet) -> bool {
        let (frames, name, is_marked) = (self.frames(), tlv.name(), tlv.flags & MALFORMED != 0);
        let is_understood = tlv.flags & UNRECOGNISED == 0;
        if asked.flags != UNRECOGNISED {
            // A flag that was only copied says nothing.
            return !is_marked;
        } else if asked.is_cut() || (asked.is_malformed() && (is_understood || is_marked)) {
            let message = format_args!(
                "the {name} TLV has the Length {} with {} octets, and comes back without the M flag",
                asked.length,
                asked.value.len()
            );
            sheet.check(&reflector::M_FLAG, is_marked, &frames, message);
            // One that is cut may be marked before its type is looked at.
            if tlv.kind == FOLLOW_UP
                && is_marked
                && is_understood
                && !asked.is_cut()
                && let Some(fields) = tlv.value.get(..12)
            {
                sheet.check(&reflector::BLANKS_FOLLOW_UP, is_zero(fields), &frames, || {
                    format!(
                        "it marks the {name} TLV as malformed, and leaves {} in it",
                        hex::encode(fields)
                    )
                });
            }
            return false;
        } else if is_marked {
            // A sub-TLV or an Access ID may be what it objects to.
            if tlv.is_known() && ![LOCATION, ACCESS, TIMESTAMP_INFO].contains(&tlv.kind) {
                sheet.broken(
                    &reflector::M_FLAG,
                    &frames,
                    format!("it marks a sound {name} TLV as malformed"),
                );
            }
            return false;
        }
        if !is_understood && tlv.is_known() && tlv.kind != HMAC {
            let is_copy = sheet.check(
                &reflector::U_FLAG,
                tlv.value == asked.value || tlv.kind == PADDING,
                &frames,
                format_args!("it filled in the {name} TLV, and left the U flag set"),
            );
            rule_of(tlv.kind)
                .filter(|_| is_copy)
                .into_iter()
                .for_each(|rule| sheet.skipped(rule, "the reflector does not know this TLV"));
        } else if !tlv.is_known() && (!is_understood || EXPERIMENTS.contains(&tlv.kind)) {
            match is_understood && !self.is_complete() {
                true => sheet.undecided(
                    &reflector::U_FLAG,
                    &frames,
                    "it understands an experimental TLV, which the two ends may have agreed on",
                ),
                false => {
                    sheet.check(
                        &reflector::U_FLAG,
                        !is_understood,
                        &frames,
                        format_args!("it cleared the U flag of {name}, which it cannot know"),
                    );
                }
            }
            sheet.check(
                &reflector::RETURNS_TLVS,
                is_understood || tlv.value == asked.value,
                &frames,
                format_args!("it changed the value of {name}, which it does not know"),
            );
        } else if is_understood {
            sheet.check(
                &reflector::RESERVED_FLAGS,
                tlv.flags & RESERVED_FLAGS == 0,
                &frames,
                format_args!("the {name} TLV has the flags {:#04x}", tlv.flags),
            );
            // §4 stops all processing at a malformed TLV, which may have been noticed first.
            if tlv.value != asked.value || !self.has_marked() {
                self.judge_value(asked, tlv, sheet);
            }
        } else if self.is_authenticated
            && !self.has_marked()
            && self.theirs.all.iter().any(|tlv| !self.ours.all.contains(tlv))
        {
            // An HMAC TLV that it claims not to know, among TLVs that it has changed.
            self.judge_value(asked, tlv, sheet);
        }
        true
    }

    fn has_marked(&self) -> bool {
        self.ours.all.iter().any(|tlv| tlv.flags & MALFORMED != 0)
    }

    fn is_complete(&self) -> bool {
        self.packet.seen.vantage.side == Some(Side::Client)
    }

    fn judge_value(&self, asked: &Tlv, tlv: &Tlv, sheet: &mut Sheet) {
        let rule = rule_of(tlv.kind).filter(|_| !asked.is_malformed() && !tlv.is_malformed());
        let (Some(rule), frames, value) = (rule, self.frames(), &tlv.value) else {
            return;
        };
        if let (Some(true), Some(is_clean)) = (has_clean_reserve(asked), has_clean_reserve(tlv)) {
            sheet.check(&reflector::RESERVED_FIELDS, is_clean, &frames, || {
                format!("the {} TLV has the value {}", tlv.name(), hex::encode(value))
            });
        }
        let flaw = |is_there: bool, what: String| is_there.then_some(what);
        // What is wrong for certain, and what the path could have caused.
        let (certain, possible) = match tlv.kind {
            LOCATION => self.location(asked, tlv),
            TIMESTAMP_INFO => (
                flaw(
                    value[..4].contains(&0),
                    format!("its sources and methods are {}", hex::encode(&value[..4])),
                ),
                None,
            ),
            COS => {
                let (wanted, reported, is_refused) =
                    (asked.value[0] & 0xfc, value[0] << 6 | value[1] >> 2, value[1] & 3 == 1);
                let (due, used) =
                    (if is_refused { reported } else { wanted } >> 2, self.packet.seen.tos >> 2);
                let report = flaw(
                    reported != self.asked.tos,
                    format!(
                        "it reports the DSCP and ECN {reported:#04x} of a packet that was seen with {:#04x}",
                        self.asked.tos
                    ),
                );
                (
                    flaw(value[0] & 0xfc != wanted, "it changed DSCP1".to_owned()),
                    report.or(flaw(
                        used != due,
                        format!(
                            "the reply has DSCP {used}, and by its DSCP1 and RP should have {due}"
                        ),
                    )),
                )
            }
            DIRECT => (
                flaw(
                    value[..4] != asked.value[..4],
                    format!(
                        "S_TxC is {}, and was sent as {}",
                        tlv.field::<u32>(0),
                        asked.field::<u32>(0)
                    ),
                ),
                None,
            ),
            ACCESS => (
                flaw(
                    (value[0] >> 4, value[1]) != (asked.value[0] >> 4, asked.value[1]),
                    format!("it returns {} for {}", hex::encode(value), hex::encode(&asked.value)),
                ),
                None,
            ),
            FOLLOW_UP => (self.follow_up(tlv.field(0), tlv.field(4)), None),
            _ => match self.key {
                Some(key) => (
                    flaw(
                        !self.ours.verifies(key, self.reply.sequence),
                        "it is not the HMAC of the reply's own Sequence Number and TLVs".to_owned(),
                    ),
                    None,
                ),
                None => return,
            },
        };
        // A port that is forwarded into a container hides behind a loopback address.
        let may_be_forwarded = tlv.kind == LOCATION && self.packet.source.ip().is_loopback();
        match (certain, possible) {
            (None, Some(flaw)) if may_be_forwarded || !self.packet.is_as_sent(Side::Server) => {
                sheet.doubted(rule, &frames, flaw + "; the path may have changed the packet")
            }
            (certain, possible) => {
                sheet.check_none(rule, certain.or(possible), &frames);
            }
        }
    }

    fn follow_up(&self, sequence: u32, time: NtpTime) -> Option<String> {
        let own = self.reply.sequence;
        let read = |field: NtpTime| field.read_with(self.reply.error, self.packet.seen.time);
        match self.previous.map(|previous| read(time) - read(previous)) {
            _ if (sequence, time) == (0, NtpTime::ZERO) => None,
            _ if sequence != own.wrapping_sub(1) => {
                Some(format!("reply {own} follows up on reply {sequence}"))
            }
            Some(apart) if apart.abs() > Span::secs(1) => {
                Some(format!("the Follow-Up Timestamp is {apart} from the Timestamp of that reply"))
            }
            _ => None,
        }
    }

    fn location(&self, asked: &Tlv, tlv: &Tlv) -> (Option<String>, Option<String>) {
        let ([source, destination], ports) = (self.ends, [tlv.field::<u16>(0), tlv.field(2)]);
        let is_off = ports
            .iter()
            .zip([destination.port(), source.port()])
            .any(|(&given, seen)| given != 0 && given != seen);
        let mut possible = is_off.then(|| {
            format!(
                "it gives the ports {} and {} for a packet from {source} to {destination}",
                ports[1], ports[0]
            )
        });
        for (question, part) in
            Tlvs::parse(&asked.value[4..]).all.iter().zip(Tlvs::parse(&tlv.value[4..]).all)
        {
            let ip = match question.kind {
                _ if part.flags & (UNRECOGNISED | MALFORMED) != 0 => continue,
                DESTINATION_IP => destination.ip(),
                SOURCE_IP => source.ip(),
                SOURCE_MAC if !matches!(part.kind, 2 | 3) => {
                    return (
                        Some(format!(
                            "the sub-TLV for the MAC address comes back as type {}",
                            part.kind
                        )),
                        None,
                    );
                }
                _ => continue,
            };
            let (step, octets): (u8, [u8; 16]) = match ip {
                IpAddr::V4(ip) => (1, Field::read(&ip.octets())),
                IpAddr::V6(ip) => (2, ip.octets()),
            };
            if !(question.kind + 1..=question.kind + 2).contains(&part.kind)
                && !is_zero(&part.value)
            {
                return (
                    Some(format!(
                        "the sub-TLV of type {} comes back as type {}",
                        question.kind, part.kind
                    )),
                    None,
                );
            } else if !is_zero(&part.value)
                && (part.kind != question.kind + step || part.value != octets)
            {
                possible = Some(format!(
                    "the sub-TLV of type {} has {} for the address {ip}",
                    part.kind,
                    hex::encode(&part.value)
                ));
            }
        }
        (None, possible)
    }
}

fn rule_of(kind: u8) -> Option<Rule> {
    let rules = [
        &reflector::LOCATION,
        &reflector::TIMESTAMP_INFO,
        &reflector::COS,
        &reflector::DIRECT,
        &reflector::ACCESS,
        &reflector::FOLLOW_UP,
        &reflector::TLV_HMAC,
    ];
    rules.get(usize::from(kind.wrapping_sub(LOCATION))).copied()
}
