//! The test sessions that are being followed, by their packets and by their SIDs.

use super::effort::Effort;
use super::session::TestSession;
use crate::conformance::{Findings, Packet};
use crate::limits;
use crate::time::WallTime;
use crate::wamp::observer::{Context, Roster, Route};
use crate::wamp::wire::Sid;
use std::collections::BTreeMap;
use std::net::IpAddr;

#[derive(Default)]
pub struct Sessions {
    pub roster: Roster<TestSession>,
    /// The latest session with each SID. Those that have been let go are weeded out now and then.
    by_sid: BTreeMap<Sid, u64>,
    candidates: Vec<(u64, Route)>,
    effort: Effort,
}

impl Sessions {
    pub fn id_of(&self, sid: Sid) -> Option<u64> {
        self.by_sid.get(&sid).copied().filter(|&id| self.roster.get(id).is_some())
    }

    /// A test between two servers is requested from each, and is one session.
    pub fn add(
        &mut self,
        mut session: TestSession,
        control: (IpAddr, IpAddr),
        time: WallTime,
        cx: &mut Context<'_>,
    ) -> u64 {
        let (sid, is_other_half) =
            (session.terms.sid, |first: &TestSession| first.is_other_half_of(&session));
        if let Some(id) =
            self.id_of(sid).filter(|&id| self.roster.get(id).is_some_and(is_other_half))
        {
            let mut joined = session.terms.clone();
            self.roster.update(id, |first| {
                first.join(session);
                joined.clone_from(&first.terms);
            });
            self.roster.flows.add(id, &joined, control);
            return id;
        }
        if self.by_sid.len() >= limits::TRACKED_SESSIONS * 2 {
            self.by_sid.retain(|_, id| self.roster.get(*id).is_some());
        }
        session.effort = self.effort.clone();
        let id = self.roster.add(session, control, time, cx);
        self.by_sid.insert(sid, id);
        id
    }

    pub fn datagram(&mut self, packet: &Packet<'_>, findings: &mut Findings) -> bool {
        self.roster.flows.find_again(packet, &mut self.candidates);
        let mut owners = self
            .candidates
            .iter()
            .filter_map(|&(id, route)| Some((self.roster.get(id)?.claim(packet, route)?, id)));
        let Some(best) = owners.clone().min_by_key(|&(claim, _)| claim) else { return false };
        let (is_shared, is_full) = (
            owners.any(|(claim, id)| claim == best.0 && claim == 0 && id != best.1),
            self.roster.footprint() > limits::OBSERVED_RECORDS * 2,
        );
        let sharers: Vec<u64> =
            self.candidates.iter().map(|&(id, _)| id).filter(|_| is_shared).collect();
        sharers.into_iter().for_each(|id| {
            self.roster.update(id, |session| session.is_mingled |= session.is_running())
        });
        self.roster.update(best.1, |session| session.packet(packet, is_full, findings));
        true
    }
}
