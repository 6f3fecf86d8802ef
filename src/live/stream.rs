//! One TCP connection, from connecting to the last octet written.

use super::ready::Watched;
use socket2::Socket;
use std::collections::VecDeque;
use std::io::{self, Read};

/// Read at a time. It is small, so that one read cannot cause much work.
const READ_OCTETS: usize = 16_384;
/// With more than this unsent, nothing is read: a peer that does not listen cannot ask for more.
const BACKPRESSURE_OCTETS: usize = 65_536;

pub enum Progress {
    Connected {
        tos: u8,
    },
    Refused(io::Error),
    Data(usize),
    Flushed,
    Closed {
        reset: bool,
    },
    /// Our close is complete, and the stream can be dropped.
    Gone,
}

enum State {
    Connecting { tos: u8 },
    Open,
    PeerClosed,
    Closing,
}

pub struct Stream {
    watched: Watched,
    state: State,
    unsent: VecDeque<u8>,
    flush_awaited: bool,
}

impl Stream {
    pub fn accepted(watched: Watched) -> Self {
        Self { watched, state: State::Open, unsent: VecDeque::new(), flush_awaited: false }
    }

    pub fn connecting(watched: Watched, tos: u8) -> Self {
        Self { state: State::Connecting { tos }, ..Self::accepted(watched) }
    }

    pub fn socket(&self) -> &Socket {
        self.watched.socket()
    }

    pub fn send(&mut self, bytes: &[u8]) {
        let sent = if self.is_backed_up() { 0 } else { self.socket().send(bytes).unwrap_or(0) };
        self.unsent.extend(&bytes[sent..]);
        if self.is_backed_up() {
            self.watched.again();
        }
    }

    pub fn is_backed_up(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn tell_when_flushed(&mut self) {
        self.flush_awaited = true;
    }

    /// Returns whether it has more to write, and so must be kept until it is `Gone`.
    pub fn close(&mut self, buffer: &mut [u8]) -> bool {
        self.state = State::Closing;
        // Closing over unread data sends a reset, which could overtake our last answer.
        let _ = self.socket().read(buffer);
        self.is_backed_up()
    }

    /// Does what can be done without blocking, up to the next thing worth telling.
    pub fn advance(&mut self, buffer: &mut [u8]) -> Option<Progress> {
        if let State::Connecting { tos } = self.state {
            let outcome = self.watched.write(|socket| socket.take_error()?.map_or(Ok(()), Err))?;
            self.state = if outcome.is_ok() { State::Open } else { State::PeerClosed };
            return Some(outcome.map_or_else(Progress::Refused, |()| Progress::Connected { tos }));
        }
        while self.is_backed_up() {
            match self.watched.write(|socket| socket.send(self.unsent.as_slices().0)) {
                None => break,
                Some(Ok(sent)) => drop(self.unsent.drain(..sent)),
                // The read below reports the broken connection.
                Some(Err(_)) => self.unsent = VecDeque::new(),
            }
        }
        if !self.is_backed_up() && std::mem::take(&mut self.flush_awaited) {
            return Some(Progress::Flushed);
        }
        match self.state {
            State::Closing if !self.is_backed_up() => Some(Progress::Gone),
            State::Open if self.unsent.len() <= BACKPRESSURE_OCTETS => {
                self.read(&mut buffer[..READ_OCTETS])
            }
            _ => None,
        }
    }

    fn read(&mut self, buffer: &mut [u8]) -> Option<Progress> {
        match self.watched.read(|mut socket| socket.read(buffer))? {
            Ok(len @ 1..) => {
                self.watched.again();
                Some(Progress::Data(len))
            }
            end => {
                self.state = State::PeerClosed;
                Some(Progress::Closed { reset: end.is_err() })
            }
        }
    }
}
