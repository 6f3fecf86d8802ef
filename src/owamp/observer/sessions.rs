//! The test sessions that are being followed, by their packets and by their SIDs.

use super::effort::Effort;
use super::session::TestSession;
use crate::conformance::{Findings, Packet};
use crate::limits;
use crate::time::WallTime;
use crate::wamp::observer::{Context, Flows, Route};
use crate::wamp::wire::Sid;
use std::collections::BTreeMap;
use std::net::IpAddr;

/// Finished sessions are looked for after this many new ones.
const SWEEP_EVERY: u64 = 256;

#[derive(Default)]
pub struct Sessions {
    by_id: BTreeMap<u64, Box<TestSession>>,
    /// The latest session with each SID.
    by_sid: BTreeMap<Sid, u64>,
    added: u64,
    flows: Flows,
    candidates: Vec<(u64, Route)>,
    /// Packets and records that the sessions hold.
    held: usize,
    effort: Effort,
}

impl Sessions {
    pub fn get(&self, id: u64) -> Option<&TestSession> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    pub fn update(&mut self, id: u64, change: impl FnOnce(&mut TestSession)) {
        if let Some(session) = self.by_id.get_mut(&id) {
            let before = session.footprint();
            change(session);
            self.held = self.held + session.footprint() - before;
        }
    }

    pub fn id_of(&self, sid: Sid) -> Option<u64> {
        self.by_sid.get(&sid).copied()
    }

    /// A test between two servers is requested from each, and is one session.
    pub fn add(
        &mut self,
        mut session: TestSession,
        control: (IpAddr, IpAddr),
        time: WallTime,
        cx: &mut Context<'_>,
    ) -> u64 {
        if let Some(id) = self.id_of(session.terms.sid)
            && let Some(first) =
                self.by_id.get_mut(&id).filter(|first| first.is_other_half_of(&session))
        {
            first.join(session);
            self.flows.add(id, &first.terms, control);
            return id;
        }
        self.added += 1;
        if self.added.is_multiple_of(SWEEP_EVERY) {
            self.retire(|(_, session)| session.is_long_over(time), cx);
        }
        self.make_room(cx);
        session.effort = self.effort.clone();
        self.flows.add(self.added, &session.terms, control);
        self.by_sid.insert(session.terms.sid, self.added);
        self.held += session.footprint();
        self.by_id.insert(self.added, Box::new(session));
        self.added
    }

    fn make_room(&mut self, cx: &mut Context<'_>) {
        while self.by_id.len() >= limits::TRACKED_SESSIONS
            || (self.held > limits::OBSERVED_RECORDS && !self.by_id.is_empty())
        {
            cx.findings.notice("the sessions are too many or too long to hold at once; the oldest were not followed further".to_owned());
            let middle = self.by_id.keys().nth(self.by_id.len() / 2).copied();
            self.retire(|(id, _)| Some(id) <= middle, cx);
        }
    }

    /// Reports the chosen sessions, and forgets them.
    pub fn retire(&mut self, chosen: impl Fn((u64, &TestSession)) -> bool, cx: &mut Context<'_>) {
        for (_, session) in self.by_id.extract_if(.., |&id, session| chosen((id, session))) {
            self.held -= session.footprint();
            session.finish(cx);
        }
        self.flows.retain(|id| self.by_id.contains_key(&id));
        self.by_sid.retain(|_, id| self.by_id.contains_key(id));
    }

    pub fn datagram(&mut self, packet: &Packet<'_>, findings: &mut Findings) -> bool {
        self.flows.find(packet, &mut self.candidates);
        let mut owners = self
            .candidates
            .iter()
            .filter_map(|&(id, route)| Some((self.by_id.get(&id)?.claim(packet, route)?, id)));
        let Some(best) = owners.clone().min_by_key(|&(claim, _)| claim) else { return false };
        let (is_shared, is_full) = (
            owners.any(|(claim, id)| claim == best.0 && claim == 0 && id != best.1),
            self.held > limits::OBSERVED_RECORDS * 2,
        );
        let sharers: Vec<u64> =
            self.candidates.iter().map(|&(id, _)| id).filter(|_| is_shared).collect();
        sharers
            .into_iter()
            .for_each(|id| self.update(id, |session| session.is_mingled |= session.is_running()));
        self.update(best.1, |session| session.packet(packet, is_full, findings));
        true
    }
}
