//! Cases for an OWAMP Control-Client and its Session-Sender. The observer judges all of them.

use super::Owamp;
use crate::conformance::{Case, CaseResult, Trial, case};
use crate::endpoint::Action;
use crate::owamp::requirements::{client::*, sender::*};
use crate::owamp::wire::Slot;
use crate::time::Span;
use crate::wamp::Policy;
use crate::wamp::cases::client::{host, long_enough, tampered};
use crate::wamp::wire::{AcceptSession, Request, StartAck, StopSessions};
use std::cell::RefCell;
use std::rc::Rc;

/// Less than any client's patience should be.
const LONGEST_DELAY: Span = Span::millis(4_500);

pub fn cases() -> Vec<Case> {
    vec![
        case!(Client "early-stop", Gentle, Once, early_stop, [ANSWERS_STOP],
            "Stops the sessions soon after they start."),
        case!(Client "wrong-stop", Gentle, Once, wrong_stop, [CLOSES_ON_BAD_STOP],
            "Describes one session too many in Stop-Sessions."),
        case!(Client "late-start", Gentle, Once, late_start, [SKIPS_LATE, SENDS_OVERDUE, TRACKS_SKIPS, SKIP_ORDER],
            "Holds the Start-Ack back until the client's first packets are more than Timeout overdue."),
    ]
}

async fn early_stop(t: &mut Trial) -> CaseResult {
    host::<Owamp<true>>(t, Policy::default(), long_enough(t), |_| false).await.map(drop)
}

async fn wrong_stop(t: &mut Trial) -> CaseResult {
    let policy = tampered(|tamper| {
        tamper.on(|stop: &mut StopSessions, passing| stop.sessions += u32::from(passing.outgoing))
    });
    host::<Owamp<true>>(t, policy, long_enough(t) + Span::secs(1), |_| false).await.map(drop)
}

/// What is needed to hold the Start-Ack back for the right time.
#[derive(Default)]
struct Timing {
    request: Request,
    gap: Span,
    delay: Span,
    is_ack_next: bool,
}

async fn late_start(t: &mut Trial) -> CaseResult {
    let timing = Rc::new(RefCell::new(Timing::default()));
    let [requested, slotted, accepted, acknowledged] = [(); 4].map(|()| Rc::clone(&timing));
    let mut policy = tampered(|tamper| {
        tamper.edit(move |request: &mut Request| requested.borrow_mut().request = request.clone());
        tamper.edit(move |slot: &mut Slot| slotted.borrow_mut().gap = slot.parameter.span());
        tamper.edit(move |answer: &mut AcceptSession| {
            let Timing { request, gap, delay, .. } = &mut *accepted.borrow_mut();
            // Our own SID tells the time. Up to half of the packets are to be skipped.
            if request.conf_receiver != 0 && answer.accept.is_ok() {
                let overdue = (*gap * i64::from(request.packets / 2)).min(Span::millis(600));
                *delay = (request.start_time - answer.sid.timestamp()
                    + request.timeout.span()
                    + overdue)
                    .min(LONGEST_DELAY);
            }
        });
        tamper.edit(move |_: &mut StartAck| acknowledged.borrow_mut().is_ack_next = true);
    });
    policy.interposer.actions(move |action, _| {
        let timing = &mut *timing.borrow_mut();
        let is_ack =
            matches!(action, Action::Send { .. }) && std::mem::take(&mut timing.is_ack_next);
        vec![(if is_ack { timing.delay } else { Span::ZERO }, action)]
    });
    host::<Owamp>(t, policy, long_enough(t) * 4, |_| false).await.map(drop)
}
