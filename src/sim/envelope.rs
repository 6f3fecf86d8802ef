//! A simulated IP packet, and its form inside a turmoil datagram.

use super::truth::{Tag, Trip};
use crate::endpoint::Transport;
use crate::path::Segmenting;
use crate::time::{Instant, WallTime};
use crate::wire::{Layout, Message, message};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

/// The most stream data in one envelope.
pub const SEGMENT_OCTETS: usize = 32_768;
pub const MAX_OCTETS: usize = 66_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A test packet.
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

impl Kind {
    pub fn transport(self) -> Transport {
        if matches!(self, Self::Datagram | Self::Signal) { Transport::Udp } else { Transport::Tcp }
    }
}

#[derive(Debug, Clone)]
pub struct Envelope {
    pub kind: Kind,
    pub arrival: Instant,
    pub source: SocketAddr,
    pub destination_port: u16,
    pub ttl: u8,
    pub tos: u8,
    /// Of control data.
    pub segmenting: Segmenting,
    /// Of a test packet.
    pub tag: Tag,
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
        piece_octets: u16 = "piece",
        joins: u8 = "joins",
        is_damaged: u8 = "damaged",
        is_answer: u8 = "answer",
        own: Trip = "trip",
        asked: Trip = "trip of the question",
    }
}

impl crate::wire::Field for Trip {
    const WIDTH: usize = 32;

    fn read(bytes: &[u8]) -> Self {
        let word =
            |index: usize| u64::read(bytes.get(index * 8..index * 8 + 8).unwrap_or_default());
        let (left, left_wall) = (Instant(word(2) as i64), WallTime(word(3) as i64));
        Self { flow: word(0) as u32, serial: word(1), left, left_wall }
    }

    fn write(&self, out: &mut Vec<u8>) {
        let words = [self.flow.into(), self.serial, self.left.0 as u64, self.left_wall.0 as u64];
        out.extend_from_slice(words.map(u64::to_be_bytes).as_flattened());
    }

    fn show(&self, _: usize) -> String {
        format!("{self:?}")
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
            piece_octets: self.segmenting.piece_octets,
            joins: self.segmenting.joins.into(),
            is_damaged: self.tag.is_damaged.into(),
            is_answer: self.tag.asked.is_some().into(),
            own: self.tag.own,
            asked: self.tag.asked.unwrap_or_default(),
        };
        [&label.encode(Layout::FULL), &self.payload[..]].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let label = Label::decode(Layout::FULL, bytes);
        let asked = (label.is_answer != 0).then_some(label.asked);
        Some(Self {
            kind: *KINDS.get(usize::from(label.kind))?,
            arrival: Instant(label.arrival_ns as i64),
            source: SocketAddr::new(Ipv6Addr::from(label.source).to_canonical(), label.source_port),
            destination_port: label.destination_port,
            ttl: label.ttl,
            tos: label.tos,
            segmenting: Segmenting { piece_octets: label.piece_octets, joins: label.joins != 0 },
            tag: Tag { own: label.own, asked, is_damaged: label.is_damaged != 0 },
            payload: bytes.get(Label::SPEC.len(Layout::FULL)..)?.to_vec(),
        })
    }
}
