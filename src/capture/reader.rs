//! Reads the frames of a pcap or pcapng stream, compressed with gzip or not.

use super::Recording;
use crate::limits;
use crate::time::WallTime;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapParseError, PcapParser, PcapTsResolution};
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionOption;
use pcap_file::pcapng::{Block, PcapNgParseError, PcapNgParser};
use std::io::{self, Read};
use std::rc::Rc;

const READ_OCTETS: usize = 256 << 10;

#[derive(Debug, thiserror::Error)]
pub enum CaptureError {
    #[error("{0}")]
    Io(io::Error),
    #[error("it is empty")]
    Empty,
    #[error("it is not a pcap or pcapng capture (it starts with {0})")]
    NotACapture(String),
    #[error("it ends in the middle of a record")]
    CutOff,
    #[error("a record claims more than {} MiB", limits::CAPTURE_RECORD_OCTETS >> 20)]
    RecordTooLarge,
    #[error("it is damaged: {0}")]
    Damaged(String),
}

/// The frame that a reader is at.
pub struct Frame {
    pub time: WallTime,
    pub link: DataLink,
    pub data: Vec<u8>,
    pub recording: Option<Rc<Recording>>,
}

enum Parser {
    Unstarted,
    Pcap(PcapParser),
    PcapNg(PcapNgParser),
}

enum Step {
    NeedsMore,
    Skipped,
    Frame,
}

pub struct Reader {
    source: Box<dyn Read>,
    buffer: Vec<u8>,
    consumed: usize,
    parser: Parser,
    interfaces: Vec<(DataLink, Option<Rc<Recording>>)>,
    pub frame: Frame,
}

/// The first four octets, and the stream with them put back.
fn peek_magic(mut source: Box<dyn Read>) -> Result<(Vec<u8>, Box<dyn Read>), CaptureError> {
    let mut magic = Vec::new();
    source.by_ref().take(4).read_to_end(&mut magic).map_err(CaptureError::Io)?;
    Ok((magic.clone(), Box::new(io::Cursor::new(magic).chain(source))))
}

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

impl Reader {
    pub fn new(source: Box<dyn Read>) -> Result<Self, CaptureError> {
        let (mut magic, mut source) = peek_magic(source)?;
        if magic.starts_with(&[0x1f, 0x8b]) {
            (magic, source) = peek_magic(Box::new(flate2::read::MultiGzDecoder::new(source)))?;
        }
        match magic[..] {
            [] => return Err(CaptureError::Empty),
            [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] => {}
            _ if magic == PCAPNG_MAGIC => {}
            _ => return Err(CaptureError::NotACapture(format!("\"{}\"", magic.escape_ascii()))),
        }
        let frame =
            Frame { time: WallTime(0), link: DataLink::RAW, data: Vec::new(), recording: None };
        let (buffer, interfaces) = (Vec::new(), Vec::new());
        Ok(Self { source, buffer, consumed: 0, parser: Parser::Unstarted, interfaces, frame })
    }

    /// Moves to the next frame; false at the end. After an error it must not be called again.
    pub fn advance(&mut self) -> Result<bool, CaptureError> {
        loop {
            match self.step()? {
                Step::Frame => return Ok(true),
                Step::Skipped => {}
                Step::NeedsMore if self.refill()? => {}
                Step::NeedsMore if self.buffer.is_empty() => return Ok(false),
                Step::NeedsMore => return Err(CaptureError::CutOff),
            }
        }
    }

    fn refill(&mut self) -> Result<bool, CaptureError> {
        self.buffer.drain(..std::mem::take(&mut self.consumed));
        let held = self.buffer.len();
        if held > limits::CAPTURE_RECORD_OCTETS {
            return Err(CaptureError::RecordTooLarge);
        }
        self.buffer.resize(held + READ_OCTETS, 0);
        let read = loop {
            match self.source.read(&mut self.buffer[held..]) {
                Ok(read) => break read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    return Err(CaptureError::CutOff);
                }
                Err(error) => return Err(CaptureError::Io(error)),
            }
        };
        self.buffer.truncate(held + read);
        Ok(read > 0)
    }

    fn step(&mut self) -> Result<Step, CaptureError> {
        let input = &self.buffer[self.consumed..];
        let parsed = match &mut self.parser {
            Parser::Unstarted if input.len() < 4 => None,
            Parser::Unstarted if input.starts_with(&PCAPNG_MAGIC) => {
                pcapng_result(PcapNgParser::new(input))?.map(|(rest, parser)| {
                    self.parser = Parser::PcapNg(parser);
                    (rest, Step::Skipped)
                })
            }
            Parser::Unstarted => pcap_result(PcapParser::new(input))?.map(|(rest, parser)| {
                self.parser = Parser::Pcap(parser);
                (rest, Step::Skipped)
            }),
            // The raw form, because the other refuses records that exceed the snap length.
            Parser::Pcap(parser) => {
                pcap_result(parser.next_raw_packet(input))?.map(|(rest, packet)| {
                    let unit_ns = match parser.header().ts_resolution {
                        PcapTsResolution::MicroSecond => 1_000,
                        PcapTsResolution::NanoSecond => 1,
                    };
                    let nanos = i64::from(packet.ts_sec) * 1_000_000_000
                        + i64::from(packet.ts_frac) * unit_ns;
                    (self.frame.time, self.frame.link) =
                        (WallTime(nanos), parser.header().datalink);
                    packet.data.as_ref().clone_into(&mut self.frame.data);
                    (rest, Step::Frame)
                })
            }
            Parser::PcapNg(parser) => match pcapng_result(parser.next_block(input))? {
                Some((rest, block)) => {
                    Some((rest, take_block(block, &mut self.interfaces, &mut self.frame)?))
                }
                None => None,
            },
        };
        let Some((rest, step)) = parsed else { return Ok(Step::NeedsMore) };
        self.consumed = self.buffer.len() - rest.len();
        Ok(step)
    }
}

fn take_block(
    block: Block<'_>,
    interfaces: &mut Vec<(DataLink, Option<Rc<Recording>>)>,
    frame: &mut Frame,
) -> Result<Step, CaptureError> {
    let (interface, time, data) = match block {
        Block::SectionHeader(_) => {
            interfaces.clear();
            return Ok(Step::Skipped);
        }
        Block::InterfaceDescription(_) if interfaces.len() >= limits::REMEMBERED_VALUES => {
            return Err(CaptureError::Damaged("it describes too many interfaces".to_owned()));
        }
        Block::InterfaceDescription(interface) => {
            let recording = interface.options.iter().find_map(|option| match option {
                InterfaceDescriptionOption::IfDescription(text) => Recording::parse(text),
                _ => None,
            });
            interfaces.push((interface.linktype, recording.map(Rc::new)));
            return Ok(Step::Skipped);
        }
        Block::EnhancedPacket(packet) => {
            (packet.interface_id, WallTime::from_unix(packet.timestamp), packet.data)
        }
        Block::Packet(packet) => {
            (packet.interface_id.into(), WallTime::from_unix(packet.timestamp), packet.data)
        }
        Block::SimplePacket(_) => {
            return Err(CaptureError::Damaged("its packets have no timestamps".to_owned()));
        }
        _ => return Ok(Step::Skipped),
    };
    let unknown =
        || CaptureError::Damaged(format!("a packet names interface {interface}, which it lacks"));
    (frame.link, frame.recording) = interfaces.get(interface as usize).ok_or_else(unknown)?.clone();
    frame.time = time;
    data.as_ref().clone_into(&mut frame.data);
    Ok(Step::Frame)
}

fn pcap_result<T>(result: Result<T, PcapParseError>) -> Result<Option<T>, CaptureError> {
    match result {
        Ok(parsed) => Ok(Some(parsed)),
        Err(PcapParseError::IncompleteBuffer(..)) => Ok(None),
        Err(error) => Err(damaged(error)),
    }
}

fn pcapng_result<T>(result: Result<T, PcapNgParseError>) -> Result<Option<T>, CaptureError> {
    match result {
        Ok(parsed) => Ok(Some(parsed)),
        Err(PcapNgParseError::IncompleteBuffer(..)) => Ok(None),
        Err(error) => Err(damaged(error)),
    }
}

fn damaged(error: impl std::error::Error + Send + Sync + 'static) -> CaptureError {
    CaptureError::Damaged(anyhow::Error::new(error).root_cause().to_string())
}
