//! Tells STAMP from TWAMP Light by what each end of a flow has sent. The two ends may differ.

use crate::stamp::Flavour;
use crate::stamp::tlv::{Tlvs, UNRECOGNISED};
use crate::stamp::wire::BASE_OCTETS;
use crate::wire::is_zero;

/// Whether an open packet has STAMP's length and zeros.
pub fn has_stamp_shape(bytes: &[u8]) -> bool {
    bytes.get(16..BASE_OCTETS).is_some_and(is_zero)
}

/// None for a packet that is all zeros after its header, as either may send.
pub fn of_probe(bytes: &[u8], len: usize) -> Option<Flavour> {
    match bytes.get(14..BASE_OCTETS) {
        None if len >= BASE_OCTETS => None,
        _ if !has_stamp_shape(bytes) => Some(Flavour::Light),
        _ => (!is_zero(&bytes[14..])).then_some(Flavour::Stamp),
    }
}

/// A Light reflector may well copy what it takes for padding, but it processes no TLV and returns no SSID.
pub fn of_reply(
    len: usize,
    [asked_ssid, ssid]: [u16; 2],
    asked: &Tlvs,
    tlvs: &Tlvs,
) -> Option<Flavour> {
    let is_processed = asked.all.iter().zip(&tlvs.all).any(|(theirs, ours)| {
        theirs.is_known()
            && theirs.kind == ours.kind
            && theirs.length == ours.length
            && (theirs.flags, ours.flags) == (UNRECOGNISED, 0)
    });
    match len {
        ..BASE_OCTETS => Some(Flavour::Light),
        _ => (is_processed || (ssid != 0 && ssid == asked_ssid)).then_some(Flavour::Stamp),
    }
}
