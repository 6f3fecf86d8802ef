//! Puts the segments of one TCP connection back in order, and notices what the capture missed.

use super::TcpHeader;
use crate::conformance::{Packet, Seen, Side, StreamEvent};
use crate::limits;
use std::collections::BTreeMap;

struct Segment {
    bytes: Vec<u8>,
    fin: bool,
    seen: Seen,
    /// How far it acknowledges the other direction. An answer cannot be understood before its question.
    answers: i64,
}

/// One direction. Offsets count from its first octet, and do not wrap.
#[derive(Default)]
struct Half {
    /// The sequence number at `delivered`.
    next: Option<u32>,
    delivered: i64,
    /// How far the other side has acknowledged.
    acknowledged: i64,
    early: BTreeMap<i64, Segment>,
    early_octets: usize,
    closed: bool,
    is_seen: bool,
}

/// What holding a segment costs besides its data.
const SEGMENT_OVERHEAD: usize = 128;

impl Half {
    fn offset(&mut self, sequence: u32) -> i64 {
        self.delivered + i64::from(sequence.wrapping_sub(*self.next.get_or_insert(sequence)) as i32)
    }

    /// The peer has acknowledged more than was captured. One more may be an unseen FIN.
    fn missed_data(&self) -> bool {
        self.acknowledged > self.delivered + 1
    }

    fn hold(&mut self, offset: i64, segment: Segment) {
        if self.early.get(&offset).is_none_or(|held| held.bytes.len() < segment.bytes.len()) {
            self.early_octets += segment.bytes.len() + SEGMENT_OVERHEAD;
            let replaced = self.early.insert(offset, segment);
            self.early_octets -= replaced.map_or(0, |old| old.bytes.len() + SEGMENT_OVERHEAD);
        }
    }

    /// The other direction has been delivered up to `heard`. Returns whether anything was delivered.
    fn deliver(&mut self, from: Side, heard: i64, events: &mut Vec<StreamEvent>) -> bool {
        let held = self.early.len();
        while let Some(entry) = self
            .early
            .first_entry()
            .filter(|entry| *entry.key() <= self.delivered && entry.get().answers <= heard + 1)
        {
            let (offset, Segment { mut bytes, fin, seen, .. }) = entry.remove_entry();
            self.early_octets -= bytes.len() + SEGMENT_OVERHEAD;
            bytes.drain(..bytes.len().min((self.delivered - offset) as usize));
            self.delivered += bytes.len() as i64;
            self.next = self.next.map(|next| next.wrapping_add(bytes.len() as u32));
            if !bytes.is_empty() && !self.closed {
                events.push(StreamEvent::Data { from, bytes, seen });
            }
            if fin {
                self.close(from, seen, events);
            }
        }
        self.early.len() < held
    }

    fn close(&mut self, by: Side, seen: Seen, events: &mut Vec<StreamEvent>) {
        if !std::mem::replace(&mut self.closed, true) {
            events.push(StreamEvent::Closed { by, seen });
        }
    }
}

#[derive(Default)]
pub struct Reassembler {
    client: Half,
    server: Half,
    broken: bool,
    reset: bool,
    last_frame: u64,
}

impl Reassembler {
    pub fn push(
        &mut self,
        from: Side,
        packet: &Packet<'_>,
        tcp: TcpHeader,
        events: &mut Vec<StreamEvent>,
    ) {
        let seen = packet.seen;
        self.last_frame = seen.frame;
        let (half, other) = match from {
            Side::Client => (&mut self.client, &mut self.server),
            Side::Server => (&mut self.server, &mut self.client),
        };
        if tcp.rst {
            self.finish(events);
            self.reset = true;
            let half = if from == Side::Client { &mut self.client } else { &mut self.server };
            return half.close(from, seen, events);
        }
        let offset = half.offset(tcp.sequence.wrapping_add(tcp.syn.into()));
        let answers = tcp.ack.map_or(0, |ack| other.offset(ack));
        (other.acknowledged, half.is_seen) = (answers.max(other.acknowledged), true);
        if self.broken {
            half.closed |= tcp.fin;
        } else if packet.len > 0 || tcp.fin {
            let is_cut =
                packet.payload.len() < packet.len && offset + packet.len as i64 > half.delivered;
            half.hold(
                offset,
                Segment { bytes: packet.payload.to_vec(), fin: tcp.fin && !is_cut, seen, answers },
            );
            while half.deliver(from, other.delivered, events)
                && other.deliver(from.other(), half.delivered, events)
            {}
            if is_cut {
                self.give_up("the snap length has cut its segments", events);
            } else if half.early_octets > limits::REASSEMBLY_OCTETS {
                self.finish(events);
            }
        }
    }

    /// Reports a gap that was never filled.
    pub fn finish(&mut self, events: &mut Vec<StreamEvent>) {
        if [&self.client, &self.server]
            .iter()
            .any(|half| half.missed_data() || !half.early.is_empty())
        {
            let is_one_sided = !(self.client.is_seen && self.server.is_seen);
            self.give_up(
                if is_one_sided {
                    "the capture holds only one direction of it"
                } else {
                    "the capture lacks part of it"
                },
                events,
            );
        }
    }

    pub fn give_up(&mut self, cause: &'static str, events: &mut Vec<StreamEvent>) {
        if !std::mem::replace(&mut self.broken, true) {
            let held = [&self.client, &self.server]
                .into_iter()
                .flat_map(|half| half.early.values())
                .map(|segment| segment.seen.frame);
            events.push(StreamEvent::Gap { frame: held.min().unwrap_or(self.last_frame), cause });
        }
        for half in [&mut self.client, &mut self.server] {
            (half.early, half.early_octets) = (BTreeMap::new(), 0);
        }
    }

    pub fn is_over(&self) -> bool {
        self.reset || (self.client.closed && self.server.closed)
    }

    pub fn held_octets(&self) -> usize {
        self.client.early_octets + self.server.early_octets
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::conformance::{PATIENCE, Vantage};
    use crate::time::WallTime;

    /// Close to wrapping, so that every test crosses it.
    const BASE: u32 = u32::MAX - 2;

    /// Takes (side, offset, acknowledged offset, text); a trailing `.` is a FIN.
    fn reassemble(segments: &[(Side, u32, u32, &str)]) -> String {
        let (mut reassembler, mut events) = (Reassembler::default(), Vec::new());
        let address = "192.0.2.1:1".parse().unwrap();
        let seen = Seen {
            frame: 1,
            time: WallTime(0),
            vantage: Vantage::unknown(PATIENCE),
            ttl: 64,
            tos: 0,
        };
        for &(from, offset, ack, text) in [(Side::Client, 0, 0, "")].iter().chain(segments) {
            let payload = text.trim_end_matches('.').as_bytes();
            let packet =
                Packet { seen, source: address, destination: address, payload, len: payload.len() };
            let (sequence, ack) = (BASE.wrapping_add(offset), Some(BASE.wrapping_add(ack)));
            let tcp = TcpHeader { sequence, ack, fin: text.ends_with('.'), ..TcpHeader::default() };
            reassembler.push(from, &packet, tcp, &mut events);
        }
        reassembler.finish(&mut events);
        let show = |event| match event {
            StreamEvent::Data { bytes, .. } => String::from_utf8(bytes).unwrap(),
            StreamEvent::Closed { .. } => ".".to_owned(),
            _ => "<gap>".to_owned(),
        };
        events.into_iter().map(show).collect()
    }

    #[test]
    fn reordered_repeated_and_overlapping_segments_come_out_once() {
        let client = |offset, text| (Side::Client, offset, 0, text);
        let segments = [client(6, "gh."), client(0, "abc"), client(0, "ab"), client(2, "cdef")];
        assert_eq!(reassemble(&segments), "abcdefgh.");
    }

    #[test]
    fn a_missed_answer_is_a_gap_and_not_silence() {
        assert_eq!(
            reassemble(&[(Side::Client, 0, 0, "ask"), (Side::Client, 3, 48, ".")]),
            "ask<gap>"
        );
        assert_eq!(
            reassemble(&[(Side::Client, 0, 0, "ask"), (Side::Server, 48, 3, ".")]),
            "ask<gap>"
        );
    }
}
