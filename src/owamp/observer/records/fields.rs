//! Judges one record at a time (RFC 4656 §3.9 and §4.2).

use super::{Audit, ROUNDING, SLACK, SeenPacket};
use crate::endpoint::FrameNumber;
use crate::owamp::requirements::receiver::*;
use crate::owamp::wire::Record;
use crate::time::{ErrorEstimate, Span};

const LOST_TIME_ERROR: Span = Span::millis(1);
/// Two packets' paths do not differ by this many routers, and no path has twice as many.
const MANY_HOPS: u8 = 32;

impl Audit<'_> {
    pub(super) fn judge_lost(&mut self, record: &Record) {
        let (Record { sequence, sent, send_error, receive_error, ttl, .. }, frames) =
            (record, [self.frame]);
        if let Some(due) = self.session.due(*sequence) {
            let message = format_args!(
                "lost packet {sequence} has the send time {sent}, and the schedule gives {due}"
            );
            self.sheet.check(&LOST_TIME, (*sent - due).abs() <= LOST_TIME_ERROR, &frames, message);
        }
        let is_mark = |error: &ErrorEstimate| error.multiplier() == 1 && !error.synchronised();
        if self.is_draft() {
            let message = format_args!(
                "lost packet {sequence} has the error estimates {send_error} and {receive_error}"
            );
            self.sheet.check(
                &LOST_MARK,
                is_mark(send_error) || is_mark(receive_error),
                &frames,
                message,
            );
        } else {
            let message = format_args!(
                "lost packet {sequence} has the TTL {ttl} and the send error estimate {send_error}"
            );
            self.sheet.check(&LOST_FORM, *ttl == 255 && is_mark(send_error), &frames, message);
            self.judge_receive_error(record, &frames);
        }
    }

    pub(super) fn judge_received(&mut self, record: &Record, has_sound_clock: bool) {
        let (Record { sequence, sent, received, send_error, ttl, .. }, timeout) =
            (record.clone(), self.session.timeout());
        let packet = self.packet_of(record);
        let frames = [packet.map_or(0, |packet| packet.seen.frame), self.frame];
        self.judge_receive_error(record, &frames);
        let is_own_record = self.session.stream.audit.is_complete
            && !self.session.stream.is_partial
            && self.session.stream.audit.is_numbered_well();
        match packet {
            None if is_own_record => {
                return self.sheet.broken(
                    &RECORD_TRUE,
                    &frames,
                    format!("packet {sequence} is recorded as received, and was never sent"),
                );
            }
            None => {}
            // Another's may have been damaged in the capture alone.
            Some(packet) if !packet.is_intact => {
                return if is_own_record {
                    self.sheet.broken(&DISCARDS_FORGED, &frames, format!("packet {sequence} fails its integrity check, and is recorded as received"))
                };
            }
            Some(packet) => {
                let is_true = (packet.stamp - sent).abs() <= ROUNDING
                    && packet.error.synchronised() == send_error.synchronised()
                    && packet.error.span() == send_error.span();
                let message = format_args!(
                    "packet {sequence} has {} and {}, and its record {sent} and {send_error}",
                    packet.stamp, packet.error
                );
                if !self.sheet.check(&RECORD_TRUE, is_true, &frames, message) {
                    return;
                }
                self.judge_ttl(packet, ttl);
            }
        }
        if send_error.multiplier() == 0 {
            self.sheet.broken(
                &DISCARDS_CORRUPT,
                &frames,
                format!("packet {sequence} has a Multiplier of zero, and is recorded as received"),
            );
        }
        if has_sound_clock && (received - sent).abs() > timeout + SLACK {
            self.sheet.broken(&DISCARDS_STALE, &frames, format!("packet {sequence} is recorded with a delay of {}, and the Timeout is {timeout}", received - sent));
        } else if let Some(off) = self
            .session
            .due(sequence)
            .map(|due| sent - due)
            .filter(|off| off.abs() > timeout + SLACK)
        {
            self.sheet.broken(&DISCARDS_OFF_SCHEDULE, &frames, format!("packet {sequence} is recorded though it is stamped {off} from its time, and the Timeout is {timeout}"));
        }
    }

    fn judge_receive_error(&mut self, record: &Record, frames: &[FrameNumber]) {
        let Record { sequence, receive_error: error, .. } = record;
        let message = format_args!("packet {sequence} has the receive error estimate {error}");
        if self.sheet.check(&MULTIPLIER, error.multiplier() != 0, frames, message) {
            self.sheet.check(&Z_BIT, !error.z_bit(), frames, message);
        }
    }

    fn judge_ttl(&mut self, packet: SeenPacket, ttl: u8) {
        let (had, frames) = (packet.ttl, [packet.seen.frame, self.frame]);
        let (first, first_ttl) = *self.first_ttl.get_or_insert((packet, ttl));
        let message = format_args!(
            "packet {} was seen with a TTL of {had}, and is recorded with {ttl}",
            packet.sequence
        );
        if ttl == 255 {
            self.sheet.met(&TTL, &frames);
            if had < 255 {
                self.sheet.broken(&READS_TTL, &frames, message);
            }
        } else if ttl == 0 || ttl > had {
            self.sheet.broken(&TTL, &frames, message);
        } else if ttl == first_ttl && had.abs_diff(first.ttl) > MANY_HOPS {
            let message =
                format!("{message}, as is packet {}, which had {}", first.sequence, first.ttl);
            self.sheet.broken(&TTL, &[first.seen.frame, frames[0], frames[1]], message);
        } else if had - ttl > MANY_HOPS * 2 {
            let message =
                format_args!("{message}; no path is that long, but one may rewrite the TTL");
            self.sheet.doubted(&TTL, &frames, message);
        } else {
            self.sheet.met(&TTL, &frames);
            self.sheet.met(&READS_TTL, &frames);
        }
    }
}
