//! Reads the frames of a pcap or pcapng stream, plain or compressed with gzip or zstd.

use super::{Recording, pcapng};
use crate::limits;
use crate::time::WallTime;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapParseError, PcapParser, PcapTsResolution};
use std::cell::Cell;
use std::io::{self, Read};
use std::rc::Rc;
use std::sync::Arc;

const READ_OCTETS: usize = 256 << 10;

#[derive(Debug, thiserror::Error)]
pub enum CaptureError {
    #[error("{0}")]
    Io(io::Error),
    #[error("it is empty")]
    Empty,
    #[error("it is not a pcap or pcapng capture (it starts with {0})")]
    NotACapture(String),
    #[error("it is packed with xz, bzip2, zip or lz4; unpack it, or pipe it to `dissect -`")]
    Packed,
    #[error("it ends in the middle of a record")]
    CutOff,
    #[error("a record claims more than {} MiB", limits::CAPTURE_RECORD_OCTETS >> 20)]
    RecordTooLarge,
    #[error("it is damaged: {0}")]
    Damaged(String),
}

/// The frame that a reader is at.
#[derive(Clone)]
pub struct Frame {
    pub time: WallTime,
    /// Its number in its section, and whether that has others.
    pub interface: u32,
    pub has_siblings: bool,
    /// Before the snap length cut it.
    pub original_len: usize,
    pub link: DataLink,
    pub data: Vec<u8>,
    pub recording: Option<Arc<Recording>>,
}

enum Parser {
    Unstarted,
    Pcap(PcapParser),
    PcapNg(pcapng::Section),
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
    pub frame: Frame,
}

/// Counts what is read through it.
struct Counted(Box<dyn Read>, Rc<Cell<u64>>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1.set(self.1.get() + read as u64))
    }
}

/// Refuses what grows out of all proportion to the compressed octets that it has taken.
struct Inflated {
    decoder: Box<dyn Read>,
    taken: Rc<Cell<u64>>,
    given: u64,
}

impl Read for Inflated {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.given > limits::FREELY_INFLATED_OCTETS + self.taken.get() * limits::INFLATION {
            let why = format!(
                "it expands more than {} times; decompress it first if it is a capture",
                limits::INFLATION
            );
            return Err(io::Error::other(why));
        }
        self.decoder.read(buffer).inspect(|&read| self.given += read as u64)
    }
}

/// The first four octets, and the stream with them put back.
fn peek_magic(mut source: Box<dyn Read>) -> Result<(Vec<u8>, Box<dyn Read>), CaptureError> {
    let mut magic = Vec::new();
    source.by_ref().take(4).read_to_end(&mut magic).map_err(CaptureError::Io)?;
    Ok((magic.clone(), Box::new(io::Cursor::new(magic).chain(source))))
}

impl Reader {
    pub fn new(source: Box<dyn Read>) -> Result<Self, CaptureError> {
        let (mut magic, mut source) = peek_magic(source)?;
        let is_gzip = magic.starts_with(&[0x1f, 0x8b]);
        // zstd may begin with a skippable frame.
        if is_gzip || matches!(magic[..], [0x28, 0xb5, 0x2f, 0xfd] | [0x50..0x60, 0x2a, 0x4d, 0x18])
        {
            let taken = Rc::default();
            let counted = Counted(source, Rc::clone(&taken));
            let decoder: Box<dyn Read> = match is_gzip {
                true => Box::new(flate2::read::MultiGzDecoder::new(counted)),
                false => Box::new(zstd::Decoder::new(counted).map_err(CaptureError::Io)?),
            };
            (magic, source) = peek_magic(Box::new(Inflated { decoder, taken, given: 0 }))?;
        }
        match magic[..] {
            [] => return Err(CaptureError::Empty),
            [0xfd, b'7', b'z', b'X']
            | [b'B', b'Z', b'h', _]
            | [b'P', b'K', 3, 4]
            | [0x04, 0x22, 0x4d, 0x18] => return Err(CaptureError::Packed),
            [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] => {}
            _ if magic == pcapng::MAGIC => {}
            _ => return Err(CaptureError::NotACapture(format!("\"{}\"", magic.escape_ascii()))),
        }
        let frame = Frame {
            time: WallTime(0),
            interface: 0,
            has_siblings: false,
            original_len: 0,
            link: DataLink::RAW,
            data: Vec::new(),
            recording: None,
        };
        Ok(Self { source, buffer: Vec::new(), consumed: 0, parser: Parser::Unstarted, frame })
    }

    /// The packets that the capturing program says it has missed.
    pub fn dropped(&self) -> u64 {
        if let Parser::PcapNg(section) = &self.parser { section.dropped } else { 0 }
    }

    /// Moves to the next frame; false at the end. After an error it must not be called again.
    /// `before_waiting` is called each time that more has to be read.
    pub fn advance(&mut self, before_waiting: &mut dyn FnMut()) -> Result<bool, CaptureError> {
        loop {
            match self.step()? {
                Step::Frame => return Ok(true),
                Step::Skipped => {}
                Step::NeedsMore if self.refill(before_waiting)? => {}
                Step::NeedsMore if self.buffer.is_empty() => return Ok(false),
                Step::NeedsMore => return Err(CaptureError::CutOff),
            }
        }
    }

    fn refill(&mut self, before_waiting: &mut dyn FnMut()) -> Result<bool, CaptureError> {
        before_waiting();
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
            Parser::Unstarted if input.starts_with(&pcapng::MAGIC) => {
                self.parser = Parser::PcapNg(Default::default());
                Some((input, Step::Skipped))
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
                    self.frame.original_len = packet.orig_len as usize;
                    (rest, Step::Frame)
                })
            }
            Parser::PcapNg(section) => {
                (section.read(input, &mut self.frame)?).map(|(len, is_frame)| {
                    (&input[len..], if is_frame { Step::Frame } else { Step::Skipped })
                })
            }
        };
        let Some((rest, step)) = parsed else { return Ok(Step::NeedsMore) };
        self.consumed = self.buffer.len() - rest.len();
        Ok(step)
    }
}

fn pcap_result<T>(result: Result<T, PcapParseError>) -> Result<Option<T>, CaptureError> {
    match result {
        Ok(parsed) => Ok(Some(parsed)),
        Err(PcapParseError::IncompleteBuffer(..)) => Ok(None),
        Err(error) => Err(damaged(error)),
    }
}

fn damaged(error: impl std::error::Error + Send + Sync + 'static) -> CaptureError {
    CaptureError::Damaged(anyhow::Error::new(error).root_cause().to_string())
}
