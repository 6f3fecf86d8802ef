//! Turns what passes a driver's sockets into numbered frames, for the observers and the capture
//! file alike. TCP handshakes and sequence numbers are made up, since a socket does not show them.

use super::backlog::Backlog;
use super::{Dissector, Recording, TcpHeader, Writer};
use crate::conformance::{Findings, Packet, Seen};
use crate::endpoint::{Datagram, Ends, FrameNumber, Handle};
use crate::limits;
use crate::output::OutputError;
use crate::time::WallTime;
use std::collections::HashMap;
use std::net::SocketAddr;

/// The most that goes into one made-up segment.
const SEGMENT_OCTETS: usize = 32_768;

/// When a packet passed, which way, and its IP header fields.
#[derive(Debug, Clone, Copy)]
pub struct Header {
    pub time: WallTime,
    pub outgoing: bool,
    pub ttl: u8,
    pub tos: u8,
}

struct Stream {
    ends: Ends,
    /// The next sequence number of each end, once it has sent its SYN.
    local_next: Option<u32>,
    peer_next: Option<u32>,
}

#[derive(Default)]
pub struct Tap {
    pub dissector: Option<Dissector>,
    pub writer: Option<Writer>,
    recording: Option<Recording>,
    backlog: Option<Backlog>,
    frames: FrameNumber,
    has_heard: bool,
    streams: HashMap<Handle, Stream>,
}

impl Tap {
    pub fn new(dissector: Option<Dissector>, writer: Option<Writer>) -> Self {
        Self { dissector, writer, ..Self::default() }
    }

    /// Says where the frames from now on are seen. Nothing is recorded before the first call.
    pub fn begin(&mut self, recording: Recording) {
        self.catch_up();
        if let Some(writer) = &mut self.writer {
            writer.begin(&recording);
        }
        self.streams.clear();
        self.recording = Some(recording);
    }

    /// Keeps the frames of this recording from the observers until it ends, as far as they fit.
    pub fn postpone(&mut self, most_octets: usize) {
        self.backlog.get_or_insert_with(|| Backlog::new(most_octets));
    }

    fn catch_up(&mut self) {
        if let (Some(backlog), Some(dissector)) = (self.backlog.take(), &mut self.dissector) {
            for batch in backlog.into_batches() {
                dissector.batch(&batch, self.recording.as_ref());
            }
        }
    }

    /// Completes the capture file, and gives what the observers found.
    pub fn finish(&mut self) -> Result<Findings, OutputError> {
        self.catch_up();
        self.writer.take().map(Writer::commit).transpose()?;
        Ok(self.dissector.take().map(|dissector| dissector.finish().0).unwrap_or_default())
    }

    /// Whether the peer has sent anything.
    pub fn has_heard(&self) -> bool {
        self.has_heard
    }

    pub fn last_frame(&self) -> FrameNumber {
        self.frames
    }

    /// Records a SYN or, if one has gone the other way, the SYN-ACK.
    pub fn syn(&mut self, conn: Handle, ends: Ends, header: Header) {
        self.streams.entry(conn).or_insert(Stream { ends, local_next: None, peer_next: None });
        self.segment(conn, header, TcpHeader { syn: true, ..TcpHeader::default() }, &[]);
    }

    pub fn data(&mut self, conn: Handle, header: Header, bytes: &[u8]) -> FrameNumber {
        for chunk in bytes.chunks(SEGMENT_OCTETS) {
            self.segment(conn, header, TcpHeader::default(), chunk);
        }
        self.frames
    }

    /// Records a FIN or a reset. Our own is the last that is seen of the connection.
    pub fn close(&mut self, conn: Handle, header: Header, reset: bool) -> FrameNumber {
        self.segment(
            conn,
            header,
            TcpHeader { fin: !reset, rst: reset, ..TcpHeader::default() },
            &[],
        );
        if header.outgoing || reset {
            self.streams.remove(&conn);
        }
        self.frames
    }

    /// Of a datagram that `is_load`, only the start is kept.
    pub fn datagram(
        &mut self,
        local: SocketAddr,
        datagram: &Datagram,
        time: WallTime,
        outgoing: bool,
        is_load: bool,
    ) {
        let header = Header { time, outgoing, ttl: datagram.ttl, tos: datagram.tos };
        let snap = if is_load { limits::LOAD_SNAP_OCTETS } else { usize::MAX };
        self.record(Ends { local, peer: datagram.peer }, header, None, &datagram.payload, snap);
    }

    fn segment(&mut self, conn: Handle, header: Header, flags: TcpHeader, bytes: &[u8]) {
        let Some(Stream { ends, local_next, peer_next }) = self.streams.get_mut(&conn) else {
            return;
        };
        let (next, ack) =
            if header.outgoing { (local_next, *peer_next) } else { (peer_next, *local_next) };
        // Varied, so that a port which is used again is seen to start a new connection.
        let sequence = next.unwrap_or(self.frames as u32);
        *next = Some(sequence.wrapping_add(bytes.len() as u32 + u32::from(flags.syn || flags.fin)));
        let ends = *ends;
        self.record(ends, header, Some(TcpHeader { sequence, ack, ..flags }), bytes, usize::MAX);
    }

    fn record(
        &mut self,
        ends: Ends,
        header: Header,
        tcp: Option<TcpHeader>,
        payload: &[u8],
        snap: usize,
    ) {
        let Some(recording) = &self.recording else { return };
        self.frames += 1;
        let Header { time, outgoing, ttl, tos } = header;
        self.has_heard |= !outgoing;
        let seen = Seen { frame: self.frames, time, vantage: recording.vantage(), ttl, tos };
        let (source, destination) =
            if outgoing { (ends.local, ends.peer) } else { (ends.peer, ends.local) };
        let whole = Packet { seen, source, destination, payload, len: payload.len() };
        if let Some(writer) = &mut self.writer {
            writer.packet(&whole, tcp, snap);
        }
        let packet = Packet { payload: &payload[..payload.len().min(snap)], ..whole };
        let Some(dissector) = &mut self.dissector else { return };
        let Some(backlog) = &mut self.backlog else {
            return dissector.packet(&packet, tcp, Some(recording));
        };
        backlog.push(packet, tcp);
        while let Some(batch) = backlog.pop_excess() {
            dissector.batch(&batch, Some(recording));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::conformance::{PATIENCE, Side};
    use crate::time::{ErrorEstimate, Span};
    use std::cell::RefCell;
    use std::rc::Rc;

    #[test]
    fn postponed_frames_are_all_judged_in_order_and_only_so_many_wait() {
        let judged = Rc::new(RefCell::new(Vec::new()));
        let (mut dissector, seen) = (Dissector::new(&[], &Default::default()), Rc::clone(&judged));
        dissector.witness = Some(Box::new(move |packet, _| {
            seen.borrow_mut().push(u32::from_be_bytes(packet.payload.try_into().unwrap()))
        }));
        let (mut tap, peer) = (Tap::new(Some(dissector), None), "192.0.2.1:1".parse().unwrap());
        let clock = ErrorEstimate::new(false, Span::secs(1));
        tap.begin(Recording::of_sockets("twamp", Side::Client, PATIENCE, clock));
        tap.postpone(1 << 20);
        for number in 0..50_000_u32 {
            let datagram = Datagram { peer, payload: number.to_be_bytes().into(), ttl: 1, tos: 0 };
            tap.datagram(peer, &datagram, WallTime(0), true, false);
        }
        assert!((30_000..40_000).contains(&judged.borrow().len()));
        tap.finish().unwrap();
        assert!(judged.take().into_iter().eq(0..50_000));
    }
}
