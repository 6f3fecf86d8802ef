//! Reads the blocks of pcapng. pcap-file's parser refuses a whole file for one option that is not
//! UTF-8, such as an interface's name from Windows, so the few fields that matter are read here.

use super::Recording;
use super::reader::{CaptureError, Frame};
use crate::limits;
use crate::time::WallTime;
use pcap_file::DataLink;
use std::sync::Arc;

pub const MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

struct Interface {
    link: DataLink,
    recording: Option<Arc<Recording>>,
    ticks_per_second: u128,
    offset_s: i64,
}

#[derive(Default)]
pub struct Section {
    is_big_endian: bool,
    interfaces: Vec<Interface>,
    /// The packets that the capturing program says it has missed.
    pub dropped: u64,
}

fn damaged(why: &str) -> CaptureError {
    CaptureError::Damaged(why.to_owned())
}

impl Section {
    /// An integer of up to eight octets.
    fn number(&self, data: &[u8], at: usize, len: usize) -> Option<u64> {
        let (octets, push) = (data.get(at..at + len)?.iter(), |number: u64, octet: &u8| {
            number << 8 | u64::from(*octet)
        });
        Some(if self.is_big_endian { octets.fold(0, push) } else { octets.rev().fold(0, push) })
    }

    /// Each option's code and value.
    fn options<'a>(&'a self, mut data: &'a [u8]) -> impl Iterator<Item = (u64, &'a [u8])> {
        std::iter::from_fn(move || {
            let (code, len) = (
                self.number(data, 0, 2).filter(|&code| code != 0)?,
                self.number(data, 2, 2)? as usize,
            );
            let value = data.get(4..4 + len)?;
            data = data.get(4 + len.next_multiple_of(4)..).unwrap_or_default();
            Some((code, value))
        })
    }

    /// The length of the first block and whether it has filled `frame`, if it is there whole.
    pub fn read(
        &mut self,
        input: &[u8],
        frame: &mut Frame,
    ) -> Result<Option<(usize, bool)>, CaptureError> {
        let Some(head) = input.first_chunk::<12>() else { return Ok(None) };
        if head.starts_with(&MAGIC) {
            self.is_big_endian = match head[8..] {
                [0x1a, 0x2b, 0x3c, 0x4d] => true,
                [0x4d, 0x3c, 0x2b, 0x1a] => false,
                _ => return Err(damaged("a section has no byte-order mark")),
            };
            self.interfaces.clear();
        }
        let [kind, len] = [0, 4].map(|at| self.number(head, at, 4).unwrap_or(0) as usize);
        if len > limits::CAPTURE_RECORD_OCTETS {
            return Err(CaptureError::RecordTooLarge);
        }
        let Some(block) = input.get(..len) else { return Ok(None) };
        if len < 12 || self.number(block, len - 4, 4) != Some(len as u64) {
            return Err(damaged("the two lengths of a block differ"));
        }
        let body = &block[8..len - 4];
        let read = match kind {
            1 if self.interfaces.len() >= limits::REMEMBERED_VALUES => {
                return Err(damaged("it describes too many interfaces"));
            }
            1 => self.interface(body).map(|interface| self.interfaces.push(interface)),
            // The obsolete Packet Block has a shorter interface number.
            2 | 6 => self.packet(body, if kind == 2 { 2 } else { 4 }, frame),
            3 => return Err(damaged("its packets have no timestamps")),
            5 => {
                let drops = self
                    .options(body.get(12..).unwrap_or_default())
                    .filter(|(code, _)| matches!(code, 5 | 7));
                let dropped = drops
                    .filter_map(|(_, value)| self.number(value, 0, 8))
                    .fold(0, u64::saturating_add);
                self.dropped = self.dropped.max(dropped);
                Some(())
            }
            _ => Some(()),
        };
        read.ok_or_else(|| {
            damaged("a block is too short, or names an interface that the file lacks")
        })?;
        Ok(Some((len, matches!(kind, 2 | 6))))
    }

    fn interface(&self, body: &[u8]) -> Option<Interface> {
        let link = DataLink::from(self.number(body, 0, 2)? as u32);
        let mut interface =
            Interface { link, recording: None, ticks_per_second: 1_000_000, offset_s: 0 };
        for option in self.options(body.get(8..)?) {
            match option {
                (3, description) => {
                    interface.recording =
                        Recording::parse(&String::from_utf8_lossy(description)).map(Arc::new)
                }
                (9, &[exponent]) => {
                    let base: u128 = if exponent & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_per_second = base.saturating_pow((exponent & 0x7f).into());
                }
                (14, offset) => interface.offset_s = self.number(offset, 0, 8)? as i64,
                _ => {}
            }
        }
        Some(interface)
    }

    fn packet(&self, body: &[u8], interface_octets: usize, frame: &mut Frame) -> Option<()> {
        let (index, word) =
            (self.number(body, 0, interface_octets)?, |at: usize| self.number(body, at, 4));
        let (interface, ticks) = (self.interfaces.get(index as usize)?, word(4)? << 32 | word(8)?);
        let nanos = match interface.ticks_per_second {
            1_000_000_000 => ticks.into(),
            1_000_000 => u128::from(ticks) * 1_000,
            other => u128::from(ticks) * 1_000_000_000 / other,
        };
        frame.time = WallTime(i64::try_from(nanos).unwrap_or(i64::MAX))
            + crate::time::Span::secs(interface.offset_s);
        (frame.link, frame.original_len) = (interface.link, word(16)? as usize);
        (frame.interface, frame.has_siblings) = (index as u32, self.interfaces.len() > 1);
        // Counting a reference is slow while another thread reads what it refers to.
        if frame.recording.as_ref().map(Arc::as_ptr)
            != interface.recording.as_ref().map(Arc::as_ptr)
        {
            frame.recording.clone_from(&interface.recording);
        }
        body.get(20..20 + word(12)? as usize)?.clone_into(&mut frame.data);
        Some(())
    }
}
