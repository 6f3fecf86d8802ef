//! The choices of the reference Server and Session-Reflector. The defaults conform.

use super::extensions::Shape;
use super::faults;
use super::wire::Reply;
use crate::conformance::Fault;
use crate::time::Span;
use crate::wamp;

#[derive(Clone)]
pub struct Policy {
    pub base: wamp::Policy,
    /// The silence after which a started session is given up, given the operator's REFWAIT.
    pub refwait: fn(Span) -> Option<Span>,
    /// How long a stopped session goes on reflecting, given its Timeout.
    pub linger: fn(Span) -> Span,
    /// Whether SERVWAIT is watched while sessions run, after Stop-Sessions, and after REFWAIT has
    /// ended them all.
    pub watches_while_testing: bool,
    pub watches_after_stop: bool,
    pub watches_after_refwait: bool,
    /// Whether Start-N-Sessions and Stop-N-Sessions act only on the sessions that they name.
    pub heeds_sids: bool,
    /// Has the last word on a reply and its padding, knowing the session's extensions.
    pub reply_hook: fn(Shape, &mut Reply, &mut Vec<u8>),
}

impl From<wamp::Policy> for Policy {
    fn from(base: wamp::Policy) -> Self {
        Self {
            base,
            refwait: Some,
            linger: |timeout| timeout,
            watches_while_testing: false,
            watches_after_stop: true,
            watches_after_refwait: true,
            heeds_sids: true,
            reply_hook: |_, _, _| {},
        }
    }
}

impl Policy {
    pub fn with_fault(name: Option<&str>) -> Self {
        let mut policy = Self::from(wamp::Policy::with_fault(name));
        Fault::apply_named(&faults::TABLES, name, &mut policy);
        policy
    }
}
