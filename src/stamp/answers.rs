//! What a reflector makes of each TLV (RFC 8972 §4, with errata 8199 and 8339).

use super::tlv::*;
use crate::time::NtpTime;
use std::net::{IpAddr, SocketAddr};

const SYNCHRONISED_BY_NTP: u8 = 1;
const FREE_RUNNING: u8 = 5;
const SOFTWARE_TIMESTAMP: u8 = 2;

/// What the reflector knows about a packet.
pub struct Arrival {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub tos: u8,
    pub is_synchronised: bool,
    /// In this session, before this one.
    pub count: u32,
    /// The number and the timestamp of the reply before, unless it is stateless.
    pub previous: Option<(u32, NtpTime)>,
}

/// Turns a sender's TLVs into the reply's. Gives the TOS that one of them asks for.
pub fn answer(tlvs: &mut Tlvs, arrival: &Arrival) -> Option<u8> {
    let mut tos = None;
    for tlv in &mut tlvs.all {
        tlv.flags = if tlv.is_known() { 0 } else { UNRECOGNISED };
        if tlv.is_malformed() {
            tlv.flags |= MALFORMED;
            if tlv.kind == FOLLOW_UP {
                tlv.value.iter_mut().take(12).for_each(|octet| *octet = 0);
            }
            break;
        }
        let source = if arrival.is_synchronised { SYNCHRONISED_BY_NTP } else { FREE_RUNNING };
        match tlv.kind {
            ACCESS if tlv.is_invalid_report() => tlv.flags = UNRECOGNISED,
            ACCESS => tlv.value = vec![tlv.value[0] & 0xf0, tlv.value[1], 0, 0],
            LOCATION => locate(tlv, arrival),
            TIMESTAMP_INFO => tlv.value[..4].copy_from_slice(&[
                source,
                SOFTWARE_TIMESTAMP,
                source,
                SOFTWARE_TIMESTAMP,
            ]),
            COS => {
                let wanted = *tos.insert(tlv.value[0] & 0xfc);
                // DSCP1, DSCP2 and ECN follow each other without a gap, and RP is zero.
                tlv.value = vec![wanted | arrival.tos >> 6, arrival.tos << 2, 0, 0];
            }
            DIRECT => tlv.value[4..].copy_from_slice(
                &[arrival.count.wrapping_add(1), arrival.count].map(u32::to_be_bytes).concat(),
            ),
            FOLLOW_UP => {
                let (sequence, time) = arrival.previous.unwrap_or_default();
                tlv.value = [
                    &sequence.to_be_bytes()[..],
                    &time.0.to_be_bytes(),
                    &[SOFTWARE_TIMESTAMP, 0, 0, 0],
                ]
                .concat();
            }
            _ => {}
        }
    }
    tos
}

fn locate(tlv: &mut Tlv, arrival: &Arrival) {
    let mut parts = Tlvs::parse(&tlv.value[4..]);
    for part in &mut parts.all {
        let (len, ip) = match part.kind {
            SOURCE_MAC => (8, None),
            DESTINATION_IP => (16, Some(arrival.destination.ip())),
            SOURCE_IP => (16, Some(arrival.source.ip())),
            _ => (part.length, None),
        };
        let is_known = matches!(part.kind, SOURCE_MAC | DESTINATION_IP | SOURCE_IP);
        part.flags = if is_known { 0 } else { UNRECOGNISED };
        if part.is_cut() || part.length != len {
            part.flags |= MALFORMED;
            break;
        } else if is_known {
            // A socket does not show the MAC address, and for that the EUI-64 is zero.
            let (step, mut value) = match ip {
                Some(IpAddr::V4(ip)) => (1, ip.octets().to_vec()),
                Some(IpAddr::V6(ip)) => (2, ip.octets().to_vec()),
                None => (2, Vec::new()),
            };
            value.resize(len.into(), 0);
            (part.kind, part.value) = (part.kind + step, value);
        }
    }
    tlv.value = [
        [arrival.destination.port(), arrival.source.port()].map(u16::to_be_bytes).concat(),
        parts.encode(),
    ]
    .concat();
}
