//! A client's connection to one server, step by step.

use super::handshake::{self, Login};
use super::line::{Line, Results, Trouble};
use super::policy::Policy;
use super::wire::*;
use crate::conformance::Mode;
use crate::endpoint::{Io, Rng};
use crate::keys::Key;
use crate::time::{ErrorEstimate, Instant, NtpTime, Span};
use std::net::SocketAddr;

#[derive(Clone)]
pub struct Dial {
    pub server: SocketAddr,
    pub version: u8,
    /// In order of preference.
    pub modes: Vec<Mode>,
    pub key: Option<Key>,
    pub patience: Span,
    pub policy: Policy,
}

pub struct Contact {
    pub line: Line,
    pub tools: Tools,
    pub patience: Span,
    pub round_trip: Span,
    /// What the server's clock showed at a moment of ours, and its error.
    clock: (NtpTime, Instant),
    pub error: ErrorEstimate,
}

impl Dial {
    pub async fn connect(&self, io: &Io) -> Result<Line, Trouble> {
        let connected = io.connect(self.server, 0, self.patience).await;
        let connected = connected.map_err(|cause| {
            Trouble::Unreachable(format!("cannot connect to {}: {cause}", self.server))
        })?;
        Ok(Line::new(io, connected, self.version, self.policy.tamper.clone()))
    }

    pub async fn log_in(&self, line: &mut Line, rng: &mut Rng) -> Result<Tools, Trouble> {
        let user = self.key.as_ref().map(|key| (key.id.as_str(), key.md5()));
        handshake::open(
            line,
            Login { modes: &self.modes, user, patience: self.patience },
            &self.policy,
            rng,
        )
        .await
    }

    /// Logs in, and asks for the time.
    pub async fn open(&self, io: &Io, rng: &mut Rng) -> Result<Contact, Trouble> {
        let mut line = self.connect(io).await?;
        let (tools, asked) = (self.log_in(&mut line, rng).await?, io.now().instant);
        let TimeResponse { time, error, .. } = line.ask_time(self.patience).await?;
        let round_trip = io.now().instant - asked;
        Ok(Contact {
            line,
            tools,
            patience: self.patience,
            round_trip,
            clock: (time, asked + round_trip / 2),
            error,
        })
    }
}

impl Contact {
    /// By the server's clock.
    pub fn now(&self) -> NtpTime {
        self.clock.0 + (self.line.io.now().instant - self.clock.1)
    }

    /// When the server's clock will show this time.
    pub fn instant_of(&self, time: NtpTime) -> Instant {
        self.clock.1 + (time - self.clock.0)
    }

    /// The answer, whatever its status.
    pub async fn ask(&mut self, request: &TestRequest) -> Result<TestAccept, Trouble> {
        let version = self.line.version;
        let lacking = |name: &str| {
            Trouble::Lacking(format!("version {version} is spoken, which does not have {name}"))
        };
        self.line.send(&request.clone().written_for(version).map_err(lacking)?);
        self.line.read(self.patience).await
    }

    pub async fn book(&mut self, request: &TestRequest) -> Result<TestAccept, Trouble> {
        match self.ask(request).await? {
            answer if answer.status == Status::OK => Ok(answer),
            answer => Err(Trouble::Refused("the test", answer.status)),
        }
    }

    pub async fn cancel(&mut self, request: &TestRequest) -> Result<TestAccept, Trouble> {
        self.ask(&TestRequest { requested: NtpTime::ZERO, ..request.clone() }).await
    }

    /// Gives the port on which the server waits for the other.
    pub async fn start(&mut self, peer_port: u16) -> Result<u16, Trouble> {
        self.line.is_testing = true;
        self.line.send(&StartSession {
            command: START_SESSION,
            peer_port,
            ..StartSession::default()
        });
        match self.line.read::<StartAck>(self.patience).await? {
            ack if ack.status == Status::OK => Ok(ack.peer_port),
            ack => Err(Trouble::Refused("to start", ack.status)),
        }
    }

    /// Waits for the server to stop the test, or does so at `due` and waits `allowance` longer.
    pub async fn finish(&mut self, due: Instant, allowance: Span) -> Result<Results, Trouble> {
        match self.line.await_stop(due).await {
            Err(Trouble::Silent(_)) => self.stop(Status::OK, allowance).await,
            outcome => outcome.inspect(|_| self.line.send_stop(&Results::EMPTY)),
        }
    }

    pub async fn stop(&mut self, status: Status, allowance: Span) -> Result<Results, Trouble> {
        self.line.send_stop(&Results { status, ..Results::EMPTY });
        self.line.await_stop(self.line.io.after(self.patience + allowance)).await
    }
}
