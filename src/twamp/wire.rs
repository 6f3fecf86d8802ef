//! What TWAMP adds to the shared messages. Widths in brackets are open mode's.

use crate::time::{ErrorEstimate, NtpTime};
use crate::wire::{Mbz, message};

/// The Command Number of Request-TW-Session (RFC 5357 §3.5).
pub const REQUEST_TW_SESSION: u8 = 5;
/// OWAMP's Request-Session, which a TWAMP server does not expect (RFC 5357 §8.4).
pub const FORBIDDEN_COMMAND: u8 = 1;
/// The bits of Modes that RFC 5938, 6038, 7717, 7750 and 8186 assign.
pub const EXTENSION_BITS: u32 = 0x3f0;

message! {
    /// The Session-Reflector's test packet (RFC 5357 §4.2.1, with erratum 5045).
    Reply = "Reflector packet" {
        sequence: u32 = "Sequence Number",
        mbz1: Mbz<12> = "MBZ" [0],
        timestamp: NtpTime = "Timestamp",
        error: ErrorEstimate = "Error Estimate",
        mbz2: Mbz<6> = "MBZ" [2],
        receive_timestamp: NtpTime = "Receive Timestamp",
        mbz3: Mbz<8> = "MBZ" [0],
        sender_sequence: u32 = "Sender Sequence Number",
        mbz4: Mbz<12> = "MBZ" [0],
        sender_timestamp: NtpTime = "Sender Timestamp",
        sender_error: ErrorEstimate = "Sender Error Estimate",
        mbz5: Mbz<6> = "MBZ" [2],
        sender_ttl: u8 = "Sender TTL",
        mbz6: Mbz<15> = "MBZ" [0],
    }
}

impl Reply {
    /// With each timestamp in NTP's terms, whatever its Z bit says. `now` is about when it was made.
    pub fn in_ntp(&self, now: crate::time::WallTime) -> Self {
        let [timestamp, receive_timestamp] =
            [self.timestamp, self.receive_timestamp].map(|field| field.read_with(self.error, now));
        Self {
            timestamp,
            receive_timestamp,
            sender_timestamp: self.sender_timestamp.read_with(self.sender_error, now),
            ..self.clone()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wamp::wire::OPEN;
    use crate::wire::{Layout, Message, assert_round_trips};

    #[test]
    fn a_reply_round_trips_at_its_specified_length() {
        assert_round_trips::<Reply>(OPEN, 41);
        assert_round_trips::<Reply>(Layout::FULL, 112 - 16);
    }

    /// Frame 17 of pcaps/twamp-open.pcap.
    #[test]
    fn a_reply_of_twampd_decodes() {
        let bytes = hex::decode(
            "00000001eed1ec3453a3769200010000eed1ec3453a2f05a00000001eed1ec345395e5af00010000fe",
        );
        let expected = Reply {
            sequence: 1,
            timestamp: NtpTime(0xeed1_ec34_53a3_7692),
            error: ErrorEstimate(1),
            receive_timestamp: NtpTime(0xeed1_ec34_53a2_f05a),
            sender_sequence: 1,
            sender_timestamp: NtpTime(0xeed1_ec34_5395_e5af),
            sender_error: ErrorEstimate(1),
            sender_ttl: 254,
            ..Reply::default()
        };
        assert_eq!(Reply::decode(OPEN, &bytes.unwrap()), expected);
    }
}
