//! Judges the answer to a Fetch-Session, up to its records (RFC 4656 §3.9).

use super::records;
use super::session::TestSession;
use super::sessions::Sessions;
use crate::conformance::{Sheet, Side};
use crate::endpoint::FrameNumber;
use crate::owamp::commands::{Fetched, SessionRequest};
use crate::owamp::requirements::server::*;
use crate::owamp::wire::{FetchAck, FetchSession};
use crate::time::Span;
use crate::wamp::Edition;
use crate::wamp::observer::{Context, Part, Terms, Watch};
use crate::wamp::wire::or_control;
use std::net::SocketAddr;

/// Servers keep times as seconds and microseconds, or the like.
pub const ROUNDING: Span = Span::micros(1);
/// What is said on one connection may take this long to bear on another.
const SETTLING: Span = Span::secs(2);

pub fn judge(
    watch: &mut Watch,
    asked: &Part<FetchSession>,
    answer: Part<Fetched>,
    sessions: &mut Sessions,
    cx: &mut Context<'_>,
) {
    let (fetch, frames, ack) =
        (&asked.message, [asked.seen.frame, answer.frames[0]], answer.message.ack.clone());
    watch.judge_accept(Side::Server, ack.accept, "Fetch-Ack", &frames);
    let (is_rfc, sheet) = (watch.edition == Edition::Rfc, &mut watch.server.sheet);
    let FetchAck { accept, finished, next, skips, records, .. } = ack;
    let counts = format!(
        "Finished {finished}, Next Seqno {next}, {skips} skip ranges and {records} records"
    );
    if !accept.is_ok() {
        sheet.check(
            &REFUSAL_ZEROS,
            (finished, next, skips, records) == (0, 0, 0, 0),
            &frames,
            format_args!("a refusal has {counts}"),
        );
        cx.findings.notice(format!(
            "frame {}: {} refused to give the results of {} with Accept {accept}",
            frames[1], watch.server.address, fetch.sid
        ));
    } else if !fetch.is_complete() {
        let outside =
            answer.message.records.iter().find(|record| !fetch.range().contains(&record.sequence));
        let flaw = outside.map(|record| {
            format!(
                "packets {} to {} were asked for, and it gave packet {}",
                fetch.begin, fetch.end, record.sequence
            )
        });
        sheet.check_none(&FETCH_RANGE, flaw, &frames);
    }
    let is_known = sessions.id_of(fetch.sid).is_some();
    let id = match sessions.id_of(fetch.sid) {
        Some(id) => id,
        None if accept.is_ok() => sessions.add(
            only_fetched(watch, asked, &answer),
            (watch.client.address.ip(), watch.server.address.ip()),
            answer.seen.time,
            cx,
        ),
        None => return,
    };
    let sheet = &mut watch.server.sheet;
    sessions.update(id, |session| {
        let may_be_given =
            !is_known || judge_consent(session, asked, accept.is_ok(), &frames, sheet);
        if !accept.is_ok() || !session.is_fetchable {
            return;
        }
        if is_known {
            sheet.check_none(
                &REPRODUCES,
                difference(session, &answer.message.request),
                &[session.terms.frames[0], frames[1]],
            );
        }
        if may_be_given && is_rfc {
            judge_ack(session, asked, &answer.message, &counts, &frames, sheet);
        }
        if may_be_given {
            records::judge(session, fetch, &answer, sheet);
        }
        if fetch.is_complete()
            || session.fetched.as_ref().is_none_or(|(_, is_complete)| !is_complete)
        {
            session.fetched = Some((answer.message, fetch.is_complete()));
        }
    });
}

/// A session of which the capture holds nothing but its results.
fn only_fetched(
    watch: &mut Watch,
    asked: &Part<FetchSession>,
    answer: &Part<Fetched>,
) -> TestSession {
    let (SessionRequest { head, slots }, control) =
        (answer.message.request.clone(), (watch.client.address.ip(), watch.server.address.ip()));
    let (sender, receiver) = or_control(head.addresses().unwrap_or(control), control);
    let (sender, receiver) =
        (SocketAddr::new(sender, head.sender_port), SocketAddr::new(receiver, head.receiver_port));
    let terms = Terms {
        request: head,
        sid: asked.message.sid,
        sender,
        receiver,
        frames: [asked.seen.frame, answer.frames[0]],
    };
    let mut session = TestSession::new(watch, Side::Client, terms, slots, answer.seen);
    (session.started, session.is_blind, session.report.direction) = (Some(answer.seen), true, None);
    session
}

/// Returns whether the session was in a state to be given.
fn judge_consent(
    session: &TestSession,
    asked: &Part<FetchSession>,
    is_given: bool,
    frames: &[FrameNumber; 2],
    sheet: &mut Sheet,
) -> bool {
    if !asked.message.is_complete()
        || session.is_blind
        || !session.is_fetchable
        || session.started.is_none()
    {
        return true;
    }
    let with = |frame: FrameNumber| [frame, frames[0], frames[1]];
    match (&session.told_receiver, session.broken) {
        (Some(stop), _) if !stop.is_normal => {
            // An invalid one has a requirement of its own.
            if stop.description.is_some() {
                sheet.check(
                    &DENIES_FAILED,
                    !is_given,
                    &with(stop.seen.frame),
                    "it gave the complete session after a Stop-Sessions that reports failure",
                );
            }
            false
        }
        (None, Some(close)) => {
            sheet.check(&DENIES_FAILED, !is_given, &with(close.frame), "it gave the complete session after its connection closed without the sender's Stop-Sessions");
            false
        }
        (None, None) if session.receiver_stop.is_none() => {
            sheet.check(
                &DENIES_RUNNING,
                !is_given,
                frames,
                "it gave the complete session before either side had stopped it",
            );
            false
        }
        _ => true,
    }
}

fn judge_ack(
    session: &TestSession,
    asked: &Part<FetchSession>,
    fetched: &Fetched,
    counts: &str,
    frames: &[FrameNumber; 2],
    sheet: &mut Sheet,
) {
    let FetchAck { finished, next, skips, .. } = fetched.ack;
    let has_ended = session.told_receiver.as_ref().is_some_and(|stop| {
        asked.message.is_complete() || asked.seen.time - stop.seen.time > SETTLING
    });
    let flaw = match finished {
        0 if (next, skips) != (0, 0) => Some(format!("the Fetch-Ack has {counts}")),
        0 if has_ended => Some("the session has been stopped, and Finished is 0".to_owned()),
        _ => None,
    };
    sheet.check_none(&FINISHED, flaw, frames);
    // The text says "non-zero if", not "only if", but a client has nothing else to go by.
    if finished != 0 && session.is_running() && session.receiver_stop.is_none() {
        sheet.suspect(
            &FINISHED,
            frames,
            format!("neither side has stopped the session, and Finished is {finished}"),
        );
    }
    let Some((stop, told)) = session
        .told_receiver
        .as_ref()
        .filter(|_| finished != 0)
        .and_then(|stop| Some((stop, stop.description.as_ref()?)))
    else {
        return;
    };
    let after_records =
        fetched.records.iter().map(|record| record.sequence.saturating_add(1)).max().unwrap_or(0);
    let is_cut = !asked.message.is_complete()
        || next <= after_records
        || crate::owamp::wire::SkipRange::hold(&told.skips, after_records);
    let has_own_next = told
        .next
        .is_none_or(|told| next == told || (next < told && next >= after_records && is_cut));
    // A server may leave out the ranges beyond what it gives.
    let is_relevant = |range: &&crate::owamp::wire::SkipRange| {
        range.first < next && range.first <= asked.message.end && range.last >= asked.message.begin
    };
    let clipped = |ranges: &[crate::owamp::wire::SkipRange]| -> Vec<(u32, u32)> {
        ranges
            .iter()
            .filter(is_relevant)
            .map(|range| {
                (
                    range.first.max(asked.message.begin),
                    range.last.min(asked.message.end).min(next - 1),
                )
            })
            .collect()
    };
    let flaw = match (has_own_next, clipped(&fetched.skips), clipped(&told.skips)) {
        (false, ..) => Some(format!(
            "the Fetch-Ack has the Next Seqno {next}, and the sender gave {}",
            told.next.unwrap_or(0)
        )),
        (true, given, own) => (given != own).then(|| {
            format!(
                "it gives the skip ranges {:?}, and the sender gave {:?}",
                &given[..given.len().min(8)],
                &own[..own.len().min(8)]
            )
        }),
    };
    sheet.check_none(&FETCH_NEXT, flaw, &[stop.seen.frame, frames[1]]);
}

/// The first field in which a reproduction differs from the request.
fn difference(session: &TestSession, copy: &SessionRequest) -> Option<String> {
    let (asked, given, terms) = (&session.terms.request, &copy.head, &session.terms);
    let differs = |name: &str,
                   is_same: bool,
                   given: &dyn std::fmt::Display,
                   asked: &dyn std::fmt::Display| {
        (!is_same).then(|| format!("the reproduced request has {name} {given}, not {asked}"))
    };
    let is_near = |one: Span, other: Span| (one - other).abs() <= ROUNDING;
    let same_slots = session.slots.len() == copy.slots.len()
        && session.slots.iter().zip(&copy.slots).all(|(one, other)| {
            one.kind == other.kind && is_near(one.parameter.span(), other.parameter.span())
        });
    // A server may fill in addresses of zero, and a port that a NAT has changed.
    let are_given = asked
        .addresses()
        .is_some_and(|(sender, receiver)| !sender.is_unspecified() && !receiver.is_unspecified());
    let sender_ports = [asked.sender_port, terms.sender.port()];
    let has_sender_port = sender_ports.contains(&given.sender_port)
        || sender_ports.contains(&0)
        || !session.stream.audit.is_first_hop
        || !are_given;
    [
        differs(
            "the Number of Packets",
            given.packets == asked.packets,
            &given.packets,
            &asked.packets,
        ),
        differs(
            "the Receiver Port",
            given.receiver_port == terms.receiver.port(),
            &given.receiver_port,
            &terms.receiver.port(),
        ),
        differs("the Sender Port", has_sender_port, &given.sender_port, &terms.sender.port()),
        differs(
            "other addresses, with the sender",
            !are_given || given.addresses() == asked.addresses(),
            &given.sender_address,
            &asked.sender_address,
        ),
        differs(
            "the Padding Length",
            given.padding == asked.padding,
            &given.padding,
            &asked.padding,
        ),
        differs(
            "the Start Time",
            is_near(given.start_time - asked.start_time, Span::ZERO),
            &given.start_time,
            &asked.start_time,
        ),
        differs(
            "the Timeout",
            is_near(given.timeout.span(), asked.timeout.span()),
            &given.timeout,
            &asked.timeout,
        ),
        differs("the Type-P", given.type_p == asked.type_p, &given.type_p, &asked.type_p),
        (!same_slots).then(|| "the reproduced request has another schedule".to_owned()),
    ]
    .into_iter()
    .find_map(|flaw| flaw)
}
