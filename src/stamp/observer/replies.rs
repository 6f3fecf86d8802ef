//! The reflector's half of a session.

use super::session::{Asked, Session};
use super::tlvs::Exchange;
use super::{flavour, padding};
use crate::conformance::{Findings, Packet};
use crate::endpoint::FrameNumber;
use crate::metrics::{Arrivals, Numbered};
use crate::stamp::Flavour;
use crate::stamp::requirements::{
    light::reflector as light, shared::reflector::*, stamp::reflector as stamp,
};
use crate::stamp::wire::*;
use crate::time::{NtpTime, Span};
use crate::twamp::observer::{Figures, Sent, Stays};
use crate::wamp::observer::ClockAudit;
use crate::wire::{Mbz, Message, is_zero};

/// How far back a packet is looked for by its timestamp.
const SEARCH_DEPTH: usize = 256;
/// Gaps in a count that duplication followed by loss is not believed to cause.
const TOO_MANY_GAPS: u64 = 3;

/// The least silence in which a reflector or a NAT is believed to forget a session.
const BREAK: Span = Span::secs(1);

pub struct Replies {
    pub figures: Figures,
    pub answered: u64,
    /// Some reply's number is not that of its packet.
    pub has_own_count: bool,
    pub returns_ssid: bool,
    pub is_in_open_mode: bool,
    /// Copied SSIDs vary, as when a Light sender's padding is taken for one. Each may have a count of its own.
    pub has_several_ssids: bool,
    /// Where replies came from, if not from where the packets went.
    pub other_source: Option<std::net::SocketAddr>,
    /// Its count has begun anew within the session.
    pub has_restarted: bool,
    /// Some packet reached it twice, and was counted twice.
    has_counted_copies: bool,
    /// The packet that was last answered.
    latest: Option<Sent>,
    first_ssid: Option<u16>,
    pub lowest: u32,
    has_tlvs: bool,
    numbers: Arrivals,
    /// The timestamps of the latest replies, by their own numbers.
    stamps: Numbered<NtpTime>,
    frames: Option<[FrameNumber; 2]>,
    /// A packet with an SSID, and its reply without.
    without_ssid: Option<[FrameNumber; 2]>,
    receive_clock: ClockAudit,
    stays: Stays,
}

impl Replies {
    pub fn is_silent(&self) -> bool {
        self.frames.is_none()
    }

    pub fn new() -> Self {
        Self {
            // The sender alone knows how long it waits.
            figures: Figures::new(Span::nanos(i64::MAX)),
            answered: 0,
            has_own_count: false,
            returns_ssid: false,
            is_in_open_mode: false,
            has_several_ssids: false,
            other_source: None,
            has_restarted: false,
            has_counted_copies: false,
            latest: None,
            first_ssid: None,
            lowest: u32::MAX,
            has_tlvs: false,
            numbers: Arrivals::default(),
            stamps: Numbered::new(SEARCH_DEPTH),
            frames: None,
            without_ssid: None,
            receive_clock: ClockAudit::default(),
            stays: Stays::default(),
        }
    }
}

impl Session {
    pub fn reply(&mut self, packet: &Packet<'_>, findings: &mut Findings) {
        let (frame, len, bytes) = (packet.seen.frame, packet.len, packet.payload);
        if self.is_authenticated && is_open_reply_to_authenticated(bytes) {
            return self.replies.is_in_open_mode = true;
        }
        self.list::<Reply>(packet, LIGHT_REPLY_OCTETS, findings);
        if self.has_runts && !self.is_echoed_by(packet) {
            // Nothing says what the answer to less than a test packet should be.
            return;
        }
        self.replies.frames.get_or_insert([frame; 2])[1] = frame;
        let (least, readable) = if self.is_authenticated {
            (AUTHENTICATED_OCTETS, AUTHENTICATED_OCTETS)
        } else {
            (LIGHT_REPLY_OCTETS, WITHOUT_TTL_OCTETS)
        };
        let hint = if len == WITHOUT_TTL_OCTETS {
            "; it has no Sender TTL, as in drafts before RFC 5357"
        } else {
            ""
        };
        self.far.sheet.check(
            &SIZE,
            len >= least,
            &[frame],
            format_args!("the reply has {len} octets, and the least is {least}{hint}"),
        );
        if bytes.len() < readable {
            return self.cut += u64::from(len >= readable);
        } else if let Some(is_right) =
            self.key.as_ref().filter(|_| self.is_authenticated).map(|key| verifies(key, bytes))
        {
            self.far.note_hmac(is_right, frame);
            if !is_right {
                return;
            }
        }
        let (reply, has_ttl) =
            (Reply::decode(layout(self.is_authenticated), bytes), bytes.len() >= least);
        let asked = self.identify(&reply, frame);
        if let Some(forgery) = asked.filter(|asked| asked.is_forged) {
            // Another's forgery may have been damaged in the capture alone.
            if self.is_complete {
                self.far.sheet.broken(
                    &stamp::VERIFIES_HMAC,
                    &[forgery.sent.frame, frame],
                    "it reflected a packet whose HMAC is wrong",
                );
            }
            return;
        }
        let z_cause = if asked.is_some_and(|asked| asked.sent.error.z_bit()) {
            "; the bit seems to be copied from the sender's packet"
        } else {
            ""
        };
        self.far.judge(packet, reply.timestamp, reply.error, z_cause);
        let plain = reply.as_twamp().in_ntp(packet.seen.time);
        self.replies.receive_clock.add(plain.receive_timestamp, reply.error, &packet.seen);
        self.judge_mbz(&reply, packet, has_ttl);
        self.replies.lowest = self.replies.lowest.min(reply.sequence);
        let is_new_number = self.replies.numbers.add(reply.sequence);
        self.replies.figures.add(
            &packet.seen,
            &plain,
            has_ttl,
            asked.as_ref().map(|asked| &asked.sent),
        );
        if let Some(asked) = asked {
            self.journal.reply(&packet.seen, &plain, has_ttl, &asked.sent, findings);
            let frames = [asked.sent.frame, frame];
            self.replies.has_own_count |= reply.sequence != asked.sent.sequence;
            self.replies.has_several_ssids |= *self.replies.first_ssid.get_or_insert(reply.ssid)
                != reply.ssid
                && reply.ssid == asked.ssid;
            self.replies.has_several_ssids |= self.ssid != 0 && asked.ssid == 0;
            if asked.sent.is_answered {
                self.replies.has_counted_copies |= is_new_number;
            } else {
                self.replies.answered += 1;
                if !is_new_number && !self.replies.has_several_ssids {
                    self.judge_repeated_number(reply.sequence, &asked.sent, &frames);
                }
                self.replies.latest = Some(asked.sent);
            }
            self.replies.stays.add(&plain, packet.seen.time - asked.sent.time, frames);
            self.judge_against(&asked, &reply, packet, has_ttl);
        }
        self.replies.stamps.insert(reply.sequence, reply.timestamp);
    }

    /// Whether the reflector has counted copies that were not seen on their way to it.
    pub fn shows_duplication(&self) -> bool {
        self.replies.has_counted_copies && !self.has_copies
    }

    /// After a break, a reflector may have restarted, or a NAT may have given the flow another port.
    fn judge_repeated_number(&mut self, number: u32, sent: &Sent, frames: &[FrameNumber]) {
        let follows_break = self.replies.latest.is_some_and(|latest| {
            sent.time - latest.time >= BREAK || sent.sequence > latest.sequence.saturating_add(1)
        });
        let message = format!("replies to two packets have the Sequence Number {number}");
        self.replies.has_restarted |= follows_break;
        match self.replies.has_restarted {
        true => self.far.sheet.doubted(&SEQUENCE, frames, message + "; it follows a break, in which the reflector may have restarted or a NAT may have changed the port"),
        false => self.far.sheet.broken(&SEQUENCE, frames, message),
    }
    }

    /// Finds the packet by the copied number and timestamp. If they disagree, one copy is wrong.
    fn identify(&mut self, reply: &Reply, frame: FrameNumber) -> Option<Asked> {
        let (by_number, has_stamp) = (self.asked.get(&reply.sender_sequence), |asked: &&Asked| {
            asked.sent.stamp == reply.sender_timestamp
        });
        let by_stamp = by_number.filter(has_stamp).or_else(|| {
            // With a coarse clock, that may be the neighbour of a packet which the capture missed.
            self.asked
                .newest_first()
                .take(SEARCH_DEPTH)
                .find(has_stamp)
                .filter(|_| by_number.is_some() || self.is_complete)
        });
        let asked = *by_stamp.or(by_number).filter(|_| {
            !self.near.sheet.is_broken(&crate::stamp::requirements::shared::sender::SEQUENCE)
        })?;
        self.asked.get_mut(&asked.sent.sequence)?.sent.is_answered = true;
        let (sent, sheet, frames) = (&asked.sent, &mut self.far.sheet, [asked.sent.frame, frame]);
        let message = format_args!(
            "the reply to packet {} has the Sender Sequence Number {}",
            sent.sequence, reply.sender_sequence
        );
        sheet.check(&COPIES_SEQUENCE, reply.sender_sequence == sent.sequence, &frames, message);
        let message = format_args!(
            "it has {} with {}, and the packet had {} with {}",
            reply.sender_timestamp, reply.sender_error, sent.stamp, sent.error
        );
        sheet.check(
            &COPIES_TIMESTAMP,
            (reply.sender_timestamp, reply.sender_error) == (sent.stamp, sent.error),
            &frames,
            message,
        );
        Some(asked)
    }

    fn judge_mbz(&mut self, reply: &Reply, packet: &Packet<'_>, has_ttl: bool) {
        let (frames, sheet, layout) =
            ([packet.seen.frame], &mut self.far.sheet, layout(self.is_authenticated));
        if has_ttl {
            sheet.check(&MBZ, is_zero(&reply.mbz5.0), &frames, || {
                format!("the octets before the Sender TTL are {}", hex::encode(&reply.mbz5.0[..2]))
            });
        }
        sheet.check(
            &light::NO_SSID,
            reply.ssid == 0,
            &frames,
            format_args!("octets 14 and 15 are {:#06x}", reply.ssid),
        );
        if packet.payload.len() >= BASE_OCTETS {
            let is_like_light = !self.is_authenticated
                && self.ssid != 0
                && reply.mbz6.0[..2] == self.ssid.to_be_bytes();
            let hint = if is_like_light {
                "; that is our SSID, as a TWAMP Light reflector returns it for padding"
            } else {
                ""
            };
            sheet.check_none(
                &stamp::BASE_MBZ,
                Reply::SPEC
                    .dirty_mbz(layout, &Reply { mbz5: Mbz([0; 6]), ..reply.clone() }.encode(layout))
                    .map(|flaw| flaw + hint),
                &frames,
            );
        }
    }

    fn judge_against(&mut self, asked: &Asked, reply: &Reply, packet: &Packet<'_>, has_ttl: bool) {
        let (tlvs, theirs) = (self.tlvs_of(packet), self.tlvs.get(&asked.sent.sequence));
        let none = Default::default();
        self.far.flavour = self.far.flavour.or(flavour::of_reply(
            packet.len,
            [asked.ssid, reply.ssid],
            theirs.unwrap_or(&none),
            tlvs.as_ref().unwrap_or(&none),
        ));
        let (frames, sheet, had, probe_len) = (
            [asked.sent.frame, packet.seen.frame],
            &mut self.far.sheet,
            asked.sent.ttl,
            asked.sent.len as usize,
        );
        if packet.source != self.reflector {
            self.replies.other_source = Some(packet.source);
        }
        let message = format_args!("a packet of {probe_len} octets got a reply of {}", packet.len);
        let is_symmetric = sheet.check(
            &stamp::SYMMETRIC,
            packet.len == probe_len.max(BASE_OCTETS),
            &frames,
            message,
        );
        if probe_len >= LIGHT_REPLY_OCTETS {
            sheet.check(
                &light::EQUAL_SIZE,
                packet.len == probe_len || is_symmetric,
                &frames,
                message,
            );
        }
        if let Some(fringes) = asked.padding {
            padding::judge_reply(fringes, packet, frames, sheet);
        }
        let message = format_args!(
            "the Sender TTL is {} for a packet that was seen with a TTL of {had}",
            reply.sender_ttl
        );
        match reply.sender_ttl {
            _ if !has_ttl => {}
            255 if had < 255 && self.far.flavour == Some(Flavour::Stamp) => {
                sheet.broken(&SENDER_TTL, &frames, message)
            }
            255 if had < 255 => sheet.broken(&light::READS_TTL, &frames, message),
            ttl if sheet.check(&SENDER_TTL, ttl != 0 && ttl <= had, &frames, message)
                && ttl < 255 =>
            {
                sheet.met(&light::READS_TTL, &frames)
            }
            _ => {}
        }
        match reply.ssid {
            _ if self.ssid == 0 || asked.ssid == 0 => {}
            0 => self.replies.without_ssid = self.replies.without_ssid.or(Some(frames)),
            ssid => {
                self.replies.returns_ssid |= sheet.check(
                    &stamp::COPIES_SSID,
                    ssid == asked.ssid,
                    &frames,
                    format_args!("the SSID is {ssid}, and the packet's was {}", asked.ssid),
                )
            }
        }
        if let Some((theirs, ours)) = theirs.zip(tlvs.as_ref()).filter(|_| is_symmetric) {
            let previous = self.replies.stamps.get(&reply.sequence.wrapping_sub(1)).copied();
            // Once the count has begun anew, that may be an older reply of the same number.
            let previous = previous.filter(|_| !self.replies.has_restarted);
            let (key, is_authenticated, ends) =
                (self.key.as_ref(), self.is_authenticated, [self.sender, self.reflector]);
            self.replies.has_tlvs |= Exchange {
                theirs,
                ours,
                asked,
                reply,
                packet,
                previous,
                key,
                is_authenticated,
                ends,
            }
            .judge(sheet);
        }
    }

    /// Returns whether the reflector's timestamps can be taken at face value.
    pub(super) fn conclude_replies(&mut self, vouched: bool) -> bool {
        let is_sound = self.far.conclude(vouched);
        let (Replies { answered, numbers, receive_clock, stays, .. }, sheet) =
            (&self.replies, &mut self.far.sheet);
        let (Some(frames), sent) = (self.replies.frames, self.arrivals.distinct()) else {
            return false;
        };
        match sent.saturating_sub(*answered) {
            0 => sheet.met(&REFLECTS, &frames),
            missing => sheet.undecided(
                &REFLECTS,
                &frames,
                format!(
                    "{missing} of {sent} packets got no reply; they may have been lost on the way"
                ),
            ),
        }
        let (count, span, forgery) =
            (numbers.distinct(), numbers.next_expected(), self.near.hmacs[1]);
        if forgery.0 > 0 && *answered > 0 && self.is_complete && frames[1] > forgery.1 {
            sheet.met(&stamp::VERIFIES_HMAC, &[forgery.1]);
        }
        match self.replies.without_ssid {
            Some(frames) if self.replies.has_tlvs => sheet.broken(
                &stamp::COPIES_SSID,
                &frames,
                "the SSID comes back as zero, though it processes TLVs",
            ),
            Some(_) => sheet.skipped(
                &stamp::COPIES_SSID,
                "it returns no SSID, as a reflector without RFC 8972 does",
            ),
            None => {}
        }
        let message = format!(
            "{count} replies to {sent} packets have Sequence Numbers up to {}",
            span.saturating_sub(1)
        );
        let is_accounted_for = *answered == sent
            && sent == self.arrivals.next_expected()
            && forgery.0 == 0
            && !self.has_runts
            && !self.has_copies;
        let (lowest, is_mixed) = (
            u64::from(self.replies.lowest),
            self.replies.has_own_count && self.replies.has_several_ssids,
        );
        // A copy whose reply was lost leaves nothing but a gap.
        let may_count_copies = self.replies.has_counted_copies || self.path_duplicates;
        match (span - count).saturating_sub(lowest) {
            _ if *answered == 0 => {}
            _ if is_mixed => sheet.skipped(&SEQUENCE, "it takes the sender's varying octets 14 and 15 for SSIDs, and so for as many sessions"),
            _ if !self.replies.has_own_count || span.saturating_sub(lowest) <= sent => sheet.met(&SEQUENCE, &frames),
            _ if may_count_copies => sheet.undecided(&SEQUENCE, &frames, message + "; the path duplicates packets, and the others may answer copies"),
TOO_MANY_GAPS.. if is_accounted_for && self.is_complete => sheet.broken(&SEQUENCE, &frames, message + ": the count skips, or is shared between sessions"),
            TOO_MANY_GAPS.. if is_accounted_for => sheet.suspect(&SEQUENCE, &frames, message + ": the count seems to skip"),
            _ => sheet.undecided(&SEQUENCE, &frames, message + "; the others may have been lost"),
        }
        // The reply to one copy of the first packet may have been lost.
        let is_start_unsure = self.follows_another || (lowest > 0 && may_count_copies);
        if *answered > 0 && is_accounted_for && !is_mixed && !is_start_unsure {
            sheet.check(
                &COUNT_START,
                lowest == 0,
                &frames[..1],
                format_args!("its count begins at {lowest}"),
            );
        }
        let is_running =
            receive_clock.judge_running(&RECEIVE_TIMESTAMP, "Receive Timestamp", sheet);
        // A Timestamp that stands still would spoil every stay, and is not this field's fault.
        is_running
            && is_sound
            && receive_clock.judge_format(&TIMESTAMP_FORMAT, "Receive Timestamp", vouched, sheet)
            && (self.far.clock.has_moved || !receive_clock.has_moved)
            && stays.judge([&RECEIVE_TIMESTAMP, &light::PROMPT], frames, sheet)
    }
}
