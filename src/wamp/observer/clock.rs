//! Judges a party's timestamps against the capture's clock. The two need not agree: only the
//! exact signatures of known mistakes count, since a clock may be set to anything.

use crate::conformance::{Requirement, Seen, Sheet};
use crate::endpoint::FrameNumber;
use crate::time::{ErrorEstimate, NtpTime, Span, WallTime};

const DAY: Span = Span::secs(86_400);
/// How near to exactly one day an offset must be to suggest an epoch mistake.
const NEAR: Span = Span::secs(2);
/// 2003-01-01, before which no such protocol ran.
const EARLIEST_DATE: WallTime = WallTime(1_041_379_200_000_000_000);
/// Fewer packets, or a shorter time, show nothing about how a clock runs.
const ENOUGH_PACKETS: u64 = 5;
const ENOUGH_TIME: Span = Span::millis(200);
/// Decimal fractions that are taken for binary ones, by their size in nanoseconds.
const DECIMAL_UNITS: [(&str, i64); 2] = [("nanoseconds", 1), ("microseconds", 1_000)];

#[derive(Clone, Copy)]
struct Spread {
    min: Span,
    max: Span,
}

impl Spread {
    fn add(spread: &mut Option<Self>, value: Span) {
        let Self { min, max } = spread.unwrap_or(Self { min: value, max: value });
        *spread = Some(Self { min: min.min(value), max: max.max(value) });
    }

    fn width(spread: Option<Self>) -> Span {
        spread.map_or(Span::ZERO, |Self { min, max }| max - min)
    }
}

#[derive(Clone, Copy)]
struct Sample {
    stamp: NtpTime,
    error: ErrorEstimate,
    time: WallTime,
    frame: FrameNumber,
}

impl Sample {
    fn offset_of(&self, stamp: NtpTime) -> Span {
        stamp - NtpTime::from(self.time)
    }
}

#[derive(Default)]
pub struct ClockAudit {
    first: Option<Sample>,
    last: Option<Sample>,
    count: u64,
    zero: Option<FrameNumber>,
    pub has_moved: bool,
    largest_fraction: u32,
    /// The offset from the capture's clock: as specified, and under each decimal reading.
    offsets: Option<Spread>,
    decimal_offsets: [Option<Spread>; 2],
    /// The capture's clock is that of a host on which we ran.
    is_own_capture: bool,
}

impl ClockAudit {
    #[inline]
    pub fn add(&mut self, stamp: NtpTime, error: ErrorEstimate, seen: &Seen) {
        // It is also the first moment of an era.
        let is_near = |time: NtpTime| (time - stamp).abs() < DAY;
        if stamp == NtpTime::ZERO
            && !is_near(seen.time.into())
            && !self.last.is_some_and(|last| last.stamp.0 >> 63 == 1 && is_near(last.stamp))
        {
            self.zero.get_or_insert(seen.frame);
            return;
        }
        let sample = Sample { stamp, error, time: seen.time, frame: seen.frame };
        self.has_moved |= self.first.get_or_insert(sample).stamp != stamp;
        (self.last, self.count, self.is_own_capture) =
            (Some(sample), self.count + 1, seen.vantage.side.is_some());
        self.largest_fraction = self.largest_fraction.max(stamp.fraction());
        // Once a fraction is too large to be decimal, there is nothing more to learn.
        if self.largest_fraction < 1_000_000_000 {
            Spread::add(&mut self.offsets, sample.offset_of(stamp));
            let whole_seconds = sample.offset_of(NtpTime(stamp.0 & !0xffff_ffff));
            for (spread, (_, unit_ns)) in self.decimal_offsets.iter_mut().zip(DECIMAL_UNITS) {
                Spread::add(
                    spread,
                    whole_seconds + Span::nanos(i64::from(stamp.fraction()) * unit_ns),
                );
            }
        }
    }

    fn frames(&self) -> [FrameNumber; 2] {
        [self.first, self.last].map(|sample| sample.map_or(0, |sample| sample.frame))
    }

    /// Whether this clock and the capture's tell the same time, which vouches for the capture's.
    pub fn agrees_with_capture(&self) -> bool {
        self.first.is_some_and(|first| first.offset_of(first.stamp).abs() < NEAR)
    }

    /// Whether its first timestamp is within an hour of `time`.
    pub fn is_near(&self, time: NtpTime) -> bool {
        self.first.is_some_and(|first| (first.stamp - time).abs() < Span::secs(3_600))
            && self.decimal_unit().is_none()
    }

    /// `vouched` says that another party's clock agrees with the capture's. Returns whether the
    /// timestamps can be taken at face value.
    pub fn judge_format(
        &self,
        requirement: &'static Requirement,
        field: &str,
        vouched: bool,
        sheet: &mut Sheet,
    ) -> bool {
        let Some(first) = self.first else { return false };
        let (frames, stamp, offset) = (self.frames(), first.stamp, first.offset_of(first.stamp));
        let is_now = |stamp: NtpTime| {
            first.time > EARLIEST_DATE
                && offset.abs() > DAY * 2
                && first.offset_of(stamp).abs() < DAY
        };
        let flaw = if let Some(unit) = self.decimal_unit() {
            format!(
                "the fraction looks like {unit}: read so, the {field} keeps pace with the capture, and as a binary fraction it does not"
            )
        } else if is_now(stamp + NtpTime::UNIX_OFFSET) {
            format!("the {field} {stamp} counts seconds from 1970, the Unix epoch, not from 1900")
        } else if is_now(NtpTime(stamp.0.swap_bytes()))
            || is_now(NtpTime(stamp.0.swap_bytes().rotate_left(32)))
        {
            format!("the {field} {stamp} looks like host byte order")
        } else if (offset.abs() - DAY).abs() < NEAR {
            let way = if offset > Span::ZERO { "ahead" } else { "behind" };
            let message = format!(
                "the {field} {stamp} is exactly one day {way}; the epoch is likely a leap day off"
            );
            match (self.is_own_capture || vouched, first.error.synchronised()) {
                (true, true) => sheet.broken(requirement, &frames, message),
                (true, false) => sheet.suspect(
                    requirement,
                    &frames,
                    format!("{message}, unless the date is set wrongly"),
                ),
                (false, _) => sheet.doubted(
                    requirement,
                    &frames,
                    format!("{message}, unless the capture's date is wrong"),
                ),
            }
            return false;
        } else {
            let keeps_pace = self.duration() > Span::millis(20)
                && Spread::width(self.offsets) * 4 < self.duration();
            if self.largest_fraction >= 1_000_000_000 || keeps_pace || self.has_run_long_enough() {
                sheet.met(requirement, &frames);
            } else {
                sheet.undecided(
                    requirement,
                    &frames,
                    "too few packets to tell a binary fraction from a decimal one",
                );
            }
            return true;
        };
        sheet.broken(requirement, &frames, flaw);
        false
    }

    fn has_run_long_enough(&self) -> bool {
        self.count >= ENOUGH_PACKETS && self.duration() >= ENOUGH_TIME
    }

    fn duration(&self) -> Span {
        self.first.zip(self.last).map_or(Span::ZERO, |(first, last)| last.time - first.time)
    }

    /// A decimal fraction runs at under a quarter of the true rate. Delay that happens to change
    /// at just that rate, for as long as the fraction stays that small, is not to be feared.
    fn decimal_unit(&self) -> Option<&'static str> {
        let binary = Spread::width(self.offsets);
        let fits = |&(&spread, (_, unit_ns)): &(&Option<Spread>, (&str, i64))| {
            i64::from(self.largest_fraction) * unit_ns < 1_000_000_000
                && Spread::width(spread) * 8 < binary
        };
        let readings = self.decimal_offsets.iter().zip(DECIMAL_UNITS);
        readings
            .filter(|_| self.count >= ENOUGH_PACKETS && binary > Span::millis(20))
            .find(fits)
            .map(|(_, (unit, _))| unit)
    }

    /// Returns whether the timestamps come from a running clock.
    pub fn judge_running(
        &self,
        requirement: &'static Requirement,
        field: &str,
        sheet: &mut Sheet,
    ) -> bool {
        // A coarse clock may stand still for as long as its Error Estimate admits.
        let tick = self.first.map_or(Span::ZERO, |first| first.error.span().min(Span::secs(1)) * 2);
        if let Some(frame) = self.zero {
            sheet.broken(requirement, &[frame], format!("the {field} is zero"));
        } else if !self.has_moved && self.has_run_long_enough() && self.duration() > tick {
            let message = format!(
                "the {field} is the same in {} packets over {}",
                self.count,
                self.duration()
            );
            sheet.broken(requirement, &self.frames(), message);
        } else {
            if self.has_moved {
                sheet.met(requirement, &self.frames());
            }
            return true;
        }
        false
    }

    pub fn judge_s_bit(&self, requirement: &'static Requirement, sheet: &mut Sheet) {
        let Some(first) = self.first else { return };
        let (offset, year) = (first.offset_of(first.stamp), DAY * 365);
        // A clock that was never set counts from 1970, or from 1900, which reads as 2036.
        let is_unset = first.stamp.to_wall() < EARLIEST_DATE
            || (Span::ZERO..year).contains(&(first.stamp - NtpTime::ZERO));
        if !first.error.synchronised() {
            sheet.skipped(
                requirement,
                "the S bit is not set, and whether it could be cannot be seen",
            );
        } else if is_unset && offset.abs() > year {
            sheet.broken(
                requirement,
                &[first.frame],
                format!("the S bit is set, but the clock reads {}", first.stamp),
            );
        } else if offset.abs() < NEAR + first.error.span() {
            sheet.met(requirement, &[first.frame]);
        } else {
            let message = format!(
                "the S bit is set, and the clock is {offset} from the capture's; one of the two is not on UTC"
            );
            sheet.doubted(requirement, &[first.frame], message);
        }
    }
}
