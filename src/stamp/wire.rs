//! The base packets. Widths in brackets are open mode's. The HMAC of authenticated mode is no field.

use crate::crypto::{self, BLOCK, Block};
use crate::endpoint::Datagram;
use crate::keys::Key;
use crate::time::{ErrorEstimate, NtpTime, Span};
use crate::wamp::wire::OPEN;
use crate::wire::{Fate, Field, Layout, Mbz, Message, Passing, Tamper, is_zero, message};

pub const BASE_OCTETS: usize = 44;
pub const AUTHENTICATED_OCTETS: usize = 112;
/// TWAMP's headers, after which Light has padding.
pub const LIGHT_PROBE_OCTETS: usize = 14;
pub const LIGHT_REPLY_OCTETS: usize = 41;
/// A reply that ends after the Sender Error Estimate still has all that metrics need.
pub const WITHOUT_TTL_OCTETS: usize = 38;
/// Two timestamps of one exchange are no further apart.
const CLOSE: Span = Span::secs(16);

message! {
    Probe = "Sender packet" {
        sequence: u32 = "Sequence Number",
        mbz1: Mbz<12> = "MBZ" [0],
        timestamp: NtpTime = "Timestamp",
        error: ErrorEstimate = "Error Estimate",
        ssid: u16 = "SSID",
        mbz2: Mbz<68> = "MBZ" [28],
    }
}

message! {
    Reply = "Reflector packet" {
        sequence: u32 = "Sequence Number",
        mbz1: Mbz<12> = "MBZ" [0],
        timestamp: NtpTime = "Timestamp",
        error: ErrorEstimate = "Error Estimate",
        ssid: u16 = "SSID",
        mbz2: Mbz<4> = "MBZ" [0],
        receive_timestamp: NtpTime = "Receive Timestamp",
        mbz3: Mbz<8> = "MBZ" [0],
        sender_sequence: u32 = "Sender Sequence Number",
        mbz4: Mbz<12> = "MBZ" [0],
        sender_timestamp: NtpTime = "Sender Timestamp",
        sender_error: ErrorEstimate = "Sender Error Estimate",
        mbz5: Mbz<6> = "MBZ" [2],
        sender_ttl: u8 = "Sender TTL",
        mbz6: Mbz<15> = "MBZ" [3],
    }
}

impl Reply {
    /// The same fields as TWAMP has them, whose metrics these share.
    pub fn as_twamp(&self) -> crate::twamp::wire::Reply {
        let &Self {
            sequence,
            timestamp,
            error,
            receive_timestamp,
            sender_sequence,
            sender_timestamp,
            sender_error,
            sender_ttl,
            ..
        } = self;
        crate::twamp::wire::Reply {
            sequence,
            timestamp,
            error,
            receive_timestamp,
            sender_sequence,
            sender_timestamp,
            sender_error,
            sender_ttl,
            ..Default::default()
        }
    }

    /// Whether a packet has two timestamps that are close, as every reply does. A sender's MBZ or
    /// random padding does so less than once in a hundred million.
    pub fn is_shape_of(layout: Layout, bytes: &[u8]) -> bool {
        let Self { timestamp, receive_timestamp, .. } = Self::decode(layout, bytes);
        receive_timestamp != NtpTime::ZERO && (timestamp - receive_timestamp).abs() < CLOSE
    }

    /// Whether a packet has about this time as its Sender Timestamp, as has the reply to one of
    /// ours from a reflector whose own timestamps are wrong.
    pub fn returns(layout: Layout, bytes: &[u8], time: NtpTime) -> bool {
        let copy = Self::decode(layout, bytes).sender_timestamp;
        copy != NtpTime::ZERO && (copy - time).abs() < CLOSE
    }
}

pub fn layout(is_authenticated: bool) -> Layout {
    if is_authenticated { Layout::FULL } else { OPEN }
}

pub fn base_len(is_authenticated: bool) -> usize {
    if is_authenticated { AUTHENTICATED_OCTETS } else { BASE_OCTETS }
}

/// Shows the tamper an incoming packet, and gives it if it is to be acted on.
pub fn received<M: Message>(
    datagram: &Datagram,
    is_authenticated: bool,
    is_genuine: bool,
    tamper: &Tamper,
) -> Option<M> {
    let (layout, bytes) = (layout(is_authenticated), &datagram.payload);
    if tamper.is_idle() {
        return is_genuine.then(|| M::decode(layout, bytes));
    }
    let base = bytes[..bytes.len().min(M::SPEC.len(layout))].to_vec();
    let mut passing = Passing {
        padding: bytes.get(base_len(is_authenticated)..).unwrap_or_default().to_vec(),
        ttl: datagram.ttl,
        tos: datagram.tos,
        ..Passing::incoming(M::SPEC, layout, base, is_genuine)
    };
    tamper.apply(&mut passing);
    (passing.intact && passing.fate == Fate::Pass).then(|| passing.decode())
}

/// Where open mode has its timestamp, authenticated mode has zeros.
pub fn looks_authenticated(bytes: &[u8]) -> bool {
    bytes.len() >= AUTHENTICATED_OCTETS && is_zero(&bytes[4..16]) && !is_zero(&bytes[16..24])
}

/// A reflector in open mode takes the zeros of an authenticated packet for its timestamp, and copies them.
pub fn is_open_reply_to_authenticated(bytes: &[u8]) -> bool {
    Reply::is_shape_of(OPEN, bytes) && Reply::decode(OPEN, bytes).sender_timestamp == NtpTime::ZERO
}

pub fn hmac(key: &Key, text: &[u8]) -> Block {
    Field::read(&crypto::hmac_sha256(key.secret(), text))
}

/// Whether the base packet has this key's HMAC.
pub fn verifies(key: &Key, bytes: &[u8]) -> bool {
    bytes.get(..AUTHENTICATED_OCTETS).is_some_and(|base| {
        let (text, digest) = base.split_at(AUTHENTICATED_OCTETS - BLOCK);
        crypto::equal(&hmac(key, text), digest)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::assert_round_trips;

    #[test]
    fn packets_have_their_sizes_and_round_trip() {
        for (layout, len) in [(OPEN, BASE_OCTETS), (Layout::FULL, AUTHENTICATED_OCTETS - BLOCK)] {
            assert_round_trips::<Probe>(layout, len);
            assert_round_trips::<Reply>(layout, len);
        }
    }
}
