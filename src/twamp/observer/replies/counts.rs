//! Judges a session's replies as a whole: whether all are there, and how they are numbered.

use super::ReplyAudit;
use crate::endpoint::FrameNumber;
use crate::twamp::requirements::reflector::*;
use crate::wamp::observer::{Memory, ProbeAudit};

/// Unexplained reflector numbers that duplication followed by loss is not believed to cause.
const TOO_MANY_GAPS: u64 = 3;

impl ReplyAudit {
    pub(super) fn judge_completeness(&mut self, frames: [FrameNumber; 2], probes: &ProbeAudit) {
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

    pub(super) fn judge_numbering(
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
