//! Turns the two streams of one connection into messages, decrypting them if it has the key.

use crate::bwctl::handshake::take_server_ok;
use crate::bwctl::line::{is_clear_command, session_keys};
use crate::bwctl::wire::*;
use crate::conformance::{Listing, Side};
use crate::crypto::{BLOCK, Block};
use crate::limits;
use crate::wamp::{Edition, Inbound, Seal};
use crate::wire::{Layout, Message, is_zero};
use std::collections::VecDeque;

pub enum Said {
    Greeting(ServerGreeting),
    Login(ClientGreeting),
    /// With whether the stream is encrypted from its Uptime on.
    Welcome(ServerOk, bool),
    TimeRequest,
    Time(TimeResponse),
    Request(Box<TestRequest>),
    Accept(TestAccept),
    Start(StartSession),
    Ack(StartAck),
    /// With all that follows it, padding too.
    Stop(StopSession, Vec<u8>),
    /// The first octet of something that is no message, and whether that looks like noise.
    Unknown(u8, bool),
    /// Why the rest cannot be read, through nobody's fault.
    Unreadable(String),
}

pub struct Heard {
    pub from: Side,
    pub said: Said,
    pub name: &'static str,
    pub plain: Vec<u8>,
    /// Whether its zero padding is zero.
    pub intact: bool,
}

#[derive(PartialEq)]
enum Phase {
    Greeting,
    Login,
    Welcome,
    Commands,
    Over,
}

pub struct Reader {
    /// In the order of [`Side::BOTH`].
    streams: [Inbound; 2],
    phase: Phase,
    pub version: u8,
    /// From the ClientGreeting to the first command: the session key, and the client's IV.
    pub key: Option<(Block, Block)>,
    /// Whether the client's first command may still show that the rest is in clear.
    pub may_be_clear: bool,
    /// The commands that the server has yet to answer.
    asked: VecDeque<u8>,
}

impl Heard {
    fn of<M: Message>(from: Side, plain: Vec<u8>, intact: bool, said: Said) -> Self {
        Self { from, said, name: M::SPEC.name, plain, intact }
    }

    fn trouble(from: Side, said: Said) -> Self {
        Self { from, said, name: "unreadable data", plain: Vec::new(), intact: true }
    }

    pub fn list(&self, listing: Listing, version: u8) -> Listing {
        let spec = match &self.said {
            Said::Greeting(_) => ServerGreeting::SPEC,
            Said::Login(_) => ClientGreeting::SPEC,
            Said::Welcome(..) => ServerOk::SPEC,
            Said::TimeRequest => TimeRequest::SPEC,
            Said::Time(_) => TimeResponse::SPEC,
            Said::Request(_) => TestRequest::SPEC,
            Said::Accept(_) => TestAccept::SPEC,
            Said::Start(_) => StartSession::SPEC,
            Said::Ack(_) => StartAck::SPEC,
            Said::Stop(..) => StopSession::SPEC,
            Said::Unknown(..) | Said::Unreadable(_) => return listing,
        };
        let listing = listing.with(spec, layout(version), &self.plain);
        let Said::Request(request) = &self.said else { return listing };
        let details = match request.tool.kind() {
            Some(Kind::Latency) => Latency::SPEC,
            Some(Kind::Route) => Route::SPEC,
            _ => Bandwidth::SPEC,
        };
        let shown = |(label, value): (&'static str, String)| match (label, request.addresses()) {
            ("Parameters", _) => details.listing(layout(version), &request.details),
            ("Sender Address", Some([ip, _])) | ("Receiver Address", Some([_, ip])) => {
                vec![(label, ip.to_string())]
            }
            _ => vec![(label, value)],
        };
        Listing { fields: listing.fields.iter().cloned().flat_map(shown).collect(), ..listing }
    }
}

impl Reader {
    pub fn new() -> Self {
        let streams = Side::BOTH.map(|_| Inbound::new(Edition::Draft));
        Self {
            streams,
            phase: Phase::Greeting,
            version: u8::MAX,
            key: None,
            may_be_clear: false,
            asked: VecDeque::new(),
        }
    }

    pub fn push(&mut self, from: Side, bytes: &[u8]) {
        if self.phase != Phase::Over {
            self.streams[from as usize].push(bytes);
        }
    }

    pub fn stop(&mut self) {
        *self = Self { phase: Phase::Over, version: self.version, ..Self::new() };
    }

    pub fn is_over(&self) -> bool {
        self.phase == Phase::Over
    }

    /// Whether part of a message has come from this side.
    pub fn has_part(&self, from: Side) -> bool {
        self.streams[from as usize].backlog() > 0
    }

    pub fn next(&mut self) -> Option<Heard> {
        let heard = match self.phase {
            Phase::Greeting => {
                self.take(Side::Server, Said::Greeting).inspect(|_| self.phase = Phase::Login)
            }
            Phase::Login => {
                self.take(Side::Client, Said::Login).inspect(|_| self.phase = Phase::Welcome)
            }
            Phase::Welcome => self.welcome(),
            Phase::Commands => self.command(Side::Client).or_else(|| self.answer()),
            Phase::Over => return None,
        };
        if let Some(
            Said::Greeting(ServerGreeting { version, .. })
            | Said::Login(ClientGreeting { version, .. }),
        ) = heard.as_ref().map(|heard| &heard.said)
        {
            self.version = self.version.min(*version);
        }
        let is_flooded = self.asked.len() > limits::SCRIPT_BACKLOG_EVENTS
            || self.streams.iter().any(|stream| {
                stream.backlog() > limits::RESULT_OCTETS + limits::STREAM_BACKLOG_OCTETS
            });
        let flood = || {
            Heard::trouble(Side::Client, Said::Unreadable("too much came out of turn".to_owned()))
        };
        heard.or_else(|| is_flooded.then(flood))
    }

    fn take<M: Part>(&mut self, from: Side, said: impl FnOnce(M) -> Said) -> Option<Heard> {
        let layout = layout(self.version);
        let taken = self.streams[from as usize].take(M::SPEC.len(layout), M::SEAL)?;
        let said = said(M::decode(layout, &taken.plain));
        Some(Heard::of::<M>(from, taken.plain, taken.intact, said))
    }

    fn welcome(&mut self) -> Option<Heard> {
        let (answer, is_encrypted) =
            take_server_ok(&mut self.streams[Side::Server as usize], self.key.map(|key| key.0))?;
        self.key = self.key.filter(|_| is_encrypted);
        self.phase = Phase::Commands;
        let intact = answer.padding == [0; 8] || answer.status != Status::OK;
        Some(Heard::of::<ServerOk>(
            Side::Server,
            answer.encode(Layout::FULL),
            intact,
            Said::Welcome(answer, is_encrypted),
        ))
    }

    fn command(&mut self, from: Side) -> Option<Heard> {
        if let Some((key, iv)) = self.key.filter(|_| from == Side::Client) {
            match is_clear_command(self.streams[from as usize].peek().first_chunk()?)
                && self.may_be_clear
            {
                true => self.streams[Side::Server as usize] = Inbound::new(Edition::Draft),
                false => self.streams[from as usize].protect(&session_keys(key), iv),
            }
            self.key = None;
        }
        let block = self.streams[from as usize].peek().first_chunk::<BLOCK>()?;
        let (number, is_noise) = (block[0], block.iter().filter(|&&octet| octet == 0).count() < 4);
        let heard = match (number, from) {
            (STOP_SESSION, _) => return self.stop_session(from),
            (TIME_REQUEST, Side::Client) => self.take(from, |_: TimeRequest| Said::TimeRequest)?,
            (TEST_REQUEST, Side::Client) => {
                self.take(from, |request| Said::Request(Box::new(request)))?
            }
            (START_SESSION, Side::Client) => self.take(from, Said::Start)?,
            _ => return Some(Heard::trouble(from, Said::Unknown(number, is_noise))),
        };
        self.asked.push_back(number);
        Some(heard)
    }

    fn answer(&mut self) -> Option<Heard> {
        let (from, block) =
            (Side::Server, self.streams[Side::Server as usize].peek().get(..BLOCK)?);
        let heard = match self.asked.front() {
            Some(&TIME_REQUEST) if !StopSession::begins(block) => self.take(from, Said::Time),
            Some(&TEST_REQUEST) => self.take(from, Said::Accept),
            Some(&START_SESSION) if !StopSession::begins(block) => self.take(from, Said::Ack),
            _ => return self.command(from),
        };
        self.asked.pop_front_if(|_| heard.is_some());
        heard
    }

    fn stop_session(&mut self, from: Side) -> Option<Heard> {
        let stream = &mut self.streams[from as usize];
        let head = StopSession::decode(Layout::FULL, stream.peek());
        // The length of a message that is damaged means nothing.
        let following =
            if is_zero(stream.peek().get(BLOCK..2 * BLOCK)?) { head.following() } else { 0 };
        if following > limits::RESULT_OCTETS + 2 * BLOCK {
            return Some(Heard::trouble(
                from,
                Said::Unreadable(format!("it has results of {} octets", head.length)),
            ));
        }
        stream.peek().get(..2 * BLOCK + following)?;
        let (taken, rest) = (stream.take(BLOCK, Seal::Block)?, stream.take(following, Seal::None)?);
        Some(Heard::of::<StopSession>(
            from,
            taken.plain,
            taken.intact,
            Said::Stop(head, rest.plain),
        ))
    }
}
