//! Judges what a sender's Stop-Sessions says of a session, and when it comes (RFC 4656 §3.8).

use super::session::{Stopped, TestSession};
use super::stream::{SLACK, clock_lead};
use crate::conformance::{Requirement, Sheet};
use crate::endpoint::FrameNumber;
use crate::owamp::requirements::sender::*;
use crate::owamp::wire::SkipRange;
use crate::time::{NtpTime, Span};

/// How inexactly the time of a Stop-Sessions is known on its party's clock.
const STOP_ERROR: Span = Span::millis(100);

/// Judges a Stop-Sessions that came `waited` after the last packet was due.
pub fn judge_wait(
    requirement: &'static Requirement,
    waited: Span,
    timeout: Span,
    frames: &[FrameNumber],
    sheet: &mut Sheet,
) {
    let message = format_args!(
        "it stopped {waited} after the last packet was due, with a Timeout of {timeout}"
    );
    if waited + STOP_ERROR.min(timeout / 10) >= timeout {
        sheet.met(requirement, frames);
    } else if waited + STOP_ERROR < timeout / 2 {
        sheet.broken(requirement, frames, message);
    } else {
        sheet.undecided(
            requirement,
            frames,
            format_args!("{message}; a longer Timeout would tell"),
        );
    }
}

impl TestSession {
    pub(super) fn judge_description(
        &mut self,
        stop: &Stopped,
        is_on_schedule: bool,
        sheet: &mut Sheet,
    ) {
        let (Some(told), frame, timeout) = (&stop.description, stop.seen.frame, self.timeout())
        else {
            return;
        };
        if stop.is_normal() {
            sheet.check(
                &KNOWS_COUNT,
                told.next.is_some(),
                &[frame],
                "its count of packets sent is all ones, which means unknown",
            );
        }
        let (Some(next), packets) = (told.next, self.terms.request.packets) else { return };
        let beyond = self.stream.intact().find(|packet| packet.sequence >= next).copied();
        let flaw = match beyond {
            Some(packet) => Some(format!(
                "Stop-Sessions gives the Next Seqno {next}, and packet {} was sent",
                packet.sequence
            )),
            None => (next > packets).then(|| {
                format!(
                    "Stop-Sessions gives the Next Seqno {next} for a session of {packets} packets"
                )
            }),
        };
        self.is_misdescribed |= flaw.is_some();
        sheet.check_none(&NEXT, flaw, &[beyond.map_or(0, |packet| packet.seen.frame), frame]);
        let last = self.stream.intact().next_back().copied();
        if let Some(last) =
            last.filter(|last| stop.is_normal() && next == packets && last.sequence == packets - 1)
        {
            // On the sender's clock, so that neither the last packet's delay nor its lateness counts.
            let waited = clock_lead(&self.stream.packets)
                .zip(self.due(last.sequence))
                .map(|(lead, due)| NtpTime::from(stop.seen.time) + lead - due);
            if let Some(waited) =
                waited.filter(|&waited| is_on_schedule && (stop.is_first || waited >= timeout))
            {
                judge_wait(&WAITS, waited, timeout, &[last.seen.frame, frame], sheet);
            }
        }
        let shown = || format!("the skip ranges are {}", SkipRange::list(&told.skips));
        if told.skips.is_empty()
            || !sheet.check(&SKIP_ORDER, SkipRange::are_in_order(&told.skips), &[frame], shown)
        {
            return;
        }
        let sent = self
            .stream
            .intact()
            .find(|packet| SkipRange::hold(&told.skips, packet.sequence))
            .copied();
        let flaw =
            sent.map(|packet| format!("packet {} was sent, and {}", packet.sequence, shown()));
        self.is_misdescribed |= flaw.is_some();
        if sheet.check_none(
            &TRACKS_SKIPS,
            flaw,
            &[sent.map_or(0, |packet| packet.seen.frame), frame],
        ) && is_on_schedule
        {
            sheet.met(&SKIPS_LATE, &[frame]);
            self.judge_overdue(&told.skips[0], frame, sheet);
        }
    }

    fn judge_overdue(&mut self, skipped: &SkipRange, frame: FrameNumber, sheet: &mut Sheet) {
        let after = self.stream.intact().find(|packet| packet.sequence > skipped.last).copied();
        let Some((after, due)) = after.zip(self.due(skipped.last)) else { return };
        let (overdue, timeout) = (after.stamp - due, self.timeout());
        let message = format_args!(
            "it skipped packet {}, which was at most {overdue} overdue, with a Timeout of {timeout}",
            skipped.last
        );
        sheet.check(
            &SENDS_OVERDUE,
            overdue + SLACK * 2 >= timeout,
            &[after.seen.frame, frame],
            message,
        );
    }
}
