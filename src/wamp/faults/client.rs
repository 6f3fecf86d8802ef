//! Faults of any Control-Client.

use super::{break_on_short_segment, close_on_dirty_mbz, sending, skip_integrity_check};
use crate::conformance::{Fault, fault};
use crate::wamp::Policy;
use crate::wamp::requirements::client::*;
use crate::wamp::wire::{
    Accept, AcceptSession, Greeting, Modes, Request, ServerStart, SetUpResponse, StartAck,
    StartSessions, StopSessions, TypeP,
};
use crate::wire::Fate;
use std::cell::Cell;
use std::rc::Rc;

pub static FAULTS: &[Fault<Policy>] = &[
    fault(
        "client-silent",
        &ANSWERS_GREETING,
        "Never sends the Set-Up-Response that chooses a mode.",
        |p| {
            p.tamper.doom(Fate::Drop, |response: &SetUpResponse| response.mode.0 != 0);
        },
    ),
    fault(
        "client-ignores-modes-zero",
        &CLOSES_ON_MODES_ZERO,
        "Chooses a mode although none is offered.",
        |p| {
            p.tamper.edit(|greeting: &mut Greeting| {
                greeting.modes.0 = if greeting.modes.0 == 0 { 7 } else { greeting.modes.0 }
            });
        },
    ),
    fault(
        "client-lingers-after-mode-zero",
        &CLOSES_ON_MODE_ZERO,
        "Waits for a Server-Start after choosing Mode 0.",
        |p| {
            let is_unwelcome = Rc::new(Cell::new(false));
            let greeted = Rc::clone(&is_unwelcome);
            p.tamper.edit(move |greeting: &mut Greeting| {
                greeted.set(greeting.modes.0 == Modes::UNASSIGNED);
                greeting.modes.0 |= if greeted.get() { 7 } else { 0 };
            });
            p.tamper.edit(move |response: &mut SetUpResponse| {
                response.mode.0 *= u32::from(!is_unwelcome.get())
            });
        },
    ),
    fault(
        "client-rejects-modes-bits",
        &IGNORES_MODES_BITS,
        "Closes on an unassigned bit of Modes.",
        |p| {
            p.tamper
                .doom(Fate::Close, |greeting: &Greeting| greeting.modes.0 & Modes::UNASSIGNED != 0);
        },
    ),
    fault("client-unoffered-mode-bit", &MODE, "Sets a bit of Mode that was not offered.", |p| {
        p.tamper.edit(|response: &mut SetUpResponse| response.mode.0 |= 1 << 29);
    }),
    fault("client-stale-key-id", &KEY_ID, "Leaves stale octets after the KeyID.", |p| {
        p.tamper.edit(|response: &mut SetUpResponse| response.key_id.0[79] = 0xcc);
    }),
    fault("client-zero-session-key", &KEYS_RANDOM, "Uses an AES key of zeros.", |p| {
        p.session_keys = |keys| keys.aes = [0; 16];
    }),
    fault(
        "client-hmac-key-is-aes-key",
        &KEYS_INDEPENDENT,
        "Builds its HMAC key from the AES key.",
        |p| {
            p.session_keys = |keys| keys.hmac[16..].copy_from_slice(&keys.aes);
        },
    ),
    fault("client-fixed-iv", &IV, "Always uses the same Client-IV.", |p| {
        p.tamper.edit(|response: &mut SetUpResponse| response.client_iv = *b"always this same");
    }),
    fault(
        "client-ignores-refusal",
        &CLOSES_ON_REFUSAL,
        "Goes on after a Server-Start that refuses.",
        |p| {
            p.tamper.edit(|start: &mut ServerStart| start.accept = Accept::OK);
        },
    ),
    fault(
        "client-takes-reserved-accept",
        &RESERVED_ACCEPT,
        "Takes an unknown Accept value for success.",
        |p| {
            p.tamper
                .edit(|start: &mut ServerStart| start.accept.0 *= u8::from(start.accept.0 <= 5));
        },
    ),
    fault("client-dirty-mbz", &MBZ, "Leaves stale octets in the MBZ field of a request.", |p| {
        sending(p, |request: &mut Request, _| request.mbz.0[3] = 0xcc);
    }),
    fault(
        "client-rejects-dirty-mbz",
        &IGNORES_MBZ,
        "Closes on an MBZ field that is not zero.",
        close_on_dirty_mbz,
    ),
    fault(
        "client-needs-whole-messages",
        &READS_STREAM,
        "Breaks when a message is split.",
        break_on_short_segment,
    ),
    fault(
        "client-bad-integrity",
        &INTEGRITY,
        "Spoils the integrity check of Start-Sessions in keyed modes.",
        |p| {
            let is_keyed = Rc::new(Cell::new(false));
            let chosen = Rc::clone(&is_keyed);
            p.tamper.edit(move |response: &mut SetUpResponse| chosen.set(response.mode.0 & 1 == 0));
            p.tamper.on(move |_: &mut StartSessions, passing| passing.intact = !is_keyed.get());
        },
    ),
    fault(
        "client-skips-integrity-check",
        &CHECKS_INTEGRITY,
        "Does not verify Accept-Session.",
        skip_integrity_check::<AcceptSession>,
    ),
    fault("client-unknown-command", &COMMANDS, "Numbers Start-Sessions 12.", |p| {
        p.tamper.edit(|start: &mut StartSessions| start.command = 12);
    }),
    fault("client-reserved-accept", &ACCEPT_VALUES, "Stops sessions with Accept 99.", |p| {
        sending(p, |stop: &mut StopSessions, _| stop.accept = Accept(99));
    }),
    fault("client-ipvn-zero", &IPVN, "Sends an IPVN of 0.", |p| {
        sending(p, |request: &mut Request, _| request.ipvn = 0)
    }),
    fault(
        "client-stale-address-tail",
        &ADDRESS_TAIL,
        "Leaves stale octets after an IPv4 address.",
        |p| {
            sending(p, |request: &mut Request, _| {
                request.sender_address.0[15] |= if request.ipvn == 4 { 0xcc } else { 0 }
            });
        },
    ),
    fault(
        "client-padding-host-order",
        &BYTE_ORDER,
        "Sends Padding Length in little-endian order.",
        |p| {
            sending(p, |request: &mut Request, _| request.padding = request.padding.swap_bytes());
        },
    ),
    fault("client-dscp-in-low-bits", &TYPE_P, "Puts the DSCP in the last octet of Type-P.", |p| {
        sending(p, |request: &mut Request, _| request.type_p = TypeP(request.type_p.0 >> 24));
    }),
    fault(
        "client-ignores-start-refusal",
        &CLOSES_ON_START_REFUSAL,
        "Tests although Start-Ack refuses.",
        |p| {
            p.tamper.edit(|ack: &mut StartAck| ack.accept = Accept::OK);
        },
    ),
    fault("client-stops-no-sessions", &STOP_COUNT, "Counts 0 sessions in Stop-Sessions.", |p| {
        sending(p, |stop: &mut StopSessions, _| stop.sessions = 0);
    }),
];
