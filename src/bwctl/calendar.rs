//! A server's reservations. A bandwidth test has the host to itself, apart from traceroutes.

use super::wire::{Kind, Sid, Tools};
use crate::endpoint::Handle;
use crate::limits;
use crate::time::{NtpTime, Span};
use std::collections::BTreeMap;

/// Between two slots, so that no rounding of their times makes them touch.
const GAP: Span = Span::millis(1);

/// The SID, the two addresses, the tool and its port, and the direction.
pub type Identity = (Sid, [std::net::IpAddr; 2], Tools, u16, bool);

#[derive(Debug, Clone, Copy)]
pub struct Slot {
    pub start: NtpTime,
    pub length: Span,
    /// Also held before the start and after the end, since the other server's clock differs.
    pub margin: Span,
    pub kind: Kind,
    /// What both ends of one test have alike; nothing if it has only one end.
    pub identity: Option<Identity>,
    pub is_b: bool,
}

impl Slot {
    fn end(&self) -> NtpTime {
        self.start + (self.length + self.margin)
    }

    /// One server may be both ends of a test.
    fn is_partner_of(&self, other: &Self) -> bool {
        self.identity.is_some() && self.identity == other.identity && self.is_b != other.is_b
    }

    fn clashes_with(&self, other: &Self) -> bool {
        let kinds = [self.kind, other.kind];
        let begins_before = |one: &Self, other: &Self| one.start - other.end() < one.margin;
        kinds.contains(&Kind::Bandwidth)
            && !kinds.contains(&Kind::Route)
            && !self.is_partner_of(other)
            && begins_before(self, other)
            && begins_before(other, self)
    }
}

/// By control connection.
#[derive(Default)]
pub struct Calendar(BTreeMap<Handle, Slot>);

impl Calendar {
    /// Forgets the slots that are over, and tells whether there is room for another.
    pub fn has_room(&mut self, now: NtpTime) -> bool {
        self.0.retain(|_, slot| slot.end() - now > Span::ZERO);
        self.0.len() < limits::RESERVATIONS
    }

    /// The same, at the first time that is free.
    pub fn first_free(&self, mut slot: Slot) -> Slot {
        while let Some(other) = self.0.values().find(|other| slot.clashes_with(other)) {
            slot.start = other.end() + (slot.margin + GAP);
        }
        slot
    }

    pub fn book(&mut self, conn: Handle, slot: Slot) {
        self.0.insert(conn, slot);
    }

    pub fn free(&mut self, conn: Handle) {
        self.0.remove(&conn);
    }

    pub fn has_partner(&self, conn: Handle) -> bool {
        self.0.get(&conn).is_some_and(|slot| self.0.values().any(|other| slot.is_partner_of(other)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::endpoint::Outbox;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn nothing_but_a_traceroute_ever_overlaps_a_bandwidth_test(
            wishes in proptest::collection::vec((0..100_i64, 1..20_i64, 0..3_usize), 1..20),
        ) {
            let (mut calendar, mut out, mut booked) = (Calendar::default(), Outbox::default(), Vec::new());
            // The era of NTP ends among them.
            let origin = NtpTime(u64::MAX) + Span::secs(-50);
            for (index, (at, length, kind)) in wishes.into_iter().enumerate() {
                let (start, kind) = (origin + Span::secs(at), [Kind::Bandwidth, Kind::Latency, Kind::Route][kind]);
                let wish = Slot { start, length: Span::secs(length), margin: Span::secs(1), kind, identity: None, is_b: true };
                let slot = calendar.first_free(wish);
                prop_assert!(slot.start - start >= Span::ZERO && (kind != Kind::Route || slot.start == start));
                calendar.book(out.new_handle(), slot);
                booked.push((index, kind, slot.start - origin, slot.start - origin + slot.length));
            }
            for (index, _, from, to) in booked.iter().filter(|each| each.1 == Kind::Bandwidth) {
                for other in booked.iter().filter(|other| other.0 != *index && other.1 != Kind::Route) {
                    prop_assert!(other.2 - *to >= Span::secs(2) || *from - other.3 >= Span::secs(2));
                }
            }
        }
    }
}
