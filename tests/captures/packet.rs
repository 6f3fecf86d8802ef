//! The IP packets of a recording, which a test can change and wrap anew.

use std::io::Read;

#[derive(Clone)]
pub struct Packet {
    pub nanos: u64,
    /// From the IP header on, as far as it was captured.
    pub ip: Vec<u8>,
    /// What the snap length cut off.
    pub missing: usize,
}

pub fn read(path: &std::path::Path) -> Vec<Packet> {
    let mut bytes = std::fs::read(path).unwrap();
    if bytes.starts_with(&[0x1f, 0x8b]) {
        flate2::read::GzDecoder::new(&std::mem::take(&mut bytes)[..])
            .read_to_end(&mut bytes)
            .unwrap();
    }
    let word = |at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()) as usize;
    let (unit, link_octets) =
        (if word(0) == 0xa1b2_c3d4 { 1_000 } else { 1 }, if word(20) == 1 { 14 } else { 20 });
    let (mut at, mut packets) = (24, Vec::new());
    while at < bytes.len() {
        let (frame, nanos) = (
            &bytes[at + 16..][..word(at + 8)],
            (word(at) * 1_000_000_000 + word(at + 4) * unit) as u64,
        );
        let packet = Packet {
            nanos,
            ip: frame[link_octets..].to_vec(),
            missing: word(at + 12) - frame.len(),
        };
        packets.extend(
            (matches!(packet.ip[0] >> 4, 4 | 6) && matches!(packet.protocol(), 6 | 17))
                .then_some(packet),
        );
        at += 16 + frame.len();
    }
    packets
}

pub fn be(value: usize) -> [u8; 2] {
    (value as u16).to_be_bytes()
}

impl Packet {
    pub fn is_v6(&self) -> bool {
        self.ip[0] >> 4 == 6
    }

    pub fn header_len(&self) -> usize {
        if self.is_v6() { 40 } else { 20 }
    }

    pub fn protocol(&self) -> u8 {
        self.ip[if self.is_v6() { 6 } else { 9 }]
    }

    pub fn is_tcp(&self) -> bool {
        self.protocol() == 6
    }

    pub fn ether_type(&self) -> [u8; 2] {
        be(if self.is_v6() { 0x86dd } else { 0x0800 })
    }

    pub fn ttl(&mut self) -> &mut u8 {
        let at = if self.is_v6() { 7 } else { 8 };
        &mut self.ip[at]
    }

    /// The places of the source and the destination.
    pub fn addresses(&self) -> [std::ops::Range<usize>; 2] {
        if self.is_v6() { [8..24, 24..40] } else { [12..16, 16..20] }
    }

    pub fn source(&self) -> &[u8] {
        &self.ip[self.addresses()[0].clone()]
    }

    /// Both addresses and both ports.
    pub fn flow(&self) -> &[u8] {
        &self.ip[self.addresses()[0].start..self.header_len() + 4]
    }

    pub fn transport(&self) -> &[u8] {
        &self.ip[self.header_len()..]
    }

    pub fn transport_header_len(&self) -> usize {
        if self.is_tcp() { usize::from(self.transport()[12] >> 4) * 4 } else { 8 }
    }

    pub fn payload(&self) -> &[u8] {
        &self.transport()[self.transport_header_len()..]
    }

    /// With these octets after the IP header, and lengths to fit.
    pub fn with_transport(&self, octets: &[u8]) -> Self {
        let mut packet =
            Self { ip: [&self.ip[..self.header_len()], octets].concat(), ..self.clone() };
        let (at, len) = if self.is_v6() { (4, octets.len()) } else { (2, 20 + octets.len()) };
        packet.ip[at..at + 2].copy_from_slice(&be(len + self.missing));
        packet
    }

    /// For TCP, the payload begins `offset` octets later in the stream.
    pub fn with_payload(&self, offset: usize, payload: &[u8]) -> Self {
        let mut header = self.transport()[..self.transport_header_len()].to_vec();
        if self.is_tcp() {
            let sequence =
                u32::from_be_bytes(header[4..8].try_into().unwrap()).wrapping_add(offset as u32);
            header[4..8].copy_from_slice(&sequence.to_be_bytes());
        } else {
            header[4..6].copy_from_slice(&be(8 + payload.len() + self.missing));
        }
        self.with_transport(&[&header, payload].concat())
    }
}

/// A frame as it goes into a file.
#[derive(Clone)]
pub struct Frame {
    pub nanos: u64,
    pub interface: u32,
    pub data: Vec<u8>,
    pub missing: usize,
}

pub fn frames(packets: &[Packet], wrap: impl Fn(&Packet) -> Vec<u8>) -> Vec<Frame> {
    packets
        .iter()
        .map(|each| Frame {
            nanos: each.nanos,
            interface: 0,
            data: wrap(each),
            missing: each.missing,
        })
        .collect()
}

pub fn ethernet(kind: [u8; 2], payload: &[u8]) -> Vec<u8> {
    [&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2][..], &kind, payload].concat()
}

pub fn on_ethernet(packet: &Packet) -> Vec<u8> {
    ethernet(packet.ether_type(), &packet.ip)
}

fn words(is_big: bool, words: &[u32]) -> Vec<u8> {
    words
        .iter()
        .flat_map(|word| if is_big { word.to_be_bytes() } else { word.to_le_bytes() })
        .collect()
}

/// Two 16-bit fields as one word.
fn halves(is_big: bool, first: u32, second: u32) -> u32 {
    if is_big { first << 16 | second } else { second << 16 | first }
}

pub fn pcap_as(is_big: bool, unit_ns: u64, link: u32, frames: &[Frame]) -> Vec<u8> {
    let magic = if unit_ns == 1 { 0xa1b2_3c4d } else { 0xa1b2_c3d4 };
    let mut file = words(is_big, &[magic, halves(is_big, 2, 4), 0, 0, 262_144, link]);
    for Frame { nanos, data, missing, .. } in frames {
        let (seconds, fraction) = (nanos / 1_000_000_000, nanos % 1_000_000_000 / unit_ns);
        file.extend(words(
            is_big,
            &[seconds as u32, fraction as u32, data.len() as u32, (data.len() + missing) as u32],
        ));
        file.extend(data);
    }
    file
}

pub fn pcap(link: u32, frames: &[Frame]) -> Vec<u8> {
    pcap_as(false, 1, link, frames)
}

/// One section, in nanoseconds. Each interface has a name that is not UTF-8, as on Windows.
pub fn pcapng(is_big: bool, links: &[u32], frames: &[Frame]) -> Vec<u8> {
    let block = |kind: u32, mut body: Vec<u8>| {
        body.resize(body.len().next_multiple_of(4), 0);
        let len = body.len() as u32 + 12;
        [words(is_big, &[kind, len]), body, words(is_big, &[len])].concat()
    };
    let mut file =
        block(0x0a0d_0d0a, words(is_big, &[0x1a2b_3c4d, halves(is_big, 1, 0), u32::MAX, u32::MAX]));
    for &link in links {
        let name = [
            words(is_big, &[halves(is_big, link, 0), 0, halves(is_big, 2, 4)]),
            b"R\xe9s.".to_vec(),
        ]
        .concat();
        file.extend(block(
            1,
            [name, words(is_big, &[halves(is_big, 9, 1)]), vec![9, 0, 0, 0, 0, 0, 0, 0]].concat(),
        ));
    }
    for Frame { nanos, interface, data, missing } in frames {
        let head = [
            *interface,
            (nanos >> 32) as u32,
            *nanos as u32,
            data.len() as u32,
            (data.len() + missing) as u32,
        ];
        file.extend(block(6, [words(is_big, &head), data.clone()].concat()));
    }
    file
}
