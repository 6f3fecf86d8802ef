//! The choices of OWAMP's reference roles. The defaults conform.

use super::faults;
use super::wire::Record;
use crate::conformance::Fault;
use crate::time::Span;
use crate::wamp;
use crate::wamp::wire::Sid;

#[derive(Clone)]
pub struct Policy {
    pub base: wamp::Policy,
    pub sender: SenderPolicy,
    pub receiver: ReceiverPolicy,
    /// Ends the sessions this long after they start, complete or not.
    pub stop_after: Option<Span>,
    /// Server: whether a request has to be within the operator's bandwidth.
    pub limits_bandwidth: bool,
    /// Server: whether a complete session may be fetched while it runs.
    pub serves_unfinished: bool,
}

#[derive(Clone, Copy)]
pub struct SenderPolicy {
    /// The seed of the schedule, given the SID.
    pub seed: fn(Sid) -> Sid,
    /// How much later than due each packet is sent.
    pub lag: Span,
    /// How long it sits idle after the later of its start and the Start Time.
    pub hesitation: Span,
    /// How overdue a packet may be and still be sent, given the Timeout.
    pub overdue_limit: fn(Span) -> Span,
    /// Whether its side stops all sessions as soon as the last packet is sent.
    pub ends_all: bool,
}

#[derive(Clone, Copy)]
pub struct ReceiverPolicy {
    /// How far a packet's timestamp may be from its arrival, and from its schedule, given the Timeout.
    pub age_limit: fn(Span) -> Span,
    pub schedule_limit: fn(Span) -> Span,
    /// Whether a packet that has passed those tests is recorded. The flag marks a duplicate.
    pub keeps: fn(&Record, bool) -> bool,
    /// How far back from Stop-Sessions records are discarded, given the Timeout.
    pub discards_back: fn(Span) -> Span,
    /// Whether a sender that denies having sent a received packet spoils the session.
    pub checks_next_seqno: bool,
    /// Whether losses after the last received packet are dropped when the connection breaks.
    pub trims_after_break: bool,
    /// The same, when the sender does not know how many packets it sent.
    pub trims_without_count: bool,
    /// Whether a packet that has come is spared a lost record.
    pub spares_arrivals: bool,
    /// Whether a side that only receives stops as soon as the last packet is due.
    pub ends_all: bool,
    /// Has the last word on the records of a session that has ended, and on their order.
    pub arrange: fn(&mut Vec<Record>),
}

impl From<wamp::Policy> for Policy {
    fn from(base: wamp::Policy) -> Self {
        let same: fn(Span) -> Span = |timeout| timeout;
        Self {
            base,
            sender: SenderPolicy {
                seed: |sid| sid,
                lag: Span::ZERO,
                hesitation: Span::ZERO,
                overdue_limit: same,
                ends_all: false,
            },
            receiver: ReceiverPolicy {
                age_limit: same,
                schedule_limit: same,
                // RFC 4656 §4.1.2: a Multiplier of zero marks a corrupt packet.
                keeps: |record, _| record.send_error.multiplier() != 0,
                discards_back: same,
                checks_next_seqno: true,
                trims_after_break: true,
                trims_without_count: true,
                spares_arrivals: true,
                ends_all: false,
                arrange: |_| {},
            },
            stop_after: None,
            limits_bandwidth: true,
            serves_unfinished: false,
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
