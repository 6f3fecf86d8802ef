//! Faults of an OWAMP Session-Sender, at either side.

use crate::conformance::{Fault, fault};
use crate::owamp::policy::Policy;
use crate::owamp::requirements::sender::*;
use crate::owamp::wire::{DescriptionHeader, SkipRange};
use crate::time::Span;
use crate::wamp::faults::sending;
use crate::wamp::wire::Sid;
use crate::wire::Fate;
use std::cell::Cell;
use std::rc::Rc;

/// Changes the skip ranges of its own Stop-Sessions, and not those that it gives in fetched data.
fn own_skips(policy: &mut Policy, mut change: impl FnMut(&mut SkipRange, &mut Fate) + 'static) {
    let is_stopping = Rc::new(Cell::new(false));
    let state = Rc::clone(&is_stopping);
    policy.base.tamper.any(move |passing| {
        state.set(
            passing.outgoing && (state.get() || passing.is::<crate::wamp::wire::StopSessions>()),
        )
    });
    sending(&mut policy.base, move |range: &mut SkipRange, passing| {
        if is_stopping.get() {
            change(range, &mut passing.fate);
        }
    });
}

pub static FAULTS: &[Fault<Policy>] = &[
    fault("sender-other-generator", &DEVIATES, "Seeds its schedule with the SID reversed.", |p| {
        p.sender.seed = |Sid(sid)| Sid(u128::from_le_bytes(sid).to_be_bytes());
    }),
    fault("sender-lags", &ON_SCHEDULE, "Sends every packet 80 ms late.", |p| {
        p.sender.lag = Span::millis(80)
    }),
    fault(
        "sender-sends-late-packets",
        &SKIPS_LATE,
        "Sends packets however overdue they are.",
        |p| {
            p.sender.overdue_limit = |_| Span::secs(3_600);
        },
    ),
    fault(
        "sender-skips-overdue-packets",
        &SENDS_OVERDUE,
        "Skips packets that are three quarters of Timeout overdue.",
        |p| {
            p.sender.overdue_limit = |timeout| timeout * 3 / 4;
        },
    ),
    fault("sender-hides-skips", &TRACKS_SKIPS, "Reports no skip ranges.", |p| {
        own_skips(p, |_, fate| *fate = Fate::Drop)
    }),
    fault(
        "sender-reversed-skip-range",
        &SKIP_ORDER,
        "Swaps the two ends of each skip range.",
        |p| {
            own_skips(p, |range, _| std::mem::swap(&mut range.first, &mut range.last));
        },
    ),
    fault("sender-next-seqno-too-high", &NEXT, "Gives a Next Seqno that is one too high.", |p| {
        sending(&mut p.base, |header: &mut DescriptionHeader, _| {
            header.next = header.next.saturating_add(1)
        });
    }),
    fault(
        "sender-unknown-count",
        &KNOWS_COUNT,
        "Gives its count of packets sent as unknown.",
        |p| {
            sending(&mut p.base, |header: &mut DescriptionHeader, _| header.next = u32::MAX);
        },
    ),
    fault("sender-stops-at-once", &WAITS, "Stops the sessions right after its last packet.", |p| {
        p.sender.ends_all = true
    }),
];
