//! Writes a run's packets as pcapng, on raw IP and in nanoseconds.

use super::reader::Frame;
use super::{Recording, TcpHeader};
use crate::conformance::Packet;
use crate::output::{OutputError, OutputFile};
use crate::time::Span;
use etherparse::{IpDscp, IpEcn, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::{PcapNgBlock, PcapNgWriter};
use pcap_file::{DataLink, Endianness};
use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;
use std::sync::Arc;

pub struct Writer {
    files: Vec<OutputFile>,
    /// The link type and the recording of each interface that copied frames have.
    copied: Vec<(u32, DataLink, Option<Arc<Recording>>)>,
    encoder: PcapNgWriter<Vec<u8>>,
}

impl Writer {
    /// Each of the files gets the same.
    pub fn create(paths: &[&Path]) -> Result<Self, OutputError> {
        let encoder = PcapNgWriter::with_endianness(Vec::new(), Endianness::Little);
        let encoder = encoder.expect("a section header can be written to memory");
        let mut writer = Self {
            files: paths.iter().map(|path| OutputFile::create(path)).collect::<Result<_, _>>()?,
            copied: Vec::new(),
            encoder,
        };
        writer.spill();
        Ok(writer)
    }

    /// Starts a new interface, which the packets after it belong to.
    pub fn begin(&mut self, recording: &Recording) {
        self.interface(DataLink::RAW, Some(recording));
    }

    fn interface(&mut self, linktype: DataLink, recording: Option<&Recording>) {
        let description =
            recording.map(|each| InterfaceDescriptionOption::IfDescription(each.describe().into()));
        let options = description
            .into_iter()
            .chain([InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO)])
            .collect();
        self.block(InterfaceDescriptionBlock { linktype, snaplen: 0, options });
    }

    /// Writes a frame of another capture.
    pub(super) fn copy(&mut self, frame: &Frame, comments: Vec<String>) {
        let interface = (
            frame.interface,
            DataLink::from(u32::from(frame.link) & 0xffff),
            frame.recording.clone(),
        );
        let id = self.copied.iter().rposition(|known| *known == interface).unwrap_or_else(|| {
            self.interface(interface.1, interface.2.as_deref());
            self.copied.push(interface);
            self.copied.len() - 1
        });
        self.block(EnhancedPacketBlock {
            interface_id: id as u32,
            timestamp: Span::nanos(frame.time.0).to_std(),
            original_len: frame.original_len.max(frame.data.len()) as u32,
            data: frame.data.as_slice().into(),
            options: comments
                .into_iter()
                .map(|text| EnhancedPacketOption::Common(CommonOption::Comment(text.into())))
                .collect(),
        });
    }

    /// Keeps at most `snap` octets of the payload.
    pub fn packet(&mut self, packet: &Packet<'_>, tcp: Option<TcpHeader>, snap: usize) {
        // An empty frame keeps the numbering right if the packet cannot be expressed.
        let mut data = encode(packet, tcp).unwrap_or_default();
        let original_len = data.len() as u32;
        data.truncate(data.len().saturating_sub(packet.payload.len().saturating_sub(snap)));
        self.block(EnhancedPacketBlock {
            interface_id: self.encoder.interfaces().len().saturating_sub(1) as u32,
            timestamp: Span::nanos(packet.seen.time.0).to_std(),
            original_len,
            data: data.into(),
            options: Vec::new(),
        });
    }

    pub fn commit(self) -> Result<(), OutputError> {
        self.files.into_iter().try_for_each(OutputFile::commit)
    }

    fn block<'a>(&mut self, block: impl PcapNgBlock<'a>) {
        self.encoder.write_pcapng_block(block).expect("our blocks are valid and go to memory");
        self.spill();
    }

    fn spill(&mut self) {
        self.files.iter_mut().for_each(|file| file.append(self.encoder.get_ref()));
        self.encoder.get_mut().clear();
    }
}

fn encode(packet: &Packet<'_>, tcp: Option<TcpHeader>) -> Option<Vec<u8>> {
    let (ttl, tos) = (packet.seen.ttl, packet.seen.tos);
    let v6 = |ip: IpAddr| -> Ipv6Addr {
        match ip {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        }
    };
    let ip = PacketBuilder::ip(match (packet.source.ip(), packet.destination.ip()) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            let mut header =
                Ipv4Header::new(0, ttl, IpNumber::UDP, source.octets(), destination.octets())
                    .ok()?;
            (header.dscp, header.ecn) =
                (IpDscp::try_new(tos >> 2).ok()?, IpEcn::try_new(tos & 3).ok()?);
            IpHeaders::Ipv4(header, Default::default())
        }
        (source, destination) => {
            let (source, destination) = (v6(source).octets(), v6(destination).octets());
            let header = Ipv6Header {
                traffic_class: tos,
                hop_limit: ttl,
                source,
                destination,
                ..Default::default()
            };
            IpHeaders::Ipv6(header, Default::default())
        }
    });
    let (source, destination, mut data) =
        (packet.source.port(), packet.destination.port(), Vec::new());
    match tcp {
        None => ip.udp(source, destination).write(&mut data, packet.payload).ok()?,
        Some(tcp) => {
            let mut header =
                etherparse::TcpHeader::new(source, destination, tcp.sequence, u16::MAX);
            (header.syn, header.fin, header.rst) = (tcp.syn, tcp.fin, tcp.rst);
            (header.ack, header.acknowledgment_number) = (tcp.ack.is_some(), tcp.ack.unwrap_or(0));
            header.psh = packet.len > 0;
            ip.tcp_header(header).write(&mut data, packet.payload).ok()?;
        }
    }
    Some(data)
}
