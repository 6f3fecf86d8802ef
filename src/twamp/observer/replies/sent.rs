//! What is remembered of a sender's packet.

use crate::conformance::{Packet, Seen, Side};
use crate::endpoint::FrameNumber;
use crate::time::{ErrorEstimate, NtpTime, Span, WallTime};
use crate::wamp::wire::Probe;

/// Eight octets from each end of a packet's padding.
type Fringes = Option<([u8; 8], [u8; 8])>;

pub fn fringes(padding: &[u8]) -> Fringes {
    Some((*padding.first_chunk()?, *padding.last_chunk()?))
}

/// A probe, kept until its reply.
#[derive(Clone, Copy)]
pub struct Sent {
    pub frame: FrameNumber,
    pub time: WallTime,
    pub stamp: NtpTime,
    pub sequence: u32,
    pub ttl: u8,
    pub is_first_hop: bool,
    pub error: ErrorEstimate,
    pub len: u32,
    pub(super) padding: Fringes,
    pub(super) source_port: u16,
    pub(super) after_stop: Option<Span>,
    /// It was sent to a running session's port, so a reply is due.
    pub(super) is_due: bool,
    pub(super) has_agreed_size: bool,
    pub is_answered: bool,
}

impl Sent {
    #[inline]
    pub fn new(
        packet: &Packet<'_>,
        probe: &Probe,
        padding: &[u8],
        after_stop: Option<Span>,
        is_due: bool,
        has_agreed_size: bool,
    ) -> Self {
        let (Seen { frame, time, ttl, .. }, &Probe { sequence, timestamp: stamp, error, .. }) =
            (packet.seen, probe);
        let (is_first_hop, len, source_port) =
            (packet.seen.is_first_hop(Side::Client), packet.len as u32, packet.source.port());
        let padding = fringes(padding).filter(|_| packet.payload.len() == packet.len);
        Self {
            frame,
            time,
            stamp,
            sequence,
            ttl,
            is_first_hop,
            error,
            len,
            padding,
            source_port,
            after_stop,
            is_due,
            has_agreed_size,
            is_answered: false,
        }
    }
}
