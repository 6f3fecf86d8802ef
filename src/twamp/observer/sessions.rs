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
            Route::Foreign => session.foreign_reply(packet, cx.findings),
            _ => session.reply(packet, cx.findings),
        });
        true
    }

    fn choose(&mut self, packet: &Packet<'_>) -> Option<(u64, Route)> {
        let time = packet.seen.time;
        // A session that is over gives up its ports to packets that start the numbers anew.
        for (id, _) in self.candidates.iter().filter(|(_, route)| *route == Route::Forward) {
            if let Some(session) = self
                .by_id
                .get_mut(id)
                .filter(|session| session.started.is_some() && !session.is_running())
            {
                session.is_replaced = session.is_replaced || session.disowns(packet);
            }
        }
        let sessions = &self.by_id;
        self.candidates.retain(|(id, _)| {
            sessions
                .get(id)
                .is_some_and(|session| !session.is_replaced && !session.is_long_over(time))
        });
        if !self.candidates.first()?.1.is_exact() {
            return self
                .candidates
                .iter()
                .find_map(|&(id, route)| Some((id, sessions.get(&id)?.recognise(packet, route)?)));
        }
        self.candidates.retain(|(_, route)| route.is_exact());
        match self.candidates[..] {
            [only] => Some(only),
            _ => self.choose_among_sharers(packet),
        }
    }

    /// Ports are used again by later sessions, and routers share them between running ones.
    fn choose_among_sharers(&mut self, packet: &Packet<'_>) -> Option<(u64, Route)> {
        let session = |id: &u64| self.by_id.get(id).map(Box::as_ref);
        let echoed: Vec<(u64, Route)> = self
            .candidates
            .iter()
            .copied()
            .filter(|(id, route)| {
                *route == Route::Backward
                    && session(id).is_some_and(|each| each.is_echoed_by(packet))
            })
            .collect();
        if let [only] = echoed[..] {
            return Some(only);
        }
        let running: Vec<(u64, Route)> = self
            .candidates
            .iter()
            .copied()
            .filter(|(id, _)| session(id).is_some_and(TestSession::is_running))
            .collect();
        let &[newest, _, ..] = &running[..] else {
            let started = self
                .candidates
                .iter()
                .find(|(id, _)| session(id).is_some_and(|each| each.started.is_some()));
            return running.first().or(started).or(self.candidates.first()).copied();
        };
        // The path may have remarked it, which shows when its number is already taken.
        let dscp = Some(Dscp::from_tos(packet.seen.tos));
        let marked: Vec<(u64, Route)> = running
            .iter()
            .copied()
            .filter(|(id, _)| session(id).is_some_and(|each| each.terms.dscp() == dscp))
            .collect();
        match marked[..] {
            [only @ (id, route)]
                if route == Route::Backward
                    || session(&id).is_some_and(|each| !each.disowns(packet)) =>
            {
                Some(only)
            }
            _ => {
                running
                    .iter()
                    .for_each(|&(id, _)| self.update(id, |session| session.is_mingled = true));
                Some(newest)
            }
        }
    }
}
