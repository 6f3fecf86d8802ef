//! Follows TCP connections, finds out whose they are, and feeds the observers.

use super::batch::Batch;
use super::census::Census;
use super::opening::Unclaimed;
use super::tcp::Reassembler;
use super::{Recording, Scope, TcpHeader};
use crate::conformance::{
    Claim, ConnId, Finding, Findings, Ledger, Observer, Opening, Packet, Protocol, Seen, Side,
    StreamEvent, Vantage,
};
use crate::endpoint::FrameNumber;
use crate::keys::Keyring;
use crate::time::WallTime;
use crate::{limits, text};
use rustc_hash::FxBuildHasher;
use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;
use std::net::SocketAddr;

/// Flows and lengths that are remembered to be those of single datagrams.
const PLAIN_SHAPES: usize = 4_096;

enum Owner {
    Unknown(Box<Unclaimed>),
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

/// Sees each segment and datagram before the observers do.
pub type Witness = Box<dyn FnMut(&Packet<'_>, Option<TcpHeader>)>;

pub struct Dissector {
    protocols: Vec<&'static Protocol>,
    /// One for each protocol.
    observers: Vec<Box<dyn Observer>>,
    /// Why the test packets prove nothing against an endpoint.
    doubt: Option<&'static str>,
    /// By client and server.
    connections: HashMap<(SocketAddr, SocketAddr), Connection>,
    held_octets: usize,
    last_time: WallTime,
    plain_shapes: Vec<u64>,
    trains: u64,
    pub(super) census: Census,
    pub scope: Scope,
    pub findings: Findings,
    pub witness: Option<Witness>,
}

impl Dissector {
    pub fn new(protocols: &[&'static Protocol], keys: &Keyring) -> Self {
        Self {
            protocols: protocols.to_vec(),
            observers: protocols.iter().map(|each| (each.observer)(keys.clone())).collect(),
            doubt: None,
            connections: HashMap::new(),
            held_octets: 0,
            last_time: WallTime(0),
            plain_shapes: vec![0; PLAIN_SHAPES],
            trains: 0,
            census: Census::default(),
            scope: Scope::default(),
            findings: Findings::default(),
            witness: None,
        }
    }

    pub fn packet(
        &mut self,
        packet: &Packet<'_>,
        tcp: Option<TcpHeader>,
        recording: Option<&Recording>,
    ) {
        self.last_time = packet.seen.time;
        if !self.scope.admits(packet) {
            return self.census.filtered += 1;
        }
        self.doubt = self.doubt.or(recording.and_then(|recording| recording.meddling.doubt()));
        self.census.count(packet, tcp.is_some());
        self.witness.iter_mut().for_each(|witness| witness(packet, tcp));
        match (tcp, recording) {
            (Some(tcp), _) => self.segment(packet, tcp, recording),
            (None, Some(recording)) => self.datagram(packet, Some(&recording.protocol)),
            (None, None) => self.foreign_datagram(packet),
        }
    }

    pub(super) fn batch(&mut self, batch: &Batch, recording: Option<&Recording>) {
        batch.for_each(|packet, tcp| self.packet(packet, tcp, recording));
        batch.others.iter().for_each(|&other| self.census.count_other(other));
    }

    fn foreign_datagram(&mut self, packet: &Packet<'_>) {
        let forced = [packet.destination, packet.source]
            .into_iter()
            .find_map(|end| Some((end.port(), self.scope.forced_on(end.port())?)));
        let (forced_port, protocol) = forced.unzip();
        let packet = Packet {
            seen: Seen { vantage: Vantage { forced_port, ..packet.seen.vantage }, ..packet.seen },
            ..*packet
        };
        let Some(len) = self.train_octets(&packet) else { return self.datagram(&packet, protocol) };
        self.trains += 1;
        for start in (0..packet.len).step_by(len) {
            let rest = packet.payload.get(start..).unwrap_or_default();
            self.datagram(
                &Packet { payload: &rest[..rest.len().min(len)], len, ..packet },
                protocol,
            );
        }
    }

    /// The length of each datagram, if offload has made one packet of several.
    fn train_octets(&mut self, packet: &Packet<'_>) -> Option<usize> {
        let shape =
            FxBuildHasher.hash_one((packet.source.port(), packet.destination.port(), packet.len));
        let slot = &mut self.plain_shapes[shape as usize % PLAIN_SHAPES];
        if *slot == shape {
            return None;
        }
        let found = self.observers.iter_mut().find_map(|observer| observer.train_octets(packet));
        *slot = if found.is_none() { shape } else { *slot };
        found
    }

    fn datagram(&mut self, packet: &Packet<'_>, only: Option<&str>) {
        let mut observers = (self.protocols.iter().zip(&mut self.observers))
            .filter(|(protocol, _)| only.is_none_or(|name| name == protocol.name));
        self.census.claimed +=
            u64::from(observers.any(|(_, observer)| observer.datagram(packet, &mut self.findings)));
    }

    /// What has been found against anybody so far. The end of a session may still change it.
    pub fn glance(&self) -> Vec<Finding> {
        let mut ledger = Ledger::default();
        self.findings.ledger.glance(&mut ledger);
        self.observers.iter().for_each(|observer| observer.glance(&mut ledger));
        ledger.into_findings()
    }

    /// The findings and, if no protocol recognised anything, what was there instead.
    pub fn finish(mut self) -> (Findings, Option<String>) {
        self.end_all(|_| true);
        for (protocol, observer) in self.protocols.iter().zip(&mut self.observers) {
            observer.finish(&mut self.findings);
            self.doubt
                .into_iter()
                .for_each(|why| self.findings.ledger.doubt_datagrams(protocol, why));
        }
        if self.trains > 0 {
            let trains = text::count(self.trains, "frame");
            self.findings.notice(format!("{trains} held several test packets (GSO or GRO), which share that frame's time, so delays by the capture's clock are not exact"));
        }
        self.findings
            .sessions
            .retain(|session| self.scope.focus.as_ref().is_none_or(|focus| focus.has(session)));
        self.findings.sessions.sort_by_key(|session| session.frame);
        (self.findings, (self.census.claimed == 0).then(|| self.census.describe()))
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
            self.open(key, is_syn.then_some((packet.seen, tcp.sequence)), tcp.syn, recording);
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
            reassembler.give_up("too much of the capture is out of order", &mut events);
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
        has_start: bool,
        recording: Option<&Recording>,
    ) {
        if self.connections.len() >= limits::TRACKED_CONNECTIONS {
            self.make_room();
        }
        // Only a connection that is seen from its start can be taken for what the user says it is.
        let forced = self.scope.forced_on(key.1.port()).filter(|_| has_start);
        let declared = recording.map(|recording| recording.protocol.as_str()).or(forced);
        let opening = Opening {
            client: key.0,
            server: key.1,
            syn: syn.map(|(seen, _)| seen),
            initial_sequence: syn.map(|(_, sequence)| sequence),
            has_start,
            is_cut: false,
            flights: Vec::new(),
            last_chance: false,
            declared: self
                .protocols
                .iter()
                .map(|each| each.name)
                .find(|name| Some(*name) == declared),
        };
        let connection = Connection {
            id: ConnId(self.census.segments),
            syn_sequence: syn.map(|(_, sequence)| sequence),
            reassembler: Reassembler::default(),
            owner: Owner::Unknown(Box::new(Unclaimed { opening, backlog: Vec::new() })),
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
        let unclaimed = match &mut connection.owner {
            Owner::Nobody => return,
            Owner::Observer(index) => {
                return self.observers[*index].stream(connection.id, event, &mut self.findings);
            }
            Owner::Unknown(unclaimed) => unclaimed,
        };
        unclaimed.push(event);
        let (Unclaimed { opening, backlog }, mut undecided) = (&mut **unclaimed, false);
        // Later protocols are the more particular: BWCTL's version 0 opens as OWAMP's draft does.
        for (index, observer) in self.observers.iter_mut().enumerate().rev() {
            if opening.declared.is_some_and(|declared| declared != self.protocols[index].name) {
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
            let forced = |port: u16| self.scope.forced_on(port);
            self.census.claimed +=
                u64::from(unclaimed.abandon(&self.protocols, forced, &mut self.findings));
            connection.owner = Owner::Nobody;
        }
    }
}
