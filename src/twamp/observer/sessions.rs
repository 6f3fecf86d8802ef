//! The test sessions that are being followed, and which of them each datagram belongs to.

use super::session::TestSession;
use crate::conformance::{Packet, Seen};
use crate::limits;
use crate::time::WallTime;
use crate::wamp::observer::{Context, Flows, Route};
use crate::wire::Dscp;
use std::collections::BTreeMap;
use std::net::IpAddr;

/// Finished sessions are looked for after this many new ones.
const SWEEP_EVERY: u64 = 256;

#[derive(Default)]
pub struct Sessions {
    by_id: BTreeMap<u64, Box<TestSession>>,
    added: u64,
    flows: Flows,
    candidates: Vec<(u64, Route)>,
}

impl Sessions {
    pub fn get(&self, id: u64) -> Option<&TestSession> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    pub fn update(&mut self, id: u64, change: impl FnOnce(&mut TestSession)) {
        if let Some(session) = self.by_id.get_mut(&id) {
            change(session);
        }
    }

    pub fn start(&mut self, id: u64, ack: Seen) {
        self.update(id, |session| session.start(ack));
    }

    pub fn add(
        &mut self,
        session: TestSession,
        control: (IpAddr, IpAddr),
        time: WallTime,
        cx: &mut Context<'_>,
    ) -> u64 {
        self.added += 1;
        if self.added.is_multiple_of(SWEEP_EVERY) {
            self.retire(|(_, session)| session.is_long_over(time), cx);
        }
        if self.by_id.len() >= limits::TRACKED_SESSIONS {
            let (limit, middle) = (
                limits::TRACKED_SESSIONS,
                self.by_id.keys().nth(limits::TRACKED_SESSIONS / 2).copied(),
            );
            cx.findings.notice(format!(
                "over {limit} sessions were open; the oldest were not followed further"
            ));
            self.retire(|(id, _)| Some(id) < middle, cx);
        }
        self.flows.add(self.added, &session.terms, control);
        self.by_id.insert(self.added, Box::new(session));
        self.added
    }

    /// Reports the chosen sessions, and forgets them.
    pub fn retire(&mut self, chosen: impl Fn((u64, &TestSession)) -> bool, cx: &mut Context<'_>) {
        for (_, session) in self.by_id.extract_if(.., |&id, session| chosen((id, session))) {
            session.finish(cx);
        }
        self.flows.retain(|id| self.by_id.contains_key(&id));
    }

    pub fn datagram(&mut self, packet: &Packet<'_>, cx: &mut Context<'_>) -> bool {
        self.flows.find(packet, &mut self.candidates);
        let Some((id, route)) = self.choose(packet) else { return false };
        self.update(id, |session| match route {
            Route::Forward => session.probe(packet, cx.findings),
            _ => session.reply(packet, cx.findings),
        });
        true
    }

    fn choose(&mut self, packet: &Packet<'_>) -> Option<(u64, Route)> {
        let (sessions, time) = (&self.by_id, packet.seen.time);
        self.candidates
            .retain(|(id, _)| sessions.get(id).is_some_and(|session| !session.is_long_over(time)));
        // A faulty sender may aim at the ports that its last session had.
        let is_exact = |&(id, route): &(u64, Route)| {
            route != Route::Astray
                && sessions
                    .get(&id)
                    .is_some_and(|session| route == Route::Backward || !session.disowns(packet))
        };
        if !self.candidates.iter().any(is_exact) {
            let mut astray = self.candidates.iter().filter(|(_, route)| *route == Route::Astray);
            return astray.find_map(|&(id, _)| Some((id, sessions.get(&id)?.recognise(packet)?)));
        }
        self.candidates.retain(is_exact);
        // Ports are used again by later sessions, and routers share them between running ones.
        let mut narrow = |keep: &dyn Fn(&TestSession) -> bool| {
            let is_kept =
                |(id, _): &(u64, Route)| sessions.get(id).is_some_and(|session| keep(session));
            if self.candidates.len() > 1 && self.candidates.iter().any(is_kept) {
                self.candidates.retain(is_kept);
            }
            self.candidates.len()
        };
        narrow(&|session| session.started.is_some());
        narrow(&|session| session.is_running());
        if narrow(&|session| session.terms.dscp() == Some(Dscp::from_tos(packet.seen.tos))) > 1 {
            let running = self
                .candidates
                .iter()
                .filter(|(id, _)| sessions.get(id).is_some_and(|session| session.is_running()));
            if running.count() > 1 {
                for (id, _) in &self.candidates {
                    self.by_id.entry(*id).and_modify(|session| session.is_mingled = true);
                }
            }
        }
        self.candidates.first().copied()
    }
}
