//! Faults of a TWAMP Server.

use crate::conformance::{Fault, fault};
use crate::endpoint::{Action, Event};
use crate::time::Span;
use crate::twamp::policy::Policy;
use crate::twamp::requirements::server::*;
use crate::twamp::wire::{FORBIDDEN_COMMAND, REQUEST_TW_SESSION};
use crate::wamp::wire::{Accept, AcceptSession, Probe, Request, StopSessions};
use crate::wire::{Fate, Layout, Message};
use std::cell::Cell;
use std::rc::Rc;

pub static FAULTS: &[Fault<Policy>] = &[
    fault("server-ignores-syn-dscp", &CONTROL_DSCP, "Leaves its control packets unmarked.", |p| {
        p.base.interposer.actions(|action, _| {
            if matches!(action, Action::SetTos { .. }) {
                vec![]
            } else {
                vec![(Span::ZERO, action)]
            }
        });
    }),
    fault("server-short-servwait", &SERVWAIT_DEFAULT, "Drops idle connections after 300 s.", |p| {
        p.base.idle_limit = |_| Some(Span::secs(300));
    }),
    fault(
        "server-times-out-during-test",
        &SERVWAIT_SUSPENDED,
        "Lets SERVWAIT run while sessions do.",
        |p| {
            p.watches_while_testing = true;
        },
    ),
    fault(
        "server-no-servwait-after-stop",
        &SERVWAIT_RESUMES,
        "Does not restart SERVWAIT at Stop-Sessions.",
        |p| {
            p.watches_after_stop = false;
        },
    ),
    fault(
        "server-no-servwait-after-refwait",
        &SERVWAIT_AFTER_REFWAIT,
        "Does not restart SERVWAIT after REFWAIT.",
        |p| {
            p.watches_after_refwait = false;
        },
    ),
    fault("server-no-refwait", &HAS_REFWAIT, "Never gives up on a started session.", |p| {
        p.refwait = |_| None
    }),
    fault(
        "server-accepts-command-1",
        &REJECTS_COMMAND,
        "In open mode, takes Command Number 1 for 5.",
        |p| {
            p.base.interposer.events(|mut event| {
                if let Event::Data { bytes, .. } = &mut event
                    && bytes.len() == 112
                    && bytes[0] == FORBIDDEN_COMMAND
                    && bytes.ends_with(&[0; 16])
                {
                    bytes[0] = REQUEST_TW_SESSION;
                }
                Some(event)
            });
        },
    ),
    fault(
        "server-silent-on-conf-sender",
        &REJECTS_CONF,
        "Does not answer a request that has Conf-Sender set.",
        |p| {
            p.base.tamper.doom(Fate::Drop, |request: &Request| request.conf_sender != 0);
        },
    ),
    fault("server-accepts-conf-receiver", &REJECTS_CONF, "Overlooks Conf-Receiver.", |p| {
        p.base.tamper.edit(|request: &mut Request| request.conf_receiver = 0);
    }),
    fault(
        "server-port-in-refusal",
        &REFUSAL_PORT,
        "Names a port when it refuses a session.",
        |p| {
            p.base.tamper.edit(|answer: &mut AcceptSession| {
                answer.port = if answer.accept.is_ok() { answer.port } else { 862 }
            });
        },
    ),
    fault(
        "server-deaf-with-zero-addresses",
        &ZERO_ADDRESSES,
        "Accepts zero addresses, and then reflects nothing.",
        |p| {
            let is_zero = Rc::new(Cell::new(false));
            let latest = Rc::clone(&is_zero);
            p.base
                .tamper
                .edit(move |request: &mut Request| latest.set(request.sender_address.0 == [0; 16]));
            p.base.tamper.doom(Fate::Drop, move |_: &Probe| is_zero.get());
        },
    ),
    fault(
        "server-serves-foreign-sender",
        &FOREIGN_SENDER,
        "Accepts any Sender Address, and uses the client's.",
        |p| {
            p.base.tamper.edit(|request: &mut Request| request.sender_address.0 = [0; 16]);
        },
    ),
    fault(
        "server-sends-stop",
        &ONLY_ANSWERS,
        "In open mode, follows its first Start-Ack with a Stop-Sessions.",
        |p| {
            let mut stop =
                Some([StopSessions::new(Accept::OK, 0).encode(Layout::FULL), vec![0; 16]].concat());
            p.base.interposer.actions(move |action, _| {
                let extra = match &action {
                    Action::Send { conn, bytes } if bytes[..] == [0; 32] => {
                        stop.take().map(|bytes| Action::Send { conn: *conn, bytes })
                    }
                    _ => None,
                };
                [(Span::ZERO, action)]
                    .into_iter()
                    .chain(extra.map(|extra| (Span::millis(50), extra)))
                    .collect()
            });
        },
    ),
];
