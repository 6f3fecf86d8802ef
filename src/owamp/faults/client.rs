//! Faults of an OWAMP Control-Client.

use super::fill_with_ones;
use crate::conformance::{Fault, fault};
use crate::owamp::policy::Policy;
use crate::owamp::requirements::client::*;
use crate::owamp::wire::Slot;
use crate::wamp::faults::{sending, without_timestamp};
use crate::wamp::wire::{Request, Sid, StopSessions};
use crate::wire::Fate;
use std::cell::Cell;

pub static FAULTS: &[Fault<Policy>] = &[
    fault("client-conf-255", &CONF, "Sets Conf-Sender to 255.", |p| {
        sending(&mut p.base, |request: &mut Request, _| request.conf_sender *= 255);
    }),
    fault("client-unknown-slot-type", &SCHEDULE, "Gives its slots the type 2.", |p| {
        sending(&mut p.base, |slot: &mut Slot, _| slot.kind = 2)
    }),
    fault("client-zero-sid", &SID, "Generates no SID.", |p| p.base.sid = |_| Sid::ZERO),
    fault("client-random-sid", &SID_FORM, "Puts no timestamp in its SIDs.", |p| {
        p.base.sid = without_timestamp
    }),
    fault(
        "client-never-answers-stop",
        &ANSWERS_STOP,
        "Sends no Stop-Sessions if the server's comes first.",
        |p| {
            let has_heard = Cell::new(false);
            p.base.tamper.on(move |_: &mut StopSessions, passing| match passing.outgoing {
                true if has_heard.get() => passing.fate = Fate::Drop,
                is_own => has_heard.set(!is_own),
            });
        },
    ),
    fault(
        "client-takes-any-stop",
        &CLOSES_ON_BAD_STOP,
        "Does not check what Stop-Sessions accounts for.",
        |p| p.base.checks_stop = false,
    ),
    fault("client-fills-with-ones", &ZERO_FILL, "Fills last blocks with 0xff.", fill_with_ones),
];
