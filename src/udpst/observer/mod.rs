//! UDPSTP's judge. This file finds out which connection a datagram belongs to.

mod connection;
mod counters;
mod delays;
mod ending;
mod epochs;
mod figures;
mod flow;
mod loads;
mod order;
mod pace;
mod seals;
mod search;
mod statuses;
mod stray;
mod verdicts;

pub use ending::LATEST_END;
pub use epochs::LONGEST_SILENCE;

use super::Edition;
use super::seal::{Proof, Trailer};
use super::wire::{Kind, REQUEST, Setup, id_of};
use crate::conformance::{
    Claim, ConnId, Findings, Ledger, Observer, Opening, Packet, Side, StreamEvent,
};
use crate::endpoint::FrameNumber;
use crate::keys::Keyring;
use crate::limits;
use crate::wire::Message;
use connection::Connection;
use rustc_hash::FxHashMap;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use stray::Strays;

/// The requests from one port that a response is matched with.
const REQUESTS_PER_PORT: usize = 8;

pub struct UdpstObserver {
    keys: Keyring,
    /// By the frame of their Setup Request.
    connections: BTreeMap<FrameNumber, Connection>,
    /// By the client, and the server's control address.
    requests: FxHashMap<(SocketAddr, SocketAddr), Vec<FrameNumber>>,
    /// By source and destination, with the side that sends.
    tests: FxHashMap<(SocketAddr, SocketAddr), (FrameNumber, Side)>,
    /// The latest to be given each test address. A NAT may show the client there on another port.
    ports: FxHashMap<SocketAddr, FrameNumber>,
    strays: Strays,
    /// The Load PDUs that all connections hold.
    held: Rc<Cell<usize>>,
}

/// The edition of a datagram that looks like a Setup Request.
fn request_edition(packet: &Packet<'_>) -> Option<Edition> {
    let (bytes, edition) = (packet.payload, Edition::of_setup(packet.payload));
    if bytes.len() < packet.len {
        None
    } else if id_of(bytes) == Some(Kind::Setup.id()) {
        let request = Setup::decode(Edition::Rfc.layout(), bytes);
        let by_version =
            Edition::ALL.into_iter().find(|edition| edition.version() == request.version);
        edition.or(by_version).filter(|_| request.command == REQUEST && request.version < 256)
    } else {
        let trailer = edition
            .filter(|&edition| edition == Edition::Draft)
            .map(|edition| Trailer::of(edition, Kind::Setup, bytes))?;
        // From 2020 to 2100.
        edition.filter(|_| {
            trailer.mode == 3
                && trailer.reserved.0 == [0; 2]
                && (1_577_836_800..4_102_444_800).contains(&trailer.time)
        })
    }
}

impl UdpstObserver {
    pub fn new(keys: Keyring) -> Self {
        let (requests, tests, ports) = Default::default();
        Self {
            keys,
            connections: BTreeMap::new(),
            requests,
            tests,
            ports,
            strays: Strays::default(),
            held: Rc::default(),
        }
    }

    fn request(&mut self, edition: Edition, packet: &Packet<'_>, findings: &mut Findings) {
        if self.connections.len() >= limits::TRACKED_SESSIONS {
            self.make_room(findings);
        }
        let earlier = self.requests.entry((packet.source, packet.destination)).or_default();
        if earlier
            .iter()
            .filter_map(|frame| self.connections.get(frame))
            .any(|known| known.pdu == packet.payload)
        {
            return;
        } else if earlier.len() == REQUESTS_PER_PORT {
            earlier.remove(0);
        }
        earlier.push(packet.seen.frame);
        self.connections
            .insert(packet.seen.frame, Connection::new(edition, packet, &self.keys, findings));
    }

    fn response(&mut self, requests: &[FrameNumber], packet: &Packet<'_>, findings: &mut Findings) {
        let asked = || requests.iter().filter_map(|frame| self.connections.get(frame));
        let fit = |each: &&Connection| {
            let opened = each.seals.open(Kind::Setup, packet, Side::Server);
            let response = Setup::decode(each.seals.edition.layout(), &opened.body);
            let is_repeated = each.setup.as_ref().is_some_and(|request| {
                connection::retained(request) == connection::retained(&response)
            });
            (
                opened.digest == Proof::Right,
                Edition::of_setup(packet.payload) == Some(each.seals.edition),
                is_repeated,
            )
        };
        let siblings: Vec<Setup> = asked().filter_map(|each| each.setup.clone()).collect();
        let Some(connection) = asked()
            .max_by_key(fit)
            .map(|best| best.frame)
            .and_then(|frame| self.connections.get_mut(&frame))
        else {
            return;
        };
        if let Some(port) = connection.setup_response(packet, &siblings, findings) {
            let (frame, test) = (connection.frame, SocketAddr::new(packet.source.ip(), port));
            self.ports.insert(test, frame);
            self.follow(frame, packet.destination, test);
        }
    }

    fn follow(&mut self, frame: FrameNumber, client: SocketAddr, server: SocketAddr) {
        if self.tests.len() < limits::TRACKED_SESSIONS * 4 {
            self.tests.extend([
                ((client, server), (frame, Side::Client)),
                ((server, client), (frame, Side::Server)),
            ]);
        }
    }

    /// Reports and forgets the older half.
    fn make_room(&mut self, findings: &mut Findings) {
        for _ in 0..self.connections.len() / 2 {
            self.connections
                .pop_first()
                .into_iter()
                .for_each(|(_, connection)| connection.finish(findings));
        }
        self.requests
            .retain(|_, frames| frames.iter().any(|frame| self.connections.contains_key(frame)));
        self.tests.retain(|_, (frame, _)| self.connections.contains_key(frame));
        self.ports.retain(|_, frame| self.connections.contains_key(frame));
    }
}

impl Observer for UdpstObserver {
    fn claim(&mut self, _: ConnId, _: &Opening) -> Claim {
        Claim::NotMine
    }

    fn stream(&mut self, _: ConnId, _: StreamEvent, _: &mut Findings) {}

    fn datagram(&mut self, packet: &Packet<'_>, findings: &mut Findings) -> bool {
        let (source, destination) = (packet.source, packet.destination);
        let is_activation =
            |connection: &Connection| connection.kind_of(packet) == Some(Kind::Activation);
        if let Some(&(frame, from)) = self.tests.get(&(source, destination))
            && let Some(connection) = self.connections.get_mut(&frame)
        {
            connection.datagram(packet, from, &self.held, findings);
        } else if let Some(requests) = self.requests.get(&(destination, source)).cloned() {
            if packet.payload.len() == packet.len {
                self.response(&requests, packet, findings);
            }
        } else if let Some(edition) = request_edition(packet) {
            self.request(edition, packet, findings);
        } else if let Some(frame) =
            self.requests.get(&(source, destination)).and_then(|frames| frames.last())
            && let Some(connection) =
                self.connections.get_mut(frame).filter(|connection| is_activation(connection))
        {
            connection.misdirected_activation(packet);
        } else if let Some(&frame) = self.ports.get(&destination)
            && let Some(connection) = self.connections.get_mut(&frame).filter(|connection| {
                connection.client.ip() == source.ip() && is_activation(connection)
            })
        {
            connection.datagram(packet, Side::Client, &self.held, findings);
            self.follow(frame, source, destination);
        } else {
            return self.strays.datagram(packet, findings);
        }
        true
    }

    fn glance(&self, ledger: &mut Ledger) {
        self.connections.values().for_each(|connection| connection.glance(ledger));
    }

    fn finish(&mut self, findings: &mut Findings) {
        std::mem::take(&mut self.connections)
            .into_values()
            .for_each(|connection| connection.finish(findings));
        std::mem::take(&mut self.strays).finish(findings);
    }
}
