//! The forms in which users really have captures. Each makes one or more files of a recording.

use crate::packet::*;
use std::io::Write;

pub type Files = Vec<Vec<u8>>;
pub type Form = (&'static str, fn(&[Packet]) -> Files);

pub fn plain(packets: &[Packet]) -> Files {
    vec![pcap(1, &frames(packets, on_ethernet))]
}

fn linked(link: u32, packets: &[Packet], header: impl Fn(&Packet) -> Vec<u8>) -> Files {
    vec![pcap(link, &frames(packets, |each| [header(each), each.ip.clone()].concat()))]
}

/// In an outer IPv4 packet, after a tunnel's `header`, with an Ethernet header or without.
fn tunnelled(
    packets: &[Packet],
    protocol: u8,
    is_bridged: bool,
    header: impl Fn(&Packet) -> Vec<u8>,
) -> Files {
    let wrap = |packet: &Packet| {
        let mut body =
            [header(packet), if is_bridged { on_ethernet(packet) } else { packet.ip.clone() }]
                .concat();
        let len = body.len() + packet.missing;
        if protocol == 17 {
            body[4..6].copy_from_slice(&be(len));
        }
        let outer = [
            &[0x45, 0][..],
            &be(20 + len),
            &[0, 0, 0, 0, 61, protocol, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2],
        ]
        .concat();
        ethernet([8, 0], &[outer, body].concat())
    };
    vec![pcap(1, &frames(packets, wrap))]
}

fn udp(port: usize, header: &[u8]) -> Vec<u8> {
    [&be(50_000)[..], &be(port), &[0; 4], header].concat()
}

fn each(packets: &[Packet], change: impl FnMut(&Packet) -> Vec<Packet>) -> Files {
    plain(&packets.iter().flat_map(change).collect::<Vec<_>>())
}

fn edited(packets: &[Packet], change: impl Fn(&mut Packet)) -> Files {
    let mut packets = packets.to_vec();
    packets.iter_mut().for_each(change);
    plain(&packets)
}

/// In pieces of 24 octets, last first.
fn fragments(packet: &Packet, id: u16) -> Vec<Packet> {
    let transport = [packet.transport(), &vec![0; packet.missing]].concat();
    let size = if transport.len() > 400 { 400 } else { 24 };
    let piece = |(index, octets): (usize, &[u8])| {
        let (whole, is_last) =
            (Packet { missing: 0, ..packet.clone() }, (index + 1) * size >= transport.len());
        let mut piece;
        if packet.is_v6() {
            piece = whole.with_transport(
                &[
                    &[packet.protocol(), 0][..],
                    &be((index * size) | usize::from(!is_last)),
                    &[0, 0],
                    &id.to_be_bytes(),
                    octets,
                ]
                .concat(),
            );
            piece.ip[6] = 44;
        } else {
            piece = whole.with_transport(octets);
            piece.ip[4..8].copy_from_slice(
                &[id.to_be_bytes(), be((index * size / 8) | if is_last { 0 } else { 0x2000 })]
                    .concat(),
            );
        }
        piece
    };
    transport.chunks(size).enumerate().rev().map(piece).collect()
}

fn segments(packet: &Packet, size: usize) -> Vec<Packet> {
    // The last piece alone may carry a FIN.
    if !packet.is_tcp() || packet.payload().len() <= size || packet.transport()[13] & 1 != 0 {
        return vec![packet.clone()];
    }
    packet
        .payload()
        .chunks(size)
        .enumerate()
        .map(|(index, piece)| packet.with_payload(index * size, piece))
        .collect()
}

pub fn is_from_client(packet: &Packet, all: &[Packet]) -> bool {
    packet.source() == all[0].source()
}

/// Nothing is lost in these, so they have to give the very same report.
pub const LOSSLESS: &[Form] = &[
    ("big-endian pcap", |all| vec![pcap_as(true, 1, 1, &frames(all, on_ethernet))]),
    ("pcap in microseconds", |all| vec![pcap_as(false, 1_000, 1, &frames(all, on_ethernet))]),
    ("big-endian pcap in microseconds", |all| {
        vec![pcap_as(true, 1_000, 1, &frames(all, on_ethernet))]
    }),
    ("pcapng with two sections", |all| {
        let (first, second) = all.split_at(all.len() / 2);
        vec![
            [
                pcapng(false, &[1], &frames(first, on_ethernet)),
                pcapng(true, &[101], &frames(second, |each| each.ip.clone())),
            ]
            .concat(),
        ]
    }),
    ("pcapng with an interface for each direction, written in batches", |all| {
        let frame = |packet: &Packet| match is_from_client(packet, all) {
            true => Frame {
                nanos: packet.nanos,
                interface: 0,
                data: on_ethernet(packet),
                missing: packet.missing,
            },
            false => Frame {
                nanos: packet.nanos,
                interface: 1,
                data: packet.ip.clone(),
                missing: packet.missing,
            },
        };
        let mut frames: Vec<Frame> = all.iter().map(frame).collect();
        frames.sort_by_key(|frame| (frame.nanos / 250_000_000, frame.interface));
        vec![pcapng(false, &[1, 101], &frames)]
    }),
    ("gzip", |all| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(&plain(all)[0]).unwrap();
        vec![encoder.finish().unwrap()]
    }),
    ("zstd in two frames", |all| {
        vec![
            plain(all)[0]
                .chunks(plain(all)[0].len() / 2 + 1)
                .flat_map(|half| zstd::encode_all(half, 1).unwrap())
                .collect(),
        ]
    }),
    ("rotated files, named in any order", |all| {
        all.chunks(all.len() / 7 + 1).rev().flat_map(plain).collect()
    }),
    ("a file for each direction", |all| {
        let (out, back): (Vec<Packet>, Vec<Packet>) =
            all.iter().cloned().partition(|packet| is_from_client(packet, all));
        [plain(&back), plain(&out)].concat()
    }),
    ("VLAN", |all| {
        linked(1, all, |each| ethernet([0x81, 0], &[[0, 7], each.ether_type()].concat()))
    }),
    ("QinQ", |all| {
        linked(1, all, |each| {
            ethernet([0x88, 0xa8], &[[0, 9], [0x81, 0], [0, 7], each.ether_type()].concat())
        })
    }),
    ("MPLS", |all| linked(1, all, |_| ethernet([0x88, 0x47], &[0, 1, 0, 64, 0, 2, 1, 64]))),
    ("an MPLS pseudowire", |all| {
        linked(1, all, |each| {
            ethernet(
                [0x88, 0x47],
                &[&[0, 2, 1, 64, 0, 0, 0, 0][..], &ethernet(each.ether_type(), &[])].concat(),
            )
        })
    }),
    ("PPPoE", |all| {
        linked(1, all, |each| {
            ethernet(
                [0x88, 0x64],
                &[
                    [0x11, 0],
                    [0, 1],
                    be(each.ip.len() + 2),
                    [0, if each.is_v6() { 0x57 } else { 0x21 }],
                ]
                .concat(),
            )
        })
    }),
    ("raw IP", |all| linked(101, all, |_| Vec::new())),
    ("BSD loopback", |all| linked(0, all, |each| vec![if each.is_v6() { 30 } else { 2 }, 0, 0, 0])),
    ("Linux cooked", |all| {
        linked(113, all, |each| [&[0, 0, 3, 4, 0, 6][..], &[0; 8], &each.ether_type()].concat())
    }),
    ("Linux cooked, version 2", |all| {
        linked(276, all, |each| {
            [&each.ether_type()[..], &[0, 0, 0, 0, 0, 2, 0, 1, 0, 6], &[0; 8]].concat()
        })
    }),
    ("GRE with a key", |all| {
        tunnelled(all, 47, false, |each| [[0x20, 0], each.ether_type(), [0, 0], [0, 5]].concat())
    }),
    ("ERSPAN type I", |all| tunnelled(all, 47, true, |_| vec![0, 0, 0x88, 0xbe])),
    ("ERSPAN type II", |all| {
        tunnelled(all, 47, true, |_| {
            [&[0x10, 0, 0x88, 0xbe, 0, 0, 0, 1, 0x10][..], &[0; 7]].concat()
        })
    }),
    ("ERSPAN type III", |all| {
        tunnelled(all, 47, true, |_| {
            [&[0x10, 0, 0x22, 0xeb, 0, 0, 0, 1, 0x20][..], &[0; 10], &[1], &[0; 8]].concat()
        })
    }),
    ("VXLAN", |all| tunnelled(all, 17, true, |_| udp(4_789, &[8, 0, 0, 0, 0, 0, 42, 0]))),
    ("GTP-U", |all| {
        tunnelled(all, 17, false, |each| {
            udp(2_152, &[[0x30, 0xff], be(each.ip.len()), [0, 0], [0, 1]].concat())
        })
    }),
    ("GTP-U with a PDU session container", |all| {
        tunnelled(all, 17, false, |_| {
            udp(2_152, &[0x34, 0xff, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0x85, 1, 0, 9, 0])
        })
    }),
    ("IPv6 extension headers, or IPv4 options", |all| {
        each(all, |packet| {
            let more: &[u8] = if packet.is_v6() {
                &[60, 0, 1, 4, 0, 0, 0, 0, packet.protocol(), 0, 1, 4, 0, 0, 0, 0]
            } else {
                &[1, 1, 1, 0]
            };
            let mut longer = packet.with_transport(&[more, packet.transport()].concat());
            if packet.is_v6() {
                longer.ip[6] = 0
            } else {
                longer.ip[0] = 0x46
            }
            vec![longer]
        })
    }),
    ("IP fragments", |all| {
        plain(&(0..).zip(all).flat_map(|(id, packet)| fragments(packet, id)).collect::<Vec<_>>())
    }),
    ("a frame check sequence", |all| {
        vec![pcap(
            0x2400_0001,
            &frames(all, |each| {
                [on_ethernet(each), vec![0xa5; if each.missing == 0 { 4 } else { 0 }]].concat()
            }),
        )]
    }),
    ("offloaded checksums, and TCP without an IP length", |all| {
        edited(all, |packet| {
            let checksum = packet.header_len() + if packet.is_tcp() { 16 } else { 6 };
            packet.ip[checksum..checksum + 2].fill(0x5a);
            let length = if packet.is_v6() { 4..6 } else { 2..4 };
            if packet.is_tcp() {
                packet.ip[length].fill(0);
            }
        })
    }),
    ("every frame mirrored twice", |all| {
        each(all, |packet| {
            vec![packet.clone(), Packet { nanos: packet.nanos + 3_000, ..packet.clone() }]
        })
    }),
    ("every frame on two interfaces", |all| {
        let both = frames(all, on_ethernet).into_iter().flat_map(|frame| {
            [Frame { interface: 1, nanos: frame.nanos + 20_000_000, ..frame.clone() }, frame]
        });
        vec![pcapng(false, &[1, 1], &both.collect::<Vec<_>>())]
    }),
    ("TCP in small segments, out of order and retransmitted", |all| {
        each(all, |packet| {
            let pieces = segments(packet, 13);
            pieces
                .iter()
                .rev()
                .chain(pieces.iter().take(usize::from(pieces.len() > 1) * 2))
                .cloned()
                .collect()
        })
    }),
];

/// The sessions and their counts have to be the same. Delays by the capture's clock may not be.
pub const RETIMED: &[Form] = &[
    ("a capture clock that is seven hours off", |all| {
        edited(all, |packet| packet.nanos -= 7 * 3_600 * 1_000_000_000)
    }),
    ("GSO and GRO", |all| {
        // Up to four datagrams of one flow and size, within 0.3 s. What is sent has the time of its
        // first, and what is received that of its last.
        let mut joined: Vec<(Packet, usize, usize)> = Vec::new();
        for packet in all {
            let fits = |(train, len, count): &&mut (Packet, usize, usize)| {
                train.flow() == packet.flow()
                    && *len == packet.payload().len()
                    && *count < 4
                    && packet.nanos - train.nanos < 300_000_000
            };
            let is_test = !packet.is_tcp()
                && packet.missing == 0
                && !matches!(packet.payload(), [0xac | 0xfe | 0xde, 0xe1 | 0xe2 | 0xed | 0xad, ..]);
            let recent = joined
                .iter_mut()
                .rev()
                .take(if packet.payload().starts_with(&[0xbe, 0xef]) { 1 } else { 2 });
            match recent.take_while(|train| !train.0.is_tcp()).find(fits).filter(|_| is_test) {
                Some((train, _, count)) => {
                    let nanos =
                        if is_from_client(packet, all) { train.nanos } else { packet.nanos };
                    (*train, *count) = (
                        Packet {
                            nanos,
                            ..train.with_payload(0, &[train.payload(), packet.payload()].concat())
                        },
                        *count + 1,
                    );
                }
                None => joined.push((
                    packet.clone(),
                    if is_test { packet.payload().len() } else { 0 },
                    1,
                )),
            }
        }
        joined.sort_by_key(|train| train.0.nanos);
        plain(&joined.into_iter().map(|train| train.0).collect::<Vec<_>>())
    }),
    ("a NAT that changes addresses and ports", |all| behind_nat(all, 0)),
];

/// As seen so many `hops` outside it.
fn behind_nat(all: &[Packet], hops: u8) -> Files {
    edited(all, |packet| {
        *packet.ttl() -= if is_from_client(packet, all) { hops } else { 0 };
        for (end, place) in packet.addresses().into_iter().enumerate() {
            let port = packet.header_len() + 2 * end;
            if packet.ip[place.clone()] == *all[0].source() {
                packet.ip[place.end - 1] ^= 0x80;
                packet.ip[port + 1] ^= if packet.is_tcp() { 0x40 } else { 0 };
            }
        }
    })
}

fn without(all: &[Packet], is_missed: impl Fn(usize, &Packet) -> bool) -> Files {
    plain(
        &all.iter()
            .enumerate()
            .filter(|(index, packet)| !is_missed(*index, packet))
            .map(|(_, packet)| packet.clone())
            .collect::<Vec<_>>(),
    )
}

fn snapped(all: &[Packet], snap: usize) -> Files {
    edited(all, |packet| {
        packet.missing += packet.ip.len().saturating_sub(snap - 14);
        packet.ip.truncate(snap - 14);
    })
}

/// Moves the point of capture along the path, which had one router and a short delay.
fn moved(all: &[Packet], hops_before: u8, hops_after: u8) -> Files {
    edited(all, |packet| {
        *packet.ttl() = match is_from_client(packet, all) {
            true => *packet.ttl() - hops_before,
            false => packet.ttl().saturating_add(1) - hops_after,
        };
    })
}

/// Information is gone in these. They may say less, but must say why, and must blame nobody more.
pub const LOSSY: &[Form] = &[
    ("a snap length of 54", |all| snapped(all, 54)),
    ("a snap length of 96", |all| snapped(all, 96)),
    ("a snap length of 128", |all| snapped(all, 128)),
    ("a snap length of 200", |all| snapped(all, 200)),
    ("a file that is cut off", |all| {
        plain(all).into_iter().map(|file| file[..file.len() * 2 / 3 + 1].to_vec()).collect()
    }),
    ("a capture that missed every seventh datagram", |all| {
        without(all, |index, packet| !packet.is_tcp() && index % 7 == 6)
    }),
    ("a capture that missed every eleventh frame", |all| without(all, |index, _| index % 11 == 10)),
    ("a capture that missed a burst", |all| {
        without(all, |index, _| (all.len() / 3..all.len() / 2).contains(&index))
    }),
    ("a capture that missed a late segment", |all| {
        let last = all.iter().rposition(|packet| packet.is_tcp() && !packet.payload().is_empty());
        without(all, |index, _| Some(index) == last)
    }),
    ("a capture that starts in the control exchange", |all| without(all, |index, _| index < 7)),
    ("a capture that starts after it", |all| without(all, |index, _| index < all.len() / 3)),
    ("only the client's direction", |all| without(all, |_, packet| !is_from_client(packet, all))),
    ("only the server's direction", |all| without(all, |_, packet| is_from_client(packet, all))),
    ("a capture in the middle", |all| moved(all, 1, 4)),
    ("a capture outside a NAT", |all| behind_nat(all, 1)),
    ("a capture at the server", |all| moved(all, 1, 0)),
    ("a capture that missed the later fragments", |all| {
        plain(
            &(0..)
                .zip(all)
                .flat_map(|(id, packet)| {
                    if packet.is_tcp() {
                        vec![packet.clone()]
                    } else {
                        fragments(packet, id).split_off(1)
                    }
                })
                .filter(|packet| packet.is_v6() || packet.ip[6..8] != [0, 0] || packet.is_tcp())
                .collect::<Vec<_>>(),
        )
    }),
];
