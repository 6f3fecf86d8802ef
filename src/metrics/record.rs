//! What became of one test packet.

use crate::time::{ErrorEstimate, WallTime};

pub struct PacketRecord {
    pub sid: String,
    pub sequence: u32,
    /// For a lost packet, when it was due.
    pub sent: WallTime,
    pub received: Option<WallTime>,
    pub is_duplicate: bool,
    /// Of the two times. A Multiplier of zero stands for unknown.
    pub errors: [ErrorEstimate; 2],
    pub ttl: Option<u8>,
}
