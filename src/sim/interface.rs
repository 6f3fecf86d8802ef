//! A host's side of the network: its gateway, its links, and the packets on their way in.

use super::HostId;
use super::envelope::{Envelope, Kind};
use super::gateway::Gateway;
use super::truth::Tag;
use crate::endpoint::{Datagram, Ends, Transport};
use crate::path::{Link, Passage, Segmenting};
use crate::time::Instant;
use std::collections::BTreeMap;
use std::net::IpAddr;

struct Neighbour {
    host: HostId,
    link: Link,
    test_packets: u64,
}

/// What a host sends.
pub struct Outgoing {
    pub kind: Kind,
    pub ends: Ends,
    pub ttl: u8,
    pub tos: u8,
    pub tag: Tag,
    pub payload: Vec<u8>,
}

#[derive(Default)]
pub struct Interface {
    pub gateway: Option<Gateway>,
    neighbours: BTreeMap<IpAddr, Neighbour>,
    /// By arrival, and then in the order taken in.
    inbox: BTreeMap<(Instant, u64), Envelope>,
    taken_in: u64,
    pub departures: Vec<(HostId, Envelope)>,
}

impl Interface {
    pub fn add_link(&mut self, destination: IpAddr, host: HostId, link: Link) {
        self.neighbours.insert(destination, Neighbour { host, link, test_packets: 0 });
    }

    pub fn take_in(&mut self, bytes: &[u8]) {
        self.taken_in += 1;
        self.inbox.extend(
            Envelope::decode(bytes).map(|envelope| ((envelope.arrival, self.taken_in), envelope)),
        );
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        self.inbox.first_key_value().map(|(&(arrival, _), _)| arrival)
    }

    /// Takes the next packet, unless the gateway drops it. Anybody may write to the `public` port.
    pub fn receive(&mut self, public: Option<(Transport, u16)>) -> Option<Envelope> {
        let (_, mut envelope) = self.inbox.pop_first()?;
        let Envelope { kind, arrival, source, destination_port: port, .. } = envelope;
        let continues = |next: &Envelope| {
            (next.kind, next.arrival, next.source, next.destination_port)
                == (Kind::Data, arrival, source, port)
        };
        while kind == Kind::Data
            && envelope.segmenting.joins
            && let Some(next) = self.inbox.first_entry().filter(|next| continues(next.get()))
        {
            envelope.payload.extend(next.remove().payload);
        }
        if let Some(gateway) = &mut self.gateway {
            let is_public = public == Some((kind.transport(), port)) && kind != Kind::Data;
            let admitted = gateway.inbound(arrival, kind.transport(), port, source);
            envelope.destination_port = admitted.or(is_public.then_some(port))?;
        }
        Some(envelope)
    }

    /// A packet for an address without a link goes nowhere.
    pub fn transmit(&mut self, now: Instant, packet: Outgoing) -> Option<()> {
        let Outgoing { kind, ends: Ends { local, peer }, ttl, tos, tag, payload } = packet;
        let opens = !matches!(kind, Kind::Data | Kind::Fin);
        let source = match &mut self.gateway {
            Some(gateway) => gateway.outbound(now, (kind.transport(), opens), local, peer)?,
            None => local,
        };
        let Neighbour { host, link, test_packets } = self.neighbours.get_mut(&peer.ip())?;
        let destination_port = peer.port();
        let envelope = |arrival: Instant, ttl: u8, tos: u8, payload: Vec<u8>| {
            let segmenting = Segmenting::default();
            Envelope { kind, arrival, source, destination_port, ttl, tos, segmenting, tag, payload }
        };
        let (envelope, copies) = if kind.transport() == Transport::Udp {
            let number = (kind == Kind::Datagram).then_some(*test_packets);
            *test_packets += u64::from(number.is_some());
            let Passage { arrival, datagram, is_damaged, is_duplicated } =
                link.datagram(now, number, Datagram { peer, payload, ttl, tos })?;
            let carried = envelope(arrival, datagram.ttl, datagram.tos, datagram.payload);
            (Envelope { tag: Tag { is_damaged, ..tag }, ..carried }, 1 + usize::from(is_duplicated))
        } else {
            let (arrival, ttl, segmenting) = link.segment(now, ttl)?;
            (Envelope { segmenting, ..envelope(arrival, ttl, tos, payload) }, 1)
        };
        self.departures.extend(std::iter::repeat_n((*host, envelope), copies));
        Some(())
    }
}
