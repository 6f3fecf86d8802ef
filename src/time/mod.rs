//! Instants, durations and the NTP formats. Arithmetic saturates, because its operands come from
//! peers and files.

mod ntp;
mod ptp;
mod span;

pub use ntp::{ErrorEstimate, NtpSpan, NtpTime};
pub use span::{Offset, Span};

use std::fmt;
use std::ops::{Add, Sub};

/// A point on a driver's monotonic clock, in nanoseconds since the driver started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(pub i64);

/// A reading of a host's calendar clock, in nanoseconds since 1970. It may step.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct WallTime(pub i64);

macro_rules! point_arithmetic {
    ($($point:ident),*) => {$(
        impl Add<Span> for $point {
            type Output = Self;
            fn add(self, span: Span) -> Self {
                Self(self.0.saturating_add(span.as_nanos()))
            }
        }

        impl Sub for $point {
            type Output = Span;
            fn sub(self, earlier: Self) -> Span {
                Span::nanos(self.0.saturating_sub(earlier.0))
            }
        }
    )*};
}
point_arithmetic!(Instant, WallTime);

impl WallTime {
    /// Whole seconds since 1970, wrapping in 2106.
    pub fn unix_seconds(self) -> u32 {
        Span::nanos(self.0).as_secs() as u32
    }

    pub fn from_unix(since_1970: std::time::Duration) -> Self {
        Self(i64::try_from(since_1970.as_nanos()).unwrap_or(i64::MAX))
    }
}

impl fmt::Display for WallTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        chrono::DateTime::from_timestamp_nanos(self.0).format("%Y-%m-%dT%H:%M:%S%.6fZ").fmt(f)
    }
}

/// A date of RFC 3339, in the years that NTP's timestamps can be taken to mean.
impl std::str::FromStr for WallTime {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let parse =
            |ending: &str| chrono::DateTime::parse_from_rfc3339(&format!("{text}{ending}")).ok();
        let date = parse("").or_else(|| parse("T00:00:00Z"));
        let date = date.filter(|date| (1971..=2100).contains(&chrono::Datelike::year(date)));
        date.and_then(|date| date.timestamp_nanos_opt()).map(Self).ok_or_else(|| {
            format!("`{text}` is not a date from 1971 to 2100 with its zone, such as 2036-02-07T06:28:00Z")
        })
    }
}

crate::document::deserialize_by_parsing!(WallTime, "A date, such as \"2036-02-07T06:28:00Z\"");

/// Everything that an endpoint is told about time.
#[derive(Debug, Clone, Copy, Default)]
pub struct Now {
    pub instant: Instant,
    pub wall: WallTime,
    /// How far `wall` can be trusted.
    pub error: ErrorEstimate,
}

impl Now {
    pub fn ntp(&self) -> NtpTime {
        self.wall.into()
    }

    /// When the calendar clock will read `time`, if it does not step.
    pub fn instant_of(&self, time: NtpTime) -> Instant {
        self.instant + (time - self.ntp())
    }
}
