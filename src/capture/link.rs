//! From a frame's octets to a TCP segment or a UDP datagram.

use super::TcpHeader;
use crate::conformance::{Packet, Seen};
use etherparse::{
    EtherType, IpNumber, Ipv6ExtensionSlice, LaxNetSlice, LaxSlicedPacket, TcpHeaderSlice,
    UdpHeaderSlice,
};
use pcap_file::DataLink;
use std::net::{IpAddr, SocketAddr};

/// Why a frame gave no packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Other {
    UnknownLink(u32),
    NotTcpOrUdp,
}

/// The TTL and TOS of `seen` are replaced by the frame's.
pub fn decode(
    link: DataLink,
    data: &[u8],
    seen: Seen,
) -> Result<(Packet<'_>, Option<TcpHeader>), Other> {
    let typed = |type_at: usize, payload_at: usize| {
        let ether_type = u16::from_be_bytes(*data.get(type_at..)?.first_chunk()?);
        Some(LaxSlicedPacket::from_ether_type(EtherType(ether_type), data.get(payload_at..)?))
    };
    let bare = |at: usize| LaxSlicedPacket::from_ip(data.get(at..)?).ok();
    let sliced = match link {
        DataLink::ETHERNET => typed(12, 14),
        DataLink::LINUX_SLL => typed(14, 16),
        DataLink::LINUX_SLL2 => typed(0, 20),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => bare(0),
        DataLink::NULL | DataLink::LOOP => bare(4),
        other => return Err(Other::UnknownLink(other.into())),
    };
    sliced.and_then(|sliced| transport(sliced.net?, seen)).ok_or(Other::NotTcpOrUdp)
}

/// A first fragment is taken like a packet cut by the snap length: it has the whole test header.
fn transport(net: LaxNetSlice<'_>, mut seen: Seen) -> Option<(Packet<'_>, Option<TcpHeader>)> {
    let (source, destination, ip_payload, ip_len): (IpAddr, IpAddr, _, usize) = match net {
        LaxNetSlice::Ipv4(ip) => {
            let header = ip.header();
            if header.fragments_offset().value() != 0 {
                return None;
            }
            (seen.ttl, seen.tos) = (header.ttl(), header.dcp().value() << 2 | header.ecn().value());
            let auth_len = ip.extensions().auth.map_or(0, |auth| auth.slice().len());
            let len =
                usize::from(header.total_len()).saturating_sub(header.slice().len() + auth_len);
            (
                header.source_addr().into(),
                header.destination_addr().into(),
                ip.payload().clone(),
                len,
            )
        }
        LaxNetSlice::Ipv6(ip) => {
            let header = ip.header();
            let is_later_fragment = |extension: Ipv6ExtensionSlice<'_>| matches!(extension, Ipv6ExtensionSlice::Fragment(part) if part.fragment_offset().value() != 0);
            if ip.extensions().clone().into_iter().any(is_later_fragment) {
                return None;
            }
            (seen.ttl, seen.tos) = (header.hop_limit(), header.traffic_class());
            let len =
                usize::from(header.payload_length()).saturating_sub(ip.extensions().slice().len());
            (
                header.source_addr().into(),
                header.destination_addr().into(),
                ip.payload().clone(),
                len,
            )
        }
        LaxNetSlice::Arp(_) => return None,
    };
    let bytes = ip_payload.payload;
    let (ports, payload, len, tcp) = match ip_payload.ip_number {
        IpNumber::UDP => {
            let udp = UdpHeaderSlice::from_slice(bytes).ok()?;
            let len = usize::from(udp.length()).checked_sub(8)?;
            (
                (udp.source_port(), udp.destination_port()),
                &bytes[8..bytes.len().min(8 + len)],
                len,
                None,
            )
        }
        IpNumber::TCP => {
            let tcp = TcpHeaderSlice::from_slice(bytes).ok()?;
            let header = TcpHeader {
                sequence: tcp.sequence_number(),
                ack: tcp.ack().then(|| tcp.acknowledgment_number()),
                syn: tcp.syn(),
                fin: tcp.fin(),
                rst: tcp.rst(),
            };
            let payload = &bytes[tcp.slice().len()..];
            // With segmentation offload the IP length can be zero.
            let len = ip_len.saturating_sub(tcp.slice().len()).max(payload.len());
            ((tcp.source_port(), tcp.destination_port()), payload, len, Some(header))
        }
        _ => return None,
    };
    let (source, destination) =
        (SocketAddr::new(source, ports.0), SocketAddr::new(destination, ports.1));
    Some((Packet { seen, source, destination, payload, len }, tcp))
}
