//! The truncated PTP timestamp, which a Z bit puts in the place of NTP's (RFC 8186 §2.3).

use super::{ErrorEstimate, Now, NtpTime, Span, WallTime};

/// PTP counts TAI, which has been this far ahead of UTC since 2017.
const TAI_OFFSET: Span = Span::secs(37);
const NANOS: i64 = 1_000_000_000;

impl NtpTime {
    /// The octets of a timestamp field, in either format.
    pub fn stamp(time: WallTime, is_ptp: bool) -> Self {
        let WallTime(nanos) = time + TAI_OFFSET;
        match is_ptp {
            true => Self((nanos.div_euclid(NANOS) as u64) << 32 | nanos.rem_euclid(NANOS) as u64),
            false => time.into(),
        }
    }

    /// Why this field cannot be the PTP timestamp that a Z bit says it is, near the time `now`.
    pub fn ptp_flaw(self, now: WallTime) -> Option<&'static str> {
        if (self - Self::from(now)).abs() < Span::secs(86_400) {
            Some("it is the present time in NTP's format")
        } else {
            (i64::from(self.fraction()) >= NANOS).then_some("its nanoseconds are a second or more")
        }
    }

    /// This field in NTP's terms. Many clocks put UTC in PTP's format, so the nearer to `now` is taken.
    #[inline]
    pub fn read_with(self, error: ErrorEstimate, now: WallTime) -> Self {
        if !error.z_bit() || self == Self::ZERO || self.ptp_flaw(now).is_some() {
            return self;
        }
        let time = WallTime((self.0 >> 32) as i64 * NANOS + i64::from(self.fraction()));
        Self::from(if time - now > TAI_OFFSET / 2 { time + -TAI_OFFSET } else { time })
    }
}

impl Now {
    pub fn error_for(&self, is_ptp: bool) -> ErrorEstimate {
        ErrorEstimate(self.error.0 | if is_ptp { ErrorEstimate::Z_BIT } else { 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ptp_timestamp_is_read_whether_it_counts_tai_or_utc() {
        let (now, z) = (WallTime(1_797_746_558_724_437_294), ErrorEstimate(0x4001));
        let (tai, utc) = (NtpTime::stamp(now, true), NtpTime(0x6b27_6f7e_2b2e_092e));
        assert_eq!(tai.0, utc.0 + (37 << 32));
        assert_eq!([tai, utc].map(|field| field.read_with(z, now).to_wall()), [now; 2]);
        assert!(NtpTime::from(now).ptp_flaw(now).is_some() && tai.ptp_flaw(now).is_none());
    }
}
