//! A test case: stimulus, and the expectations that only the stimulus can justify. Whatever the
//! packets show by themselves is left to the observer.

use super::{Dialect, Direction, Mode, Requirement, ServerLimits, ServerSetup, Sheet, Side};
use crate::endpoint::{Io, Rng};
use crate::keys::Keyring;
use crate::rate::Rate;
use crate::time::Span;
use std::cell::{RefCell, RefMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    /// An ordinary exchange, run first. Other cases are compared with it.
    Baseline,
    /// Sends only what the specification gives an answer for.
    Gentle,
    /// Waits out the long timers. Opt-in on a live peer.
    Slow,
    /// Sends damaged messages. Opt-in on a live peer.
    Malformed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Repeat {
    /// In the first mode that works, which is open mode if the peer has it.
    Once,
    /// In the first mode that works and uses a key.
    OnceKeyed,
    EachMode,
    /// In each mode that protects test packets.
    EachProtectedTest,
}

/// Why a case ended before it had tested what it covers.
#[derive(Debug, Clone, PartialEq)]
pub enum Halt {
    /// It does not apply to this peer.
    Skip(String),
    /// Something that it depends on did not work.
    Undecided(String),
    /// The peer refused a session that it needs.
    Refused(String),
    /// The peer is absent or will not have us. In a baseline, this ends the run.
    Shut(String),
}

pub type CaseResult = Result<(), Halt>;

#[derive(Clone, Copy)]
pub struct Case {
    /// The side under test.
    pub side: Side,
    pub name: &'static str,
    pub summary: &'static str,
    pub class: Class,
    pub repeat: Repeat,
    /// The requirements that would go untested without it.
    pub covers: &'static [&'static Requirement],
    /// The test that a client under test is to be started for.
    pub direction: Option<Direction>,
    /// An earlier case whose verdicts it goes by.
    pub needs: Option<&'static str>,
    pub run: fn(Trial) -> Pin<Box<dyn Future<Output = CaseResult>>>,
}

impl Case {
    pub fn going(self, direction: Direction) -> Self {
        Self { direction: Some(direction), ..self }
    }

    pub fn needing(self, name: &'static str) -> Self {
        Self { needs: Some(name), ..self }
    }

    pub fn id(&self, protocol: &str) -> String {
        format!("{protocol}.{}-suite.{}", self.side, self.name)
    }
}

/// Describes a case whose body is an `async fn(&mut Trial) -> CaseResult`.
macro_rules! case {
    ($side:ident $name:literal, $class:ident, $repeat:ident, $body:expr, [$($covers:expr),*], $summary:literal) => {{
        static COVERS: &[&$crate::conformance::Requirement] = &[$(&$covers),*];
        $crate::conformance::Case {
            side: $crate::conformance::Side::$side,
            name: $name,
            summary: $summary,
            class: $crate::conformance::Class::$class,
            repeat: $crate::conformance::Repeat::$repeat,
            covers: COVERS,
            direction: None,
            needs: None,
            run: |mut trial| Box::pin(async move { $body(&mut trial).await }),
        }
    }};
}
pub(crate) use case;

/// One run of a case.
pub struct Trial {
    pub io: Io,
    pub rng: Rng,
    pub dialect: &'static Dialect,
    /// The server's control address: the peer's, or our own when a client is under test.
    pub server: SocketAddr,
    /// The one mode to ask a server for, or those to offer a client.
    pub modes: Vec<Mode>,
    /// A server is shown the first.
    pub keys: Keyring,
    pub max_count: u32,
    /// The test port to ask a server for.
    pub receiver_port: Option<u16>,
    /// The most load that a case may cause.
    pub max_rate: Rate,
    pub patience: Span,
    /// How long to wait for a client to connect.
    pub wait: Span,
    pub verdicts: Rc<RefCell<Sheet>>,
}

impl Trial {
    /// For the reference server that a client under test is to meet.
    pub fn server_setup(&mut self, limits: ServerLimits) -> ServerSetup {
        ServerSetup {
            dialect: self.dialect,
            modes: self.modes.clone(),
            keys: self.keys.clone(),
            limits,
            zero_padding: false,
            fault: None,
            script: Default::default(),
            rng: self.rng.fork(),
        }
    }
    /// The verdicts on the peer.
    pub fn sheet(&self) -> RefMut<'_, Sheet> {
        self.verdicts.borrow_mut()
    }
}
