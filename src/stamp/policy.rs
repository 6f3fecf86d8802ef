//! The choices of the reference reflector and sender. The defaults conform.

use super::tlv::Tlvs;
use super::wire::hmac;
use crate::conformance::Fault;
use crate::endpoint::{Datagram, Interposer};
use crate::keys::Key;
use crate::wire::{Fate, Passing, Tamper};
use std::net::SocketAddr;

#[derive(Clone)]
pub struct Policy {
    /// Sees each base packet, with what follows it as the padding.
    pub tamper: Tamper,
    pub interposer: Interposer,
    /// Has the last word on the TLVs that are sent, before their HMAC is made.
    pub tlvs: fn(&mut Tlvs),
    /// Whether the HMAC TLV that is sent is right, and whether one that comes is verified.
    pub signs_tlvs: bool,
    pub verifies_tlvs: bool,
    /// Whether sessions that differ only in their SSID are counted apart.
    pub heeds_ssid: bool,
    pub first_number: u32,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            tamper: Tamper::default(),
            interposer: Interposer::default(),
            tlvs: |_| {},
            signs_tlvs: true,
            verifies_tlvs: true,
            heeds_ssid: true,
            first_number: 0,
        }
    }
}

impl Policy {
    pub fn with_fault(name: Option<&str>) -> Self {
        let mut policy = Self::default();
        Fault::apply_named(
            &[super::faults::SHARED, super::faults::LIGHT, super::faults::STAMP],
            name,
            &mut policy,
        );
        policy
    }

    /// Shows the tamper a packet and makes the datagram: with `keys[0]` for the base packet's HMAC, and `keys[1]` for that of the TLVs.
    pub fn release(
        &self,
        mut passing: Passing,
        tlvs: Option<Tlvs>,
        keys: [Option<&Key>; 2],
        peer: SocketAddr,
    ) -> Option<Datagram> {
        if let Some(mut tlvs) = tlvs {
            (self.tlvs)(&mut tlvs);
            passing.padding = tlvs.encode();
        }
        self.tamper.apply(&mut passing);
        let Passing { mut bytes, mut padding, intact, ttl, tos, fate, .. } = passing;
        if let Some(key) = keys[1] {
            let (mut tlvs, sequence) =
                (Tlvs::parse(&padding), <u32 as crate::wire::Field>::read(&bytes));
            tlvs.sign(key, sequence ^ u32::from(!self.signs_tlvs));
            padding = tlvs.encode();
        }
        if let Some(key) = keys[0] {
            bytes.extend(hmac(key, &bytes).map(|octet| octet ^ u8::from(!intact)));
        }
        bytes.append(&mut padding);
        (fate == Fate::Pass).then_some(Datagram { peer, payload: bytes, ttl, tos })
    }
}
