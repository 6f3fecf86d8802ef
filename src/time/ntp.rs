//! The timestamp and Error Estimate of RFC 4656 §4.1.2.

use super::{Span, WallTime};
use std::fmt;
use std::ops::{Add, Sub};

const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// Seconds since 1900 in 32.32 fixed point. The era is not carried, so it wraps in 2036.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct NtpTime(pub u64);

/// An unsigned interval in 32.32 fixed point.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct NtpSpan(pub u64);

// A unit is under a quarter of a nanosecond, so rounding both ways returns the same nanosecond.
#[inline]
fn to_units(nanos: i64) -> i128 {
    // In two 64-bit divisions, which compile to multiplications.
    const SECOND: i64 = NANOS_PER_SECOND as i64;
    let (seconds, rest) = (nanos.div_euclid(SECOND), nanos.rem_euclid(SECOND) as u64);
    (i128::from(seconds) << 32) + i128::from(((rest << 32) + SECOND as u64 / 2) / SECOND as u64)
}

fn to_span(units: i128) -> Span {
    Span::nanos(((units * NANOS_PER_SECOND + (1 << 31)) >> 32) as i64)
}

impl NtpTime {
    pub const ZERO: Self = Self(0);
    /// From 1900 to 1970.
    pub const UNIX_OFFSET: Span = Span::secs(2_208_988_800);

    pub fn fraction(self) -> u32 {
        self.0 as u32
    }

    /// The date, taken to lie between 1968 and 2104.
    pub fn to_wall(self) -> WallTime {
        let rollover = WallTime(0) + (Span::secs(1 << 32) - Self::UNIX_OFFSET);
        rollover + (self - Self::ZERO)
    }
}

impl From<WallTime> for NtpTime {
    fn from(wall: WallTime) -> Self {
        Self((to_units(wall.0) + to_units(Self::UNIX_OFFSET.as_nanos())) as u64)
    }
}

/// The shorter way round the era: right for any two times within 68 years of each other.
impl Sub for NtpTime {
    type Output = Span;
    fn sub(self, earlier: Self) -> Span {
        to_span(i128::from(self.0.wrapping_sub(earlier.0) as i64))
    }
}

impl Add<Span> for NtpTime {
    type Output = Self;
    fn add(self, span: Span) -> Self {
        Self(self.0.wrapping_add(to_units(span.as_nanos()) as u64))
    }
}

impl fmt::Display for NtpTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            0 => write!(f, "0"),
            raw => write!(f, "{:08x}.{:08x} ({})", raw >> 32, self.fraction(), self.to_wall()),
        }
    }
}

impl From<Span> for NtpSpan {
    fn from(span: Span) -> Self {
        Self(to_units(span.as_nanos()).clamp(0, u64::MAX.into()) as u64)
    }
}

impl NtpSpan {
    pub fn span(self) -> Span {
        to_span(self.0.into())
    }
}

impl fmt::Display for NtpSpan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.span().fmt(f)
    }
}

/// S, Z, six bits of Scale and eight of Multiplier, valid or not.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ErrorEstimate(pub u16);

impl ErrorEstimate {
    pub const S_BIT: u16 = 0x8000;
    pub const Z_BIT: u16 = 0x4000;

    /// The smallest estimate that is not below `error`.
    pub fn new(synchronised: bool, error: Span) -> Self {
        let units = NtpSpan::from(error).0.max(1);
        let scale = (0..63).find(|scale| units.div_ceil(1 << scale) <= 255).unwrap_or(63);
        let s_bit = if synchronised { Self::S_BIT } else { 0 };
        Self(s_bit | scale << 8 | units.div_ceil(1 << scale) as u16)
    }

    pub fn synchronised(self) -> bool {
        self.0 & Self::S_BIT != 0
    }

    pub fn z_bit(self) -> bool {
        self.0 & Self::Z_BIT != 0
    }

    pub fn scale(self) -> u8 {
        (self.0 >> 8) as u8 & 0x3f
    }

    pub fn multiplier(self) -> u8 {
        self.0 as u8
    }

    pub fn span(self) -> Span {
        let units = u128::from(self.multiplier()) << self.scale();
        NtpSpan(u64::try_from(units).unwrap_or(u64::MAX)).span()
    }
}

impl fmt::Display for ErrorEstimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (s, z) = (u8::from(self.synchronised()), u8::from(self.z_bit()));
        let (scale, multiplier) = (self.scale(), self.multiplier());
        write!(f, "{:#06x} (S {s}, Z {z}, Scale {scale}, Multiplier {multiplier})", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_perfsonar_timestamp_has_the_date_that_twping_printed() {
        let stamp = NtpTime(0xeed1_ec34_5242_3960);
        assert!(stamp.to_wall().to_string().starts_with("2026-12-20T05:55:00.321"));
    }

    #[test]
    fn subtraction_survives_the_rollover() {
        let (before, after) = (NtpTime(0xffff_ffff_8000_0000), NtpTime(0x1_0000_0000));
        assert_eq!(after - before, Span::millis(1500));
        assert_eq!(before - after, Span::millis(-1500));
        assert_eq!(after.to_wall().to_string(), "2036-02-07T06:28:17.000000Z");
    }

    proptest! {
        #[test]
        fn nanoseconds_survive_conversion(nanos in 0..4_000_000_000_000_000_000_i64) {
            prop_assert_eq!(NtpTime::from(WallTime(nanos)).to_wall(), WallTime(nanos));
        }

        #[test]
        fn estimates_round_up_by_under_one_percent(nanos in 1..100_000_000_000_i64, s: bool) {
            let estimate = ErrorEstimate::new(s, Span::nanos(nanos));
            prop_assert!(estimate.multiplier() != 0 && !estimate.z_bit());
            prop_assert_eq!(estimate.synchronised(), s);
            prop_assert!((nanos..=nanos + nanos / 100 + 1).contains(&estimate.span().as_nanos()));
        }
    }
}
