//! TWAMP's judge.

mod control;
mod extended;
mod figures;
mod individual;
mod journal;
mod replies;
mod session;
mod sessions;

pub use figures::{Figures, Tallies};
pub use journal::Journal;
pub use replies::{Sent, Stays};

use crate::conformance::{Claim, ConnId, Findings, Ledger, Observer, Opening, Packet, StreamEvent};
use crate::keys::Keyring;
use crate::wamp::observer::{Context, Kin, Memory, recognise};
use control::Control;
use sessions::Sessions;
use std::collections::BTreeMap;

pub struct TwampObserver {
    keys: Keyring,
    memory: Memory,
    connections: BTreeMap<ConnId, Control>,
    sessions: Sessions,
}

impl TwampObserver {
    pub fn new(keys: Keyring) -> Self {
        Self {
            keys,
            memory: Memory::default(),
            connections: BTreeMap::new(),
            sessions: Sessions::default(),
        }
    }
}

impl Observer for TwampObserver {
    fn claim(&mut self, conn: ConnId, opening: &Opening) -> Claim {
        match recognise(opening) {
            Kin::Twamp => {
                self.connections.insert(conn, Control::new(opening));
                Claim::Mine
            }
            Kin::TooEarly => Claim::Undecided,
            Kin::Owamp(_) | Kin::Neither => Claim::NotMine,
        }
    }

    fn stream(&mut self, conn: ConnId, event: StreamEvent, findings: &mut Findings) {
        let mut cx = Context { keys: &self.keys, memory: &mut self.memory, findings };
        if let Some(control) = self.connections.get_mut(&conn) {
            control.event(&event, &mut self.sessions, &mut cx);
        }
        if let StreamEvent::End { time } = event
            && let Some(control) = self.connections.remove(&conn)
        {
            control.finish(time, &mut self.sessions, findings);
        }
    }

    fn datagram(&mut self, packet: &Packet<'_>, findings: &mut Findings) -> bool {
        self.sessions
            .datagram(packet, &mut Context { keys: &self.keys, memory: &mut self.memory, findings })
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
