//! What the user has said about a capture: which part of it to read, and what a port speaks.

use crate::conformance::{PATIENCE, Packet};
use crate::metrics::Session;
use crate::time::Span;
use ipnet::IpNet;
use rustc_hash::FxHashSet;
use std::net::SocketAddr;

#[derive(Debug, Clone)]
pub struct Scope {
    /// A recording of ours brings its own.
    pub patience: Span,
    /// A packet has to be to or from one of these, if there are any.
    pub hosts: Vec<IpNet>,
    /// Ports, each with its protocol.
    pub forced: Vec<(u16, &'static str)>,
    pub focus: Option<Focus>,
}

impl Default for Scope {
    fn default() -> Self {
        Self { patience: PATIENCE, hosts: Vec::new(), forced: Vec::new(), focus: None }
    }
}

impl Scope {
    #[inline]
    pub fn admits(&self, packet: &Packet<'_>) -> bool {
        let ends = [packet.source, packet.destination];
        let is_of = |network: &IpNet| ends.iter().any(|end| network.contains(&end.ip()));
        (self.hosts.is_empty() || self.hosts.iter().any(is_of))
            && self.focus.as_ref().is_none_or(|focus| focus.admits(ends))
    }

    pub fn forced_on(&self, port: u16) -> Option<&'static str> {
        self.forced.iter().find(|forced| forced.0 == port).map(|forced| forced.1)
    }
}

/// Some test sessions, as an earlier reading has found them, with their control connections.
#[derive(Debug, Clone, Default)]
pub struct Focus {
    ports: Vec<u16>,
    frames: FxHashSet<u64>,
    chosen: FxHashSet<[SocketAddr; 2]>,
    others: FxHashSet<[SocketAddr; 2]>,
    /// The test ends of the chosen. A packet with one of them may have a wrong port at the other.
    ends: FxHashSet<SocketAddr>,
}

fn pair(mut ends: [SocketAddr; 2]) -> [SocketAddr; 2] {
    ends.sort_unstable();
    ends
}

impl Focus {
    /// Whatever has one of `ports` is kept too, unless it is another session's.
    pub fn new(
        sessions: &[Session],
        is_chosen: impl Fn(usize, &Session) -> bool,
        ports: Vec<u16>,
    ) -> Self {
        let mut focus = Self { ports, ..Self::default() };
        for (index, session) in sessions.iter().enumerate() {
            let test = session.sender.zip(session.receiver).map(<[SocketAddr; 2]>::from);
            // Behind a NAT, the test packets have the control connection's addresses.
            let translated = test.zip(session.control).map(|(mut test, mut control)| {
                control.rotate_left(usize::from(session.direction == Some("down")));
                test.iter_mut().zip(control).for_each(|(end, host)| end.set_ip(host.ip()));
                test
            });
            let pairs = [test, translated, session.control].into_iter().flatten().map(pair);
            if is_chosen(index, session) {
                focus.frames.insert(session.frame);
                focus.chosen.extend(pairs);
                focus.ends.extend([test, translated].into_iter().flatten().flatten());
            } else {
                focus.others.extend(pairs);
            }
        }
        focus
    }

    pub fn has(&self, session: &Session) -> bool {
        self.frames.contains(&session.frame)
    }

    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    fn admits(&self, ends: [SocketAddr; 2]) -> bool {
        let is_near =
            |end: &SocketAddr| self.ends.contains(end) || self.ports.contains(&end.port());
        self.chosen.contains(&pair(ends))
            || (ends.iter().any(is_near) && !self.others.contains(&pair(ends)))
    }
}
