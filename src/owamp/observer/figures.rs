//! The metrics of a one-way session: from the receiver's records if they were fetched, and otherwise
//! from the packets, if they were seen at the receiver.

use super::session::TestSession;
use crate::conformance::Findings;
use crate::metrics::{Arrivals, Clocks, Delays, Hops, Leg, PacketRecord, Session};
use crate::owamp::commands::Fetched;
use crate::owamp::wire::{Record, SkipRange};
use crate::time::{ErrorEstimate, NtpTime};
use rustc_hash::FxHashSet;

pub fn report(session: &mut TestSession, findings: &mut Findings) {
    let mut report = std::mem::take(&mut session.report);
    report.started = session.stream.audit.first_time.map(|time| time.to_string());
    let (packets, is_rfc) =
        (session.terms.request.packets, report.dialect != crate::owamp::DRAFT.name);
    let told = session.sender_stop.as_ref().and_then(|stop| stop.description.clone());
    let flaw = invalidity(session);
    report.valid = (flaw.is_some() || session.told_receiver.is_some()).then_some(flaw.is_none());
    report.notes.extend(flaw.map(|flaw| format!("{flaw}, so the results do not count.")));
    let skipped = |skips: &[SkipRange]| {
        let within = |range: &SkipRange| {
            packets.min(range.last.saturating_add(1)).saturating_sub(range.first)
        };
        SkipRange::are_in_order(skips).then(|| skips.iter().map(within).map(u64::from).sum::<u64>())
    };
    report.skipped = told.as_ref().and_then(|told| skipped(&told.skips));
    // Without any, another program's capture may have been filtered to the control connection.
    let shows_test_packets = !session.stream.packets.is_empty()
        || session.started.is_some_and(|seen| seen.vantage.side.is_some());
    if let Some((mut fetched, is_complete)) = session.fetched.take() {
        let next = if is_rfc {
            final_next(&fetched, is_complete)
        } else {
            told.and_then(|told| told.next)
        };
        drop_unsent(&mut fetched, next);
        report.skipped = skipped(&fetched.skips);
        report.source = Some("records");
        if !is_complete {
            report.notes.push("Only a range of its packets was fetched.".to_owned());
        }
        tally(&fetched.records, is_rfc, &mut report, findings);
    } else if session.is_at_receiver
        && shows_test_packets
        && session.stream.audit.is_numbered_well()
        && !session.stream.is_partial
    {
        let records = records_of_packets(session, &mut report);
        report.source = Some("packets");
        tally(&records, true, &mut report, findings);
        if report.lost > Some(0) && session.started.is_none_or(|seen| seen.vantage.side.is_none()) {
            report.notes.push("Its records were not fetched, so a packet that only the capture missed counts as lost.".to_owned());
        }
        if !session.stream.has_sound_clock && report.path.delays.delay_us.is_some() {
            report.path.delays = Default::default();
            report.notes.push("Delays that rest on faulty timestamps are left out.".to_owned());
        }
    } else {
        let seen = Some(session.stream.audit.sent_at_least())
            .filter(|&seen| seen > 0 && session.stream.audit.is_numbered_well());
        report.sent = told
            .and_then(|told| Some(u64::from(told.next?).saturating_sub(skipped(&told.skips)?)))
            .or(seen);
        report.notes.push("Its records were not fetched, and the capture does not show what reached the receiver.".to_owned());
    }
    if session.is_between_servers
        && report.lost.is_some_and(|lost| lost > 0)
        && report.lost == report.sent
    {
        report.notes.push("The receiver may insist on the Sender Port, as owampd does, which is not known when it is asked.".to_owned());
    }
    findings.session(report);
}

/// Why the results are invalid (RFC 4656 §3.8 and §3.9), if they are.
fn invalidity(session: &TestSession) -> Option<&'static str> {
    let stops = [&session.sender_stop, &session.told_receiver, &session.receiver_stop];
    let mut told = stops.into_iter().flatten().filter_map(|stop| stop.description.as_ref());
    let fetched = session.fetched.as_ref();
    let is_contradicted = fetched.is_some_and(|(fetched, is_complete)| {
        let mut received = fetched.records.iter().filter(|record| !record.is_lost());
        final_next(fetched, *is_complete).is_some_and(|next| received.any(|it| it.sequence >= next))
    });
    if stops.into_iter().flatten().any(|stop| !stop.is_normal()) {
        Some("A Stop-Sessions reports failure or is invalid")
    } else if told.any(|told| !SkipRange::are_in_order(&told.skips))
        || fetched.is_some_and(|(fetched, _)| !SkipRange::are_in_order(&fetched.skips))
    {
        Some("Its skip ranges overlap or are out of order")
    } else if session.is_misdescribed || is_contradicted {
        Some("Its sender's account of what it sent is false")
    } else {
        None
    }
}

/// The Next Seqno of a session that has ended. owampd sets Finished for a range of a running one
/// too, with a Next Seqno of zero.
fn final_next(fetched: &Fetched, is_complete: bool) -> Option<u32> {
    Some(fetched.ack.next).filter(|&next| fetched.ack.finished != 0 && (is_complete || next > 0))
}

/// A receiver may keep records of packets that it missed and that were never sent. They are not lost.
fn drop_unsent(fetched: &mut Fetched, next: Option<u32>) {
    let skips = if SkipRange::are_in_order(&fetched.skips) { &fetched.skips[..] } else { &[] };
    let was_sent =
        |sequence| next.is_none_or(|next| sequence < next) && !SkipRange::hold(skips, sequence);
    fetched.records.retain(|record| !record.is_lost() || was_sent(record.sequence));
}

/// The records that a receiver at the capture point would make.
fn records_of_packets(session: &mut TestSession, report: &mut Session) -> Vec<Record> {
    let (timeout, packets, stop) = (
        session.timeout(),
        std::mem::take(&mut session.stream.packets),
        session.told_receiver.clone(),
    );
    // Another program's capture may be made by a clock that is nowhere near the receiver's.
    let own_clock = session.started.and_then(|started| started.vantage.own_clock);
    let told = stop.as_ref().and_then(|stop| stop.description.clone());
    let cutoff =
        stop.filter(|_| own_clock.is_some()).map(|stop| NtpTime::from(stop.seen.time) + -timeout);
    let (receive_error, mut records, mut untimely) =
        (own_clock.unwrap_or(ErrorEstimate(0)), Vec::new(), 0);
    let is_settled = |due: Option<NtpTime>| {
        cutoff.zip(due).is_none_or(|(cutoff, due)| due - cutoff <= Default::default())
    };
    for packet in packets.iter().filter(|packet| packet.is_intact && packet.error.multiplier() != 0)
    {
        let (due, received) = (session.due(packet.sequence), NtpTime::from(packet.seen.time));
        if due.is_some_and(|due| (packet.stamp - due).abs() > timeout)
            || (own_clock.is_some() && (received - packet.stamp).abs() > timeout)
        {
            untimely += 1;
        } else if is_settled(due) {
            records.push(Record {
                sequence: packet.sequence,
                send_error: packet.error,
                receive_error,
                sent: packet.stamp,
                received,
                ttl: packet.ttl,
            });
        }
    }
    if untimely > 0 {
        report.notes.push(format!("{untimely} packets came, but count as lost: they are stamped more than the Timeout from their arrival or their schedule. The clocks may differ by that much."));
    }
    let arrived: FxHashSet<u32> = records.iter().map(|record| record.sequence).collect();
    let seen_up_to =
        session.stream.audit.arrivals.next_expected().min(session.terms.request.packets.into())
            as u32;
    let (next, skips) =
        told.map_or((seen_up_to, Vec::new()), |told| (told.next.unwrap_or(seen_up_to), told.skips));
    for sequence in (0..next.min(crate::limits::SESSION_RECORDS as u32))
        .filter(|sequence| !arrived.contains(sequence) && !SkipRange::hold(&skips, *sequence))
    {
        match session.due(sequence) {
            Some(due) if is_settled(Some(due)) => {
                records.push(Record::lost(sequence, due, receive_error))
            }
            _ => break,
        }
    }
    records
}

fn tally(records: &[Record], has_ttl: bool, report: &mut Session, findings: &mut Findings) {
    let (mut arrivals, mut delays, mut hops) = (Arrivals::default(), Delays::default(), None);
    for record in records {
        let delay = (!record.is_lost()).then(|| record.received - record.sent);
        let is_first = delay.is_some() && arrivals.add(record.sequence);
        if let Some(delay) = delay.filter(|_| is_first) {
            delays.add(record.sequence, delay);
            // A capture does not say how good its own clock is.
            Clocks::add(&mut report.clocks, record.send_error, record.receive_error);
            if has_ttl {
                Hops::add(&mut hops, Hops::since_start(record.ttl));
            }
        }
        findings.record(|| PacketRecord {
            protocol: report.protocol,
            session: report.frame,
            sid: report.sid.clone(),
            frame: None,
            delay,
            legs: None,
            sequence: record.sequence,
            sent: record.sent.to_wall(),
            received: delay.map(|_| record.received.to_wall()),
            is_duplicate: delay.is_some() && !is_first,
            errors: Some([record.send_error, record.receive_error]),
            ttl: (has_ttl && delay.is_some()).then_some(record.ttl),
        });
    }
    let numbers: FxHashSet<u32> = records.iter().map(|record| record.sequence).collect();
    (report.sent, report.lost) = (
        Some(numbers.len() as u64),
        Some((numbers.len() as u64).saturating_sub(arrivals.distinct())),
    );
    report.path = Leg { arrivals: arrivals.figures(), delays: delays.figures(), hops };
    report.started = report.started.take().or(records
        .iter()
        .find(|record| !record.is_lost())
        .map(|record| record.sent.to_wall().to_string()));
}
