//! The choices that a reference endpoint makes. The defaults conform; faults and test cases
//! change them.

use super::wire::Sid;
use super::{Edition, Protection, SessionKeys};
use crate::conformance::{Fault, Mode};
use crate::endpoint::Interposer;
use crate::time::Span;
use crate::wire::Tamper;

#[derive(Clone)]
pub struct Policy {
    pub tamper: Tamper,
    pub interposer: Interposer,
    /// The extensions' bits of Modes that a server offers, or that a client chooses if they are offered.
    pub features: u32,
    /// The mode of the test packets that it sends, given the connection's.
    pub test_mode: fn(Mode) -> Mode,
    /// The SID to give a session, given a fresh one.
    pub sid: fn(Sid) -> Sid,

    /// Server: whether a token has to hold the challenge.
    pub checks_challenge: bool,
    /// Server: the idle time after which a control connection is dropped, given the operator's.
    pub idle_limit: fn(Span) -> Option<Span>,
    /// Server: whether a message that stays incomplete counts as idleness.
    pub expires_partial_messages: bool,
    /// Whether the peer's Stop-Sessions has to account for the running sessions.
    pub checks_stop: bool,

    /// Client: the largest Count that it will work with, given the user's.
    pub max_count: fn(u32) -> u32,
    /// Client: changes fresh keys before they are used.
    pub session_keys: fn(&mut SessionKeys),
}

/// How one end of a test session protects what it sends, and opens what it receives.
pub struct Protections {
    pub send: Protection,
    pub receive: Protection,
}

impl Policy {
    /// With the fault of this name, if it is one of the shared ones.
    pub fn with_fault(name: Option<&str>) -> Self {
        let mut policy = Self::default();
        Fault::apply_named(&super::faults::TABLES, name, &mut policy);
        policy
    }

    pub fn protections(
        &self,
        edition: Edition,
        mode: Mode,
        keys: Option<&SessionKeys>,
        sid: Sid,
    ) -> Protections {
        let [send, receive] = [(self.test_mode)(mode), mode]
            .map(|mode| Protection::for_session(edition, mode, keys, sid));
        Protections { send, receive }
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            tamper: Tamper::default(),
            interposer: Interposer::default(),
            features: 0,
            test_mode: |mode| mode,
            sid: |sid| sid,
            checks_challenge: true,
            idle_limit: Some,
            expires_partial_messages: true,
            checks_stop: true,
            max_count: |count| count,
            session_keys: |_| {},
        }
    }
}
