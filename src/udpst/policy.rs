//! The choices of the reference server and client. The defaults conform.

use super::link::Flaw;
use super::rates::SendingRate;
use super::seal::Sealing;
use super::wire::{Code, Kind};
use crate::conformance::Fault;
use crate::endpoint::Interposer;
use crate::rate::Rate;
use crate::time::Span;
use crate::wire::Tamper;
use std::rc::Rc;

/// The test termination timeout of RFC 9946 §6.1.
pub const TERMINATION: Span = Span::secs(3);
/// The Load and Status timeouts of RFC 9946 §5.1.
pub const WATCHDOG: Span = Span::secs(1);

/// The most that it may take to confirm congestion (RFC 9946 §5.1).
pub const LONGEST_INFERENCE: Span = Span::millis(500);

/// What the search goes by.
#[derive(Debug, Clone, Copy)]
pub struct Heeds {
    pub clean: bool,
    pub errors: bool,
    pub delay: bool,
    /// Status reports that do not come (RFC 9097 §8.1).
    pub silence: bool,
    pub fixed_rate: bool,
}

#[derive(Clone)]
pub struct Policy {
    pub tamper: Tamper,
    pub interposer: Interposer,
    /// Has the last word on how each PDU is sealed.
    pub sealing: Rc<dyn Fn(&mut Sealing)>,
    /// The flaws for which a PDU is not discarded. A Load has no kind.
    pub overlooks: fn(Option<Kind>, Flaw) -> bool,
    /// The server's answer to a Setup Request that has earned this code, or silence.
    pub answer: fn(Code) -> Option<Code>,
    /// The codes that a server also gives where it should stay silent.
    pub explains: &'static [Code],
    pub heeds: Heeds,
    /// Changes the rate that a sender has been commanded, or has taken from its table.
    pub rate: fn(&mut SendingRate),
    /// The time between reports, given what was agreed.
    pub trial: fn(Span) -> Span,
    /// The most to send or command, whatever the peer says.
    pub ceiling: Option<Rate>,
    /// How long a server waits for an Activation, and a client for each response.
    pub handshake: Span,
    pub status_timeout: Span,
    pub load_timeout: Span,
    /// Whether a server holds back the load of a client without a key until that is seen to arrive.
    pub challenges: bool,
    /// Whether the first Status waits for a Load.
    pub awaits_load: bool,
    /// Whether a server stops the test when its time is up.
    pub stops: bool,
    /// How long after its time a test is ended without the peer's word.
    pub overrun: Span,
    /// How long a client goes on confirming the stop.
    pub linger: Span,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            tamper: Tamper::default(),
            interposer: Interposer::default(),
            sealing: Rc::new(|_| {}),
            overlooks: |_, _| false,
            answer: Some,
            explains: &[],
            heeds: Heeds {
                clean: true,
                errors: true,
                delay: true,
                silence: true,
                fixed_rate: true,
            },
            rate: |_| {},
            trial: |agreed| agreed,
            ceiling: None,
            handshake: TERMINATION,
            status_timeout: WATCHDOG,
            load_timeout: WATCHDOG,
            challenges: true,
            awaits_load: true,
            stops: true,
            overrun: TERMINATION,
            linger: Span::ZERO,
        }
    }
}

impl Policy {
    pub fn with_fault(name: Option<&str>) -> Self {
        let mut policy = Self::default();
        Fault::apply_named(&super::faults::TABLES, name, &mut policy);
        policy
    }

    /// Changes the sealing of each PDU of one kind.
    pub fn reseal(&mut self, kind: Kind, change: impl Fn(&mut Sealing) + 'static) {
        let earlier = Rc::clone(&self.sealing);
        self.sealing = Rc::new(move |sealing| {
            earlier(sealing);
            if sealing.kind == kind {
                change(sealing);
            }
        });
    }
}
