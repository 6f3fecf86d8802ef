//! A TCP connection that no protocol has claimed yet.

use crate::conformance::{Findings, Opening, Party, Protocol, Sheet, Side, StreamEvent};
use crate::endpoint::{FrameNumber, Transport};
use crate::limits;

pub struct Unclaimed {
    pub opening: Opening,
    /// All that has happened, for the observer that claims it.
    pub backlog: Vec<StreamEvent>,
}

impl Unclaimed {
    pub fn push(&mut self, event: StreamEvent) {
        let opening = &mut self.opening;
        if let StreamEvent::Data { from, bytes, .. } = &event {
            match opening.flights.last_mut() {
                Some((side, flight)) if side == from => flight.extend(bytes),
                _ => opening.flights.push((*from, bytes.clone())),
            }
            let octets: usize = opening.flights.iter().map(|(_, flight)| flight.len()).sum();
            opening.last_chance = octets > limits::OPENING_OCTETS;
        } else {
            let is_close = |event: &StreamEvent| matches!(event, StreamEvent::Closed { .. });
            opening.last_chance = !is_close(&event);
            opening.is_cut = opening.last_chance && !self.backlog.iter().any(is_close);
        }
        self.backlog.push(event);
    }

    /// Why the capture may be to blame that nobody knows it, and a frame that shows so.
    fn excuse(&self) -> Option<(&'static str, FrameNumber)> {
        let gap = self.backlog.iter().find_map(|event| match *event {
            StreamEvent::Gap { frame, cause } => Some((cause, frame)),
            _ => None,
        });
        let late = self.backlog.iter().find_map(|event| match event {
            StreamEvent::Data { seen, .. } if !self.opening.has_start => {
                Some(("the capture begins after its start", seen.frame))
            }
            _ => None,
        });
        gap.or(late)
    }

    /// On a protocol's own port, a connection that cannot be read is no foreign one. Returns whether
    /// it was reported as inconclusive.
    pub fn abandon(
        &self,
        protocols: &[&'static Protocol],
        forced: impl Fn(u16) -> Option<&'static str>,
        findings: &mut Findings,
    ) -> bool {
        let Opening { client, server, has_start, .. } = self.opening;
        // Without a SYN, either end may be the server.
        let ends = [Some((server, client)), (!has_start).then_some((client, server))];
        let owner = ends.into_iter().flatten().find_map(|(server, client)| {
            let owns = |each: &&&Protocol| {
                forced(server.port())
                    .map_or(each.dialects[0].port == server.port(), |name| name == each.name)
            };
            Some((
                protocols.iter().filter(|each| each.transport == Transport::Tcp).find(owns)?,
                server,
                client,
            ))
        });
        let (Some((protocol, server, client)), Some((cause, frame))) = (owner, self.excuse())
        else {
            return false;
        };
        let (mut sheet, why) = (
            Sheet::default(),
            format!("the connection from {client} to {server} cannot be read: {cause}"),
        );
        protocol
            .needs_whole_stream
            .into_iter()
            .for_each(|requirement| sheet.doubted(requirement, &[frame], why.as_str()));
        findings.ledger.file(protocol.dialects[0], Party::new(Side::Server, server), sheet);
        findings.notice(why);
        true
    }
}
