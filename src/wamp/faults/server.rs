//! Faults of any Server.

use super::{
    break_on_short_segment, close_on_dirty_mbz, delay_first, frozen, skip_integrity_check,
};
use crate::conformance::{Fault, fault};
use crate::endpoint::Event;
use crate::time::{NtpTime, Span};
use crate::wamp::Policy;
use crate::wamp::requirements::server::*;
use crate::wamp::wire::{
    Accept, AcceptSession, Greeting, Modes, Request, ServerStart, SetUpResponse, Sid, StartAck,
};
use crate::wire::Fate;
use std::cell::Cell;
use std::rc::Rc;

/// Gives a count of the next connections that the server is to close without a greeting.
fn outage(policy: &mut Policy) -> Rc<Cell<u32>> {
    let connections = Rc::new(Cell::new(0_u32));
    let left = Rc::clone(&connections);
    policy
        .tamper
        .doom(Fate::Close, move |_: &Greeting| left.replace(left.get().saturating_sub(1)) > 0);
    connections
}

/// Makes a session deaf from the first datagram whose length `upsets` it.
fn deafen(policy: &mut Policy, upsets: fn(usize) -> bool) {
    let mut deaf = None;
    policy.interposer.events(move |event| {
        let Event::Received { socket, datagram, .. } = &event else { return Some(event) };
        if upsets(datagram.payload.len()) {
            deaf = Some(*socket);
        }
        (deaf != Some(*socket)).then_some(event)
    });
}

pub static FAULTS: &[Fault<Policy>] = &[
    fault(
        "server-unassigned-mode",
        &MODES_RESERVED,
        "Offers a mode bit that stands for nothing.",
        |p| {
            p.tamper.edit(|greeting: &mut Greeting| greeting.modes.0 |= 1 << 29);
        },
    ),
    fault("server-count-1000", &COUNT, "Offers a Count of 1000.", |p| {
        p.tamper.edit(|greeting: &mut Greeting| greeting.count = 1_000);
    }),
    fault("server-salt-is-challenge", &SALT, "Uses the Challenge as its Salt.", |p| {
        p.tamper.edit(|greeting: &mut Greeting| greeting.salt = greeting.challenge);
    }),
    fault("server-fixed-challenge", &CHALLENGE, "Gives every client the same Challenge.", |p| {
        let mut first = frozen();
        p.tamper
            .edit(move |greeting: &mut Greeting| greeting.challenge = first(greeting.challenge));
    }),
    fault("server-no-server-start", &ANSWERS_SET_UP, "Never sends Server-Start.", |p| {
        p.tamper.doom(Fate::Drop, |_: &ServerStart| true);
    }),
    fault(
        "server-rejects-mode-bits",
        &IGNORES_MODE_BITS,
        "Closes on an unassigned bit of Mode.",
        |p| {
            p.tamper.doom(Fate::Close, |response: &SetUpResponse| {
                response.mode.0 & Modes::UNASSIGNED != 0
            });
        },
    ),
    fault("server-accepts-mode-zero", &CLOSES_ON_MODE_ZERO, "Takes Mode 0 for open mode.", |p| {
        p.tamper.edit(|response: &mut SetUpResponse| response.mode.0 = response.mode.0.max(1));
    }),
    fault(
        "server-accepts-any-token",
        &CHECKS_TOKEN,
        "Does not look for its Challenge in the Token.",
        |p| {
            p.checks_challenge = false;
        },
    ),
    fault("server-zero-iv", &IV, "Uses a Server-IV of zero.", |p| {
        p.tamper.edit(|start: &mut ServerStart| start.server_iv = [0; 16]);
    }),
    fault(
        "server-start-time-in-refusal",
        &REFUSAL_START_TIME,
        "Gives a Start-Time when it refuses.",
        |p| {
            p.tamper.edit(|start: &mut ServerStart| {
                start.start_time.0 = start.start_time.0.max(0xe000_0000 << 32)
            });
        },
    ),
    fault(
        "server-start-time-drifts",
        &START_TIME_CONSTANT,
        "Tells each client another Start-Time.",
        |p| {
            let mut drift = Span::ZERO;
            p.tamper.edit(move |start: &mut ServerStart| {
                drift = drift + Span::millis(1);
                start.start_time =
                    if start.accept.is_ok() { start.start_time + drift } else { NtpTime::ZERO };
            });
        },
    ),
    fault("server-dirty-mbz", &MBZ, "Leaves stale octets in the MBZ field of Server-Start.", |p| {
        p.tamper.edit(|start: &mut ServerStart| start.mbz.0[3] = 0xcc);
    }),
    fault(
        "server-rejects-dirty-mbz",
        &IGNORES_MBZ,
        "Closes on an MBZ field that is not zero.",
        close_on_dirty_mbz,
    ),
    fault(
        "server-rejects-address-tail",
        &IGNORES_ADDRESS_TAIL,
        "Closes on octets after an IPv4 address.",
        |p| {
            p.tamper.doom(Fate::Close, Request::has_stale_address_octets);
        },
    ),
    fault(
        "server-needs-whole-messages",
        &READS_STREAM,
        "Breaks when a message is split.",
        break_on_short_segment,
    ),
    fault(
        "server-one-message-a-segment",
        &READS_STREAM,
        "Reads only the first of two requests in a segment.",
        |p| {
            p.interposer.events(|mut event| {
                if let Event::Data { bytes, .. } = &mut event
                    && bytes.len() > 200
                    && bytes[..12] == bytes[bytes.len() / 2..][..12]
                {
                    bytes.truncate(bytes.len() / 2);
                }
                Some(event)
            });
        },
    ),
    fault(
        "server-bad-integrity",
        &INTEGRITY,
        "Spoils the integrity check of Start-Ack in keyed modes.",
        |p| {
            let is_keyed = Rc::new(Cell::new(false));
            let chosen = Rc::clone(&is_keyed);
            p.tamper.edit(move |response: &mut SetUpResponse| chosen.set(response.mode.0 & 1 == 0));
            p.tamper.on(move |_: &mut StartAck, passing| passing.intact = !is_keyed.get());
        },
    ),
    fault(
        "server-skips-integrity-check",
        &CHECKS_INTEGRITY,
        "Does not verify requests.",
        skip_integrity_check::<Request>,
    ),
    fault("server-reserved-accept", &ACCEPT_VALUES, "Refuses connections with Accept 99.", |p| {
        p.tamper.edit(|start: &mut ServerStart| {
            start.accept = if start.accept.is_ok() { Accept::OK } else { Accept(99) }
        });
    }),
    fault("server-no-accept-session", &ANSWERS_REQUEST, "Never sends Accept-Session.", |p| {
        p.tamper.doom(Fate::Drop, |_: &AcceptSession| true);
    }),
    fault(
        "server-closes-after-refusal",
        &STAYS_AFTER_REFUSAL,
        "Closes after refusing a session.",
        |p| {
            p.tamper.doom(Fate::PassThenClose, |answer: &AcceptSession| !answer.accept.is_ok());
        },
    ),
    fault("server-port-zero", &PORT_GIVEN, "Accepts sessions with Port 0.", |p| {
        p.tamper.edit(|answer: &mut AcceptSession| answer.port = 0);
    }),
    fault("server-zero-sid", &SID_UNIQUE, "Generates no SID.", |p| p.sid = |_| Sid::ZERO),
    fault("server-random-sid", &SID_FORM, "Puts no timestamp in its SIDs.", |p| {
        p.sid = super::without_timestamp
    }),
    fault(
        "server-no-start-ack",
        &ANSWERS_START,
        "Closes the connection in place of Start-Ack.",
        |p| {
            p.tamper.doom(Fate::Close, |_: &StartAck| true);
        },
    ),
    fault("server-slow-start-ack", &STARTS_PROMPTLY, "Takes 10 s over its first Start-Ack.", |p| {
        delay_first::<StartAck>(p)
    }),
    fault(
        "server-takes-any-stop",
        &CLOSES_ON_BAD_STOP,
        "Does not check what Stop-Sessions accounts for.",
        |p| {
            p.checks_stop = false;
        },
    ),
    fault(
        "server-keeps-incomplete-message",
        &DROPS_PARTIAL,
        "Waits for ever for the rest of a message.",
        |p| {
            p.expires_partial_messages = false;
        },
    ),
    fault(
        "server-serves-third-party",
        &THIRD_PARTY,
        "Accepts any Receiver Address, and uses the control connection's.",
        |p| {
            p.tamper.edit(|request: &mut Request| {
                if request.conf_receiver == 0 {
                    request.receiver_address.0 = [0; 16]
                }
            });
        },
    ),
    fault(
        "server-dies-of-short-set-up",
        &SURVIVES,
        "Serves nobody once a client has left in the middle of its Set-Up-Response.",
        |p| {
            let (outage, mut latest) = (outage(p), None);
            p.interposer.events(move |event| {
                match (&event, &mut latest) {
                    (Event::Accepted { conn, .. }, _) => latest = Some((*conn, 0)),
                    (Event::Data { conn, bytes, .. }, Some((own, octets))) if conn == own => {
                        *octets += bytes.len()
                    }
                    (Event::Closed { conn, .. }, Some((own, 1..64))) if conn == own => {
                        outage.set(u32::MAX)
                    }
                    _ => {}
                }
                Some(event)
            });
        },
    ),
    fault(
        "server-stalls-on-huge-padding",
        &SURVIVES,
        "Turns five connections away after a request with the largest Padding Length.",
        |p| {
            let outage = outage(p);
            p.tamper.edit(move |request: &mut Request| {
                if request.padding == u32::MAX {
                    outage.set(5)
                }
            });
        },
    ),
    fault(
        "server-deaf-after-empty-packet",
        &SESSION_SURVIVES,
        "Takes an empty datagram for the end of its session.",
        |p| deafen(p, |len| len == 0),
    ),
    fault(
        "server-deaf-after-long-packet",
        &SESSION_SURVIVES,
        "Gives a session up at a datagram of over 2,048 octets.",
        |p| deafen(p, |len| len > 2_048),
    ),
];
