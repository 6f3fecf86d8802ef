//! Faults in the extensions.

use super::reflector::echoing;
use crate::conformance::{Extension, Fault, fault};
use crate::endpoint::Event;
use crate::time::{NtpTime, Span};
use crate::twamp::extensions::{self, Batch, START_N, STOP_N};
use crate::twamp::policy::Policy;
use crate::twamp::requirements::extensions::{client, reflector, sender, server};
use crate::wamp::faults::{delay_first, sending};
use crate::wamp::wire::{AcceptSession, Request, START_SESSIONS};
use crate::wire::Fate;
use std::cell::Cell;
use std::rc::Rc;

fn withholds(policy: &mut Policy, command: u8) {
    sending(&mut policy.base, move |batch: &mut Batch, out| {
        if batch.command == command {
            out.fate = Fate::Drop;
        }
    });
}

pub static FAULTS: &[Fault<Policy>] = &[
    fault("server-no-start-n-ack", &server::ANSWERS_START_N, "Sends no Start-N-Ack.", |p| {
        withholds(p, START_N + 1)
    }),
    fault("server-no-stop-n-ack", &server::ANSWERS_STOP_N, "Sends no Stop-N-Ack.", |p| {
        withholds(p, STOP_N + 1)
    }),
    fault(
        "server-slow-n-ack",
        &server::ACKNOWLEDGES_PROMPTLY,
        "Takes 10 s over its first Start-N-Ack.",
        |p| delay_first::<Batch>(&mut p.base),
    ),
    fault(
        "server-starts-uncounted-sid",
        &server::REFUSES_MISCOUNT,
        "In open mode, starts the SID of a command that counts none.",
        |p| {
            p.base.interposer.events(|mut event| {
                if let Event::Data { bytes, .. } = &mut event
                    && let [START_N, .., count @ 0] = bytes.get_mut(..16).unwrap_or_default()
                {
                    *count = 1;
                }
                Some(event)
            });
        },
    ),
    fault(
        "server-acks-other-sid",
        &server::ACKNOWLEDGES_SIDS,
        "Acknowledges with the SID zeroed.",
        |p| sending(&mut p.base, |_: &mut Batch, out| out.padding.fill(0)),
    ),
    fault(
        "server-swaps-reflected-octets",
        &server::REFLECTS_OCTETS,
        "Returns the two octets in host byte order.",
        |p| sending(&mut p.base, |answer: &mut AcceptSession, _| answer.tail.0.swap(0, 1)),
    ),
    fault(
        "reflector-starts-all",
        &reflector::INDIVIDUAL,
        "Starts and stops every session, whichever is named.",
        |p| p.heeds_sids = false,
    ),
    fault(
        "reflector-own-padding",
        &reflector::REFLECTS_PADDING,
        "With Reflect Octets, sends zeros for padding.",
        |p| {
            p.reply_hook = |shape, _, padding| {
                if shape.has(Extension::ReflectOctets) {
                    padding[shape.monitor_octets()..].fill(0)
                }
            }
        },
    ),
    fault(
        "reflector-asymmetrical",
        &reflector::SYMMETRICAL,
        "With Symmetrical Size, its replies are four octets longer.",
        |p| {
            p.reply_hook = |shape, _, padding| {
                if shape.has(Extension::SymmetricalSize) {
                    padding.extend([0; 4])
                }
            }
        },
    ),
    fault(
        "reflector-hides-ecn",
        &reflector::DSCP_ECN,
        "Leaves the ECN bits out of S-DSCP-ECN.",
        |p| {
            p.reply_hook = |shape, reply, padding| match shape.monitor_octets() {
                0 => reply.mbz6.0[0] &= !3,
                _ => padding[0] &= !3,
            }
        },
    ),
    fault(
        "reflector-copies-ecn",
        &reflector::NOT_ECT,
        "Replies with the ECN bits that the packet arrived with.",
        |p| echoing(p, |_, tos, reply| reply.tos |= tos & 3),
    ),
    fault(
        "reflector-ntp-under-z",
        &reflector::PTP_FORMAT,
        "With PTP chosen, sets the Z bit and stamps in NTP's format.",
        |p| {
            p.reply_hook = |_, reply, _| {
                let near = crate::time::WallTime((reply.timestamp.0 >> 32) as i64 * 1_000_000_000)
                    + Span::secs(-37);
                let read = |field: NtpTime| field.read_with(reply.error, near);
                (reply.timestamp, reply.receive_timestamp) =
                    (read(reply.timestamp), read(reply.receive_timestamp));
            }
        },
    ),
    fault(
        "client-old-start",
        &client::N_COMMANDS,
        "Chooses Individual Session Control, and numbers its start command 2.",
        |p| sending(&mut p.base, |batch: &mut Batch, _| batch.command = START_SESSIONS),
    ),
    fault(
        "client-reflects-too-much",
        &client::REFLECT_LENGTH,
        "Asks for more padding to be reflected than there is.",
        |p| {
            sending(&mut p.base, |request: &mut Request, _| {
                if let [octets, 1..=u16::MAX] = extensions::asked(request) {
                    extensions::ask(request, [octets, u16::MAX]);
                }
            })
        },
    ),
    fault(
        "client-pads-too-little",
        &client::TRUNCATION_ROOM,
        "With Reflect Octets, pads just one octet more than is to be reflected.",
        |p| {
            let saved = Rc::new(Cell::new(0));
            let cut = Rc::clone(&saved);
            sending(&mut p.base, move |request: &mut Request, _| {
                let [_, length] = extensions::asked(request);
                let spare = request.padding.saturating_sub(u32::from(length) + 1);
                saved.set(if length == 0 { 0 } else { spare });
                request.padding -= saved.get();
            });
            sending(&mut p.base, move |_: &mut crate::wamp::wire::Probe, out| {
                out.padding.truncate(out.padding.len().saturating_sub(cut.get() as usize))
            });
        },
    ),
    fault(
        "sender-no-server-octets",
        &sender::SERVER_OCTETS,
        "Takes no notice of the Server octets.",
        |p| p.base.tamper.edit(|answer: &mut AcceptSession| answer.tail.0[2..4].fill(0)),
    ),
    fault(
        "sender-no-symmetrical-zeros",
        &sender::SYMMETRICAL_FORMAT,
        "With Symmetrical Size, sets an octet that must be zero.",
        |p| {
            sending(&mut p.base, |_: &mut crate::wamp::wire::Probe, out| {
                if out.padding.get(..27).is_some_and(crate::wire::is_zero) {
                    out.padding[26] = 1;
                }
            })
        },
    ),
];
