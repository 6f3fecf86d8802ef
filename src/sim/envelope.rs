//! A simulated IP packet, and its form inside a turmoil datagram.

use crate::time::Instant;
use crate::wire::{Layout, Message, message};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

/// The most stream data in one envelope.
pub const SEGMENT_OCTETS: usize = 32_768;
pub const MAX_OCTETS: usize = 66_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Datagram,
    Syn,
    SynAck,
    Data,
    Fin,
    Reset,
    /// A datagram that carries a control message.
    Signal,
}

const KINDS: [Kind; 7] =
    [Kind::Datagram, Kind::Syn, Kind::SynAck, Kind::Data, Kind::Fin, Kind::Reset, Kind::Signal];

#[derive(Debug)]
pub struct Envelope {
    pub kind: Kind,
    pub arrival: Instant,
    pub source: SocketAddr,
    pub destination_port: u16,
    pub ttl: u8,
    pub tos: u8,
    pub payload: Vec<u8>,
}

message! {
    Label = "envelope" {
        kind: u8 = "kind",
        arrival_ns: u64 = "arrival",
        source: [u8; 16] = "source",
        source_port: u16 = "source port",
        destination_port: u16 = "destination port",
        ttl: u8 = "TTL",
        tos: u8 = "TOS",
    }
}

impl Envelope {
    pub fn encode(&self) -> Vec<u8> {
        let source = match self.source.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let label = Label {
            kind: self.kind as u8,
            arrival_ns: self.arrival.0 as u64,
            source: source.octets(),
            source_port: self.source.port(),
            destination_port: self.destination_port,
            ttl: self.ttl,
            tos: self.tos,
        };
        [&label.encode(Layout::FULL), &self.payload[..]].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let label = Label::decode(Layout::FULL, bytes);
        Some(Self {
            kind: *KINDS.get(usize::from(label.kind))?,
            arrival: Instant(label.arrival_ns as i64),
            source: SocketAddr::new(Ipv6Addr::from(label.source).to_canonical(), label.source_port),
            destination_port: label.destination_port,
            ttl: label.ttl,
            tos: label.tos,
            payload: bytes.get(Label::SPEC.len(Layout::FULL)..)?.to_vec(),
        })
    }
}
