//! Copies a capture to pcapng with comments on its packets, which Wireshark shows and filters by.

use super::input::Input;
use super::reader::Frame;
use super::writer::Writer;
use crate::endpoint::FrameNumber;
use crate::limits;
use anyhow::{Context, Result};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;

/// Well within what an option can hold.
const COMMENT_OCTETS: usize = 16_384;

/// They come in any order and may be many, so their text waits in a temporary file.
pub struct Comments {
    spool: BufWriter<File>,
    /// Each with whether it is a detail, its place in the file, and its length.
    index: Vec<(FrameNumber, bool, u64, u16)>,
    end: u64,
    error: Option<io::Error>,
    /// Some details were left out.
    pub is_full: bool,
}

impl Comments {
    pub fn new() -> Result<Self> {
        let spool = BufWriter::new(tempfile::tempfile().context("cannot make a temporary file")?);
        Ok(Self { spool, index: Vec::new(), end: 0, error: None, is_full: false })
    }

    /// A frame's details come after its other comments.
    pub fn add(&mut self, frame: FrameNumber, text: &str, is_detail: bool) {
        if is_detail && self.index.len() >= limits::PACKET_COMMENTS {
            return self.is_full = true;
        }
        let text = &text[..text.floor_char_boundary(COMMENT_OCTETS)];
        self.index.push((frame, is_detail, self.end, text.len() as u16));
        self.end += text.len() as u64;
        self.error = self.error.take().or_else(|| self.spool.write_all(text.as_bytes()).err());
    }

    pub fn write(mut self, input: &mut Input, mut writer: Writer) -> Result<()> {
        const CONTEXT: &str = "cannot keep the comments in a temporary file";
        self.error.take().map_or_else(|| self.spool.flush(), Err).context(CONTEXT)?;
        self.index.sort_unstable();
        let mut rest = &self.index[..];
        input.read(&mut |number: FrameNumber, frame: &Frame| {
            let own;
            (own, rest) = rest.split_at(rest.iter().take_while(|entry| entry.0 <= number).count());
            let read = |&(_, _, start, len): &(FrameNumber, bool, u64, u16)| {
                let mut text = vec![0; len.into()];
                self.spool.get_ref().read_exact_at(&mut text, start)?;
                Ok(String::from_utf8_lossy(&text).into_owned())
            };
            match own.iter().take(limits::COMMENTS_PER_PACKET).map(read).collect() {
                Ok(comments) => writer.copy(frame, comments),
                Err(error) => self.error = Some(error),
            }
            self.error.is_none()
        })?;
        self.error.map_or(Ok(()), Err).context(CONTEXT)?;
        Ok(writer.commit()?)
    }
}
