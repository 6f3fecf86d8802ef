//! OWAMP's judge.

mod control;
mod description;
mod effort;
mod fetch;
mod figures;
mod records;
mod reproduction;
mod session;
mod sessions;
mod stream;
mod tapped;
mod timing;

use crate::conformance::{Claim, ConnId, Findings, Ledger, Observer, Opening, Packet, StreamEvent};
use crate::keys::Keyring;
use crate::wamp::observer::{Context, Kin, Memory, recognise};
use control::Control;
use sessions::Sessions;
use std::collections::BTreeMap;

pub struct OwampObserver {
    keys: Keyring,
    memory: Memory,
    connections: BTreeMap<ConnId, Control>,
    sessions: Sessions,
}

impl OwampObserver {
    pub fn new(keys: Keyring) -> Self {
        Self {
            keys,
            memory: Memory::default(),
            connections: BTreeMap::new(),
            sessions: Sessions::default(),
        }
    }
}

impl Observer for OwampObserver {
    fn claim(&mut self, conn: ConnId, opening: &Opening) -> Claim {
        match recognise(opening) {
            Kin::Owamp(edition) => {
                self.connections.insert(conn, Control::new(opening, edition));
                Claim::Mine
            }
            Kin::TooEarly => Claim::Undecided,
            Kin::Twamp | Kin::Neither => Claim::NotMine,
        }
    }

    fn stream(&mut self, conn: ConnId, event: StreamEvent, findings: &mut Findings) {
        let mut cx = Context { keys: &self.keys, memory: &mut self.memory, findings };
        if let Some(control) = self.connections.get_mut(&conn) {
            control.event(&event, &mut self.sessions, &mut cx);
        }
        if let Some(control) = matches!(event, StreamEvent::End { .. })
            .then(|| self.connections.remove(&conn))
            .flatten()
        {
            control.finish(findings);
        }
    }

    fn datagram(&mut self, packet: &Packet<'_>, findings: &mut Findings) -> bool {
        self.sessions.datagram(packet, findings)
    }

    fn train_octets(&mut self, packet: &Packet<'_>) -> Option<usize> {
        self.sessions.roster.train_octets(packet)
    }

    fn glance(&self, ledger: &mut Ledger) {
        self.connections.values().for_each(|control| control.watch.glance(ledger));
        self.sessions.roster.glance(ledger);
    }

    fn finish(&mut self, findings: &mut Findings) {
        self.sessions.roster.finish(&mut Context {
            keys: &self.keys,
            memory: &mut self.memory,
            findings,
        });
    }
}
