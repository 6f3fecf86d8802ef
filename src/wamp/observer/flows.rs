//! Finds the test sessions that a datagram may belong to, also when its ports are wrong.

use super::probes::Terms;
use crate::conformance::Packet;
use rustc_hash::FxHashMap;
use std::net::{IpAddr, SocketAddr};

/// Sessions that one port is looked up for. Older ones are forgotten.
const SESSIONS_PER_PORT: usize = 16;

/// How a datagram relates to a session's sender and receiver.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Forward,
    Backward,
    /// It is between the session's hosts and has one of its ports. Its content has to decide.
    Astray,
    /// It goes to the sender's port from some other host.
    Foreign,
}

impl Route {
    pub fn is_exact(self) -> bool {
        matches!(self, Self::Forward | Self::Backward)
    }
}

/// A session's hosts as negotiated, and as the control connection shows them. Behind a NAT the
/// two differ.
#[derive(Clone, Copy)]
struct Entry {
    id: u64,
    senders: [IpAddr; 2],
    receivers: [IpAddr; 2],
    ports: (u16, u16),
}

struct Answer {
    ends: (SocketAddr, SocketAddr),
    found: Vec<(u64, Route)>,
}

#[derive(Default)]
pub struct Flows {
    by_end: FxHashMap<SocketAddr, Vec<Entry>>,
    /// The last answer for each direction, since a packet mostly has the ends of the one before.
    recent: [Option<Answer>; 2],
}

impl Flows {
    /// `control` holds the hosts of the control connection at which sender and receiver are.
    pub fn add(&mut self, id: u64, terms: &Terms, control: (IpAddr, IpAddr)) {
        self.recent = Default::default();
        let (senders, receivers) =
            ([terms.sender.ip(), control.0], [terms.receiver.ip(), control.1]);
        let entry =
            Entry { id, senders, receivers, ports: (terms.sender.port(), terms.receiver.port()) };
        let ports = [terms.sender.port(), terms.receiver.port(), terms.request.receiver_port];
        let ends = receivers.iter().flat_map(|&ip| ports.map(|port| SocketAddr::new(ip, port)));
        for end in ends.chain(senders.map(|ip| SocketAddr::new(ip, terms.sender.port()))) {
            let entries = self.by_end.entry(end).or_default();
            if entries.last().is_none_or(|last| last.id != id) {
                entries.drain(..entries.len().saturating_sub(SESSIONS_PER_PORT - 1));
                entries.push(entry);
            }
        }
    }

    pub fn retain(&mut self, is_live: impl Fn(u64) -> bool) {
        self.recent = Default::default();
        self.by_end.retain(|_, entries| {
            entries.retain(|entry| is_live(entry.id));
            !entries.is_empty()
        });
    }

    /// The same as [`Self::find`], and quicker for a run of packets between the same ends.
    #[inline]
    pub fn find_again(&mut self, packet: &Packet<'_>, found: &mut Vec<(u64, Route)>) {
        let ends = (packet.source, packet.destination);
        if self.by_end.is_empty() {
            return found.clear();
        }
        let slot = usize::from(ends.0.port() < ends.1.port());
        match &self.recent[slot] {
            Some(answer) if answer.ends == ends => {
                found.clear();
                // Mostly there is one, which is not worth a call of memcpy.
                answer.found.iter().for_each(|&each| found.push(each));
            }
            _ => {
                self.find(packet, found);
                let answer = self.recent[slot].get_or_insert(Answer { ends, found: Vec::new() });
                answer.ends = ends;
                answer.found.clone_from(found);
            }
        }
    }

    /// Fills `found` with sessions: those that match exactly first, and then the newest.
    pub fn find(&self, packet: &Packet<'_>, found: &mut Vec<(u64, Route)>) {
        let (from, to) = (packet.source, packet.destination);
        found.clear();
        for entry in [to, from].iter().filter_map(|end| self.by_end.get(end)).flatten() {
            let between = |from: SocketAddr, to: SocketAddr| {
                entry.senders.contains(&from.ip()) && entry.receivers.contains(&to.ip())
            };
            let route = match (between(from, to), between(to, from)) {
                (true, _) if (from.port(), to.port()) == entry.ports => Route::Forward,
                (_, true) if (to.port(), from.port()) == entry.ports => Route::Backward,
                (false, false)
                    if entry.senders.contains(&to.ip()) && to.port() == entry.ports.0 =>
                {
                    Route::Foreign
                }
                (false, false) => continue,
                _ => Route::Astray,
            };
            if !found.contains(&(entry.id, route)) {
                found.push((entry.id, route));
            }
        }
        found.sort_unstable_by_key(|&(id, route)| (!route.is_exact(), std::cmp::Reverse(id)));
    }
}
