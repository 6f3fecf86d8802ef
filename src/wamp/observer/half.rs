//! One side of an observed control connection: what it has sent, and what it owes.

use crate::conformance::{Party, Requirement, Seen, Sheet, Side};
use crate::endpoint::FrameNumber;
use crate::limits;
use crate::time::WallTime;
use crate::wamp::Edition;
use crate::wamp::stream::Inbound;
use std::collections::VecDeque;
use std::net::SocketAddr;

/// A message, and where it was seen.
pub struct Part<M> {
    pub message: M,
    /// The frame that completed it.
    pub seen: Seen,
    pub frames: Vec<FrameNumber>,
}

/// Something that a side now has to do: answer, or close.
pub struct Duty {
    pub requirement: &'static Requirement,
    /// The answer that is expected, or the occasion for closing.
    pub what: String,
    pub since: Seen,
}

pub struct Half {
    pub address: SocketAddr,
    pub party: Party,
    pub sheet: Sheet,
    pub inbound: Inbound,
    /// Its further octets cannot be understood.
    pub lost: bool,
    pub closed: Option<Seen>,
    /// Answers, in the order in which they are due.
    pub owes: VecDeque<Duty>,
    pub must_close: Option<Duty>,
    /// Where each unread segment ends in the stream.
    segments: VecDeque<(u64, Seen)>,
    received: u64,
}

impl Half {
    pub fn new(side: Side, address: SocketAddr, edition: Edition) -> Self {
        Self {
            address,
            party: Party::new(side, address),
            sheet: Sheet::default(),
            inbound: Inbound::new(edition),
            lost: false,
            closed: None,
            owes: VecDeque::new(),
            must_close: None,
            segments: VecDeque::new(),
            received: 0,
        }
    }

    pub fn push(&mut self, bytes: &[u8], seen: Seen) {
        self.lost |= self.inbound.backlog() > limits::STREAM_BACKLOG_OCTETS
            || self.segments.len() > limits::PACKET_WINDOW;
        if !self.lost {
            self.inbound.push(bytes);
            self.received += bytes.len() as u64;
            self.segments.push_back((self.received, seen));
        }
    }

    /// The frame that holds the next unread octet.
    pub fn next_seen(&self) -> Option<Seen> {
        self.segments.front().map(|&(_, seen)| seen)
    }

    /// The frames of the octets that were taken since the last call.
    pub fn locate<M>(&mut self, message: M) -> Option<Part<M>> {
        let (end, mut frames) = (self.received - self.inbound.backlog() as u64, Vec::new());
        loop {
            let &(segment_end, seen) = self.segments.front()?;
            frames.truncate(limits::EVIDENCE_FRAMES);
            frames.push(seen.frame);
            if segment_end <= end {
                self.segments.pop_front();
            }
            if segment_end >= end {
                return Some(Part { message, seen, frames });
            }
        }
    }

    /// It went on with the protocol, in `frame`. That breaks a duty to close, if it has one.
    pub fn proceeded(&mut self, frame: FrameNumber, how: &str) {
        if let Some(Duty { requirement, what, since }) = self.must_close.take() {
            self.sheet.broken(
                requirement,
                &[since.frame, frame],
                format!("after {what}, it {how} instead of closing"),
            );
        }
    }

    /// Judges a duty to close at `time`, when this side or the other has closed or all is over.
    pub fn judge_closing(&mut self, time: WallTime, is_final: bool) {
        let Some(Duty { requirement, what, since }) = &self.must_close else { return };
        let (waited, frames) =
            (time - since.time, [since.frame, self.closed.map_or(0, |seen| seen.frame)]);
        if waited >= since.vantage.patience {
            self.sheet.broken(
                requirement,
                &frames,
                format!("after {what}, it kept the connection for {waited}"),
            );
        } else if self.closed.is_some() {
            self.sheet.met(requirement, &frames);
        } else if is_final {
            let message = format!("after {what}, the connection was watched for only {waited}");
            self.sheet.undecided(requirement, &frames, message);
        } else {
            return;
        }
        self.must_close = None;
    }
}
