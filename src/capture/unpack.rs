//! From the frames of a capture file to TCP segments and UDP datagrams, each once and whole.

use super::TcpHeader;
use super::fragments::Fragments;
use super::link::{self, IpPacket, Other, TCP, UDP};
use super::mirror::Mirror;
use super::reader::Frame;
use crate::conformance::{Packet, Seen};
use crate::text;
use etherparse::TcpHeaderSlice;
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;
use std::net::SocketAddr;

/// Tunnels within tunnels.
const DEEPEST: u8 = 8;

pub type Unpacked<'a> = Result<(Packet<'a>, Option<TcpHeader>), Other>;

#[derive(Default)]
pub struct Unpacker {
    fragments: Fragments,
    mirror: Mirror,
}

impl Unpacker {
    /// The TTL and TOS of `seen` are replaced by each packet's.
    pub fn frame(&mut self, frame: &Frame, seen: Seen, take: &mut impl FnMut(Unpacked<'_>)) {
        let missing = frame.original_len.saturating_sub(frame.data.len());
        let opened = link::outermost(frame.link, &frame.data).and_then(|(layer, at)| {
            let (header, rest) = frame.data.split_at_checked(at).ok_or(Other::Unreadable)?;
            Ok((header, link::ip_packet(layer, rest, missing)?))
        });
        match opened {
            // A recording of ours has every packet once.
            Ok((_, packet)) if frame.recording.is_some() => take(transport(&packet, seen)),
            Ok((header, packet)) => {
                let place = FxBuildHasher.hash_one((frame.interface, header));
                self.packet(packet, Some(place), seen, 0, take);
            }
            Err(other) => take(Err(other)),
        }
    }

    /// `place` is None for a packet that was put together from fragments.
    fn packet(
        &mut self,
        packet: IpPacket<'_>,
        place: Option<u64>,
        seen: Seen,
        depth: u8,
        take: &mut impl FnMut(Unpacked<'_>),
    ) {
        if depth == DEEPEST {
            return take(Err(Other::Unreadable));
        } else if packet.fragment.is_none()
            && let Some(inner) = packet.tunnelled()
        {
            let place = place.map(|outer| FxBuildHasher.hash_one((outer, packet.source)));
            return self.packet(inner, place, seen, depth + 1, take);
        } else if place.is_some_and(|place| self.mirror.is_copy(&packet, place, seen.time)) {
            return;
        }
        while !self.fragments.is_empty()
            && let Some(part) = self.fragments.give_up(Some((&packet, &seen)))
        {
            take(transport(&part.packet(), part.seen));
        }
        let Some(fragment) = packet.fragment else { return take(transport(&packet, seen)) };
        if let Some(whole) = self.fragments.add(&packet, fragment, seen) {
            match whole.packet().past_extensions() {
                Some(packet) => self.packet(packet, None, seen, depth + 1, take),
                None => take(Err(Other::Unreadable)),
            }
        }
    }

    /// Gives what the user should know about the capture.
    pub fn finish(mut self, take: &mut impl FnMut(Unpacked<'_>)) -> Vec<String> {
        while let Some(part) = self.fragments.give_up(None) {
            take(transport(&part.packet(), part.seen));
        }
        let notices = [
            (
                self.mirror.copies,
                "frame",
                "repeated the one before, as on a mirror port or on several interfaces, and did not count as duplicates",
            ),
            (
                self.fragments.incomplete,
                "fragmented packet",
                "lacked a fragment, which the capture or the network lost; only the start was read, and it counts as seen",
            ),
        ];
        let notices = notices.into_iter().filter(|notice| notice.0 > 0);
        notices.map(|(count, noun, what)| format!("{} {what}", text::count(count, noun))).collect()
    }
}

/// Checksums are not looked at, since a sender's capture is made before its card fills them in.
#[inline]
fn transport<'a>(ip: &IpPacket<'a>, seen: Seen) -> Unpacked<'a> {
    let bytes = ip.payload;
    let (payload, len, tcp) = match ip.protocol {
        UDP => {
            let header: &[u8; 8] = bytes.first_chunk().ok_or(Other::Unreadable)?;
            // A super-packet may have no length, or that of one of its datagrams.
            let stated = usize::from(u16::from_be_bytes([header[4], header[5]]));
            let whole =
                if stated == 0 || (stated > 8 && ip.len < 65_535 && ip.len + 8 >= 2 * stated) {
                    ip.len
                } else {
                    stated
                };
            (bytes.get(8..whole.min(bytes.len())).ok_or(Other::Unreadable)?, whole - 8, None)
        }
        TCP => {
            // A short snap length may cut the options off.
            let mut fixed: [u8; 20] = *bytes.first_chunk().ok_or(Other::Unreadable)?;
            let header_len = usize::from(fixed[12] >> 4).max(5) * 4;
            fixed[12] = 5 << 4;
            let tcp = TcpHeaderSlice::from_slice(&fixed).map_err(|_| Other::Unreadable)?;
            let header = TcpHeader {
                sequence: tcp.sequence_number(),
                ack: tcp.ack().then(|| tcp.acknowledgment_number()),
                syn: tcp.syn(),
                fin: tcp.fin(),
                rst: tcp.rst(),
            };
            (
                bytes.get(header_len..).unwrap_or_default(),
                ip.len.saturating_sub(header_len),
                Some(header),
            )
        }
        other => return Err(Other::IpProtocol(other)),
    };
    let port = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
    let (source, destination) =
        (SocketAddr::new(ip.source, port(0)), SocketAddr::new(ip.destination, port(2)));
    Ok((
        Packet {
            seen: Seen { ttl: ip.ttl, tos: ip.tos, ..seen },
            source,
            destination,
            payload,
            len,
        },
        tcp,
    ))
}
