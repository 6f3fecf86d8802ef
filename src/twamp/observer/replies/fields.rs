//! Judges one reply against the packet that it answers.

use super::sent::{Sent, fringes};
use super::{ReplyAudit, SEARCH_DEPTH, STOP_DELAY};
use crate::conformance::{Packet, Seen, Side};
use crate::endpoint::FrameNumber;
use crate::metrics::Numbered;
use crate::time::Span;
use crate::twamp::requirements::reflector::*;
use crate::twamp::wire::Reply;
use crate::wamp::observer::{ProbeAudit, Terms};

impl ReplyAudit {
    /// Finds the probe by the copied number and timestamp. If they disagree, one copy is wrong.
    pub(super) fn identify(
        &mut self,
        reply: &Reply,
        frame: FrameNumber,
        probes: &Numbered<Sent>,
        audit: &ProbeAudit,
    ) -> Option<u32> {
        let (by_number, sheet) = (probes.get(&reply.sender_sequence), &mut self.packets.sheet);
        let by_stamp =
            by_number.filter(|sent| sent.stamp == reply.sender_timestamp).or_else(|| {
                probes
                    .newest_first()
                    .take(SEARCH_DEPTH)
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

    pub(super) fn judge_addressing(&mut self, packet: &Packet<'_>, sent: &Sent, terms: &Terms) {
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

    pub(super) fn judge_timeout(&mut self, sent: &Sent, terms: &Terms, frame: FrameNumber) {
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

    pub(super) fn judge_sender_ttl(&mut self, reported: u8, sent: &Sent, seen: &Seen) {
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

    pub(super) fn judge_padding(&mut self, packet: &Packet<'_>, padding: &[u8], sent: &Sent) {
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
}
