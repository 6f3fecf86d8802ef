//! Judges the sizes and the rate of the load against what was agreed and commanded.

use super::epochs::Period;
use super::flow::Test;
use super::verdicts::Verdicts;
use crate::conformance::Seen;
use crate::endpoint::FrameNumber;
use crate::rate::Rate;
use crate::udpst::rates::{GIGABIT_ROW, JUMBO_OCTETS, RANDOM_SIZE, SendingRate};
use crate::udpst::requirements::{sender, server};
use crate::udpst::wire::DEFAULT_ROW;

/// Above this, a sender that falls behind has simply found the limit of its host.
const MODEST_RATE: Rate = Rate::mbit(100);
/// Fewer packets than this say little, since bursts fall on either side of a Status.
const LEAST_PACKETS: f64 = 200.0;
/// Twenty packets of the usual size, for the same reason.
const SLACK_BITS: f64 = 200_000.0;

#[derive(Default)]
struct Sum {
    sent: f64,
    commanded: f64,
}

#[derive(Default)]
pub struct Pace {
    largest: usize,
    has_passed_gigabit: bool,
    all: Sum,
    modest: Sum,
    /// In bits, under commands that leave no choice of size.
    volume: Sum,
    largest_commanded: usize,
    frames: Option<[FrameNumber; 2]>,
}

impl Pace {
    /// What the server tells the client to send, in its Activation Response or a Status.
    pub fn command(
        &mut self,
        command: &SendingRate,
        frame: FrameNumber,
        test: &Test,
        verdicts: &mut Verdicts,
    ) {
        let sizes = command.trains().map(|(_, size, _)| size & !RANDOM_SIZE);
        let Some(size) = sizes.max().filter(|_| test.terms.is_upstream()) else { return };
        let rate = command.ip_rate(test.table.overhead);
        self.has_passed_gigabit |= rate > Rate::mbit(1_000);
        self.largest_commanded = self.largest_commanded.max(size as usize);
        // It may name the size for IPv4, and leave it to the client to allow for IPv6.
        let (octets, most) = (size + 28, test.table.most_octets(rate));
        verdicts.check(&server::COMMANDED_SIZE, octets <= most, &[frame], || {
format!("it commands IP packets of {octets} octets, and at most {most} are allowed at {rate}")
});
    }

    pub fn load(
        &mut self,
        len: usize,
        seen: &Seen,
        command: Option<SendingRate>,
        test: &Test,
        verdicts: &mut Verdicts,
    ) {
        if len > self.largest {
            self.largest = len;
            let may_be_jumbo = !test.table.sizes.no_jumbo && self.may_pass_gigabit(seen, test);
            let (octets, most) = (
                len + test.table.overhead,
                if may_be_jumbo { JUMBO_OCTETS } else { test.table.usual_octets() },
            );
            let message = || {
                format!(
                    "an IP packet of the load has {octets} octets, and at most {most} are allowed at its rate"
                )
            };
            let was_told = len <= self.largest_commanded && len + 28 > most as usize;
            if !was_told {
                verdicts.check(
                    &sender::PACKET_SIZE,
                    octets <= most as usize,
                    &[seen.frame],
                    message,
                );
            }
        }
        if let Some(command) =
            command.filter(|command| test.terms.is_upstream() && *command != SendingRate::default())
        {
            // For IPv6, a client may take the longer header off the commanded size.
            let fits = |size: u32| match size & RANDOM_SIZE {
                0 => [len, len + test.table.overhead - 28].contains(&(size as usize)),
                _ => len <= (size & !RANDOM_SIZE) as usize,
            };
            let message = || {
                format!(
                    "a Load has {len} octets, and the sizes commanded are {}",
                    crate::text::list(command.trains().map(|train| train.1 & !RANDOM_SIZE))
                )
            };
            verdicts.vote(
                &sender::OBEYS_RATE,
                command.trains().any(|(_, size, _)| fits(size)),
                &[seen.frame],
                message,
            );
        }
    }

    /// A downstream row is not on the wire, so this goes by the fastest climb that is possible.
    fn may_pass_gigabit(&self, seen: &Seen, test: &Test) -> bool {
        let terms = &test.terms;
        let start = if terms.row == DEFAULT_ROW { 0.0 } else { f64::from(terms.row) };
        let reports = (seen.time - test.accepted.time).as_millis() as f64
            / f64::from(terms.trial_ms.max(1))
            + 2.0;
        let highest = match terms.algorithm {
            _ if terms.is_fixed_rate() => start,
            0 => start + reports * f64::from(terms.fast_step),
            _ => (start + 1.0) * (reports / 2.0 + 1.0).exp2(),
        };
        self.has_passed_gigabit || highest > f64::from(GIGABIT_ROW)
    }

    pub fn period(&mut self, period: &Period, test: &Test) {
        let command = period.report.map_or(test.terms.rate, |report| report.rate);
        if !test.terms.is_upstream() || !period.is_whole || command == SendingRate::default() {
            return;
        }
        let is_modest = command.ip_rate(test.table.overhead) <= MODEST_RATE;
        for sum in
            [Some(&mut self.all), is_modest.then_some(&mut self.modest)].into_iter().flatten()
        {
            sum.sent += f64::from(period.packets);
            sum.commanded += command.packets_per_second() * period.span.as_micros_f64() / 1e6;
        }
        if command.trains().all(|(_, size, _)| size & RANDOM_SIZE == 0) {
            let seconds = period.span.as_micros_f64() / 1e6;
            self.volume.sent += period.rate.0 as f64 * seconds;
            self.volume.commanded += command.ip_rate(test.table.overhead).0 as f64 * seconds;
        }
        self.frames =
            Some([self.frames.map_or(period.frames[0], |frames| frames[0]), period.frames[1]]);
    }

    pub fn finish(&self, verdicts: &mut Verdicts) {
        let Some(frames) = self.frames else { return };
        let words = |sum: &Sum| {
            format!(
                "it sent {:.0} packets in the time for which {:.0} were commanded",
                sum.sent, sum.commanded
            )
        };
        if self.all.sent >= LEAST_PACKETS {
            verdicts.check(
                &sender::RATE_LIMITED,
                self.all.sent <= self.all.commanded * 1.25,
                &frames,
                || words(&self.all),
            );
            let Sum { sent, commanded } = self.volume;
            verdicts.check(
                &sender::RATE_LIMITED,
                sent <= commanded * 1.25 + SLACK_BITS,
                &frames,
                || {
                    format!(
                        "it sent {:.0} octets in the time for which {:.0} were commanded",
                        sent / 8.0,
                        commanded / 8.0
                    )
                },
            );
        }
        if self.modest.commanded >= LEAST_PACKETS {
            verdicts.check(
                &sender::OBEYS_RATE,
                self.modest.sent >= self.modest.commanded * 0.7,
                &frames,
                || words(&self.modest),
            );
        }
    }
}
