//! The metrics of a two-way session.

use super::replies::Sent;
use crate::conformance::{Seen, Side};
use crate::metrics::{Arrivals, Clocks, Delays, Distribution, Hops, Leg, Session};
use crate::time::{ErrorEstimate, NtpTime, Span};
use crate::twamp::wire::Reply;
use std::collections::VecDeque;

/// Replies that are held to put them back in the order in which the reflector sent them.
const RESEQUENCING: usize = 1_024;

/// What was learnt of the packets apart from their replies.
pub struct Tallies<'a> {
    pub first_time: Option<crate::time::WallTime>,
    /// Cut short, or failing their integrity check.
    pub unreadable: u64,
    /// Whether the sender's numbers can be counted on.
    pub is_followed: bool,
    pub sent_at_least: u64,
    pub arrivals: &'a Arrivals,
    /// No router lay between the sender and the capture.
    pub is_first_hop: bool,
    /// Whether the reflector counts its replies, which tells loss apart by direction.
    pub has_own_numbers: bool,
}

#[derive(Default)]
struct Trip {
    arrivals: Arrivals,
    delays: Delays,
    hops: Option<Hops>,
}

impl Trip {
    fn leg(&mut self, has_delays: bool) -> Leg {
        let delays = if has_delays { self.delays.figures() } else { Default::default() };
        Leg { arrivals: self.arrivals.figures(), delays, hops: self.hops }
    }
}

#[derive(Default)]
pub struct Figures {
    /// Numbered by the sender, as they came back.
    round: Trip,
    /// Numbered by the sender, as they reached the reflector.
    forward: Trip,
    /// Numbered by the reflector.
    reverse: Trip,
    /// The reflector's and the sender's number of each, in the order of the first.
    unsequenced: VecDeque<(u32, u32)>,
    stays: Distribution,
    clocks: Option<Clocks>,
    /// They seldom change, and are slow to convert.
    last_errors: Option<(ErrorEstimate, ErrorEstimate)>,
    /// Replies whose probe the capture lacks, and those among them that it cannot just have begun too late for.
    orphans: u64,
    missed: u64,
    /// The capture was made at the reflector, so it cannot tell what reached the sender.
    is_at_reflector: bool,
    /// Both ends are on the capture's own link, so it cannot be told where on the way that is.
    is_place_unknown: bool,
    /// After this long, our own sender takes a packet for lost.
    threshold: Span,
    late: Arrivals,
    first_matched: Option<u32>,
}

impl Figures {
    pub fn new(threshold: Span) -> Self {
        Self { threshold, ..Self::default() }
    }

    pub fn add(&mut self, seen: &Seen, reply: &Reply, has_ttl: bool, sent: Option<&Sent>) {
        let sequence = sent.map_or(reply.sender_sequence, |sent| sent.sequence);
        if self.reverse.arrivals.add(reply.sequence) {
            let is_last = self.unsequenced.back().is_none_or(|last| last.0 < reply.sequence);
            match is_last {
                true => self.unsequenced.push_back((reply.sequence, sequence)),
                false => self.unsequenced.insert(
                    self.unsequenced.partition_point(|each| each.0 < reply.sequence),
                    (reply.sequence, sequence),
                ),
            }
            self.resequence(RESEQUENCING);
        }
        let is_late = seen.vantage.side == Some(Side::Client)
            && sent.is_some_and(|sent| seen.time - sent.time > self.threshold);
        if is_late && !self.round.arrivals.has(sequence) {
            self.late.add(sequence);
            return;
        } else if !self.round.arrivals.add(sequence) {
            return;
        }
        let stay = reply.timestamp - reply.receive_timestamp;
        self.stays.add(stay);
        let errors = Some((reply.sender_error, reply.error));
        if std::mem::replace(&mut self.last_errors, errors) != errors {
            Clocks::add(&mut self.clocks, reply.sender_error, reply.error);
        }
        self.forward.delays.add(sequence, reply.receive_timestamp - reply.sender_timestamp);
        self.reverse.delays.add(sequence, NtpTime::from(seen.time) - reply.timestamp);
        Hops::add(&mut self.reverse.hops, Hops::since_start(seen.ttl));
        let Some(sent) = sent else {
            self.missed += u64::from(
                self.first_matched.is_some_and(|first| sequence > first)
                    && seen.vantage.side.is_none(),
            );
            return self.orphans += 1;
        };
        self.first_matched.get_or_insert(sequence);
        self.round.delays.add(sequence, seen.time - sent.time - stay);
        self.is_at_reflector = seen
            .vantage
            .side
            .map_or(seen.is_first_hop(Side::Server) && !sent.is_first_hop, |side| {
                side == Side::Server
            });
        self.is_place_unknown =
            seen.vantage.side.is_none() && seen.is_first_hop(Side::Server) && sent.is_first_hop;
        // A reflector that cannot read the TTL says 255, so that tells nothing about a longer path.
        if has_ttl
            && reply.sender_ttl <= sent.ttl
            && (reply.sender_ttl < 255 || seen.is_first_hop(Side::Server))
        {
            let before_capture = if sent.is_first_hop { 0 } else { Hops::since_start(sent.ttl) };
            Hops::add(&mut self.forward.hops, before_capture + (sent.ttl - reply.sender_ttl));
        }
    }

    #[inline]
    fn resequence(&mut self, keep: usize) {
        while self.unsequenced.len() > keep {
            self.unsequenced.pop_front().map(|(_, sequence)| self.forward.arrivals.add(sequence));
        }
    }

    pub fn fill(
        &mut self,
        report: &mut Session,
        probes: &Tallies<'_>,
        [sender_clock, reflector_clock]: [bool; 2],
    ) {
        self.resequence(0);
        report.started = probes.first_time.map(|time| time.to_string());
        let unreadable = probes.unreadable;
        if unreadable > 0 {
            report.notes.push(format!("{unreadable} of its packets are cut short or fail their integrity check, and count as not there."));
        }
        if !probes.is_followed {
            return report.notes.push(
                "The packets' numbers cannot be followed, so nothing was measured.".to_owned(),
            );
        }
        // A reply may come before its probe where two captures were merged.
        let highest = probes.arrivals.next_expected().max(self.round.arrivals.next_expected());
        let sent =
            probes.sent_at_least.max((probes.arrivals.distinct() + self.orphans).min(highest));
        report.sent = Some(sent);
        self.fill_loss(report, sent, probes);
        let is_at_sender = !self.is_at_reflector;
        if self.round.arrivals.distinct() > 0 && !(sender_clock && reflector_clock) {
            report.notes.push("Delays that rest on faulty timestamps are left out.".to_owned());
        }
        report.reflector_time_us = self.stays.summary().filter(|_| reflector_clock);
        report.clocks = self.clocks;
        report.forward = Some(self.forward.leg(sender_clock && reflector_clock));
        if is_at_sender {
            report.path = self.round.leg(reflector_clock);
            report.reverse = Some(self.reverse.leg(reflector_clock));
        }
        if !probes.has_own_numbers {
            for leg in report.forward.iter_mut().chain(&mut report.reverse) {
                leg.arrivals = Default::default();
            }
        }
        if self.is_place_unknown && report.sender.is_some_and(|sender| !sender.ip().is_loopback()) {
            report.notes.push("No router lies between the ends, so where it was captured is unknown. Round-trip and reverse figures hold only if that was at the sender.".to_owned());
        }
        if is_at_sender && !probes.is_first_hop && sent > 0 {
            report.notes.push("It was captured part-way, so round-trip and reverse figures cover only the path beyond that point.".to_owned());
        }
    }

    /// The reflector numbers its replies without gaps, so a gap in those is a reply that was lost.
    fn fill_loss(&mut self, report: &mut Session, sent: u64, probes: &Tallies<'_>) {
        let lost = sent.saturating_sub(self.round.arrivals.distinct());
        if self.is_at_reflector {
            report.lost_forward =
                Some(sent.saturating_sub(probes.arrivals.distinct() + self.orphans));
            return report.notes.push("It was seen at the reflector, which shows neither the way back nor the loss of the last packets.".to_owned());
        }
        if lost > 0 && self.missed > 0 {
            return report.notes.push(format!("The capture missed at least {} of the sender's packets, so the {lost} without a reply need not have been lost.", self.missed));
        }
        report.lost = Some(lost);
        let reverse =
            (self.reverse.arrivals.next_expected() - self.reverse.arrivals.distinct()).min(lost);
        let at_the_end = probes
            .arrivals
            .next_expected()
            .saturating_sub(self.round.arrivals.next_expected())
            .min(lost - reverse);
        // A count that is higher than the packets can explain did not start at zero.
        let copies = self.forward.arrivals.figures().duplicates.unwrap_or(0);
        let is_countable =
            probes.has_own_numbers && self.reverse.arrivals.next_expected() <= sent + copies;
        if self.late.distinct() > 0 {
            report.notes.push(format!(
                "{} replies took longer than the Timeout of {}, and count as lost.",
                self.late.distinct(),
                self.threshold
            ));
        } else if lost > 0 && reverse > 0 && copies > 0 {
            report.notes.push("Packets were duplicated on the way out, so a gap in the reflector's numbers need not be a loss, and loss has no direction.".to_owned());
        } else if lost == 0 || (at_the_end == 0 && is_countable) {
            (report.lost_forward, report.lost_reverse) = (Some(lost - reverse), Some(reverse));
            if reverse > 0 && reverse == lost {
                report.notes.push("A reflector that copies the sender's numbers would make all loss look like this, in reverse.".to_owned());
            }
        } else if is_countable {
            let forward = lost - reverse - at_the_end;
            report.notes.push(format!(
                "Lost: {forward} forward, {reverse} reverse, and {at_the_end} at the end, where no later reply tells in which direction."
            ));
        }
    }
}
