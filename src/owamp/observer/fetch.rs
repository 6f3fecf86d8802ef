//! Judges the answer to a Fetch-Session, up to its records (RFC 4656 §3.9).

use super::session::TestSession;
use super::sessions::Sessions;
use super::{records, reproduction};
use crate::conformance::{Requirement, Sheet, Side};
use crate::endpoint::FrameNumber;
use crate::owamp::commands::{Fetched, SessionRequest};
use crate::owamp::requirements::server::*;
use crate::owamp::wire::{FetchAck, FetchSession, SkipRange};
use crate::time::Span;
use crate::wamp::Edition;
use crate::wamp::observer::{Context, Part, Terms, Watch};
use crate::wamp::wire::{Accept, or_control};
use std::net::SocketAddr;

/// Servers keep times as seconds and microseconds, or the like.
pub const ROUNDING: Span = Span::micros(1);
/// What is said on one connection may take this long to bear on another.
const SETTLING: Span = Span::secs(2);

pub fn judge(
    watch: &mut Watch,
    asked: &Part<FetchSession>,
    mut answer: Part<Fetched>,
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
    sessions.roster.update(id, |session| {
        let may_be_given = !is_known || judge_consent(session, asked, accept, &frames, sheet);
        if !accept.is_ok() || !session.is_fetchable {
            return;
        }
        session.effort.earn(answer.message.records.len());
        records::drop_strays(session, &mut answer, sheet);
        judge_skips(session, &answer.message.skips, &frames, sheet);
        if is_known {
            reproduction::judge(session, &answer.message, frames[1], sheet);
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
    accept: Accept,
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
    let mut must_deny = |requirement: &'static Requirement, cause: FrameNumber, when: &str| {
        let frames = [cause, frames[0], frames[1]];
        if accept.is_shortage() {
            let message = format_args!("it refused with Accept {accept}, as it may any fetch");
            sheet.undecided(requirement, &frames, message);
        } else {
            let message = format_args!("it gave the complete session {when}");
            sheet.check(requirement, !accept.is_ok(), &frames, message);
        }
    };
    let stops = [&session.told_receiver, &session.receiver_stop];
    match (stops.into_iter().flatten().find(|stop| stop.is_failure), stops[0], session.broken) {
        (Some(stop), ..) => {
            must_deny(&DENIES_FAILED, stop.seen.frame, "after a Stop-Sessions that reports failure")
        }
        // An invalid one has a requirement of its own.
        (None, Some(stop), _) => return stop.is_valid,
        (None, None, Some(close)) => {
            let when = "after its connection closed without the sender's Stop-Sessions";
            must_deny(&DENIES_FAILED, close.frame, when)
        }
        (None, None, None) if session.receiver_stop.is_some() => return true,
        (None, None, None) => must_deny(&DENIES_RUNNING, 0, "before either side had stopped it"),
    }
    false
}

fn judge_skips(
    session: &TestSession,
    skips: &[SkipRange],
    frames: &[FrameNumber; 2],
    sheet: &mut Sheet,
) {
    let packets = session.terms.request.packets;
    let are_sound = |skips: &[SkipRange]| {
        SkipRange::are_in_order(skips) && skips.last().is_none_or(|range| range.last < packets)
    };
    // Ranges that were wrong as the sender gave them are not the server's fault.
    let told = session.told_receiver.as_ref().and_then(|stop| stop.description.as_ref());
    if !skips.is_empty() && told.is_none_or(|told| are_sound(&told.skips)) {
        let message =
            || format!("it gives the skip ranges {} for {packets} packets", SkipRange::list(skips));
        sheet.check(&FETCH_SKIP_ORDER, are_sound(skips), frames, message);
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
        || SkipRange::hold(&told.skips, after_records);
    let has_own_next = told
        .next
        .is_none_or(|told| next == told || (next < told && next >= after_records && is_cut));
    // A server may leave out the ranges beyond what it gives.
    let is_relevant = |range: &&SkipRange| {
        range.first < next && range.first <= asked.message.end && range.last >= asked.message.begin
    };
    let clipped = |ranges: &[SkipRange]| -> Vec<(u32, u32)> {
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
        // Their order has a requirement of its own.
        _ if !SkipRange::are_in_order(&fetched.skips) => return,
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
