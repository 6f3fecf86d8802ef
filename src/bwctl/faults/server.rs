//! Faults of a server.

use super::wants_whole_messages;
use crate::bwctl::cases::{CUT_OCTETS, EXCESS_OCTETS};
use crate::bwctl::policy::{Duty, Policy};
use crate::bwctl::requirements::server::*;
use crate::bwctl::wire::*;
use crate::conformance::{Fault, fault};
use crate::endpoint::Event;
use crate::time::{ErrorEstimate, NtpTime, Span};
use crate::wire::{Fate, Message};
use std::cell::Cell;
use std::rc::Rc;

fn closes_in_place_of<M: Message>(policy: &mut Policy) {
    policy.tamper.sending(|_: &mut M, out| out.fate = Fate::Close);
}

/// Changes the time that server B is asked for, in first requests or in later ones.
fn shifts(policy: &mut Policy, is_move: bool, by: Span) {
    policy.tamper.edit(move |request: &mut TestRequest| {
        if request.is_for_b()
            && (request.sid != Sid::default()) == is_move
            && request.requested != NtpTime::ZERO
        {
            request.requested = request.requested + by;
        }
    });
}

/// Gives a switch that makes the server close every later connection after its ClientGreeting.
fn mortal(policy: &mut Policy) -> Rc<Cell<bool>> {
    let is_dead = Rc::new(Cell::new(false));
    let switch = Rc::clone(&is_dead);
    policy.tamper.doom(Fate::Close, move |_: &ClientGreeting| is_dead.get());
    switch
}

fn dies_on_read(policy: &mut Policy, is_fatal: fn(usize) -> bool) {
    let is_dead = mortal(policy);
    policy.interposer.events(move |event| {
        if matches!(&event, Event::Data { bytes, .. } if is_fatal(bytes.len())) {
            is_dead.set(true);
        }
        Some(event)
    });
}

/// Dies on a StartSession that follows its own StartAck.
fn dies_on_second_start(policy: &mut Policy) {
    let (is_dead, mut follows) = (mortal(policy), false);
    policy.tamper.any(move |passing| {
        if passing.outgoing {
            follows = passing.is::<StartAck>();
        } else if follows && passing.is::<StartSession>() {
            is_dead.set(true);
        }
    });
}

/// Dies on a StopSession, if it has acknowledged no start since it last greeted a client.
fn dies_on_stray_stop(policy: &mut Policy) {
    let (is_dead, mut is_started) = (mortal(policy), false);
    policy.tamper.any(move |passing| {
        if passing.is::<ServerGreeting>() || passing.is::<StartAck>() {
            is_started =
                passing.is::<StartAck>() && passing.decode::<StartAck>().status == Status::OK;
        } else if !is_started && passing.is::<StopSession>() {
            is_dead.set(true);
        }
    });
}

pub static FAULTS: &[Fault<Policy>] = &[
    fault("server-extra-mode", &GREETING_MODES, "Offers an unassigned mode.", |p| {
        p.tamper.edit(|greeting: &mut ServerGreeting| greeting.modes.0 |= 0x10)
    }),
    fault("server-fixed-challenge", &FRESH_CHALLENGE, "Always sends the same challenge.", |p| {
        p.tamper.edit(|greeting: &mut ServerGreeting| greeting.challenge = [7; 16])
    }),
    fault(
        "server-no-ok",
        &ANSWERS_GREETING,
        "Closes in place of a ServerOK.",
        closes_in_place_of::<ServerOk>,
    ),
    fault("server-any-mode", &REJECTS_MODE, "Takes any other mode for open mode.", |p| {
        p.neglect(Duty::VetMode)
    }),
    fault("server-any-token", &VERIFIES_TOKEN, "Admits a client whatever its token.", |p| {
        p.neglect(Duty::VerifyToken)
    }),
    fault("server-in-clear", &ENCRYPTS, "Never encrypts.", |p| p.neglect(Duty::Encrypt)),
    fault("server-dirty-padding", &ZERO_PADDING, "The padding of its StartAck is not zero.", |p| {
        p.tamper.sending(|_: &mut StartAck, out| out.intact = false)
    }),
    fault(
        "server-dirty-results",
        &RESULTS_FORMAT,
        "Fills the last block of its results with spaces.",
        |p| {
            p.tamper.sending(|stop: &mut StopSession, out| {
                let (length, end) =
                    (stop.length as usize, (stop.length as usize).next_multiple_of(16));
                out.padding[length..end].fill(b' ');
            })
        },
    ),
    fault("server-odd-status", &STATUS_CODES, "Rejects a test with status 3.", |p| {
        p.tamper.edit(|answer: &mut TestAccept| {
            if answer.status != Status::OK {
                answer.status = Status(3)
            }
        })
    }),
    fault(
        "server-ignores-padding",
        &CHECKS_PADDING,
        "Acts on a command whatever its padding.",
        |p| p.tamper.any(|passing| passing.intact = true),
    ),
    fault(
        "server-wants-whole-messages",
        &READS_STREAM,
        "Closes when a message comes in pieces.",
        wants_whole_messages,
    ),
    fault(
        "server-wants-unused-zero",
        &IGNORES_UNUSED,
        "Closes when the unused octets of a TimeRequest are not zero.",
        |p| p.tamper.doom(Fate::Close, |request: &TimeRequest| request.unused.0 != [0; 15]),
    ),
    fault(
        "server-one-version",
        &OLD_VERSIONS,
        "Reads every request as one of its own version.",
        |p| p.neglect(Duty::SpeakOldVersions),
    ),
    fault(
        "server-no-time",
        &ANSWERS_TIME,
        "Closes in place of a TimeResponse.",
        closes_in_place_of::<TimeResponse>,
    ),
    fault(
        "server-no-time-in-test",
        &TIME_AT_ANY_POINT,
        "Closes on a TimeRequest once a test has started.",
        |p| p.neglect(Duty::TellTimeInTest),
    ),
    fault("server-z-bit", &TIME_FORMAT, "Sets the Z bit of its error estimate.", |p| {
        p.tamper.edit(|response: &mut TimeResponse| response.error.0 |= ErrorEstimate::Z_BIT)
    }),
    fault(
        "server-no-accept",
        &ANSWERS_REQUEST,
        "Closes in place of a TestAccept.",
        closes_in_place_of::<TestAccept>,
    ),
    fault(
        "server-any-tool",
        &OFFERED_TOOLS,
        "Runs iperf3 in place of a tool that it lacks.",
        |p| p.neglect(Duty::VetTool),
    ),
    fault("server-early", &NOT_BEFORE_REQUESTED, "As B, reserves a second early.", |p| {
        shifts(p, false, Span::secs(-1))
    }),
    fault(
        "server-ignores-latest",
        &HONOURS_LATEST,
        "Puts a test off for as long as it takes.",
        |p| p.neglect(Duty::HonourLatest),
    ),
    fault("server-new-sid", &SID, "Makes another SID when a reservation moves.", |p| {
        let mut last = Sid::default();
        p.tamper.edit(move |answer: &mut TestAccept| {
            if std::mem::replace(&mut last, answer.sid) == answer.sid && answer.status == Status::OK
            {
                answer.sid[0] ^= 1;
            }
        })
    }),
    fault("server-no-tool-port", &TOOL_PORT, "Names port 0 for the tool.", |p| {
        p.tamper.edit(|answer: &mut TestAccept| answer.tool_port = 0)
    }),
    fault("server-will-not-move", &MOVES, "Moves a reservation only part of the way.", |p| {
        shifts(p, true, Span::secs(-20))
    }),
    fault("server-keeps-cancelled", &CANCELS, "Keeps a slot that was cancelled.", |p| {
        p.neglect(Duty::FreeOnCancel)
    }),
    fault(
        "server-keeps-abandoned",
        &FREES_ABANDONED,
        "Keeps the slot of a client that has gone.",
        |p| p.neglect(Duty::FreeOnClose),
    ),
    fault(
        "server-double-books",
        &NO_OVERLAP,
        "Grants every test the time that it asks for.",
        |p| p.neglect(Duty::KeepApart),
    ),
    fault(
        "server-no-ack",
        &ANSWERS_START,
        "Closes in place of a StartAck.",
        closes_in_place_of::<StartAck>,
    ),
    fault("server-no-peer-port", &PEER_PORT, "As B, names port 0 for the link.", |p| {
        p.tamper.edit(|ack: &mut StartAck| ack.peer_port = 0)
    }),
    fault("server-no-stop", &ANSWERS_STOP, "Closes on a StopSession that cancels the test.", |p| {
        p.tamper.on(|stop: &mut StopSession, passing| {
            if !passing.outgoing && stop.status != Status::OK {
                passing.fate = Fate::Close
            }
        })
    }),
    fault("server-no-results", &REPORTS, "Sends the client no results.", |p| {
        p.tamper.sending(|stop: &mut StopSession, out| (stop.length, out.padding) = (0, Vec::new()))
    }),
    fault("server-does-not-listen", &LISTENS, "As B, closes the port that it has named.", |p| {
        p.neglect(Duty::Listen)
    }),
    fault("server-does-not-dial", &DIALS, "As A, makes the test without calling B.", |p| {
        p.neglect(Duty::Dial)
    }),
    fault("server-does-not-ask-time", &ASKS_TIME, "As A, does not ask B for the time.", |p| {
        p.neglect(Duty::AskTime)
    }),
    fault(
        "server-ignores-clock",
        &CANCELS_ON_DISAGREEMENT,
        "As A, goes on whatever B's time.",
        |p| p.neglect(Duty::HeedTime),
    ),
    fault("server-no-peer-stop", &STOPS_LINK, "Sends the other server no StopSession.", |p| {
        p.link_tamper.sending(|_: &mut StopSession, out| out.fate = Fate::Drop)
    }),
    fault("server-no-peer-results", &SHARES_RESULTS, "Sends the other server no results.", |p| {
        p.link_tamper
            .sending(|stop: &mut StopSession, out| (stop.length, out.padding) = (0, Vec::new()))
    }),
    fault(
        "server-needs-endpoint",
        &NO_ENDPOINT,
        "Calls the other server even if there is none.",
        |p| p.neglect(Duty::GoWithoutEndpoint),
    ),
    fault("server-starts-anything", &STARTS_ONLY_BOOKED, "Accepts every StartSession.", |p| {
        p.tamper.edit(|ack: &mut StartAck| ack.status = Status::OK)
    }),
    fault(
        "server-dies-on-cut-message",
        &SURVIVES_TRUNCATED,
        "Serves nobody after a message that was cut short.",
        |p| dies_on_read(p, |len| len == CUT_OCTETS),
    ),
    fault(
        "server-dies-on-long-results",
        &SURVIVES_OVERSIZED,
        "Serves nobody after a client's long results.",
        |p| dies_on_read(p, |len| len >= EXCESS_OCTETS),
    ),
    fault(
        "server-dies-on-second-start",
        &SURVIVES_REPLAYED,
        "Serves nobody after a test was started twice.",
        dies_on_second_start,
    ),
    fault(
        "server-dies-on-stray-stop",
        &SURVIVES_OUT_OF_ORDER,
        "Serves nobody after a StopSession for no test.",
        dies_on_stray_stop,
    ),
];
