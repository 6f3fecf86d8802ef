//! Follows TCP connections, finds out whose they are, and feeds the observers.

use super::link::{self, Other};
use super::reader::Frame;
use super::tcp::Reassembler;
use super::{Recording, TcpHeader};
use crate::conformance::{
    Claim, ConnId, Findings, Observer, Opening, Packet, Protocol, Seen, Side, StreamEvent, Vantage,
};
use crate::endpoint::FrameNumber;
use crate::keys::Keyring;
use crate::time::{Span, WallTime};
use crate::{limits, text};
use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;

enum Owner {
    Unknown(Box<Opening>, Vec<StreamEvent>),
    Observer(usize),
    Nobody,
}

struct Connection {
    id: ConnId,
    syn_sequence: Option<u32>,
    reassembler: Reassembler,
    owner: Owner,
    last_frame: FrameNumber,
}

/// What the input held, for telling the user when none of it was ours.
#[derive(Default)]
struct Census {
    frames: FrameNumber,
    segments: u64,
    datagrams: u64,
    other: BTreeMap<Other, u64>,
    claimed: u64,
}

pub struct Dissector {
    observers: Vec<(&'static str, Box<dyn Observer>)>,
    /// Why the test packets prove nothing against an endpoint.
    doubt: Option<&'static str>,
    protocols: Vec<&'static Protocol>,
    /// By client and server.
    connections: HashMap<(SocketAddr, SocketAddr), Connection>,
    held_octets: usize,
    last_time: WallTime,
    census: Census,
    pub findings: Findings,
}

impl Dissector {
    pub fn new(protocols: &[&'static Protocol], keys: &Keyring) -> Self {
        Self {
            observers: protocols
                .iter()
                .map(|each| (each.name, (each.observer)(keys.clone())))
                .collect(),
            doubt: None,
            protocols: protocols.to_vec(),
            connections: HashMap::new(),
            held_octets: 0,
            last_time: WallTime(0),
            census: Census::default(),
            findings: Findings::default(),
        }
    }

    /// Takes a frame of a capture file. A recording of ours brings its own `patience`.
    pub fn frame(&mut self, frame: &Frame, patience: Span) {
        self.census.frames += 1;
        let recording = frame.recording.as_deref();
        let vantage = recording.map_or(Vantage::unknown(patience), Recording::vantage);
        let seen = Seen { frame: self.census.frames, time: frame.time, vantage, ttl: 0, tos: 0 };
        match link::decode(frame.link, &frame.data, seen) {
            Ok((packet, tcp)) => self.packet(&packet, tcp, recording),
            Err(other) => *self.census.other.entry(other).or_default() += 1,
        }
    }

    pub fn packet(
        &mut self,
        packet: &Packet<'_>,
        tcp: Option<TcpHeader>,
        recording: Option<&Recording>,
    ) {
        self.last_time = packet.seen.time;
        self.doubt = self.doubt.or(recording.and_then(|recording| recording.meddling.doubt()));
        match tcp {
            Some(tcp) => {
                self.census.segments += 1;
                self.segment(packet, tcp, recording);
            }
            None => {
                self.census.datagrams += 1;
                let mut observers = self.observers.iter_mut().filter(|(name, _)| {
                    recording.is_none_or(|recording| recording.protocol == *name)
                });
                let claimed =
                    observers.any(|(_, observer)| observer.datagram(packet, &mut self.findings));
                self.census.claimed += u64::from(claimed);
            }
        }
    }

    pub fn frames(&self) -> FrameNumber {
        self.census.frames
    }

    /// The findings and, if no protocol recognised anything, what was there instead.
    pub fn finish(mut self) -> (Findings, Option<String>) {
        self.end_all(|_| true);
        for (_, observer) in &mut self.observers {
            observer.finish(&mut self.findings);
        }
        for (protocol, why) in
            self.protocols.iter().filter_map(|protocol| Some((protocol, self.doubt?)))
        {
            self.findings.ledger.doubt_datagrams(protocol, why);
        }
        self.findings.sessions.sort_by_key(|session| session.frame);
        let Census { segments, datagrams, other, claimed, .. } = self.census;
        let mut held =
            vec![text::count(segments, "TCP segment"), text::count(datagrams, "UDP datagram")];
        held.extend(other.into_iter().map(|(kind, frames)| match kind {
            Other::UnknownLink(link) => {
                format!("{} of the unsupported link type {link}", text::count(frames, "frame"))
            }
            Other::NotTcpOrUdp => text::count(frames, "other frame"),
        }));
        (self.findings, (claimed == 0).then(|| text::list(held)))
    }

    fn segment(&mut self, packet: &Packet<'_>, tcp: TcpHeader, recording: Option<&Recording>) {
        let (forward, backward) =
            ((packet.source, packet.destination), (packet.destination, packet.source));
        let is_syn = tcp.syn && tcp.ack.is_none();
        if is_syn
            && self
                .connections
                .get(&forward)
                .is_some_and(|old| old.syn_sequence != Some(tcp.sequence))
        {
            self.end(forward);
        }
        let key = if self.connections.contains_key(&forward) {
            forward
        } else if self.connections.contains_key(&backward) {
            backward
        } else if tcp.syn || packet.len > 0 {
            // Without a SYN to go by, whoever speaks first is taken for the server.
            let key = if is_syn { forward } else { backward };
            self.open(key, is_syn.then_some((packet.seen, tcp.sequence)), recording);
            key
        } else {
            return;
        };
        let Some(connection) = self.connections.get_mut(&key) else { return };
        let (from, mut events) =
            (if key == forward { Side::Client } else { Side::Server }, Vec::new());
        let reassembler = &mut connection.reassembler;
        connection.last_frame = packet.seen.frame;
        self.held_octets -= reassembler.held_octets();
        if matches!(connection.owner, Owner::Nobody)
            || self.held_octets > limits::REASSEMBLY_TOTAL_OCTETS
        {
            reassembler.give_up(&mut events);
        }
        reassembler.push(from, packet, tcp, &mut events);
        self.held_octets += reassembler.held_octets();
        let is_over = reassembler.is_over();
        events.into_iter().for_each(|event| self.deliver(key, event));
        if is_over {
            self.end(key);
        }
    }

    fn open(
        &mut self,
        key: (SocketAddr, SocketAddr),
        syn: Option<(Seen, u32)>,
        recording: Option<&Recording>,
    ) {
        if self.connections.len() >= limits::TRACKED_CONNECTIONS {
            self.make_room();
        }
        let mut names = self.observers.iter().map(|&(name, _)| name);
        let opening = Opening {
            client: key.0,
            server: key.1,
            syn: syn.map(|(seen, _)| seen),
            initial_sequence: syn.map(|(_, sequence)| sequence),
            flights: Vec::new(),
            last_chance: false,
            declared: recording
                .and_then(|recording| names.find(|name| *name == recording.protocol)),
        };
        let connection = Connection {
            id: ConnId(self.census.segments),
            syn_sequence: syn.map(|(_, sequence)| sequence),
            reassembler: Reassembler::default(),
            owner: Owner::Unknown(Box::new(opening), Vec::new()),
            last_frame: 0,
        };
        self.connections.insert(key, connection);
    }

    /// Forgets half of the connections: those that are not ours first, and then the quietest.
    fn make_room(&mut self) {
        let worth = |each: &Connection| (matches!(each.owner, Owner::Observer(_)), each.last_frame);
        let mut worths: Vec<(bool, FrameNumber)> = self.connections.values().map(worth).collect();
        let threshold = *worths.select_nth_unstable(limits::TRACKED_CONNECTIONS / 2).1;
        if threshold.0 {
            let limit = limits::TRACKED_CONNECTIONS;
            self.findings.notice(format!(
                "over {limit} connections were open; the quietest were not followed further"
            ));
        }
        self.end_all(|each| worth(each) <= threshold);
    }

    fn end_all(&mut self, chosen: impl Fn(&Connection) -> bool) {
        let chosen = self.connections.iter().filter(|(_, each)| chosen(each));
        let in_order: BTreeMap<ConnId, _> = chosen.map(|(&key, each)| (each.id, key)).collect();
        in_order.into_values().for_each(|key| self.end(key));
    }

    fn end(&mut self, key: (SocketAddr, SocketAddr)) {
        let mut events = Vec::new();
        if let Some(connection) = self.connections.get_mut(&key) {
            self.held_octets -= connection.reassembler.held_octets();
            connection.reassembler.finish(&mut events);
        }
        events.push(StreamEvent::End { time: self.last_time });
        events.into_iter().for_each(|event| self.deliver(key, event));
        self.connections.remove(&key);
    }

    fn deliver(&mut self, key: (SocketAddr, SocketAddr), event: StreamEvent) {
        let Some(connection) = self.connections.get_mut(&key) else { return };
        let (opening, backlog) = match &mut connection.owner {
            Owner::Nobody => return,
            Owner::Observer(index) => {
                return self.observers[*index].1.stream(connection.id, event, &mut self.findings);
            }
            Owner::Unknown(opening, backlog) => (opening, backlog),
        };
        if let StreamEvent::Data { from, bytes, .. } = &event {
            match opening.flights.last_mut() {
                Some((side, flight)) if side == from => flight.extend(bytes),
                _ => opening.flights.push((*from, bytes.clone())),
            }
            opening.last_chance =
                opening.flights.iter().map(|(_, flight)| flight.len()).sum::<usize>()
                    > limits::OPENING_OCTETS;
        } else {
            opening.last_chance = !matches!(event, StreamEvent::Closed { .. });
        }
        backlog.push(event);
        let mut undecided = false;
        // Later protocols are the more particular: BWCTL's version 0 opens as OWAMP's draft does.
        for (index, (name, observer)) in self.observers.iter_mut().enumerate().rev() {
            if opening.declared.is_some_and(|declared| declared != *name) {
                continue;
            }
            match observer.claim(connection.id, opening) {
                Claim::NotMine => {}
                Claim::Undecided => undecided = true,
                Claim::Mine => {
                    backlog.drain(..).for_each(|event| {
                        observer.stream(connection.id, event, &mut self.findings)
                    });
                    connection.owner = Owner::Observer(index);
                    self.census.claimed += 1;
                    return;
                }
            }
        }
        if !undecided || opening.last_chance {
            connection.owner = Owner::Nobody;
        }
    }
}
