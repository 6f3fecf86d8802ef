//! The reference server's limits, and its records.

use super::*;
use crate::endpoint::{Action, Event};
use crate::limits::FETCH_PIECE_RECORDS;
use crate::owamp::DRAFT;
use crate::owamp::client::{Test, ask_accepted, await_stop, fetch, send_stop, upward};
use crate::owamp::commands::{Description, Stop, StopReader};
use crate::owamp::wire::FetchSession;
use crate::wamp::faults::{send_from_other_port, sending};
use crate::wamp::wire::{Accept, Probe, Request};
use std::cell::Cell;

/// Has the server send from `start_delay` on. Gives the time from its first packet to its last.
fn sending_time(mut rig: Rig, start_delay: Span) -> Span {
    let stamps = Rc::new(RefCell::new(Vec::new()));
    let (sent, packets) = (Rc::clone(&stamps), rig.plan.packets as usize);
    sending(&mut rig.server.base, move |probe: &mut Probe, _| {
        sent.borrow_mut().push(probe.timestamp)
    });
    rig.script(async move |control, plan| {
        let start_time = control.io.now().ntp() + start_delay;
        let mut test = Test::new(control, Policy::with_fault(None));
        test.request(&plan, start_time).await?;
        test.run(Some(Span::secs(20))).await
    });
    let stamps = stamps.take();
    assert_eq!(stamps.len(), packets);
    stamps[packets - 1] - stamps[0]
}

#[test]
fn neither_a_backlog_nor_short_slots_get_past_the_bandwidth() {
    let second = Gap::Fixed(Span::secs(1));
    let burst = [vec![Gap::Fixed(Span::secs(10))], vec![Gap::Fixed(Span::ZERO); 499]].concat();
    for (dialect, schedule, start_delay, timeout) in
        [(&RFC, vec![second], -600, 900), (&DRAFT, vec![second], -499, 2), (&RFC, burst, 1, 9)]
    {
        let mut rig = Rig { dialect, ..Rig::new(Direction::Down) };
        let timeout = Span::secs(timeout);
        rig.plan = Plan { packets: 500, padding: Some(7_958), schedule, timeout, ..rig.plan };
        // 499 gaps of 64,000 bits at 20 Mbit/s, less the 100 ms that were saved up.
        let error = sending_time(rig, Span::secs(start_delay)) - Span::micros(1_496_800);
        assert!(error.abs() < Span::millis(1), "{}: off by {error}", dialect.name);
    }
}

#[test]
fn a_small_burst_is_not_slowed() {
    let mut rig = Rig::new(Direction::Down);
    (rig.plan.packets, rig.plan.padding) = (20, Some(1_400));
    assert_eq!(sending_time(rig, Span::millis(-700)), Span::ZERO);
}

#[test]
fn unread_answers_are_sent_no_further_and_count_against_the_records() {
    const PACKETS: u32 = 10_000;
    let mut rig = Rig::new(Direction::Up);
    (rig.plan.packets, rig.limits.records) = (PACKETS, 25_000);
    let (is_stalled, octets) = (Rc::new(Cell::new(false)), Rc::new(Cell::new(0)));
    let (stalled, counted) = (Rc::clone(&is_stalled), Rc::clone(&octets));
    rig.server.base.interposer.events(move |event| {
        Some(event).filter(|event| !(stalled.get() && matches!(event, Event::Flushed { .. })))
    });
    rig.server.base.interposer.actions(move |action, _| {
        if let Action::Send { bytes, .. } = &action {
            counted.set(counted.get() + bytes.len());
        }
        vec![(Span::ZERO, action)]
    });
    rig.script(async move |mut control, plan| {
        let request = upward(&control, &plan, control.io.now().ntp() + Span::secs(-900), 9);
        let sid = ask_accepted(&mut control, &request).await?.sid;
        control.start_sessions().await?;
        let descriptions = vec![Description { sid, next: Some(PACKETS), skips: Vec::new() }];
        send_stop(&mut control, &Stop { accept: Accept::OK, descriptions }).await;
        await_stop(&mut control, &mut StopReader::default()).await?;
        let (io, dial, mut idlers) = (control.io.clone(), control.dial.clone(), Vec::new());
        for _ in 0..3 {
            idlers.push(Connection::open(&io, dial.clone(), &mut control.rng).await?);
        }
        is_stalled.set(true);
        octets.set(0);
        for idler in &mut idlers[..2] {
            idler.send(&FetchSession::new(sid, FetchSession::COMPLETE)).await;
        }
        io.sleep(Span::secs(1)).await;
        assert_eq!(octets.get() / 25 / FETCH_PIECE_RECORDS, 2);
        is_stalled.set(false);
        let refusal = fetch(&mut control, sid, FetchSession::COMPLETE).await?;
        assert_eq!(refusal.ack.accept, Accept::TEMPORARY_LIMIT);
        assert_eq!(fetch(&mut control, sid, 0..=99).await?.records.len(), 100);
        drop(idlers);
        io.sleep(Span::secs(1)).await;
        let whole = fetch(&mut control, sid, FetchSession::COMPLETE).await?;
        assert!(whole.records.iter().map(|record| record.sequence).eq(0..PACKETS));
        Ok(())
    });
}

#[test]
fn the_reproduced_request_has_the_port_that_packets_came_from() {
    let (mut rig, ports) = (Rig::new(Direction::Up), Rc::new(RefCell::new(Vec::new())));
    let (used, reproduced) = (Rc::clone(&ports), Rc::clone(&ports));
    send_from_other_port(&mut rig.client.base);
    rig.server.base.interposer.events(move |event| {
        if let Event::Received { datagram, .. } = &event {
            used.borrow_mut().push(datagram.peer.port());
        }
        Some(event)
    });
    sending(&mut rig.server.base, move |request: &mut Request, _| {
        reproduced.borrow_mut().push(request.sender_port)
    });
    assert_eq!(rig.measure().blamed(), ["sender.uses-negotiated-ports"]);
    assert_eq!(*ports.borrow(), [ports.borrow()[0]; 11]);
}

#[test]
fn a_packet_that_was_sent_late_and_came_in_time_has_one_record() {
    let mut rig = Rig::new(Direction::Up);
    rig.path.delay = Span::millis(200);
    rig.plan.timeout = Span::millis(500);
    let judged = rig.script(async |control, plan| {
        let start_time = control.io.now().ntp() + Span::secs(2);
        let mut policy = Policy::with_fault(None);
        policy.sender.lag = Span::millis(400);
        let mut test = Test::new(control, policy);
        test.request(&plan, start_time).await?;
        test.run(None).await?;
        let sid = test.batch.senders[0].sid;
        let records = fetch(&mut test.control, sid, FetchSession::COMPLETE).await?.records;
        assert!(records.iter().map(|record| record.sequence).eq(0..10), "{records:?}");
        Ok(())
    });
    assert_eq!(judged.counts(), [10, 0, 0].map(Some));
}
