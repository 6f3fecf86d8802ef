//! What became of one test packet.

use crate::endpoint::FrameNumber;
use crate::time::{ErrorEstimate, Span, WallTime};

#[derive(Debug, Clone, Default)]
pub struct PacketRecord {
    pub protocol: &'static str,
    /// The `frame` of its session.
    pub session: FrameNumber,
    pub sid: Option<String>,
    /// In which it, or its reply, was seen.
    pub frame: Option<FrameNumber>,
    pub sequence: u32,
    /// For a lost packet of OWAMP, when it was due.
    pub sent: WallTime,
    pub received: Option<WallTime>,
    /// One-way, or the round trip less the time in the reflector.
    pub delay: Option<Span>,
    /// Forward and reverse.
    pub legs: Option<[Span; 2]>,
    pub is_duplicate: bool,
    /// Of the sender's time and of the receiver's. A Multiplier of zero stands for unknown.
    pub errors: Option<[ErrorEstimate; 2]>,
    pub ttl: Option<u8>,
}
