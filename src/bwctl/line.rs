//! An endpoint's end of one connection: messages in and out, through its tamper. The stream is
//! protected as in OWAMP's draft, from which BWCTL descends.

use super::wire::*;
use crate::conformance::{Halt, Mode};
use crate::crypto::{BLOCK, Block};
use crate::endpoint::{Action, Ends, Event, FrameNumber, Io, Lease};
use crate::limits;
use crate::time::{ErrorEstimate, Instant, Span};
use crate::wamp::{Edition, Inbound, Outbound, Seal, SessionKeys};
use crate::wire::{Fate, Message, Passing, Tamper, is_zero};

pub const FOREVER: Instant = Instant(i64::MAX);

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Trouble {
    #[error("{0}")]
    Unreachable(String),
    #[error("it closed the connection")]
    Closed,
    #[error("no {0} came in time")]
    Silent(&'static str),
    #[error("the zero padding of its {0} is not zero")]
    Damaged(&'static str),
    #[error("it refused {0} with status {1}")]
    Refused(&'static str, Status),
    /// We and the peer have nothing in common.
    #[error("{0}")]
    Lacking(String),
    #[error("{0}")]
    Other(String),
}

impl From<Trouble> for Halt {
    fn from(trouble: Trouble) -> Self {
        let why = trouble.to_string();
        match trouble {
            Trouble::Unreachable(_) => Self::Shut(why),
            Trouble::Lacking(_) => Self::Skip(why),
            Trouble::Refused(..) => Self::Refused(why),
            _ => Self::Undecided(why),
        }
    }
}

/// How a test ended at one end, and what its tool printed.
#[derive(Debug, Clone)]
pub struct Results {
    pub status: Status,
    pub text: Vec<u8>,
}

impl Results {
    pub const EMPTY: Self = Self { status: Status::OK, text: Vec::new() };

    /// Adds a line of our own.
    pub fn noting(mut self, line: &str) -> Self {
        let gap = if self.text.last().is_some_and(|&last| last != b'\n') { "\n" } else { "" };
        self.text.extend(format!("{gap}ippmspec: {line}\n").bytes());
        self
    }

    pub fn failing(self, why: &str) -> Self {
        Self { status: Status::FAILED, ..self.noting(why) }
    }
}

pub enum Command {
    Time,
    Request(Box<TestRequest>),
    Start(StartSession),
    Stop(Results),
}

pub fn session_keys(aes: Block) -> SessionKeys {
    SessionKeys { aes, hmac: [0; 32] }
}

/// Whether a client's first block is a command in clear. Ciphertext passes less than once in a billion.
pub fn is_clear_command(block: &Block) -> bool {
    match block[0] {
        TIME_REQUEST => is_zero(&block[1..5]),
        TEST_REQUEST => {
            matches!(block[1] & 0x0f, 4 | 6) && matches!(block[2..6], [0, 1, 0, 0] | [1, 0, 0, 0])
        }
        _ => false,
    }
}

pub struct Line {
    pub io: Io,
    lease: Lease,
    pub ends: Ends,
    pub version: u8,
    pub mode: Mode,
    pub inbound: Inbound,
    pub outbound: Outbound,
    pub tamper: Tamper,
    /// The most results that the peer may send.
    pub most_results: usize,
    /// The key and IV of a client in authenticated mode, until its first command shows whether it encrypts.
    pub undecided: Option<(Block, Block)>,
    /// The latest frame from the peer.
    pub frame: FrameNumber,
    /// We have started a test, and not stopped it.
    pub is_testing: bool,
    /// Once set, nothing more is taken in.
    ended: Option<Trouble>,
}

impl Drop for Line {
    fn drop(&mut self) {
        if self.is_testing && self.io.is_interrupted() {
            self.send_stop(&Results::EMPTY);
        }
    }
}

impl Line {
    pub fn new(io: &Io, (lease, ends): (Lease, Ends), version: u8, tamper: Tamper) -> Self {
        Self {
            io: io.clone(),
            lease,
            ends,
            version,
            mode: Mode::Open,
            inbound: Inbound::new(Edition::Draft),
            outbound: Outbound::default(),
            tamper,
            most_results: limits::RESULT_OCTETS,
            undecided: None,
            frame: 0,
            is_testing: false,
            ended: None,
        }
    }

    /// Shows the tamper an outgoing message, and gives it back unless it is not to be sent.
    pub fn release(&mut self, message: &impl Message, padding: Vec<u8>) -> Option<Passing> {
        let mut passing = Passing { padding, ..Passing::outgoing(layout(self.version), message) };
        self.tamper.apply(&mut passing);
        if matches!(passing.fate, Fate::Close | Fate::PassThenClose) {
            self.ended = Some(Trouble::Closed);
        }
        matches!(passing.fate, Fate::Pass | Fate::PassThenClose).then_some(passing)
    }

    pub fn flush(&mut self) {
        let bytes = self.outbound.take();
        self.send_octets(bytes);
    }

    pub fn send_octets(&self, bytes: Vec<u8>) {
        self.io.with_outbox(|out| out.push(Action::Send { conn: self.lease.handle, bytes }));
    }

    /// Lets what was sent leave, and gives the number of its last frame.
    pub async fn last_sent(&self, patience: Span) -> FrameNumber {
        self.io.flush(self.lease.handle, patience).await
    }

    pub fn send<M: Part>(&mut self, message: &M) {
        self.send_with(message, Vec::new());
    }

    fn send_with<M: Part>(&mut self, message: &M, following: Vec<u8>) {
        if let Some(passing) = self.release(message, following) {
            self.outbound.put(&passing.bytes, M::SEAL, passing.intact);
            self.outbound.put(&passing.padding, Seal::None, true);
            self.flush();
        }
    }

    pub fn send_stop(&mut self, results: &Results) {
        let (status, length, mut text) =
            (results.status, results.text.len() as u32, results.text.clone());
        let stop = StopSession { command: STOP_SESSION, status, length, ..StopSession::default() };
        text.resize(stop.following(), 0);
        self.is_testing = false;
        self.send_with(&stop, text);
    }

    pub fn tell_time(&mut self, error: ErrorEstimate) {
        let now = self.io.now();
        self.send(&TimeResponse { time: now.ntp(), error, ..TimeResponse::default() });
    }

    pub async fn ask_time(&mut self, patience: Span) -> Result<TimeResponse, Trouble> {
        self.send(&TimeRequest { command: TIME_REQUEST, ..TimeRequest::default() });
        let until = self.io.after(patience);
        self.fill(BLOCK, until, TimeResponse::SPEC.name).await?;
        match StopSession::begins(self.inbound.peek()) {
            true => Err(Trouble::Other("it stopped the test".to_owned())),
            false => self.read_by(until).await,
        }
    }

    /// Waits until `len` octets can be read. Giving up loses nothing.
    pub async fn fill(
        &mut self,
        len: usize,
        until: Instant,
        what: &'static str,
    ) -> Result<(), Trouble> {
        while self.inbound.peek().len() < len {
            if let Some(trouble) = &self.ended {
                return Err(trouble.clone());
            }
            match self.io.next_on(self.lease.handle, until).await {
                Some(Event::Data { bytes, frame, .. }) => {
                    self.inbound.push(&bytes);
                    self.frame = frame;
                }
                Some(Event::Closed { frame, .. }) => {
                    (self.ended, self.frame) = (Some(Trouble::Closed), frame)
                }
                Some(Event::Failed { .. }) => self.ended = Some(Trouble::Closed),
                Some(_) => {}
                None => return Err(Trouble::Silent(what)),
            }
        }
        Ok(())
    }

    /// Never returns, and keeps what the peer sends meanwhile from piling up.
    pub async fn hold<T>(&mut self) -> T {
        if self.fill(limits::STREAM_BACKLOG_OCTETS, FOREVER, "").await.is_ok() {
            self.break_off(Trouble::Other("it sent too much unasked".to_owned()));
        }
        loop {
            self.io.next_on(self.lease.handle, FOREVER).await;
        }
    }

    fn break_off(&mut self, trouble: Trouble) -> Trouble {
        self.inbound = Inbound::new(Edition::Draft);
        self.ended.insert(trouble).clone()
    }

    /// Shows the tamper an incoming message, and gives it back if it is to be acted on.
    pub fn admit<M: Message>(
        &mut self,
        plain: Vec<u8>,
        intact: bool,
    ) -> Result<Option<M>, Trouble> {
        let mut passing = Passing::incoming(M::SPEC, layout(self.version), plain, intact);
        self.tamper.apply(&mut passing);
        match passing.fate {
            _ if !passing.intact => Err(self.break_off(Trouble::Damaged(M::SPEC.name))),
            Fate::Close | Fate::PassThenClose => Err(self.break_off(Trouble::Closed)),
            fate => Ok((fate == Fate::Pass).then(|| passing.decode())),
        }
    }

    async fn take<M: Part>(&mut self, until: Instant) -> Result<Option<M>, Trouble> {
        let len = M::SPEC.len(layout(self.version));
        self.fill(len + if M::SEAL == Seal::Block { BLOCK } else { 0 }, until, M::SPEC.name)
            .await?;
        match self.inbound.take(len, M::SEAL) {
            Some(taken) => self.admit(taken.plain, taken.intact),
            None => Ok(None),
        }
    }

    async fn read_by<M: Part>(&mut self, until: Instant) -> Result<M, Trouble> {
        loop {
            if let Some(message) = self.take(until).await? {
                return Ok(message);
            }
        }
    }

    pub async fn read<M: Part>(&mut self, patience: Span) -> Result<M, Trouble> {
        self.read_by(self.io.after(patience)).await
    }

    pub async fn command(&mut self, until: Instant) -> Result<Command, Trouble> {
        loop {
            self.fill(BLOCK, until, "command").await?;
            if let Some((key, iv)) = self.undecided.take() {
                match self.inbound.peek().first_chunk().is_some_and(is_clear_command) {
                    true => self.outbound = Outbound::default(),
                    false => self.inbound.protect(&session_keys(key), iv),
                }
            }
            let version = self.version;
            let command = match self.inbound.peek()[0] {
                TIME_REQUEST => self.take::<TimeRequest>(until).await?.map(|_| Command::Time),
                TEST_REQUEST => self
                    .take::<TestRequest>(until)
                    .await?
                    .map(|request| Command::Request(Box::new(request.read_as(version)))),
                START_SESSION => self.take(until).await?.map(Command::Start),
                STOP_SESSION => self.take_stop(until).await?.map(Command::Stop),
                other => {
                    return Err(self.break_off(Trouble::Other(format!(
                        "it sent the unknown command {other}"
                    ))));
                }
            };
            if let Some(command) = command {
                return Ok(command);
            }
        }
    }

    /// Its first block has come.
    async fn take_stop(&mut self, until: Instant) -> Result<Option<Results>, Trouble> {
        let head = StopSession::decode(layout(self.version), self.inbound.peek());
        let length = head.length as usize;
        if length > self.most_results {
            let why = format!(
                "it announced {length} octets of results, and at most {} are read",
                self.most_results
            );
            return Err(self.break_off(Trouble::Other(why)));
        }
        self.fill(2 * BLOCK + head.following(), until, StopSession::SPEC.name).await?;
        let stop = self.take::<StopSession>(until).await?;
        let mut text =
            self.inbound.take(head.following(), Seal::None).map_or(Vec::new(), |taken| taken.plain);
        if !is_zero(&text[text.len().saturating_sub(BLOCK)..]) {
            return Err(self.break_off(Trouble::Damaged("results")));
        }
        text.truncate(length);
        Ok(stop.map(|stop| Results { status: stop.status, text }))
    }

    /// The peer's StopSession, where nothing else may come.
    pub async fn await_stop(&mut self, until: Instant) -> Result<Results, Trouble> {
        match self.command(until).await {
            Ok(Command::Stop(results)) => Ok(results),
            Ok(_) => Err(Trouble::Other("it sent a command in place of StopSession".to_owned())),
            Err(Trouble::Silent(_)) => Err(Trouble::Silent(StopSession::SPEC.name)),
            Err(trouble) => Err(trouble),
        }
    }
}
