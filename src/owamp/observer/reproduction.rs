//! Judges the copy of the request that fetched data starts with (RFC 4656 §3.9).

use super::fetch::ROUNDING;
use super::session::TestSession;
use crate::conformance::Sheet;
use crate::endpoint::FrameNumber;
use crate::owamp::commands::{Fetched, SessionRequest};
use crate::owamp::requirements::server::REPRODUCES;
use crate::time::Span;
use std::fmt::Display;

pub fn judge(session: &TestSession, fetched: &Fetched, frame: FrameNumber, sheet: &mut Sheet) {
    let frames = [session.terms.frames[0], frame];
    sheet.check_none(&REPRODUCES, difference(session, &fetched.request), &frames);
    let (asked, given) = (session.terms.sender.port(), fetched.request.head.sender_port);
    // A server can only know the port of packets that it took.
    let has_heard = fetched.records.iter().any(|record| !record.is_lost());
    let ports = || session.stream.intact().map(|packet| packet.port);
    let used = ports().next().filter(|_| has_heard && session.is_at_receiver);
    let message =
        |port: u16| format!("the reproduced request has the Sender Port {given}, not {port}");
    match used {
        _ if ports().any(|port| port == given) => {}
        Some(used) => sheet.broken(&REPRODUCES, &frames, message(used)),
        None if given == asked || asked == 0 || given == session.terms.request.sender_port => {}
        None if given == 0 => sheet.broken(&REPRODUCES, &frames, message(asked)),
        None => {
            let why = "a NAT may have changed it, which a capture at the receiver would show";
            sheet.doubted(&REPRODUCES, &frames, format!("{}; {why}", message(asked)));
        }
    }
}

/// The first field, other than the Sender Port, in which a reproduction differs from the request.
fn difference(session: &TestSession, copy: &SessionRequest) -> Option<String> {
    let (asked, given, terms) = (&session.terms.request, &copy.head, &session.terms);
    let is_near = |one: Span, other: Span| (one - other).abs() <= ROUNDING;
    let same_slots = session.slots.len() == copy.slots.len()
        && session.slots.iter().zip(&copy.slots).all(|(one, other)| {
            one.kind == other.kind && is_near(one.parameter.span(), other.parameter.span())
        });
    // A server may fill in addresses of zero.
    let are_given = asked
        .addresses()
        .is_some_and(|(sender, receiver)| !sender.is_unspecified() && !receiver.is_unspecified());
    let port = terms.receiver.port();
    let fields: [(&str, bool, &dyn Display, &dyn Display); _] = [
        ("Conf-Sender", given.conf_sender == 0, &given.conf_sender, &asked.conf_sender),
        ("Conf-Receiver", given.conf_receiver != 0, &given.conf_receiver, &asked.conf_receiver),
        ("the Number of Packets", given.packets == asked.packets, &given.packets, &asked.packets),
        ("the Receiver Port", given.receiver_port == port, &given.receiver_port, &port),
        (
            "other addresses, with the sender",
            !are_given || given.addresses() == asked.addresses(),
            &given.sender_address,
            &asked.sender_address,
        ),
        // A request to receive has no SID yet (§3.5), and only the ports have to be filled in.
        ("the SID", [terms.sid, asked.sid].contains(&given.sid), &given.sid, &terms.sid),
        ("the Padding Length", given.padding == asked.padding, &given.padding, &asked.padding),
        (
            "the Start Time",
            is_near(given.start_time - asked.start_time, Span::ZERO),
            &given.start_time,
            &asked.start_time,
        ),
        (
            "the Timeout",
            is_near(given.timeout.span(), asked.timeout.span()),
            &given.timeout,
            &asked.timeout,
        ),
        ("the Type-P", given.type_p == asked.type_p, &given.type_p, &asked.type_p),
    ];
    (fields.into_iter().find(|(_, is_same, ..)| !is_same))
        .map(|(name, _, given, asked)| {
            format!("the reproduced request has {name} {given}, not {asked}")
        })
        .or((!same_slots).then(|| "the reproduced request has another schedule".to_owned()))
}
