//! Faults of an OWAMP Server.

use super::fill_with_ones;
use crate::conformance::{Fault, fault};
use crate::endpoint::{Action, Event};
use crate::owamp::policy::Policy;
use crate::owamp::requirements::server::*;
use crate::owamp::wire::{FetchAck, FetchSession, SkipRange};
use crate::time::Span;
use crate::wamp::faults::sending;
use crate::wamp::wire::{Accept, Request, StopSessions, TypeP};
use crate::wire::Fate;
use std::cell::Cell;
use std::rc::Rc;

/// Makes the server refuse the requests that `picks`, by giving them no IP version.
fn refuse(policy: &mut Policy, picks: fn(&Request) -> bool) {
    policy.base.tamper.on(move |request: &mut Request, passing| {
        request.ipvn *= u8::from(passing.outgoing || !picks(request))
    });
}

/// Changes the skip ranges that it gives in fetched data, and not those of Stop-Sessions.
fn fetched_skips(policy: &mut Policy, change: fn(&mut SkipRange, &mut Fate)) {
    let is_fetching = Rc::new(Cell::new(false));
    let (asked, answered) = (Rc::clone(&is_fetching), Rc::clone(&is_fetching));
    policy.base.tamper.edit(move |_: &mut FetchSession| asked.set(true));
    policy.base.tamper.edit(move |_: &mut FetchAck| answered.set(false));
    sending(&mut policy.base, move |range: &mut SkipRange, passing| {
        if is_fetching.get() {
            change(range, &mut passing.fate);
        }
    });
}

pub static FAULTS: &[Fault<Policy>] = &[
    fault("server-rejects-conf-two", &NONZERO_CONF, "Refuses a Conf-Receiver above 1.", |p| {
        refuse(p, |request| request.conf_receiver > 1)
    }),
    fault(
        "server-rejects-own-port",
        &OWN_PORT,
        "Refuses to receive if a Receiver Port is given.",
        |p| {
            refuse(p, |request| request.conf_receiver != 0 && request.receiver_port != 0);
        },
    ),
    fault(
        "server-accepts-any-type-p",
        &REJECTS_TYPE_P,
        "Takes a Type-P that it does not know for best effort.",
        |p| {
            p.base.tamper.edit(|request: &mut Request| {
                request.type_p = if request.conf_sender != 0 && request.type_p.dscp().is_none() {
                    TypeP(0)
                } else {
                    request.type_p
                };
            });
        },
    ),
    fault(
        "server-rejects-declared-type-p",
        &IGNORES_TYPE_P,
        "Refuses to receive packets with a PHB ID.",
        |p| {
            refuse(p, |request| request.type_p.dscp().is_none());
        },
    ),
    fault("server-unlimited-bandwidth", &REFUSES_EXCESS, "Has no limit on bandwidth.", |p| {
        p.limits_bandwidth = false
    }),
    fault("server-starts-late", &STARTS_PROMPTLY, "Begins each stream 400 ms late.", |p| {
        p.sender.hesitation = Span::millis(400)
    }),
    fault(
        "server-stops-receiving-at-once",
        &WAITS_TO_RECEIVE,
        "If it only receives, stops as soon as the last packet is due.",
        |p| p.receiver.ends_all = true,
    ),
    fault("server-never-stops", &ANSWERS_STOP, "Never sends Stop-Sessions.", |p| {
        sending(&mut p.base, |_: &mut StopSessions, passing| passing.fate = Fate::Drop);
    }),
    fault(
        "server-stops-no-sessions",
        &STOP_ACCOUNTS,
        "Describes no session in Stop-Sessions.",
        |p| {
            sending(&mut p.base, |stop: &mut StopSessions, _| stop.sessions = 0);
        },
    ),
    fault(
        "server-extra-block",
        &ONLY_ANSWERS,
        "Follows a refused fetch with one block more.",
        |p| {
            let is_due = Rc::new(Cell::new(false));
            let refused = Rc::clone(&is_due);
            p.base.tamper.edit(move |ack: &mut FetchAck| refused.set(!ack.accept.is_ok()));
            p.base.interposer.actions(move |mut action, _| {
                if let Action::Send { bytes, .. } = &mut action {
                    bytes.extend(if is_due.take() { &[0; 16][..] } else { &[] });
                }
                vec![(Span::ZERO, action)]
            });
        },
    ),
    fault("server-fills-with-ones", &ZERO_FILL, "Fills last blocks with 0xff.", fill_with_ones),
    fault("server-no-fetch-ack", &ANSWERS_FETCH, "Does not answer a fetch that it refuses.", |p| {
        p.base.tamper.doom(Fate::Drop, |ack: &FetchAck| !ack.accept.is_ok());
    }),
    fault(
        "server-serves-running-session",
        &DENIES_RUNNING,
        "Gives a complete session while it runs.",
        |p| p.serves_unfinished = true,
    ),
    fault(
        "server-overlooks-failed-stop",
        &DENIES_FAILED,
        "Takes any Accept in Stop-Sessions for 0.",
        |p| {
            p.base.tamper.edit(|stop: &mut StopSessions| stop.accept = Accept::OK);
        },
    ),
    fault(
        "server-trusts-next-seqno",
        &INVALIDATES,
        "Drops the packets beyond Next Seqno, and keeps the session.",
        |p| {
            p.receiver.checks_next_seqno = false;
        },
    ),
    fault("server-refuses-partial-fetch", &PARTIAL_FETCH, "Refuses every fetch of a range.", |p| {
        p.base
            .tamper
            .edit(|fetch: &mut FetchSession| fetch.sid.0[0] ^= u8::from(!fetch.is_complete()));
    }),
    fault(
        "server-counts-in-refusal",
        &REFUSAL_ZEROS,
        "Sets Finished when it refuses a fetch.",
        |p| {
            p.base.tamper.edit(|ack: &mut FetchAck| ack.finished |= u8::from(!ack.accept.is_ok()));
        },
    ),
    fault("server-never-finished", &FINISHED, "Never sets Finished.", |p| {
        p.base.tamper.edit(|ack: &mut FetchAck| ack.finished = 0);
    }),
    fault(
        "server-forgets-skip-ranges",
        &FETCH_NEXT,
        "Gives fetched data without the sender's skip ranges.",
        |p| fetched_skips(p, |_, fate| *fate = Fate::Drop),
    ),
    fault(
        "server-reverses-skip-ranges",
        &FETCH_SKIP_ORDER,
        "Swaps the two ends of each skip range in fetched data.",
        |p| fetched_skips(p, |range, _| std::mem::swap(&mut range.first, &mut range.last)),
    ),
    fault(
        "server-reproduces-port-zero",
        &REPRODUCES,
        "Leaves the Receiver Port of a fetched request zero.",
        |p| {
            sending(&mut p.base, |request: &mut Request, _| request.receiver_port = 0);
        },
    ),
    fault(
        "server-ignores-begin-seq",
        &FETCH_RANGE,
        "Gives records from packet 0 whatever Begin Seq says.",
        |p| {
            p.base.tamper.edit(|fetch: &mut FetchSession| fetch.begin = 0);
        },
    ),
    fault(
        "server-takes-reserved-accept",
        &DENIES_FAILED,
        "Takes an unknown Accept in Stop-Sessions for 0.",
        |p| {
            p.base
                .tamper
                .edit(|stop: &mut StopSessions| stop.accept.0 *= u8::from(stop.accept.0 <= 5))
        },
    ),
    fault(
        "server-checks-integrity-late",
        &CHECKS_EARLY,
        "Does not look at the header of a request until more has come.",
        |p| {
            let mut held = None;
            p.base.interposer.events(move |mut event| {
                if let Event::Data { conn, bytes, .. } = &mut event {
                    if let Some((_, header)) = held.take_if(|(own, _)| own == conn) {
                        *bytes = [header, std::mem::take(bytes)].concat();
                    } else if bytes.len() == 112 {
                        held = Some((*conn, std::mem::take(bytes)));
                        return None;
                    }
                }
                Some(event)
            });
        },
    ),
];
