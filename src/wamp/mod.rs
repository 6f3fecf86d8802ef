//! What OWAMP and TWAMP share: connection set-up, the protected control stream, the sender's test
//! packet and its keys, and the requirements, checks, cases and faults about these.

pub mod cases;
mod channel;
pub mod client;
pub mod faults;
mod login;
pub mod observer;
mod policy;
pub mod requirements;
mod security;
pub mod sender;
pub mod server;
mod stream;
pub mod vectors;
pub mod wire;

pub use channel::Channel;
pub use policy::{Policy, Protections};
pub use security::{Opened, Protection, SessionKeys};
pub use stream::{Inbound, Outbound, Seal};

use crate::conformance::Dialect;
use crate::wire::{Layout, Message, MessageSpec};

pub const RFC4656: &str = "RFC 4656";
pub const RFC5357: &str = "RFC 5357";
pub const DRAFT06: &str = "draft-ietf-ippm-owdp-06";

pub static MESSAGES: &[&MessageSpec] = &[
    wire::Greeting::SPEC,
    wire::SetUpResponse::SPEC,
    wire::ServerStart::SPEC,
    wire::Request::SPEC,
    wire::AcceptSession::SPEC,
    wire::StartSessions::SPEC,
    wire::StartAck::SPEC,
    wire::StopSessions::SPEC,
    wire::Probe::SPEC,
];

/// Which generation of the control protocol is spoken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Edition {
    /// RFC 4656, which TWAMP builds on: PBKDF2 and HMAC.
    Rfc,
    /// The draft of 2003: an MD5 key, and zero padding for integrity.
    Draft,
}

impl Edition {
    pub fn of(dialect: &Dialect) -> Self {
        if dialect.specs.contains(&DRAFT06) { Self::Draft } else { Self::Rfc }
    }

    /// The layout of control messages.
    pub fn layout(self) -> Layout {
        match self {
            Self::Rfc => Layout::FULL,
            Self::Draft => Layout(1),
        }
    }
}
