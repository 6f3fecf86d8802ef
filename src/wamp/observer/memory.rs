//! What the observer remembers from one connection or session to the next.

use crate::conformance::Party;
use crate::crypto::Block;
use crate::endpoint::FrameNumber;
use crate::limits;
use crate::metrics::Window;
use crate::time::NtpTime;
use std::net::SocketAddr;

/// Sessions that must agree before their first numbers are held against a party.
const SESSIONS_TO_AGREE: usize = 3;

/// The connection on which a value was seen.
#[derive(Clone, Copy)]
pub struct Origin {
    pub ends: (SocketAddr, SocketAddr),
    pub initial_sequence: Option<u32>,
}

pub struct Memory {
    values: Window<(String, String, Block), (FrameNumber, Origin)>,
    /// Each server's latest Start-Time, and the frame that gave it.
    pub start_times: Window<SocketAddr, (NtpTime, FrameNumber)>,
    /// For each party, the first frames of the sessions that began above zero. `None` once one
    /// began at zero, which shows that the others lost packets.
    late_starts: Window<String, Option<Vec<FrameNumber>>>,
}

impl Default for Memory {
    fn default() -> Self {
        let size = limits::REMEMBERED_VALUES;
        Self {
            values: Window::new(size),
            start_times: Window::new(size),
            late_starts: Window::new(size),
        }
    }
}

/// The lowest sequence number of a session, and the frame that had it.
#[derive(Debug, Clone, Copy)]
pub struct Numbering {
    pub lowest: u32,
    pub frame: FrameNumber,
}

impl Numbering {
    pub fn add(lowest: &mut Option<Self>, sequence: u32, frame: FrameNumber) {
        if lowest.is_none_or(|so_far| sequence < so_far.lowest) {
            *lowest = Some(Self { lowest: sequence, frame });
        }
    }
}

impl Memory {
    /// The frame in which the party used this value for this purpose before, if it did. A capture
    /// that holds one connection from both sides of a NAT shows no reuse.
    pub fn used_before(
        &mut self,
        party: &Party,
        purpose: &str,
        value: Block,
        frame: FrameNumber,
        origin: Origin,
    ) -> Option<FrameNumber> {
        let (earlier, other) = self
            .values
            .insert((party.label.clone(), purpose.to_owned(), value), (frame, origin))?;
        let is_same_connection = origin.initial_sequence.is_some()
            && origin.initial_sequence == other.initial_sequence
            && origin.ends != other.ends;
        (!is_same_connection).then_some(earlier)
    }

    /// Notes where a session's numbers began. Gives the evidence once several sessions of the
    /// party began above zero and none at it.
    pub fn never_starts_at_zero(
        &mut self,
        party: &Party,
        numbering: Numbering,
    ) -> Option<Vec<FrameNumber>> {
        let so_far = self.late_starts.get(&party.label).cloned().unwrap_or(Some(Vec::new()));
        let frames = so_far.filter(|_| numbering.lowest != 0).map(|mut frames| {
            frames.truncate(limits::EVIDENCE_FRAMES);
            frames.push(numbering.frame);
            frames
        });
        self.late_starts.insert(party.label.clone(), frames.clone());
        frames.filter(|frames| frames.len() >= SESSIONS_TO_AGREE)
    }
}
