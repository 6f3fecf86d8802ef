//! Faults of a TWAMP Control-Client and Session-Sender.

use crate::conformance::{Fault, Mode, fault};
use crate::endpoint::Action;
use crate::time::Span;
use crate::twamp::policy::Policy;
use crate::twamp::requirements::{client::*, sender::*};
use crate::wamp::faults::redirect;
use crate::wamp::requirements::sender::PORTS;
use crate::wamp::wire::{AcceptSession, Request, STOP_SESSIONS, Sid};
use std::cell::Cell;
use std::rc::Rc;

/// Sends test packets to the port that `pick` takes from the request, whatever was accepted.
fn aim_at(p: &mut Policy, pick: fn(&Request) -> u16) {
    let port = Rc::new(Cell::new(0));
    let asked = Rc::clone(&port);
    p.base.tamper.edit(move |request: &mut Request| asked.set(pick(request)));
    redirect(&mut p.base, move |probe| probe.peer.set_port(port.get()));
}

pub static FAULTS: &[Fault<Policy>] = &[
    fault("client-sets-conf-receiver", &CONF_ZERO, "Sets Conf-Receiver, as in OWAMP.", |p| {
        p.base.tamper.edit(|request: &mut Request| request.conf_receiver = 1);
    }),
    fault("client-counts-packets", &NO_SCHEDULE, "Gives a Number of Packets.", |p| {
        p.base.tamper.edit(|request: &mut Request| request.packets = 100);
    }),
    fault("client-makes-up-sid", &SID_ZERO, "Puts a SID of its own in the request.", |p| {
        p.base.tamper.edit(|request: &mut Request| request.sid = Sid([7; 16]));
    }),
    fault(
        "client-stop-with-records",
        &STOP_BARE,
        "In open mode, describes its session in Stop-Sessions, as in OWAMP.",
        |p| {
            let sid = Rc::new(Cell::new(Sid::ZERO));
            let accepted = Rc::clone(&sid);
            p.base.tamper.edit(move |answer: &mut AcceptSession| accepted.set(answer.sid));
            p.base.interposer.actions(move |mut action, _| {
                if let Action::Send { bytes, .. } = &mut action
                    && bytes.len() == 32
                    && bytes[0] == STOP_SESSIONS
                    && bytes.ends_with(&[0; 16])
                {
                    bytes.splice(16..16, [sid.get().0, [0; 16]].concat());
                }
                vec![(Span::ZERO, action)]
            });
        },
    ),
    fault("client-unlimited-count", &LIMITS_COUNT, "Derives a key with any Count.", |p| {
        p.base.max_count = |_| u32::MAX
    }),
    fault(
        "sender-ignores-alternate-port",
        &PORTS,
        "Sends to the port that it asked for, not the accepted one.",
        |p| {
            aim_at(p, |request| request.receiver_port);
        },
    ),
    fault("sender-swaps-ports", &PORTS, "Sends to the Sender Port of its request.", |p| {
        aim_at(p, |request| request.sender_port);
    }),
    fault(
        "sender-before-start-time",
        &STARTS_ON_TIME,
        "Begins 10 s before the Start Time that it asked for.",
        |p| {
            p.base.tamper.edit(|request: &mut Request| {
                request.start_time = request.start_time + Span::secs(70)
            });
        },
    ),
    fault("sender-protects-mixed-mode", &MIXED, "Authenticates its packets in mixed mode.", |p| {
        p.base.test_mode = |mode| if mode == Mode::Mixed { Mode::Authenticated } else { mode };
    }),
];
