//! Takes link layers and tunnels off a frame, one header at a time.

use pcap_file::DataLink;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

/// What some octets begin with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layer {
    Ethernet,
    /// What follows this EtherType.
    Typed(u16),
    Ppp,
    Ip,
}

/// Why a frame gave no packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Other {
    UnknownLink(u32),
    EtherType(u16),
    IpProtocol(u8),
    /// Cut off or damaged within its headers.
    Unreadable,
}

#[derive(Debug, Clone, Copy)]
pub struct Fragment {
    pub offset: usize,
    pub is_last: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct IpPacket<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub tos: u8,
    pub protocol: u8,
    pub id: u32,
    pub fragment: Option<Fragment>,
    /// As much as was captured, without any trailer of the link.
    pub payload: &'a [u8],
    /// The payload's length on the wire.
    pub len: usize,
}

fn word(data: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*data.get(at..)?.first_chunk()?))
}

/// The first layer of a frame, and where it begins.
#[inline]
pub fn outermost(link: DataLink, data: &[u8]) -> Result<(Layer, usize), Other> {
    let typed = |type_at: usize, at: usize| {
        Ok((Layer::Typed(word(data, type_at).ok_or(Other::Unreadable)?), at))
    };
    // The upper bits of a pcap file's link type may tell of a frame check sequence.
    match DataLink::from(u32::from(link) & 0xffff) {
        DataLink::ETHERNET => typed(12, 14),
        DataLink::LINUX_SLL => typed(14, 16),
        DataLink::LINUX_SLL2 => typed(0, 20),
        DataLink::C_HDLC => typed(2, 4),
        DataLink::PPP | DataLink::PPP_HDLC => Ok((Layer::Ppp, 0)),
        DataLink::PPP_ETHER => Ok((Layer::Ppp, 6)),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => Ok((Layer::Ip, 0)),
        DataLink::NULL | DataLink::LOOP => Ok((Layer::Ip, 4)),
        // Raw IP, as some BSDs number it.
        other if matches!(u32::from(other), 12 | 14) => Ok((Layer::Ip, 0)),
        other => Err(Other::UnknownLink(other.into())),
    }
}

/// The next IP packet. `missing` octets of the frame were not captured.
pub fn ip_packet(mut layer: Layer, mut data: &[u8], missing: usize) -> Result<IpPacket<'_>, Other> {
    while layer != Layer::Ip {
        let (inner, at) = peel(layer, data).ok_or(Other::Unreadable)??;
        (layer, data) = (inner, data.get(at..).ok_or(Other::Unreadable)?);
    }
    match data.first().map(|octet| octet >> 4) {
        Some(4) => ipv4(data, missing),
        Some(6) => ipv6(data, missing),
        _ => None,
    }
    .ok_or(Other::Unreadable)
}

/// The layer inside, and where it begins.
fn peel(layer: Layer, data: &[u8]) -> Option<Result<(Layer, usize), Other>> {
    Some(Ok(match layer {
        Layer::Ip | Layer::Typed(0x0800 | 0x86dd) => (Layer::Ip, 0),
        Layer::Ethernet => (Layer::Typed(word(data, 12)?), 14),
        // VLAN tags, and the three numbers of the outer one in QinQ.
        Layer::Typed(0x8100 | 0x88a8 | 0x9100 | 0x9200) => (Layer::Typed(word(data, 2)?), 4),
        Layer::Typed(0x8847 | 0x8848) => {
            let at = 4 + 4 * data.chunks_exact(4).position(|label| label[2] & 1 == 1)?;
            // MPLS does not say what it carries. A pseudowire begins with a control word (RFC 4385).
            match data.get(at)? >> 4 {
                4 | 6 => (Layer::Ip, at),
                0 if matches!(word(data, at + 16), Some(0x0800 | 0x86dd | 0x8100 | 0x88a8)) => {
                    (Layer::Ethernet, at + 4)
                }
                _ => (Layer::Ethernet, at),
            }
        }
        Layer::Typed(0x8864) => (Layer::Ppp, 6),
        // In GRE: Ethernet, ERSPAN type II, and type III with its optional subheader.
        Layer::Typed(0x6558) => (Layer::Ethernet, 0),
        Layer::Typed(0x88be) => (Layer::Ethernet, 8),
        Layer::Typed(0x22eb) => (Layer::Ethernet, 12 + 8 * usize::from(data.get(11)? & 1)),
        Layer::Typed(other) => return Some(Err(Other::EtherType(other))),
        Layer::Ppp => match data {
            [0xff, 0x03, ..] => (Layer::Ppp, 2),
            [0x21 | 0x57, ..] => (Layer::Ip, 1),
            [0x00, 0x21 | 0x57, ..] => (Layer::Ip, 2),
            [0x02, 0x81, ..] => (Layer::Typed(0x8847), 2),
            _ => return Some(Err(Other::EtherType(0x880b))),
        },
    }))
}

/// With segmentation offload, the length in an IP header can be zero.
fn body(data: &[u8], header: usize, stated: usize, missing: usize) -> Option<(&[u8], usize)> {
    let whole = if stated == 0 { data.len() + missing } else { stated };
    Some((data.get(header..whole.min(data.len()))?, whole.checked_sub(header)?))
}

fn ipv4(data: &[u8], missing: usize) -> Option<IpPacket<'_>> {
    let (header, flags) = (data.first_chunk::<20>()?, word(data, 6)?);
    let header_len = Some(usize::from(header[0] & 0x0f) * 4).filter(|&len| len >= 20)?;
    let (payload, len) = body(data, header_len, word(data, 2)?.into(), missing)?;
    let address = |at: usize| {
        Ipv4Addr::new(header[at], header[at + 1], header[at + 2], header[at + 3]).into()
    };
    let fragment =
        Fragment { offset: usize::from(flags & 0x1fff) * 8, is_last: flags & 0x2000 == 0 };
    let packet = IpPacket {
        source: address(12),
        destination: address(16),
        ttl: header[8],
        tos: header[1],
        protocol: header[9],
        id: word(data, 4)?.into(),
        fragment: (flags & 0x3fff != 0).then_some(fragment),
        payload,
        len,
    };
    packet.past_extensions()
}

fn ipv6(data: &[u8], missing: usize) -> Option<IpPacket<'_>> {
    let (header, stated) = (data.first_chunk::<40>()?, usize::from(word(data, 4)?));
    let is_empty = header[6] == 59;
    let (payload, len) =
        body(data, 40, if stated == 0 && !is_empty { 0 } else { 40 + stated }, missing)?;
    let address = |at: usize| Some(Ipv6Addr::from(*header[at..].first_chunk::<16>()?).into());
    let packet = IpPacket {
        source: address(8)?,
        destination: address(24)?,
        ttl: header[7],
        tos: (word(data, 0)? >> 4) as u8,
        protocol: header[6],
        id: 0,
        fragment: None,
        payload,
        len,
    };
    packet.past_extensions()
}

impl<'a> IpPacket<'a> {
    /// Skips IPv6's extension headers and the Authentication Header, up to a Fragment header.
    #[inline]
    pub fn past_extensions(mut self) -> Option<Self> {
        while self.fragment.is_none() {
            let (data, is_ipv6) = (self.payload, self.source.is_ipv6());
            let octets = match self.protocol {
                0 | 43 | 60 if is_ipv6 => 8 + 8 * usize::from(*data.get(1)?),
                44 if is_ipv6 => 8,
                51 => 8 + 4 * usize::from(*data.get(1)?),
                _ => break,
            };
            match (self.protocol, data.get(..octets)?) {
                (44, &[_, _, high, low, a, b, c, d]) => {
                    let place = u16::from_be_bytes([high, low]);
                    let fragment =
                        Fragment { offset: usize::from(place & !7), is_last: place & 1 == 0 };
                    (self.id, self.fragment) =
                        (u32::from_be_bytes([a, b, c, d]), (place & !6 != 0).then_some(fragment));
                }
                // With segments left, the packet is bound for the first of its list (RFC 8754 §2).
                (43, [_, _, 4, 1..=255, _, _, _, _, list @ ..]) => {
                    self.destination = Ipv6Addr::from(*list.first_chunk::<16>()?).into()
                }
                _ => {}
            }
            (self.protocol, self.payload, self.len) =
                (data[0], &data[octets..], self.len.checked_sub(octets)?);
        }
        Some(self)
    }

    /// The packet inside, if this is one of a tunnel. A UDP port alone does not make it one.
    pub fn tunnelled(&self) -> Option<Self> {
        let data = self.payload;
        let (layer, at) = match self.protocol {
            4 | 41 => (Layer::Ip, 0),
            137 => (Layer::Typed(0x8847), 0),
            143 => (Layer::Ethernet, 0),
            47 => {
                let (flags, kind) = (word(data, 0)?, word(data, 2)?);
                let at = 4 + 4 * (flags & 0xb000).count_ones() as usize;
                // ERSPAN type I has no sequence number, and no header of its own.
                (
                    if kind == 0x88be && flags & 0x1000 == 0 {
                        Layer::Ethernet
                    } else {
                        Layer::Typed(kind)
                    },
                    at,
                )
            }
            UDP => match (word(data, 2)?, *data.get(8)?) {
                (4_789 | 8_472, flags) if flags & 0x08 != 0 => (Layer::Ethernet, 16),
                (6_081, options @ ..0x40) => {
                    (Layer::Typed(word(data, 10)?), 16 + 4 * usize::from(options))
                }
                (6_635, _) => (Layer::Typed(0x8847), 8),
                (2_152, flags @ 0x30..0x38) if data.get(9) == Some(&0xff) => {
                    (Layer::Ip, gtp_header(data, flags)?)
                }
                _ => return None,
            },
            _ => return None,
        };
        ip_packet(layer, data.get(at..)?, self.len.saturating_sub(data.len())).ok()
    }
}

/// The length of the UDP and GTP-U headers, with the chain of extensions (3GPP TS 29.281 §5).
fn gtp_header(data: &[u8], flags: u8) -> Option<usize> {
    let mut end = if flags & 7 == 0 { 16 } else { 20 };
    while flags & 4 != 0 && *data.get(end - 1)? != 0 {
        end += 4 * usize::from(Some(*data.get(end)?).filter(|&words| words > 0)?);
    }
    Some(end)
}
