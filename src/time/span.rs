//! A signed duration, and how people write one.

use std::fmt;
use std::ops::{Add, Div, Mul, Neg, Sub};
use std::str::FromStr;

/// A duration in nanoseconds. It is signed because one-way delay between two clocks can be.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(i64);

impl Span {
    pub const ZERO: Self = Self(0);

    pub const fn nanos(count: i64) -> Self {
        Self(count)
    }

    pub const fn micros(count: i64) -> Self {
        Self(count.saturating_mul(1_000))
    }

    pub const fn millis(count: i64) -> Self {
        Self(count.saturating_mul(1_000_000))
    }

    pub const fn secs(count: i64) -> Self {
        Self(count.saturating_mul(1_000_000_000))
    }

    pub const fn as_nanos(self) -> i64 {
        self.0
    }

    /// Rounded towards minus infinity, so that differences keep their meaning across zero.
    pub const fn as_millis(self) -> i64 {
        self.0.div_euclid(1_000_000)
    }

    pub const fn as_secs(self) -> i64 {
        self.0.div_euclid(1_000_000_000)
    }

    pub fn as_micros_f64(self) -> f64 {
        self.0 as f64 / 1e3
    }

    pub fn from_micros_f64(micros: f64) -> Self {
        Self((micros * 1e3).round() as i64)
    }

    pub fn abs(self) -> Self {
        Self(self.0.saturating_abs())
    }

    /// Negative spans become zero.
    pub fn to_std(self) -> std::time::Duration {
        std::time::Duration::from_nanos(self.0.max(0).unsigned_abs())
    }
}

impl Add for Span {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Span {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Neg for Span {
    type Output = Self;
    fn neg(self) -> Self {
        Self(self.0.saturating_neg())
    }
}

impl Mul<i64> for Span {
    type Output = Self;
    fn mul(self, factor: i64) -> Self {
        Self(self.0.saturating_mul(factor))
    }
}

impl Div<i64> for Span {
    type Output = Self;
    fn div(self, divisor: i64) -> Self {
        Self(self.0 / divisor)
    }
}

/// At most three decimals of the largest unit that fits. `{:#}` keeps every digit.
impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (unit, size) = match self.0.unsigned_abs() {
            0 => return f.pad("0 s"),
            1..1_000 => ("ns", 1.0),
            1_000..1_000_000 => ("us", 1e3),
            1_000_000..1_000_000_000 => ("ms", 1e6),
            _ => ("s", 1e9),
        };
        let decimals = if f.alternate() { 9 } else { 3 };
        let number = format!("{:.decimals$}", self.0 as f64 / size);
        f.pad(&format!("{} {unit}", number.trim_end_matches('0').trim_end_matches('.')))
    }
}

#[derive(Debug, thiserror::Error, PartialEq)]
pub enum SpanError {
    #[error("`{0}` is not a duration; write a number and a unit, such as 10ms or 1.5s")]
    Malformed(String),
    #[error("`{0}` has no unit; write {0}s, {0}ms or {0}us")]
    NoUnit(String),
    #[error("`{0}` is not a unit of time; use ns, us, ms, s, min or h")]
    UnknownUnit(String),
    #[error("`{0}` is longer than a year")]
    TooLong(String),
    #[error("it must be more than zero")]
    Zero,
}

impl Span {
    /// For clap: a duration that is more than zero.
    pub fn positive(text: &str) -> Result<Self, SpanError> {
        Some(text.parse()?).filter(|&span| span > Self::ZERO).ok_or(SpanError::Zero)
    }
}

impl FromStr for Span {
    type Err = SpanError;

    fn from_str(text: &str) -> Result<Self, SpanError> {
        const YEAR_NS: u128 = 366 * 86_400 * 1_000_000_000;
        let text = text.trim();
        let (number, unit) = crate::text::number_and_unit(text);
        let (whole, decimals) = number.split_once('.').unwrap_or((number, ""));
        // In integers, so that 12.345ms is exact.
        let decimals = &decimals[..decimals.len().min(12)];
        let digits: u128 = format!("{whole}{decimals}")
            .parse()
            .map_err(|_| SpanError::Malformed(text.to_owned()))?;
        let unit_ns: u128 = match unit.to_lowercase().as_str() {
            "" if digits == 0 => 1,
            "" => return Err(SpanError::NoUnit(text.to_owned())),
            "ns" | "nsec" => 1,
            "us" | "usec" | "\u{b5}s" | "\u{3bc}s" => 1_000,
            "ms" | "msec" => 1_000_000,
            "s" | "sec" | "secs" | "second" | "seconds" => 1_000_000_000,
            "min" | "mins" | "minute" | "minutes" => 60_000_000_000,
            "h" | "hour" | "hours" => 3_600_000_000_000,
            _ if unit.chars().all(char::is_alphabetic) => {
                return Err(SpanError::UnknownUnit(unit.to_owned()));
            }
            _ => return Err(SpanError::Malformed(text.to_owned())),
        };
        match digits.saturating_mul(unit_ns) / 10_u128.pow(decimals.len() as u32) {
            nanos @ ..=YEAR_NS => Ok(Self(nanos as i64)),
            _ => Err(SpanError::TooLong(text.to_owned())),
        }
    }
}

crate::document::deserialize_by_parsing!(Span, "A duration with its unit, such as \"10ms\"");

/// A duration that may be written with a sign.
#[derive(Debug, Clone, Copy, Default)]
pub struct Offset(pub Span);

impl FromStr for Offset {
    type Err = SpanError;

    fn from_str(text: &str) -> Result<Self, SpanError> {
        let (text, sign) = (text.trim(), if text.trim().starts_with('-') { -1 } else { 1 });
        Ok(Self(text.strip_prefix(['+', '-']).unwrap_or(text).parse::<Span>()? * sign))
    }
}

crate::document::deserialize_by_parsing!(
    Offset,
    "A duration that may have a sign, such as \"-1s\""
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_are_exact() {
        for (text, nanos) in [
            ("12.345ms", 12_345_000),
            (" 10 MS ", 10_000_000),
            ("10µs", 10_000),
            (".5s", 500_000_000),
            ("2min", 120_000_000_000),
            ("0", 0),
        ] {
            assert_eq!(text.parse(), Ok(Span(nanos)), "{text}");
        }
    }

    #[test]
    fn mistakes_are_named() {
        assert_eq!("10".parse::<Span>(), Err(SpanError::NoUnit("10".into())));
        assert_eq!("10m".parse::<Span>(), Err(SpanError::UnknownUnit("m".into())));
        assert_eq!("99999h".parse::<Span>(), Err(SpanError::TooLong("99999h".into())));
        for text in ["", "-1s", "1,5s", "1.2.3s", "ms"] {
            assert_eq!(text.parse::<Span>(), Err(SpanError::Malformed(text.into())));
        }
    }

    #[test]
    fn display_picks_a_unit() {
        assert_eq!(Span::secs(10).to_string(), "10 s");
        assert_eq!(Span::nanos(-19_345_678).to_string(), "-19.346 ms");
        assert_eq!(format!("{:#}", Span::nanos(19_345_678)), "19.345678 ms");
    }
}
