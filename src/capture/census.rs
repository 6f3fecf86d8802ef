//! What the input held, for telling the user when none of it was ours.

use super::link::Other;
use crate::conformance::Packet;
use crate::text;
use crate::time::{NtpTime, Span};
use crate::wire::Field;
use std::collections::BTreeMap;
use std::net::SocketAddr;

/// Flows and kinds of frames that are counted, and that are named.
const COUNTED: usize = 256;
const NAMED: usize = 3;

#[derive(Default)]
struct Flow {
    packets: u64,
    /// Those that have the time of day where a test packet has its timestamp.
    stamped: u64,
}

#[derive(Default)]
pub struct Census {
    pub segments: u64,
    pub datagrams: u64,
    pub claimed: u64,
    pub filtered: u64,
    cut: u64,
    other: BTreeMap<Other, u64>,
    flows: BTreeMap<(&'static str, SocketAddr, SocketAddr), Flow>,
}

impl Census {
    pub fn count_other(&mut self, kind: Other) {
        let has_room = self.other.len() < COUNTED || self.other.contains_key(&kind);
        *self.other.entry(if has_room { kind } else { Other::Unreadable }).or_default() += 1;
    }

    #[inline]
    pub fn count(&mut self, packet: &Packet<'_>, is_tcp: bool) {
        *(if is_tcp { &mut self.segments } else { &mut self.datagrams }) += 1;
        if self.claimed > 0 {
            return;
        }
        self.cut += u64::from(packet.payload.len() < packet.len);
        let name = (if is_tcp { "TCP" } else { "UDP" }, packet.source, packet.destination);
        if self.flows.len() < COUNTED || self.flows.contains_key(&name) {
            let is_now = |at: usize| {
                packet.payload.get(at..at + 8).is_some_and(|stamp| {
                    (NtpTime::read(stamp) - NtpTime::from(packet.seen.time)).abs()
                        < Span::secs(86_400)
                })
            };
            let flow = self.flows.entry(name).or_default();
            flow.packets += 1;
            flow.stamped += u64::from(!is_tcp && (is_now(4) || is_now(16)));
        }
    }

    pub fn describe(&self) -> String {
        let mut held = vec![
            text::count(self.segments, "TCP segment"),
            text::count(self.datagrams, "UDP datagram"),
        ];
        let mut others: Vec<(&Other, &u64)> = self.other.iter().collect();
        others.sort_by_key(|(_, frames)| std::cmp::Reverse(**frames));
        held.extend(others.into_iter().take(2 * NAMED).map(|(kind, &frames)| {
            let what = match *kind {
                Other::UnknownLink(link) => format!("of the unsupported link type {link}"),
                Other::EtherType(0x0806) => "of ARP".to_owned(),
                Other::EtherType(kind) => format!("of EtherType {kind:#06x}"),
                Other::IpProtocol(1 | 58) => "of ICMP".to_owned(),
                Other::IpProtocol(50) => "of ESP, which is encrypted".to_owned(),
                Other::IpProtocol(number) => format!("of IP protocol {number}"),
                Other::Unreadable => "whose headers are cut off or damaged".to_owned(),
            };
            format!("{} {what}", text::count(frames, "frame"))
        }));
        let mut flows: Vec<_> = self.flows.iter().collect();
        flows.sort_by_key(|(_, flow)| std::cmp::Reverse(flow.packets));
        let busiest = flows
            .iter()
            .take(NAMED)
            .map(|((kind, from, to), flow)| format!("{kind} {from} > {to} ({})", flow.packets));
        let remarks = [
            (!flows.is_empty(), format!("mostly {}", text::list(busiest))),
            (self.cut > 0, format!("the snap length cut {}", text::count(self.cut, "packet"))),
            (self.filtered > 0, format!("the filter left out {} more", self.filtered)),
            (
                flows.iter().any(|(_, flow)| flow.stamped * 2 > flow.packets),
                "some look like test packets, which are inconclusive without their control connection or their replies".to_owned(),
            ),
        ];
        remarks
            .into_iter()
            .filter(|remark| remark.0)
            .fold(text::list(held), |text, (_, remark)| format!("{text}; {remark}"))
    }
}
