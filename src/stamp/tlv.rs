//! The TLVs of RFC 8972 §4.

use super::wire::hmac;
use crate::conformance::TlvChoice;
use crate::keys::Key;
use crate::wire::{Dscp, Field};

pub const UNRECOGNISED: u8 = 0x80;
pub const MALFORMED: u8 = 0x40;
pub const INTEGRITY: u8 = 0x20;
pub const RESERVED_FLAGS: u8 = 0x1f;

pub const PADDING: u8 = 1;
pub const LOCATION: u8 = 2;
pub const TIMESTAMP_INFO: u8 = 3;
pub const COS: u8 = 4;
pub const DIRECT: u8 = 5;
pub const ACCESS: u8 = 6;
pub const FOLLOW_UP: u8 = 7;
pub const HMAC: u8 = 8;
/// For experiments (§5.1), so that no reflector knows it.
pub const EXPERIMENTAL: u8 = 251;

/// The sub-TLVs with which a sender asks. The answer is the next type for EUI-48 and IPv4, and the one after for EUI-64 and IPv6.
pub const SOURCE_MAC: u8 = 1;
pub const DESTINATION_IP: u8 = 4;
pub const SOURCE_IP: u8 = 7;
pub const SOURCE_EUI_48: u8 = 2;
pub const SOURCE_IPV6: u8 = 9;

const HEAD_OCTETS: usize = 4;

#[derive(Debug, Clone, PartialEq)]
pub struct Tlv {
    pub flags: u8,
    pub kind: u8,
    /// As stated. The value is shorter if the packet ends first.
    pub length: u16,
    pub value: Vec<u8>,
}

impl Tlv {
    /// As a sender sends it.
    pub fn new(kind: u8, value: Vec<u8>) -> Self {
        Self { flags: UNRECOGNISED, kind, length: value.len() as u16, value }
    }

    /// `dscp` is the one wanted for the way back, and `sent` the packets so far with this one.
    pub fn request(choice: TlvChoice, dscp: Dscp, sent: u32) -> Self {
        match choice {
            TlvChoice::Location => {
                let asking = [(SOURCE_MAC, 8), (DESTINATION_IP, 16), (SOURCE_IP, 16)]
                    .map(|(kind, len)| Self::new(kind, vec![0; len]));
                Self::new(LOCATION, [vec![0; 4], Tlvs::of(asking.to_vec()).encode()].concat())
            }
            TlvChoice::TimestampInfo => Self::new(TIMESTAMP_INFO, vec![0; 4]),
            TlvChoice::Cos => Self::new(COS, vec![dscp.tos(), 0, 0, 0]),
            TlvChoice::DirectMeasurement => {
                Self::new(DIRECT, [sent, 0, 0].map(u32::to_be_bytes).concat())
            }
            // A network that is not 3GPP's is available.
            TlvChoice::AccessReport => Self::new(ACCESS, vec![0x20, 1, 0, 0]),
            TlvChoice::FollowUp => Self::new(FOLLOW_UP, vec![0; 16]),
            TlvChoice::Hmac => Self::new(HMAC, vec![0; 16]),
        }
    }

    pub fn name(&self) -> String {
        let names = [
            "extra-padding",
            "location",
            "timestamp-info",
            "cos",
            "direct-measurement",
            "access-report",
            "follow-up",
            "hmac",
        ];
        names
            .get(usize::from(self.kind).wrapping_sub(1))
            .map_or(format!("type {}", self.kind), |name| (*name).to_owned())
    }

    pub fn is_known(&self) -> bool {
        (PADDING..=HMAC).contains(&self.kind)
    }

    pub fn is_cut(&self) -> bool {
        self.value.len() < self.length.into()
    }

    pub fn is_malformed(&self) -> bool {
        self.is_cut()
            || match self.kind {
                LOCATION | TIMESTAMP_INFO => self.length < 4,
                COS | ACCESS => self.length != 4,
                DIRECT => self.length != 12,
                FOLLOW_UP | HMAC => self.length != 16,
                _ => false,
            }
    }

    /// Whether it is an Access Report of a network that §4.6 does not know.
    pub fn is_invalid_report(&self) -> bool {
        self.kind == ACCESS && !self.is_malformed() && !matches!(self.value[0] >> 4, 1 | 2)
    }

    /// The field of its value at this offset.
    pub fn field<F: Field>(&self, at: usize) -> F {
        F::read(self.value.get(at..).unwrap_or_default())
    }
}

/// All that follows a base packet. Any octets survive parsing and encoding.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Tlvs {
    pub all: Vec<Tlv>,
    /// Too few octets for another.
    pub rest: Vec<u8>,
}

impl Tlvs {
    pub fn of(all: Vec<Tlv>) -> Self {
        Self { all, rest: Vec::new() }
    }

    pub fn parse(mut bytes: &[u8]) -> Self {
        let mut all = Vec::new();
        // Zeros are a sender's plain padding, and would make thousands of empty TLVs.
        while let Some((&[flags, kind, high, low], rest)) =
            bytes.split_first_chunk::<HEAD_OCTETS>().filter(|(head, _)| **head != [0; 4])
        {
            let length = u16::from_be_bytes([high, low]);
            let (value, rest) = rest.split_at(rest.len().min(length.into()));
            all.push(Tlv { flags, kind, length, value: value.to_vec() });
            bytes = rest;
        }
        Self { all, rest: bytes.to_vec() }
    }

    fn encode_some(tlvs: &[Tlv]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for tlv in tlvs {
            bytes.extend([tlv.flags, tlv.kind]);
            bytes.extend(tlv.length.to_be_bytes());
            bytes.extend(&tlv.value);
        }
        bytes
    }

    pub fn encode(&self) -> Vec<u8> {
        [Self::encode_some(&self.all), self.rest.clone()].concat()
    }

    pub fn hmac_index(&self) -> Option<usize> {
        self.all.iter().position(|tlv| tlv.kind == HMAC && !tlv.is_malformed())
    }

    fn digest(&self, index: usize, key: &Key, sequence: u32) -> Vec<u8> {
        hmac(key, &[&sequence.to_be_bytes(), &Self::encode_some(&self.all[..index])[..]].concat())
            .to_vec()
    }

    /// Fills in the HMAC TLV, if there is one.
    pub fn sign(&mut self, key: &Key, sequence: u32) {
        if let Some(index) = self.hmac_index() {
            self.all[index].value = self.digest(index, key, sequence);
        }
    }

    /// Whether there is an HMAC TLV that is right, and that nothing but padding follows.
    pub fn verifies(&self, key: &Key, sequence: u32) -> bool {
        self.hmac_index().is_some_and(|index| {
            self.all[index + 1..].iter().all(|tlv| tlv.kind == PADDING)
                && crate::crypto::equal(&self.all[index].value, &self.digest(index, key, sequence))
        })
    }

    /// Whether authenticated mode wants an HMAC TLV for these.
    pub fn need_hmac(&self) -> bool {
        self.all.len() > 1 || self.all.iter().any(|tlv| tlv.kind != PADDING)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn any_octets_survive(bytes in proptest::collection::vec(prop_oneof![Just(0_u8), 0..9_u8, any::<u8>()], 0..80)) {
            prop_assert_eq!(Tlvs::parse(&bytes).encode(), bytes);
        }
    }
}
