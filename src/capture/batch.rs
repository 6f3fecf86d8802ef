//! Unpacked packets on their way to be judged.

use super::link::Other;
use super::unpack::Unpacked;
use super::{Recording, TcpHeader};
use crate::conformance::{Packet, Seen, Vantage};
use crate::endpoint::FrameNumber;
use crate::time::WallTime;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

/// Small enough to stay in the processors' caches.
const PACKETS: usize = 1_024;
const OCTETS: usize = 256 << 10;

/// A packet without its payload, in one cache line, since each line has to cross between cores.
struct Entry {
    frame: FrameNumber,
    time: WallTime,
    len: u32,
    captured: u32,
    ips: [IpAddr; 2],
    ports: [u16; 2],
    ttl: u8,
    tos: u8,
}

#[derive(Default)]
pub struct Batch {
    entries: Vec<Entry>,
    /// Those of the entries that are TCP segments, each with its place.
    segments: Vec<(usize, TcpHeader)>,
    payloads: Vec<u8>,
    /// All packets of a batch have the same.
    vantage: Option<Vantage>,
    pub others: Vec<Other>,
    /// The run of ours that they all belong to.
    pub recording: Option<Arc<Recording>>,
    /// The frames that have been read so far.
    pub frames: FrameNumber,
}

impl Batch {
    #[inline]
    pub fn push(&mut self, unpacked: Unpacked<'_>) {
        let (Packet { seen, source, destination, payload, len }, tcp) = match unpacked {
            Ok(packet) => packet,
            Err(other) => return self.others.push(other),
        };
        let Seen { frame, time, vantage, ttl, tos } = seen;
        let first = self.vantage.get_or_insert(vantage);
        debug_assert_eq!(*first, vantage);
        self.segments.extend(tcp.map(|tcp| (self.entries.len(), tcp)));
        self.payloads.extend_from_slice(payload);
        self.entries.push(Entry {
            frame,
            time,
            len: u32::try_from(len).unwrap_or(u32::MAX),
            captured: payload.len() as u32,
            ips: [source.ip(), destination.ip()],
            ports: [source.port(), destination.port()],
            ttl,
            tos,
        });
    }

    pub fn is_full(&self) -> bool {
        self.entries.len() + self.others.len() >= PACKETS || self.payloads.len() >= OCTETS
    }

    /// The memory that its packets take.
    pub fn octets(&self) -> usize {
        size_of_val(&self.entries[..]) + size_of_val(&self.segments[..]) + self.payloads.capacity()
    }

    #[inline]
    pub fn for_each(&self, mut take: impl FnMut(&Packet<'_>, Option<TcpHeader>)) {
        let Some(vantage) = self.vantage else { return };
        let (mut rest, mut segments) = (&self.payloads[..], self.segments.iter().peekable());
        for (place, entry) in self.entries.iter().enumerate() {
            let &Entry { frame, time, len, captured, ips, ports, ttl, tos } = entry;
            let payload;
            (payload, rest) = rest.split_at(captured as usize);
            let packet = Packet {
                seen: Seen { frame, time, vantage, ttl, tos },
                source: SocketAddr::new(ips[0], ports[0]),
                destination: SocketAddr::new(ips[1], ports[1]),
                payload,
                len: len as usize,
            };
            take(&packet, segments.next_if(|(at, _)| *at == place).map(|&(_, tcp)| tcp));
        }
    }

    /// Keeps the memory.
    pub fn clear(&mut self) {
        self.entries.clear();
        self.segments.clear();
        self.payloads.clear();
        self.others.clear();
        self.vantage = None;
    }
}
