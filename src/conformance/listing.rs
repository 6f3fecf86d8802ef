//! One message, field by field.

use super::Packet;
use crate::endpoint::FrameNumber;
use crate::wire::{Dscp, Layout, MessageSpec};
use std::net::SocketAddr;
use std::ops::Range;

#[derive(Debug, Clone, serde::Serialize)]
pub struct Listing {
    pub frame: FrameNumber,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub message: &'static str,
    pub fields: Vec<(&'static str, String)>,
    /// The message in plaintext.
    #[serde(skip)]
    pub octets: Vec<u8>,
    /// Where each of the first fields lies in it, and whether it must be zero.
    #[serde(skip)]
    pub places: Vec<(&'static str, Range<usize>, bool)>,
}

impl Listing {
    pub fn new(
        frame: FrameNumber,
        (source, destination): (SocketAddr, SocketAddr),
        message: &'static str,
    ) -> Self {
        Self {
            frame,
            source,
            destination,
            message,
            fields: Vec::new(),
            octets: Vec::new(),
            places: Vec::new(),
        }
    }

    pub fn of(packet: &Packet<'_>, message: &'static str) -> Self {
        Self::new(packet.seen.frame, (packet.source, packet.destination), message)
    }

    /// Adds the fields that `octets` hold.
    pub fn with(mut self, spec: &MessageSpec, layout: Layout, octets: &[u8]) -> Self {
        let (start, octets) = (self.octets.len(), &octets[..octets.len().min(spec.len(layout))]);
        let places = spec.ranges(layout).take_while(|(_, range)| range.end <= octets.len());
        self.places.extend(places.map(|(field, range)| {
            (field.label, start + range.start..start + range.end, field.mbz)
        }));
        self.fields.extend(spec.listing(layout, octets));
        self.octets.extend(octets);
        self
    }

    /// Adds a field that no table describes, with as many of its octets as are worth showing.
    pub fn add(&mut self, label: &'static str, value: String, octets: &[u8]) {
        let start = self.octets.len();
        self.octets.extend(octets);
        self.places.extend((!octets.is_empty()).then_some((
            label,
            start..self.octets.len(),
            false,
        )));
        self.fields.push((label, value));
    }

    pub fn with_ip_header(mut self, packet: &Packet<'_>) -> Self {
        self.add(
            "IP header",
            format!("TTL {}, DSCP {}", packet.seen.ttl, Dscp::from_tos(packet.seen.tos)),
            &[],
        );
        self
    }
}
