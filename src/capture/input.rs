//! The capture files of one job, merged by time and numbered as one. They can be read more than
//! once, since what comes from a pipe is kept in a temporary file if need be.

use super::reader::{CaptureError, Frame, Reader};
use crate::endpoint::FrameNumber;
use crate::time::WallTime;
use crate::{limits, text};
use anyhow::{Context, Result};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

pub trait Visitor {
    /// Returns whether to go on.
    fn frame(&mut self, number: FrameNumber, frame: &Frame) -> bool;

    /// All that has come from a pipe has been handed over.
    fn idle(&mut self) {}
}

impl<F: FnMut(FrameNumber, &Frame) -> bool> Visitor for F {
    fn frame(&mut self, number: FrameNumber, frame: &Frame) -> bool {
        self(number, frame)
    }
}

/// What went less than well.
#[derive(Default)]
pub struct Reading {
    pub notices: Vec<String>,
    /// Why data was left unread.
    pub incomplete: Option<String>,
}

struct Source {
    path: PathBuf,
    /// Of a pipe that is to be read again, and whether it has been filled.
    copy: Option<(File, bool)>,
}

struct Tee(Box<dyn Read>, File);

impl Read for Tee {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        self.1.write_all(&buffer[..read]).map(|()| read)
    }
}

impl Source {
    fn name(&self) -> String {
        if self.path == Path::new("-") {
            "standard input".to_owned()
        } else {
            self.path.display().to_string()
        }
    }

    fn is_pipe(&self) -> bool {
        self.path == Path::new("-")
            || self.path.metadata().is_ok_and(|file| !file.is_file() && !file.is_dir())
    }

    /// At its first frame, if it has one.
    fn open(&mut self) -> Result<Option<Reader>> {
        let mut open = || {
            let original = || -> io::Result<Box<dyn Read>> {
                Ok(if self.path == Path::new("-") {
                    Box::new(io::stdin())
                } else {
                    Box::new(File::open(&self.path)?)
                })
            };
            let source: Box<dyn Read> = match &mut self.copy {
                None => original()?,
                Some((copy, true)) => Box::new(copy.rewind().and_then(|()| copy.try_clone())?),
                Some((copy, is_filled)) => {
                    *is_filled = true;
                    Box::new(Tee(original()?, copy.try_clone()?))
                }
            };
            let mut reader = Reader::new(source)?;
            anyhow::Ok(reader.advance(&mut || {})?.then_some(reader))
        };
        open().with_context(|| format!("cannot read {}", self.name()))
    }
}

pub struct Input(Vec<Source>);

impl Input {
    /// `-` is standard input.
    pub fn new(paths: &[PathBuf], is_read_again: bool) -> Result<Self> {
        let mut sources: Vec<Source> =
            paths.iter().map(|path| Source { path: path.clone(), copy: None }).collect();
        for source in sources.iter_mut().filter(|source| is_read_again && source.is_pipe()) {
            source.copy =
                Some((tempfile::tempfile().context("cannot make a temporary file")?, false));
        }
        Ok(Self(sources))
    }

    pub fn has_pipe(&self) -> bool {
        self.0.iter().any(Source::is_pipe)
    }

    /// Of many rotated files, only those whose time has come are open.
    pub fn read(&mut self, visitor: &mut impl Visitor) -> Result<Reading> {
        let (mut reading, mut number, several) = (Reading::default(), 0, self.0.len() > 1);
        let (mut due, mut readers) = (BinaryHeap::<Reverse<(WallTime, usize)>>::new(), Vec::new());
        for (index, source) in self.0.iter_mut().enumerate() {
            let reader = match source.open() {
                // The newest of a running capture's files may not have got far.
                Err(error)
                    if several
                        && matches!(
                            error.downcast_ref(),
                            Some(CaptureError::Empty | CaptureError::CutOff)
                        ) =>
                {
                    reading.notices.push(format!("{} holds no whole packet", source.name()));
                    None
                }
                opened => opened?,
            };
            due.extend(reader.as_ref().map(|reader| Reverse((reader.frame.time, index))));
            readers.push(reader.filter(|_| !several || source.is_pipe()));
        }
        while let Some(Reverse((_, index))) = due.pop() {
            let (source, is_pipe) = (&mut self.0[index], !several);
            let Some(mut reader) =
                readers[index].take().map_or_else(|| source.open(), |open| Ok(Some(open)))?
            else {
                continue;
            };
            let outcome = loop {
                number += 1;
                if !visitor.frame(number, &reader.frame) {
                    reading.incomplete = Some("the run was interrupted".to_owned());
                    return Ok(reading);
                }
                match reader.advance(&mut || {
                    if is_pipe {
                        visitor.idle()
                    }
                }) {
                    Ok(true)
                        if due.peek().is_none_or(|next| (reader.frame.time, index) < next.0) => {}
                    outcome => break outcome,
                }
            };
            let notice = |error: CaptureError| {
                format!("{} was judged up to frame {number}, because {error}", source.name())
            };
            match outcome {
                Ok(true) => {
                    due.push(Reverse((reader.frame.time, index)));
                    readers[index] = Some(reader);
                    continue;
                }
                Ok(false) => {}
                // A capture that was stopped roughly is usual. Anything else has left data unread.
                Err(error @ CaptureError::CutOff) => reading.notices.push(notice(error)),
                Err(error) => reading.incomplete = Some(notice(error)),
            }
            if reader.dropped() > 0 {
                let dropped = text::count(reader.dropped(), "packet");
                reading.notices.push(format!(
                    "{} says that the capture dropped {dropped}, which may show as loss",
                    source.name()
                ));
            }
        }
        reading.notices.truncate(limits::NOTICES);
        Ok(reading)
    }
}
