//! The test sessions that an observer follows, and when it lets go of them.

use super::flows::Flows;
use super::probes::Terms;
use super::watch::Context;
use crate::conformance::{Ledger, Packet};
use crate::limits;
use crate::time::WallTime;
use std::collections::BTreeMap;
use std::net::IpAddr;

/// Finished sessions are looked for after this many new ones.
const SWEEP_EVERY: u64 = 256;

pub trait Followed {
    fn terms(&self) -> &Terms;

    fn is_long_over(&self, now: WallTime) -> bool;

    /// The packets and records that it holds, beyond a window of fixed size.
    fn footprint(&self) -> usize {
        0
    }

    /// The length of each protected test packet, if offload has made this datagram of several.
    fn train_octets(&self, packet: &Packet<'_>) -> Option<usize>;

    fn glance(&self, ledger: &mut Ledger);

    /// Reports the session.
    fn finish(self: Box<Self>, cx: &mut Context<'_>);
}

pub struct Roster<S> {
    pub flows: Flows,
    by_id: BTreeMap<u64, Box<S>>,
    added: u64,
    held: usize,
}

impl<S> Default for Roster<S> {
    fn default() -> Self {
        Self { flows: Flows::default(), by_id: BTreeMap::new(), added: 0, held: 0 }
    }
}

impl<S: Followed> Roster<S> {
    pub fn get(&self, id: u64) -> Option<&S> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    pub fn update(&mut self, id: u64, change: impl FnOnce(&mut S)) {
        if let Some(session) = self.by_id.get_mut(&id) {
            let before = session.footprint();
            change(session);
            self.held = self.held + session.footprint() - before;
        }
    }

    pub fn train_octets(&self, packet: &Packet<'_>) -> Option<usize> {
        let mut found = Vec::new();
        self.flows.find(packet, &mut found);
        found.into_iter().find_map(|(id, _)| self.get(id)?.train_octets(packet))
    }

    pub fn glance(&self, ledger: &mut Ledger) {
        self.by_id.values().for_each(|session| session.glance(ledger));
    }

    /// That of all its sessions.
    pub fn footprint(&self) -> usize {
        self.held
    }

    /// `control` holds the hosts of the control connection at which sender and receiver are.
    pub fn add(
        &mut self,
        session: S,
        control: (IpAddr, IpAddr),
        time: WallTime,
        cx: &mut Context<'_>,
    ) -> u64 {
        self.added += 1;
        if self.added.is_multiple_of(SWEEP_EVERY) {
            self.retire(|_, session| session.is_long_over(time), cx);
        }
        while self.by_id.len() >= limits::TRACKED_SESSIONS || self.held > limits::OBSERVED_RECORDS {
            cx.findings.notice("the sessions are too many or too long to hold at once; the oldest were not followed further".to_owned());
            let middle = self.by_id.keys().nth(self.by_id.len() / 2).copied();
            self.retire(|id, _| Some(id) <= middle, cx);
        }
        self.flows.add(self.added, session.terms(), control);
        self.held += session.footprint();
        self.by_id.insert(self.added, Box::new(session));
        self.added
    }

    pub fn finish(&mut self, cx: &mut Context<'_>) {
        self.retire(|_, _| true, cx);
    }

    /// Reports the chosen sessions, and forgets them.
    fn retire(&mut self, chosen: impl Fn(u64, &S) -> bool, cx: &mut Context<'_>) {
        for (_, session) in self.by_id.extract_if(.., |&id, session| chosen(id, session)) {
            self.held -= session.footprint();
            session.finish(cx);
        }
        self.flows.retain(|id| self.by_id.contains_key(&id));
    }
}
