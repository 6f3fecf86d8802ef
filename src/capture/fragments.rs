//! Puts IP fragments together, in bounded memory.

use super::link::{Fragment, IpPacket, UDP};
use crate::conformance::Seen;
use crate::limits;
use crate::time::Span;
use std::collections::BTreeMap;
use std::net::IpAddr;

/// How long the rest of a packet is waited for, by the capture's clock.
const WAIT: Span = Span::secs(1);
const LARGEST_PACKET: usize = 65_535;

type Name = (IpAddr, IpAddr, u32, u8);

struct Partial {
    /// Of the first fragment that came.
    seen: Seen,
    header: IpPacket<'static>,
    /// By offset: what was captured of each, and its length on the wire.
    pieces: BTreeMap<usize, (Vec<u8>, usize)>,
    len: Option<usize>,
}

/// A packet of which as much of the start is known as the capture has without a hole.
pub struct Joined {
    pub seen: Seen,
    header: IpPacket<'static>,
    payload: Vec<u8>,
}

impl Joined {
    pub fn packet(&self) -> IpPacket<'_> {
        IpPacket { payload: &self.payload, fragment: None, ..self.header }
    }
}

impl Partial {
    fn is_whole(&self) -> bool {
        let reach = |end: usize, (&offset, (_, len)): (&usize, &(Vec<u8>, usize))| {
            (offset <= end).then_some(end.max(offset + len))
        };
        self.len.is_some() && self.pieces.iter().try_fold(0, reach) >= self.len
    }

    fn join(self, seen: Seen) -> Joined {
        let mut payload: Vec<u8> = Vec::new();
        for (offset, (octets, _)) in self.pieces {
            let Some(known) = payload.len().checked_sub(offset) else { break };
            payload.extend(octets.get(known..).unwrap_or_default());
        }
        let len = self.len.unwrap_or(LARGEST_PACKET);
        payload.truncate(len);
        Joined { seen, header: IpPacket { len, ..self.header }, payload }
    }

    fn ports(&self) -> Option<&[u8]> {
        self.pieces.get(&0)?.0.get(..4).filter(|_| self.header.protocol == UDP)
    }
}

#[derive(Default)]
pub struct Fragments {
    /// By the frame of their first piece.
    partial: BTreeMap<u64, (Name, Partial)>,
    by_name: BTreeMap<Name, u64>,
    held_octets: usize,
    /// Packets whose first fragment came, and not all the others.
    pub incomplete: u64,
}

impl Fragments {
    /// The whole packet has the frame and the time of its last fragment, as in Wireshark.
    pub fn add(
        &mut self,
        packet: &IpPacket<'_>,
        Fragment { offset, is_last }: Fragment,
        seen: Seen,
    ) -> Option<Joined> {
        let name = (packet.source, packet.destination, packet.id, packet.protocol);
        if offset + packet.len > LARGEST_PACKET
            || (!self.by_name.contains_key(&name) && self.partial.contains_key(&seen.frame))
        {
            return None;
        }
        let frame = *self.by_name.entry(name).or_insert(seen.frame);
        let &IpPacket { source, destination, ttl, tos, protocol, id, fragment, len, .. } = packet;
        let header =
            IpPacket { source, destination, ttl, tos, protocol, id, fragment, len, payload: &[] };
        let (_, partial) = self.partial.entry(frame).or_insert_with(|| {
            (name, Partial { seen, header, pieces: BTreeMap::new(), len: None })
        });
        if partial.pieces.len() < limits::FRAGMENTS && !partial.pieces.contains_key(&offset) {
            partial.pieces.insert(offset, (packet.payload.to_vec(), len));
            self.held_octets += cost(packet.payload);
        }
        partial.len = partial.len.or(is_last.then_some(offset + len));
        partial.is_whole().then(|| self.remove(frame)).flatten().map(|partial| partial.join(seen))
    }

    fn remove(&mut self, frame: u64) -> Option<Partial> {
        let (name, partial) = self.partial.remove(&frame)?;
        self.by_name.remove(&name);
        self.held_octets -= partial.pieces.values().map(|(octets, _)| cost(octets)).sum::<usize>();
        Some(partial)
    }

    pub fn is_empty(&self) -> bool {
        self.partial.is_empty()
    }

    /// Gives up a packet that has been waited for too long, or that `next` shows to have arrived
    /// whole by answering it; without `next`, any. Its start is still a test packet's header.
    pub fn give_up(&mut self, next: Option<(&IpPacket<'_>, &Seen)>) -> Option<Joined> {
        loop {
            let (&oldest, (_, first)) = self.partial.first_key_value()?;
            let frame = match next {
                Some((packet, seen))
                    if seen.time - first.seen.time <= WAIT
                        && self.held_octets <= limits::FRAGMENT_OCTETS =>
                {
                    let &[a, b, c, d] = packet
                        .payload
                        .first_chunk()
                        .filter(|_| packet.fragment.is_none_or(|part| part.offset == 0))?;
                    let back = (packet.destination, packet.source);
                    let mut between = self
                        .by_name
                        .range((back.0, back.1, 0, 0)..=(back.0, back.1, u32::MAX, u8::MAX))
                        .take(limits::FRAGMENTS);
                    *between
                        .find(|(_, frame)| self.partial[frame].1.ports() == Some(&[c, d, a, b]))?
                        .1
                }
                _ => oldest,
            };
            let partial = self.remove(frame)?;
            self.incomplete += u64::from(partial.pieces.contains_key(&0));
            if partial.ports().is_some() {
                let seen = partial.seen;
                return Some(partial.join(seen));
            }
        }
    }
}

fn cost(octets: &[u8]) -> usize {
    octets.len() + 256
}
