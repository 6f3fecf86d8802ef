//! What a protocol's judge is shown, and where it puts what it finds.

use super::{Ledger, Listing, Side};
use crate::endpoint::FrameNumber;
use crate::limits;
use crate::metrics::{PacketRecord, Session};
use crate::time::{ErrorEstimate, Span, WallTime};
use std::net::SocketAddr;

/// How long silence lasts before it counts as no answer. Routers have taken 10 s over a Start-Ack.
pub const PATIENCE: Span = Span::secs(15);

/// What is known about the place where packets were seen.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Vantage {
    /// The side at whose own sockets they were recorded. Such a record misses nothing that this
    /// side sent or received. Unknown for other programs' captures.
    pub side: Option<Side>,
    /// False where the IP headers of TCP segments were made up, since sockets do not show them.
    pub stream_headers: bool,
    pub patience: Span,
    /// The state of the clock that stamped the frames, where that is the endpoint's own.
    pub own_clock: Option<ErrorEstimate>,
    /// A path of ours changes IP headers, even on loopback.
    pub is_rewritten: bool,
    /// The user has said that this port of the packet is the protocol's server port.
    pub forced_port: Option<u16>,
}

impl Vantage {
    pub const fn unknown(patience: Span) -> Self {
        Self {
            side: None,
            stream_headers: true,
            patience,
            own_clock: None,
            is_rewritten: false,
            forced_port: None,
        }
    }
}

/// One frame: where and when it was seen, and what its IP header held there.
#[derive(Debug, Clone, Copy)]
pub struct Seen {
    pub frame: FrameNumber,
    pub time: WallTime,
    pub vantage: Vantage,
    pub ttl: u8,
    pub tos: u8,
}

impl Seen {
    /// Whether no router lay between `origin` and the capture, as far as the TTL tells.
    /// The usual initial TTLs are too far apart for one to be counted down to another.
    pub fn is_first_hop(&self, origin: Side) -> bool {
        self.vantage.side == Some(origin) || matches!(self.ttl, 64 | 128 | 255)
    }
}

/// A UDP datagram or a TCP segment.
#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    pub seen: Seen,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// As much as was captured.
    pub payload: &'a [u8],
    /// The payload's length on the wire.
    pub len: usize,
}

impl Packet<'_> {
    /// Whether nothing at all can have changed its IP header since it left `origin`.
    pub fn is_as_sent(&self, origin: Side) -> bool {
        let Seen { vantage, .. } = self.seen;
        let is_simulated = vantage.side.is_some() && vantage.stream_headers;
        let is_direct =
            self.source.ip().is_loopback() || (is_simulated && self.seen.is_first_hop(origin));
        vantage.side == Some(origin) || (is_direct && !vantage.is_rewritten)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnId(pub u64);

/// What happens on a reassembled TCP connection. `End` always comes, and comes last.
#[derive(Debug, Clone)]
pub enum StreamEvent {
    Data {
        from: Side,
        bytes: Vec<u8>,
        seen: Seen,
    },
    /// A FIN or a reset.
    Closed {
        by: Side,
        seen: Seen,
    },
    /// The capture lacks some octets. No more data follows.
    Gap {
        frame: FrameNumber,
        cause: &'static str,
    },
    End {
        time: WallTime,
    },
}

/// The start of a connection that no protocol has claimed yet.
#[derive(Debug)]
pub struct Opening {
    pub client: SocketAddr,
    pub server: SocketAddr,
    /// The client's SYN, if it was captured.
    pub syn: Option<Seen>,
    /// A SYN or a SYN-ACK shows that the first flight is the connection's first.
    pub has_start: bool,
    /// The capture shows no more of it, though it went on.
    pub is_cut: bool,
    /// The SYN's sequence number, which a NAT leaves as it is.
    pub initial_sequence: Option<u32>,
    /// What each side said before the other spoke.
    pub flights: Vec<(Side, Vec<u8>)>,
    /// No more will be shown before the connection is dropped.
    pub last_chance: bool,
    /// The protocol that a recording of ours says it holds.
    pub declared: Option<&'static str>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    Mine,
    NotMine,
    Undecided,
}

/// A protocol's judge. It is given the same input whether that is simulated, live or from a file.
pub trait Observer {
    /// Once it answers `Mine`, it gets every event of the connection from the start.
    fn claim(&mut self, conn: ConnId, opening: &Opening) -> Claim;

    fn stream(&mut self, conn: ConnId, event: StreamEvent, findings: &mut Findings);

    /// Returns whether the datagram belongs to one of its sessions.
    fn datagram(&mut self, packet: &Packet<'_>, findings: &mut Findings) -> bool;

    /// The length of each test packet, if offload has made this datagram of several.
    fn train_octets(&mut self, _: &Packet<'_>) -> Option<usize> {
        None
    }

    /// Shows what has been found in the connections and sessions that are not yet over.
    fn glance(&self, ledger: &mut Ledger);

    /// Called after every connection has had its `End`.
    fn finish(&mut self, findings: &mut Findings);
}

#[derive(Default)]
pub struct Findings {
    pub ledger: Ledger,
    pub sessions: Vec<Session>,
    pub notices: Vec<String>,
    /// Takes every decoded message, if the user asked to see them.
    pub transcript: Option<Box<dyn FnMut(Listing)>>,
    /// Takes every packet's record, if the user asked for them.
    pub records: Option<Box<dyn FnMut(PacketRecord)>>,
}

impl Findings {
    /// Tells the user something that is no verdict, such as why a connection could not be read.
    pub fn notice(&mut self, text: String) {
        if self.notices.len() == limits::NOTICES {
            self.notices.push("further notices are left out".to_owned());
        } else if self.notices.len() < limits::NOTICES && !self.notices.contains(&text) {
            self.notices.push(text);
        }
    }

    pub fn session(&mut self, session: Session) {
        match self.sessions.len() {
            ..limits::REPORTED_SESSIONS => self.sessions.push(session),
            full => self.notice(format!("only {full} sessions are listed, but all were judged")),
        }
    }

    pub fn record(&mut self, record: impl FnOnce() -> PacketRecord) {
        if let Some(records) = &mut self.records {
            records(record());
        }
    }

    pub fn list(&mut self, listing: impl FnOnce() -> Listing) {
        if let Some(transcript) = &mut self.transcript {
            transcript(listing());
        }
    }
}
