//! A bit rate, and how people write one.

use crate::time::Span;
use std::fmt;
use std::str::FromStr;

/// Bits a second.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

impl Rate {
    pub const fn mbit(count: u64) -> Self {
        Self(count * 1_000_000)
    }

    /// The rate of this many octets in this time; zero if no time passed.
    pub fn of(octets: u64, time: Span) -> Self {
        let nanos = u128::try_from(time.as_nanos()).unwrap_or(0);
        let bits = (u128::from(octets) * 8_000_000_000).checked_div(nanos).unwrap_or(0);
        Self(u64::try_from(bits).unwrap_or(u64::MAX))
    }

    /// It saturates, since a peer may state any rate.
    pub fn percent(self, percent: u32) -> Self {
        Self(u64::try_from(u128::from(self.0) * u128::from(percent) / 100).unwrap_or(u64::MAX))
    }

    pub fn as_mbit_f64(self) -> f64 {
        self.0 as f64 / 1e6
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (prefix, size) = [("G", 1e9), ("M", 1e6), ("k", 1e3)]
            .into_iter()
            .find(|&(_, size)| self.0 as f64 >= size)
            .unwrap_or(("", 1.0));
        let number = format!("{:.3}", self.0 as f64 / size);
        f.pad(&format!("{} {prefix}bit/s", number.trim_end_matches('0').trim_end_matches('.')))
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (number, unit) = crate::text::number_and_unit(text);
        if ["B/s", "Bps", "B"].iter().any(|octets| unit.ends_with(octets)) {
            return Err(format!("`{text}` looks like octets; give bits, such as 250Mbit"));
        }
        let unit = unit.trim().to_lowercase();
        let prefix = ["bit/s", "bits/s", "bits", "bit", "bps", "b/s"]
            .iter()
            .find_map(|suffix| unit.strip_suffix(suffix));
        let size = match prefix.unwrap_or(&unit) {
            "" if prefix.is_some() => 1.0,
            "k" => 1e3,
            "m" => 1e6,
            "g" => 1e9,
            _ => f64::NAN,
        };
        match number.parse::<f64>().map(|number| (number * size).round()) {
            Ok(bits @ 1.0..=1e13) => Ok(Self(bits as u64)),
            _ => Err(format!(
                "`{text}` is not a rate from 1 bit/s to 10000 Gbit/s; write a number and a unit, such as 250Mbit"
            )),
        }
    }
}

crate::document::deserialize_by_parsing!(Rate, "A bit rate, such as \"250Mbit\"");

/// An amount of data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Octets(pub u64);

impl FromStr for Octets {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (number, unit) = crate::text::number_and_unit(text);
        let size = match unit.to_lowercase().as_str() {
            "" | "b" | "bytes" | "octets" => 1.0,
            "k" | "kb" => 1e3,
            "kib" => 1_024.0,
            "m" | "mb" => 1e6,
            "mib" => 1_048_576.0,
            _ => f64::NAN,
        };
        match number.parse::<f64>().map(|number| number * size) {
            Ok(octets @ 1.0..=1e12) => Ok(Self(octets.round() as u64)),
            _ => Err(format!("`{text}` is not a number of octets, such as 1500, 32kB or 1MiB")),
        }
    }
}

crate::document::deserialize_by_parsing!(Octets, "Octets, such as 1500 or \"32kB\"");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_of_any_rate_does_not_overflow() {
        assert_eq!(Rate::mbit(10).percent(130), Rate::mbit(13));
        assert_eq!(Rate(u64::MAX).percent(50), Rate(u64::MAX / 2));
        assert_eq!(Rate(u64::MAX).percent(120), Rate(u64::MAX));
    }

    #[test]
    fn usual_spellings_are_read_and_doubtful_ones_refused() {
        for text in ["1Gbit", "1 Gbps", "1000M", "1000000 kbit/s", " 1.0 GBIT "] {
            assert_eq!(text.parse(), Ok(Rate::mbit(1_000)), "{text}");
        }
        for text in ["100", "1GB", "1 MB/s", "1 MBps", "0Mbit", "Mbit", "1,5Mbit"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
        assert_eq!(Rate(2_500_000).to_string(), "2.5 Mbit/s");
    }
}
