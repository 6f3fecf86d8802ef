//! Verdicts that take a peer which no named fault describes.

use super::*;
use crate::conformance::Extension::IndividualControl;
use crate::conformance::Mode;
use crate::endpoint::Event;
use crate::twamp::PROTOCOL;
use crate::twamp::client::start_sessions;
use crate::twamp::extensions::{Batch, START_N, STOP_N};
use crate::twamp::wire::FORBIDDEN_COMMAND;
use crate::wamp::Seal;
use crate::wamp::cases::server::connect;
use crate::wamp::cases::tests::Bench;
use crate::wamp::wire::{Accept, AcceptSession, StartAck, StopSessions};
use crate::wire::Fate;

fn server(change: impl FnOnce(&mut Policy)) -> impl FnOnce(ServerSetup) -> Box<dyn Endpoint> {
    let mut policy = Policy { features: IndividualControl.bit(), ..Policy::default() };
    change(&mut policy);
    |setup| Twamp::server(setup, policy)
}

/// Hides the SID of a Stop-N-Sessions from the server, which so refuses it and goes on.
fn refuse_to_stop(policy: &mut Policy) {
    policy.interposer.events(|mut event| {
        if let Event::Data { bytes, .. } = &mut event {
            bytes[16] ^= u8::from(bytes[0] == STOP_N);
        }
        Some(event)
    });
    policy
        .tamper
        .sending(|ack: &mut Batch, sids| sids.padding[0] ^= u8::from(ack.command == STOP_N + 1));
}

/// The verdict on a reflector that goes on long after a Stop-N-Sessions which got `accept`.
fn reflecting_after_stop(accept: Accept) -> Vec<String> {
    let server = server(|policy| {
        refuse_to_stop(policy);
        policy.tamper.sending(move |ack: &mut Batch, _| {
            ack.accept = if ack.command == STOP_N + 1 { accept } else { ack.accept }
        });
    });
    let bench = Bench::new(&PROTOCOL).play(server, async |t| {
        let (mut control, plan) = extensions::connect(t, IndividualControl.bit()).await?;
        let sender = request_session(&mut control, &plan).await?;
        start_sessions(&mut control, &[sender.sid]).await?;
        let mut run = Run { control, sender, frames: Vec::new(), pace: PACE };
        run.stop().await;
        t.io.sleep(Span::secs(5)).await;
        assert_eq!(run.probe(0..10).await?, 10);
        Ok(())
    });
    bench.judge().blamed().into_iter().map(str::to_owned).collect()
}

#[test]
fn a_session_may_go_on_only_if_its_stop_was_refused() {
    assert_eq!(reflecting_after_stop(Accept::TEMPORARY_LIMIT), [""; 0]);
    assert_eq!(reflecting_after_stop(Accept::OK), ["reflector.silent-after-timeout"]);
}

#[test]
fn a_missing_acknowledgement_is_not_blamed_on_the_answers_that_overtook_it() {
    let server =
        server(|policy| policy.tamper.doom(Fate::Drop, |ack: &Batch| ack.command == START_N + 1));
    let bench = Bench::new(&PROTOCOL).play(server, async |t| {
        let (mut control, plan) = extensions::connect(t, IndividualControl.bit()).await?;
        let sid = request_session(&mut control, &plan).await?.sid;
        Batch::put(&mut control.channel, START_N, Accept::OK, &[sid]);
        control.flush().await;
        request_session(&mut control, &plan).await?;
        stop_sessions(&mut control, &[sid]).await?;
        control.closes_within(t.patience * 2).await;
        Ok(())
    });
    assert_eq!(bench.judge().blamed(), ["server.answers-start-n"]);
}

#[test]
fn a_server_may_close_on_a_start_with_no_session() {
    let server = server(|policy| policy.tamper.doom(Fate::Close, |_: &StartAck| true));
    let bench = Bench::new(&PROTOCOL).play(server, async |t| {
        assert!(connect(t).await?.start_sessions().await.is_err());
        Ok(())
    });
    assert_eq!(bench.judge().blamed(), [""; 0]);
}

#[test]
fn a_server_may_call_a_stop_with_no_session_unexpected() {
    let server = server(|policy| {
        // The unknown command makes it answer with Accept 3.
        policy.interposer.events(|mut event| {
            if let Event::Data { bytes, .. } = &mut event {
                bytes[0] += u8::from(bytes.len() == 32);
            }
            Some(event)
        });
    });
    let bench = Bench::new(&PROTOCOL).play(server, async |t| {
        let mut control = connect(t).await?;
        control.send(&StopSessions::new(Accept::OK, 0)).await;
        assert_eq!(control.expect::<AcceptSession>().await?.accept, Accept::NOT_SUPPORTED);
        Ok(())
    });
    assert_eq!(bench.judge().blamed(), [""; 0]);
}

#[test]
fn noise_that_begins_like_the_forbidden_command_needs_no_answer() {
    let server = server(|policy| policy.tamper.doom(Fate::Close, |_: &AcceptSession| true));
    let mut bench = Bench::new(&PROTOCOL);
    bench.mode = Mode::Encrypted;
    let bench = bench.play(server, async |t| {
        let mut control = connect(t).await?;
        control.channel.outbound.put(&[FORBIDDEN_COMMAND; 96], Seal::Block, false);
        control.flush().await;
        assert!(control.closes_within(t.patience).await);
        Ok(())
    });
    assert_eq!(bench.judge().of("server.rejects-unexpected-command"), None);
}

#[test]
fn a_server_may_close_on_a_request_that_announces_slots() {
    let server = server(|policy| policy.tamper.doom(Fate::Close, |it: &Request| it.slots != 0));
    let bench = Bench::new(&PROTOCOL).play(server, async |t| {
        let mut control = connect(t).await?;
        control.channel.tamper.edit(|request: &mut Request| request.slots = 1);
        assert!(Twamp::request(&mut control).await.is_err());
        Ok(())
    });
    assert_eq!(bench.judge().blamed(), ["client.no-schedule"]);
}
