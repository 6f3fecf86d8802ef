//! The judge of BWCTL. Each connection is read and judged by itself; a diary holds what links them.

mod connection;
mod control;
mod diary;
mod duties;
mod link;
mod reader;

use super::PORT;
use super::wire::{ClientGreeting, ServerGreeting};
use crate::conformance::{
    Claim, ConnId, Findings, Ledger, Observer, Opening, Packet, Side, StreamEvent,
};
use crate::keys::Keyring;
use crate::wire::{Layout, Message, is_zero};
use connection::Connection;
use diary::Diary;
use std::collections::BTreeMap;

/// Version 0 cannot be told from OWAMP's draft by its greeting.
const PLAUSIBLE_VERSIONS: std::ops::Range<u8> = 1..16;

pub struct BwctlObserver {
    connections: BTreeMap<ConnId, Connection>,
    diary: Diary,
}

impl BwctlObserver {
    pub fn new(keys: Keyring) -> Self {
        Self { connections: BTreeMap::new(), diary: Diary::new(keys) }
    }

    fn recognise(&self, opening: &Opening) -> Claim {
        let wait = if opening.last_chance { Claim::NotMine } else { Claim::Undecided };
        let greeting = match opening.flights.first() {
            None => return wait,
            Some(_) if opening.declared.is_some() => return Claim::Mine,
            Some((Side::Client, _)) => return Claim::NotMine,
            Some((_, greeting)) => greeting,
        };
        let len = ServerGreeting::SPEC.len(Layout::FULL);
        let ServerGreeting { unused, version, modes, .. } =
            ServerGreeting::decode(Layout::FULL, greeting);
        let is_tidy =
            is_zero(&unused.0) && PLAUSIBLE_VERSIONS.contains(&version) && modes.0 < 1 << 8;
        let is_answered = opening
            .flights
            .get(1)
            .map(|(_, answer)| answer.len() >= ClientGreeting::SPEC.len(Layout::FULL));
        match greeting.len() {
            short if short < len && is_answered.is_none() => wait,
            other if other != len || !(opening.has_start || is_tidy) => Claim::NotMine,
            // Only an answer shows that the greeting is not the first half of OWAMP's.
            _ if is_answered.is_none() && !opening.last_chance => wait,
            _ if opening.server.port() == PORT || self.diary.expects_link(opening.server) => {
                Claim::Mine
            }
            _ if !is_tidy => Claim::NotMine,
            _ if is_answered == Some(false) => wait,
            _ => Claim::Mine,
        }
    }
}

impl Observer for BwctlObserver {
    fn claim(&mut self, conn: ConnId, opening: &Opening) -> Claim {
        let claim = self.recognise(opening);
        if claim == Claim::Mine {
            self.connections.insert(conn, Connection::new(conn, opening, &mut self.diary));
        }
        claim
    }

    fn stream(&mut self, conn: ConnId, event: StreamEvent, findings: &mut Findings) {
        match event {
            StreamEvent::End { time } => {
                if let Some(connection) = self.connections.remove(&conn) {
                    connection.finish(time, &mut self.diary, findings);
                }
            }
            _ => {
                if let Some(connection) = self.connections.get_mut(&conn) {
                    connection.event(event, &mut self.diary, findings);
                }
            }
        }
    }

    fn datagram(&mut self, _: &Packet<'_>, _: &mut Findings) -> bool {
        false
    }

    fn glance(&self, ledger: &mut Ledger) {
        self.connections.values().for_each(|connection| connection.glance(ledger));
    }

    fn finish(&mut self, _: &mut Findings) {}
}
