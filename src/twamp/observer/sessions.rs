//! The test sessions that are being followed, and which of them each datagram belongs to.

use super::session::TestSession;
use crate::conformance::Packet;
use crate::wamp::observer::{Context, Followed, Roster, Route};
use crate::wire::Dscp;

#[derive(Default)]
pub struct Sessions {
    pub roster: Roster<TestSession>,
    candidates: Vec<(u64, Route)>,
}

impl Sessions {
    pub fn datagram(&mut self, packet: &Packet<'_>, cx: &mut Context<'_>) -> bool {
        self.roster.flows.find_again(packet, &mut self.candidates);
        let Some((id, route)) = self.choose(packet) else { return false };
        self.roster.update(id, |session| match route {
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
            self.roster.update(*id, |session| {
                if session.started.is_some() && !session.is_running() {
                    session.is_replaced = session.is_replaced || session.disowns(packet);
                }
            });
        }
        let sessions = &self.roster;
        self.candidates.retain(|(id, _)| {
            sessions
                .get(*id)
                .is_some_and(|session| !session.is_replaced && !session.is_long_over(time))
        });
        if !self.candidates.first()?.1.is_exact() {
            return self
                .candidates
                .iter()
                .find_map(|&(id, route)| Some((id, sessions.get(id)?.recognise(packet, route)?)));
        }
        self.candidates.retain(|(_, route)| route.is_exact());
        match self.candidates[..] {
            [only] => Some(only),
            _ => self.choose_among_sharers(packet),
        }
    }

    /// Ports are used again by later sessions, and routers share them between running ones.
    fn choose_among_sharers(&mut self, packet: &Packet<'_>) -> Option<(u64, Route)> {
        let session = |id: &u64| self.roster.get(*id);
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
                running.iter().for_each(|&(id, _)| {
                    self.roster.update(id, |session| session.is_mingled = true)
                });
                Some(newest)
            }
        }
    }
}
