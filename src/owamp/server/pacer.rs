//! Holds what the server really sends to the operator's bandwidth (RFC 4656 §6.5). Admission goes
//! by a schedule's mean, which bounds neither a run of short slots nor a backlog of overdue packets.

use crate::rate::Rate;
use crate::time::{Instant, Span};

/// Unused bandwidth is saved for this long, so that an ordinary burst is not slowed.
const SAVED: Span = Span::millis(100);

/// A packet's place in the queue. A connection holds one at a time, so each is served in turn.
#[derive(Clone, Copy)]
pub struct Ticket {
    pub at: Instant,
    cost: Span,
}

pub struct Pacer {
    rate: Rate,
    /// When all the tickets so far have been paid for.
    paid: Instant,
}

impl Pacer {
    pub fn new(rate: Rate) -> Self {
        Self { rate, paid: Instant(i64::MIN) }
    }

    pub fn book(&mut self, now: Instant, bits: u64) -> Ticket {
        let cost = Span::nanos((bits * 1_000_000_000 / self.rate.0.max(1)) as i64);
        let at = self.paid.max(now + -SAVED);
        self.paid = at + cost;
        Ticket { at, cost }
    }

    /// Takes back a ticket that was not used.
    pub fn cancel(&mut self, ticket: Ticket) {
        self.paid = self.paid + -ticket.cost;
    }
}
