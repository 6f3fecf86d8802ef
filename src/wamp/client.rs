//! The Control-Client's connection: set-up (RFC 4656 §3.1), then commands and their answers.

use super::channel::{Breakdown, Channel};
use super::wire::{
    Accept, AcceptSession, Control, Greeting, KeyId, Modes, START_SESSIONS, ServerStart,
    SetUpResponse, Sid, StartAck, StartSessions,
};
use super::{Edition, Policy, Protections, SessionKeys};
use crate::conformance::{ClientOutcome, ClientSetup, Dialect, Halt, Mode};
use crate::endpoint::{Action, Endpoint, Ends, Event, FrameNumber, Io, Lease, Rng, Script};
use crate::keys::Key;
use crate::time::{Instant, Span};
use crate::wire::{Field, Message};
use crate::{limits, text};
use std::net::SocketAddr;

/// How long after half a greeting the rest can still be expected.
const REST_OF_GREETING: Span = Span::secs(3);
const SHORTAGE_PAUSES: [Span; 3] = [Span::millis(400), Span::millis(800), Span::millis(1_600)];
/// A split message is cut after this many octets, inside the first block of any message.
pub const SPLIT_AT: usize = 7;
/// Long enough for the peer to read the first piece alone.
pub const SPLIT_PAUSE: Span = Span::millis(60);

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum ControlError {
    #[error("cannot connect to {0}: {1}")]
    Unreachable(SocketAddr, String),
    #[error("{0} accepted the connection but sent no Server-Greeting: {1}")]
    NoGreeting(SocketAddr, String),
    #[error("{0} is not this protocol's server: it sent \"{1}\"")]
    Stranger(SocketAddr, String),
    #[error("the server's greeting has {0} octets, so it speaks {1}")]
    OtherDialect(usize, &'static str),
    #[error("the server will not talk to this client: its greeting offers no mode")]
    Unwilling,
    #[error("the server does not offer {wanted} mode: its Modes is {offered}")]
    NotOffered { offered: Modes, wanted: String },
    #[error("the key id has {0} octets, and this dialect has room for {1}")]
    KeyIdTooLong(usize, usize),
    #[error(
        "the server asks for {0} PBKDF2 rounds, over the limit of {1}; raise --max-count to allow it"
    )]
    CountTooLarge(u32, u32),
    #[error(
        "the server refused key id \"{0}\" with Accept {1}: wrong passphrase, or a key id that it does not know"
    )]
    KeyRefused(String, Accept),
    #[error("the server refused the connection with Accept {0}")]
    ConnectionRefused(Accept),
    #[error("the server refused {0} with Accept {1}")]
    Refused(&'static str, Accept),
    #[error("expected {0}; the server closed the connection")]
    Closed(&'static str),
    #[error("expected {0}; nothing came in {1}")]
    Silent(&'static str, Span),
    #[error("the server's {0} failed its integrity check")]
    Integrity(&'static str),
    #[error("{0}")]
    Other(String),
}

impl From<ControlError> for Halt {
    fn from(error: ControlError) -> Self {
        use ControlError as E;
        match error {
            E::NotOffered { .. } => Self::Skip(error.to_string()),
            E::Refused(..) => Self::Refused(error.to_string()),
            E::Closed(_) | E::Silent(..) | E::Integrity(_) | E::Other(_) => {
                Self::Undecided(error.to_string())
            }
            _ => Self::Shut(error.to_string()),
        }
    }
}

/// How to open a control connection.
#[derive(Clone)]
pub struct Dial {
    pub dialect: &'static Dialect,
    pub server: SocketAddr,
    /// In order of preference.
    pub modes: Vec<Mode>,
    pub key: Option<Key>,
    pub max_count: u32,
    pub patience: Span,
    pub tos: u8,
    /// The test port to ask the server for, if the user names one.
    pub receiver_port: Option<u16>,
    /// Sends each message in two segments.
    pub split: bool,
    /// Repeats a request that is refused for a temporary shortage.
    pub waits_out_shortage: bool,
    /// The keys to put in the token, if not fresh ones.
    pub session_keys: Option<SessionKeys>,
    pub policy: Policy,
}

impl Dial {
    pub fn new(setup: &ClientSetup, policy: Policy) -> Self {
        let &ClientSetup { dialect, server, max_count, patience, .. } = setup;
        let (modes, key, tos) =
            (setup.modes.clone(), setup.key.clone(), setup.plan.control_dscp.tos());
        Self {
            dialect,
            server,
            modes,
            key,
            max_count,
            patience,
            tos,
            receiver_port: setup.plan.receiver_port,
            split: false,
            waits_out_shortage: false,
            session_keys: None,
            policy,
        }
    }
}

/// Makes an endpoint of a client's script.
pub fn endpoint<F>(
    policy: &Policy,
    script: impl FnOnce(Io) -> F,
) -> (Box<dyn Endpoint>, ClientOutcome)
where
    F: Future<Output = Result<(), ControlError>> + 'static,
{
    let (script, outcome) = Script::new(|io| {
        let run = script(io);
        async move { run.await.map_err(|error| error.to_string()) }
    });
    (policy.interposer.wrap(script), outcome)
}

pub struct Connection {
    pub io: Io,
    pub dial: Dial,
    pub ends: Ends,
    pub channel: Channel,
    pub mode: Mode,
    /// The extensions that were chosen.
    pub features: u32,
    pub rng: Rng,
    /// The frames of the last thing sent, and of what has come since.
    pub frames: Vec<FrameNumber>,
    pub lease: Lease,
    /// From the first SYN to the Server-Start: over two round trips.
    pub set_up_time: Span,
    /// How many port numbers have been made up for sessions that never send.
    pub spare_ports: u16,
    pub keys: Option<SessionKeys>,
    /// The sessions that have been accepted and not started, and those started and not stopped.
    pub requested: Vec<Sid>,
    pub running: Vec<Sid>,
    /// Puts the command that stops the running sessions, should the user end the run.
    pub farewell: fn(&mut Self),
    peer_closed: bool,
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.io.is_interrupted() && !self.running.is_empty() {
            (self.farewell)(self);
            let (conn, bytes) = (self.lease.handle, self.channel.outbound.take());
            self.io.with_outbox(|out| out.push(Action::Send { conn, bytes }));
        }
    }
}

impl Connection {
    /// Connects and goes through the whole set-up.
    pub async fn open(io: &Io, dial: Dial, rng: &mut Rng) -> Result<Self, ControlError> {
        let began = io.now().instant;
        let mut connection = Self::connect(io, dial, rng).await?;
        connection.set_up().await?;
        connection.set_up_time = io.now().instant - began;
        Ok(connection)
    }

    pub async fn connect(io: &Io, dial: Dial, rng: &mut Rng) -> Result<Self, ControlError> {
        let connected = io.connect(dial.server, dial.tos, dial.patience).await;
        let (lease, ends) =
            connected.map_err(|cause| ControlError::Unreachable(dial.server, cause))?;
        let channel = Channel::new(Edition::of(dial.dialect), dial.policy.tamper.clone());
        let (io, rng, frames) = (io.clone(), rng.fork(), Vec::new());
        Ok(Self {
            io,
            dial,
            ends,
            channel,
            mode: Mode::Open,
            features: 0,
            rng,
            frames,
            lease,
            set_up_time: Span::ZERO,
            spare_ports: 0,
            keys: None,
            requested: Vec::new(),
            running: Vec::new(),
            farewell: |_| {},
            peer_closed: false,
        })
    }

    pub async fn set_up(&mut self) -> Result<(), ControlError> {
        let greeting = self.greeting().await?;
        let response = self.respond_to(&greeting);
        if matches!(response, Err(ControlError::NotOffered { .. })) {
            self.send(&SetUpResponse::default()).await;
        }
        let response = response?;
        // What is sent counts, in case the tamper changes the IV.
        let sent = self.channel.release(&response).map(|passing| passing.bytes).unwrap_or_default();
        self.channel.outbound.put(&sent, super::Seal::None, true);
        let (edition, keys) = (self.channel.edition, self.keys.clone());
        if let Some(keys) = &keys {
            self.channel.outbound.protect(
                edition,
                keys,
                SetUpResponse::decode(edition.layout(), &sent).client_iv,
            );
        }
        self.flush().await;
        let start: ServerStart = self
            .wait(ServerStart::SPEC.name, |channel| channel.take_server_start(keys.as_ref()))
            .await?;
        match (start.accept, self.dial.key.as_ref().filter(|_| keys.is_some())) {
            (Accept::OK, _) => Ok(()),
            (Accept::FAILURE, Some(key)) => {
                Err(ControlError::KeyRefused(text::printable(&key.id), start.accept))
            }
            (accept, _) => Err(ControlError::ConnectionRefused(accept)),
        }
    }

    pub async fn greeting(&mut self) -> Result<Greeting, ControlError> {
        let (server, edition) = (self.dial.server, self.channel.edition);
        let [rfc_len, draft_len] =
            [Edition::Rfc, Edition::Draft].map(|edition| Greeting::SPEC.len(edition.layout()));
        let began = self
            .wait(Greeting::SPEC.name, |channel| (channel.inbound.backlog() >= 16).then_some(()))
            .await;
        let head = self.channel.inbound.peek();
        // Modes is at octets 12 to 15, and no text has a zero there.
        if !head.is_empty()
            && head
                .iter()
                .take(16)
                .all(|octet| octet.is_ascii_graphic() || octet.is_ascii_whitespace())
        {
            let line =
                head.split(|&octet| octet == b'\r' || octet == b'\n').next().unwrap_or_default();
            return Err(ControlError::Stranger(
                server,
                line[..line.len().min(40)].escape_ascii().to_string(),
            ));
        }
        began.map_err(|error| {
            ControlError::NoGreeting(
                server,
                match error {
                    ControlError::Silent(_, patience) => format!("nothing came in {patience}"),
                    _ => "it closed the connection".to_owned(),
                },
            )
        })?;
        let until = self.io.after(REST_OF_GREETING.min(self.dial.patience));
        while edition == Edition::Rfc
            && self.channel.inbound.backlog() < rfc_len
            && self.receive(until).await
        {}
        match (edition, self.channel.inbound.backlog()) {
            (Edition::Rfc, len) if len == draft_len => {
                Err(ControlError::OtherDialect(len, "OWAMP's dialect draft-06"))
            }
            (Edition::Draft, len) if len == rfc_len => {
                Err(ControlError::OtherDialect(len, "the dialect rfc4656"))
            }
            _ => self.expect().await,
        }
    }

    fn respond_to(&mut self, greeting: &Greeting) -> Result<SetUpResponse, ControlError> {
        let (offered, edition) =
            (greeting.modes.among(self.dial.dialect.modes), self.channel.edition);
        if greeting.modes.0 == 0 {
            return Err(ControlError::Unwilling);
        }
        let not_offered = || ControlError::NotOffered {
            offered: greeting.modes,
            wanted: text::list(&self.dial.modes),
        };
        self.mode =
            *self.dial.modes.iter().find(|mode| offered.contains(mode)).ok_or_else(not_offered)?;
        self.features = greeting.modes.0 & self.dial.policy.features;
        let response = SetUpResponse {
            mode: Modes(Modes::of(&[self.mode]).0 | self.features),
            ..SetUpResponse::default()
        };
        let Some(key) = self.dial.key.as_ref().filter(|_| self.mode.needs_key()) else {
            return Ok(response);
        };
        let max_count = (self.dial.policy.max_count)(self.dial.max_count);
        if greeting.count > max_count {
            return Err(ControlError::CountTooLarge(greeting.count, max_count));
        }
        let room = SetUpResponse::SPEC.fields[1].width(edition.layout());
        if key.id.len() > room {
            return Err(ControlError::KeyIdTooLong(key.id.len(), room));
        }
        let keys = self.keys.insert(
            self.dial.session_keys.clone().unwrap_or_else(|| SessionKeys::generate(&mut self.rng)),
        );
        (self.dial.policy.session_keys)(keys);
        let (key_id, token) = (KeyId::read(key.id.as_bytes()), keys.token(edition, key, greeting));
        Ok(SetUpResponse { key_id, token, client_iv: self.rng.secret(), ..response })
    }

    /// How the packets of a session on this connection are protected.
    pub fn protections(&self, sid: Sid) -> Protections {
        self.dial.policy.protections(self.channel.edition, self.mode, self.keys.as_ref(), sid)
    }

    pub async fn send<M: Control>(&mut self, message: &M) {
        self.channel.put(message);
        self.flush().await;
    }

    /// Sends all that was put on the channel, in one segment.
    pub async fn flush(&mut self) {
        let mut bytes = self.channel.outbound.take();
        self.frames.clear();
        if self.dial.split && bytes.len() > SPLIT_AT {
            let rest = bytes.split_off(SPLIT_AT);
            self.send_octets(std::mem::replace(&mut bytes, rest)).await;
            self.io.sleep(SPLIT_PAUSE).await;
        }
        self.send_octets(bytes).await;
    }

    pub async fn send_octets(&mut self, bytes: Vec<u8>) {
        self.io.with_outbox(|out| out.push(Action::Send { conn: self.lease.handle, bytes }));
        self.frames.push(self.io.flush(self.lease.handle, self.dial.patience).await);
    }

    pub async fn expect<M: Control>(&mut self) -> Result<M, ControlError> {
        self.wait(M::SPEC.name, Channel::take).await
    }

    /// Waits until `take` can read what is `awaited` from the channel.
    pub async fn wait<T>(
        &mut self,
        awaited: &'static str,
        take: impl FnMut(&mut Channel) -> Option<T>,
    ) -> Result<T, ControlError> {
        self.wait_for(self.dial.patience, awaited, take).await
    }

    pub async fn wait_for<T>(
        &mut self,
        limit: Span,
        awaited: &'static str,
        mut take: impl FnMut(&mut Channel) -> Option<T>,
    ) -> Result<T, ControlError> {
        let until = self.io.after(limit);
        loop {
            if let Some(taken) =
                take(&mut self.channel).filter(|_| self.channel.breakdown.is_none())
            {
                return Ok(taken);
            }
            self.check_alive(awaited)?;
            if !self.receive(until).await {
                return self.check_alive(awaited).and(Err(ControlError::Silent(awaited, limit)));
            }
        }
    }

    /// An error if what is `awaited` can no longer come.
    pub fn check_alive(&self, awaited: &'static str) -> Result<(), ControlError> {
        match self.channel.breakdown {
            Some(Breakdown::Integrity(name)) => Err(ControlError::Integrity(name)),
            Some(Breakdown::Told) => Err(ControlError::Other(format!("gave up at {awaited}"))),
            None if self.peer_closed => Err(ControlError::Closed(awaited)),
            None => Ok(()),
        }
    }

    /// Sends the request that `put` makes, and gives its answer. If the dial says so, a temporary
    /// shortage is waited out: the sessions of the case before may still be lingering.
    pub async fn ask(&mut self, put: impl Fn(&mut Self)) -> Result<AcceptSession, ControlError> {
        let mut pauses = SHORTAGE_PAUSES
            .iter()
            .filter(|_| self.dial.waits_out_shortage)
            .copied()
            .collect::<Vec<Span>>()
            .into_iter();
        loop {
            put(self);
            self.flush().await;
            let answer: AcceptSession = self.expect().await?;
            match pauses.next().filter(|_| answer.accept == Accept::TEMPORARY_LIMIT) {
                Some(pause) if !self.closes_within(pause).await => {}
                _ => {
                    self.requested.extend(answer.accept.is_ok().then_some(answer.sid));
                    return Ok(answer);
                }
            }
        }
    }

    pub async fn start_sessions(&mut self) -> Result<(), ControlError> {
        self.running.append(&mut self.requested);
        self.send(&StartSessions { command: START_SESSIONS, ..StartSessions::default() }).await;
        match self.expect::<StartAck>().await?.accept {
            Accept::OK => Ok(()),
            accept => Err(ControlError::Refused("to start the sessions", accept)),
        }
    }

    /// Waits for the server to close, no longer than `limit`. Returns whether it has.
    pub async fn closes_within(&mut self, limit: Span) -> bool {
        let until = self.io.after(limit);
        while self.receive(until).await {}
        self.peer_closed
    }

    /// Takes in one event of this connection. Returns whether it brought data.
    async fn receive(&mut self, until: Instant) -> bool {
        while !self.peer_closed {
            let Some(event) = self.io.next_on(self.lease.handle, until).await else { break };
            if self.absorb(event) {
                return true;
            }
        }
        false
    }

    /// Takes an event of this connection that the caller has waited for itself.
    pub fn absorb(&mut self, event: Event) -> bool {
        let (Event::Data { frame, .. } | Event::Closed { frame, .. }) = event else { return false };
        if self.frames.len() < limits::EVIDENCE_FRAMES {
            self.frames.push(frame);
        }
        match event {
            Event::Data { bytes, .. }
                if self.channel.inbound.backlog() < limits::STREAM_BACKLOG_OCTETS =>
            {
                self.channel.inbound.push(&bytes);
            }
            _ => self.peer_closed = true,
        }
        !self.peer_closed
    }
}
