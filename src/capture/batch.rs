//! Unpacked packets on their way from the thread that reads them to the one that judges them.

use super::link::Other;
use super::unpack::Unpacked;
use super::{Recording, TcpHeader};
use crate::conformance::Packet;
use crate::endpoint::FrameNumber;
use std::sync::Arc;

/// Small enough to stay in the processors' caches.
const PACKETS: usize = 1_024;
const OCTETS: usize = 256 << 10;

#[derive(Default)]
pub struct Batch {
    /// Each without its payload, and with where that ends.
    packets: Vec<(Packet<'static>, Option<TcpHeader>, usize)>,
    payloads: Vec<u8>,
    pub others: Vec<Other>,
    /// The run of ours that they all belong to.
    pub recording: Option<Arc<Recording>>,
    /// The frames that have been read so far.
    pub frames: FrameNumber,
}

impl Batch {
    #[inline]
    pub fn push(&mut self, unpacked: Unpacked<'_>) {
        match unpacked {
            Ok((packet, tcp)) => {
                self.payloads.extend_from_slice(packet.payload);
                self.packets.push((Packet { payload: &[], ..packet }, tcp, self.payloads.len()));
            }
            Err(other) => self.others.push(other),
        }
    }

    pub fn is_full(&self) -> bool {
        self.packets.len() + self.others.len() >= PACKETS || self.payloads.len() >= OCTETS
    }

    pub fn packets(&self) -> impl Iterator<Item = (Packet<'_>, Option<TcpHeader>)> {
        let mut start = 0;
        self.packets.iter().map(move |&(packet, tcp, end)| {
            (
                Packet {
                    payload: &self.payloads[std::mem::replace(&mut start, end)..end],
                    ..packet
                },
                tcp,
            )
        })
    }

    /// Keeps the memory.
    pub fn clear(&mut self) {
        self.packets.clear();
        self.payloads.clear();
        self.others.clear();
    }
}
