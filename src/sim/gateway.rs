//! A stateful firewall in front of a host, which may also be a NAT. It maps a port in the same way
//! for every peer, and lets in only what comes from where the host has sent (RFC 4787 §4.1, §5).

use crate::endpoint::Transport;
use crate::time::{Instant, Span};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

/// The public ports, apart from those that a host chooses for itself.
const PUBLIC_PORTS: std::ops::Range<u16> = 20_000..49_152;

#[derive(Debug, Clone)]
pub struct Gateway {
    /// The address that the host has outside, if this is a NAT.
    pub public: Option<IpAddr>,
    /// How long an idle flow is remembered.
    pub udp_timeout: Span,
    pub tcp_timeout: Option<Span>,
    /// By the inner port, with when each was last used.
    flows: BTreeMap<(Transport, u16, SocketAddr), Instant>,
    outer_ports: BTreeMap<(Transport, u16), (u16, Instant)>,
    inner_ports: BTreeMap<u16, u16>,
    mappings: usize,
}

impl Gateway {
    pub fn new(public: Option<IpAddr>, udp_timeout: Span, tcp_timeout: Option<Span>) -> Self {
        let (flows, outer_ports, inner_ports) = Default::default();
        Self { public, udp_timeout, tcp_timeout, flows, outer_ports, inner_ports, mappings: 0 }
    }

    fn is_fresh(&self, transport: Transport, used: Instant, now: Instant) -> bool {
        let timeout =
            if transport == Transport::Udp { Some(self.udp_timeout) } else { self.tcp_timeout };
        timeout.is_none_or(|timeout| now - used <= timeout)
    }

    /// Whether the flow is known. That keeps it so.
    fn refresh(&mut self, now: Instant, flow: (Transport, u16, SocketAddr)) -> bool {
        let is_known = self.flows.get(&flow).is_some_and(|&used| self.is_fresh(flow.0, used, now));
        if is_known {
            self.flows.insert(flow, now);
            self.outer_ports.entry((flow.0, flow.1)).and_modify(|(_, used)| *used = now);
        }
        is_known
    }

    /// The source that a packet leaves with. Only one that `opens` a flow passes without state.
    pub fn outbound(
        &mut self,
        now: Instant,
        (transport, opens): (Transport, bool),
        local: SocketAddr,
        peer: SocketAddr,
    ) -> Option<SocketAddr> {
        let (flow, inner) = ((transport, local.port(), peer), (transport, local.port()));
        if !self.refresh(now, flow) && !opens {
            return None;
        }
        self.flows.insert(flow, now);
        let Some(public) = self.public else { return Some(local) };
        let port = match self.outer_ports.get(&inner).copied() {
            Some((port, used)) if self.is_fresh(transport, used, now) => port,
            expired => {
                expired.and_then(|(port, _)| self.inner_ports.remove(&port));
                self.mappings += 1;
                PUBLIC_PORTS.start + (self.mappings % PUBLIC_PORTS.len()) as u16
            }
        };
        self.outer_ports.insert(inner, (port, now));
        self.inner_ports.insert(port, local.port());
        Some(SocketAddr::new(public, port))
    }

    /// The host's port that a packet is for, if it is let in.
    pub fn inbound(
        &mut self,
        now: Instant,
        transport: Transport,
        port: u16,
        peer: SocketAddr,
    ) -> Option<u16> {
        let inner = if self.public.is_some() { *self.inner_ports.get(&port)? } else { port };
        self.refresh(now, (transport, inner, peer)).then_some(inner)
    }
}
