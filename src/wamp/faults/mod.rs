//! The faults that trip the shared requirements.

mod client;
mod sender;
mod server;

use super::Policy;
use crate::conformance::Fault;
use crate::endpoint::{Action, Event};
use crate::time::{NtpTime, Span};
use crate::wire::{Fate, Message};
use std::cell::Cell;
use std::rc::Rc;

pub static TABLES: [&[Fault<Policy>]; 3] = [server::FAULTS, client::FAULTS, sender::FAULTS];

/// The same time, with nanoseconds where the binary fraction belongs.
pub fn in_nanoseconds(stamp: NtpTime) -> NtpTime {
    NtpTime(stamp.0 & !0xffff_ffff | (u64::from(stamp.fraction()) * 1_000_000_000) >> 32)
}

/// The same running clock, as if it had been started in the first days of 1970.
pub fn never_set(stamp: NtpTime) -> NtpTime {
    NtpTime::ZERO
        + NtpTime::UNIX_OFFSET
        + Span::secs(3_600)
        + (NtpTime(stamp.0 & 0x000f_ffff_ffff_ffff) - NtpTime::ZERO)
}

/// A SID whose timestamp is some time in 1976.
pub fn without_timestamp(mut sid: super::wire::Sid) -> super::wire::Sid {
    sid.0[4] = 0x90;
    sid
}

/// A function that gives the first value that it was ever given.
pub fn frozen<T: Copy>() -> impl FnMut(T) -> T {
    let mut first = None;
    move |value| *first.get_or_insert(value)
}

/// Changes the messages of one type that the endpoint sends, and not those that it receives.
pub fn sending<M: Message>(
    policy: &mut Policy,
    hook: impl FnMut(&mut M, &mut crate::wire::Passing) + 'static,
) {
    policy.tamper.sending(hook);
}

/// Holds the first message of one type that the endpoint sends for 10 s.
pub fn delay_first<M: Message>(policy: &mut Policy) {
    let (delay, mut first) = (Rc::new(Cell::new(Span::ZERO)), Span::secs(10));
    let next = Rc::clone(&delay);
    sending(policy, move |_: &mut M, _| next.set(std::mem::take(&mut first)));
    policy.interposer.actions(move |action, _| {
        vec![(
            if matches!(action, Action::Send { .. }) { delay.take() } else { Span::ZERO },
            action,
        )]
    });
}

fn close_on_dirty_mbz(policy: &mut Policy) {
    policy.tamper.any(|passing| {
        if !passing.outgoing && !passing.is::<super::wire::Probe>() && passing.has_dirty_mbz() {
            passing.fate = Fate::Close;
        }
    });
}

fn skip_integrity_check<M: Message>(policy: &mut Policy) {
    policy.tamper.on(|_: &mut M, passing| passing.intact |= !passing.outgoing);
}

/// Takes a segment that is too short for any message for a broken connection.
fn break_on_short_segment(policy: &mut Policy) {
    policy.interposer.events(|event| match event {
        Event::Data { conn, bytes, frame } if bytes.len() < 16 => {
            Some(Event::Closed { conn, frame })
        }
        other => Some(other),
    });
}

/// Changes where, or from where, datagrams are sent.
pub fn redirect(
    policy: &mut Policy,
    mut change: impl FnMut(&mut crate::endpoint::Datagram) + 'static,
) {
    policy.interposer.actions(move |mut action, _| {
        if let Action::SendTo { datagram, .. } = &mut action {
            change(datagram);
        }
        vec![(Span::ZERO, action)]
    });
}

/// Sends datagrams from a second socket, which has another port than the negotiated one.
pub fn send_from_other_port(policy: &mut Policy) {
    let mut twins = std::collections::BTreeMap::new();
    policy.interposer.actions(move |action, out| {
        let actions = match action {
            Action::Bind { socket, ip, .. } => {
                let twin = *twins.entry(socket).or_insert(out.new_handle());
                vec![action, Action::Bind { socket: twin, ip, port: crate::endpoint::Port::Any }]
            }
            Action::SendTo { socket, datagram } => {
                vec![Action::SendTo { socket: *twins.get(&socket).unwrap_or(&socket), datagram }]
            }
            Action::Close { handle } => [handle]
                .into_iter()
                .chain(twins.remove(&handle))
                .map(|handle| Action::Close { handle })
                .collect(),
            other => vec![other],
        };
        actions.into_iter().map(|action| (Span::ZERO, action)).collect()
    });
}
