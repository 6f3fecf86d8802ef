//! Cases for a Session-Reflector.

use super::{PACE, REPLY_WAIT, Run, plan};
use crate::conformance::{Case, CaseResult, Halt, Plan, Requirement, Trial, case};
use crate::time::{ErrorEstimate, Span};
use crate::twamp::client::{request_session, stop_sessions};
use crate::twamp::requirements::{reflector::*, server::ZERO_ADDRESSES};
use crate::twamp::sender::{self, Sender};
use crate::wamp::cases::server::{SETTLE, connect};
use crate::wamp::client::ControlError;
use crate::wamp::requirements::server::{ANSWERS_REQUEST, ANSWERS_SET_UP, ANSWERS_START};
use crate::wamp::wire::Probe;
use crate::wire::{Dscp, Tamper};

/// How often an experiment is repeated before silence is taken for a fault.
const ATTEMPTS: usize = 3;

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "measurement", Baseline, EachMode, measurement, [ANSWERS_SET_UP, ANSWERS_REQUEST, ANSWERS_START, REFLECTS],
            "An ordinary session of ten padded packets."),
        case!(Server "every-packet", Gentle, Once, every_packet, [REFLECTS],
            "Repeats a session for as long as packets go unanswered, to tell loss from a pattern."),
        case!(Server "no-padding", Gentle, EachMode, no_padding, [SIZE],
            "Sends packets that are shorter than a reply."),
        case!(Server "large-packets", Gentle, Once, large_packets, [EQUAL_SIZE],
            "Sends packets with 1,000 octets of padding."),
        case!(Server "skipped-numbers", Gentle, Once, skipped_numbers, [SEQUENCE, COPIES_SEQUENCE],
            "Leaves out four sequence numbers, as loss on the way there would."),
        case!(Server "dscp", Gentle, Once, dscp, [DSCP],
            "Negotiates EF, and sends half of the packets unmarked, as a remarking path would."),
        case!(Server "ttl", Gentle, Once, ttl, [SENDER_TTL, READS_TTL],
            "Sends packets with two TTLs, as two paths would deliver them."),
        case!(Server "zero-addresses", Gentle, Once, zero_addresses, [ZERO_ADDRESSES],
            "Requests a session with both addresses zero."),
        case!(Server "dirty-test-packets", Gentle, EachMode, dirty_test_packets, [IGNORES_MBZ, Z_BIT],
            "Sets the Z bit and fills the MBZ fields of test packets."),
        case!(Server "two-sessions", Gentle, Once, two_sessions, [],
            "Runs two sessions at once that ask for the same port, then a third on the same connection."),
        case!(Server "within-timeout", Gentle, Once, within_timeout, [WITHIN_TIMEOUT],
            "Sends packets just after Stop-Sessions."),
        case!(Server "after-timeout", Gentle, Once, after_timeout, [AFTER_TIMEOUT],
            "Sends packets well after the Timeout that follows Stop-Sessions."),
        case!(Server "bad-test-hmac", Malformed, EachProtectedTest, bad_test_hmac, [CHECKS_INTEGRITY],
            "Sends packets with a wrong HMAC between good ones."),
    ]
}

/// Runs a session of five packets, and gives it with the number of replies.
async fn session(t: &mut Trial, plan: &Plan, hooks: fn(&mut Tamper)) -> Result<(Run, u64), Halt> {
    let mut run = Run::start(t, plan).await?;
    hooks(&mut run.sender.emitter.tamper);
    let replies = run.probe(0..5).await?;
    run.stop().await;
    Ok((run, replies))
}

/// Expects replies in an unusual session. Silence is blamed on the reflector only if it recurs,
/// while ordinary sessions in between get nearly all of theirs.
async fn reflects(
    t: &mut Trial,
    requirement: &'static Requirement,
    what: &str,
    unusual: Plan,
    hooks: fn(&mut Tamper),
) -> CaseResult {
    let mut frames = Vec::new();
    for _ in 0..ATTEMPTS {
        let (run, replies) = session(t, &unusual, hooks).await?;
        if replies > 0 {
            // For the others, some reply is not enough, and the observer judges the rest.
            if *requirement == IGNORES_MBZ {
                t.sheet().met(requirement, &run.frames);
            }
            return Ok(());
        }
        frames.extend(&run.frames);
        drop(run);
        if session(t, &plan(t), |_| {}).await?.1 < 4 {
            return Err(Halt::Undecided(format!(
                "nothing was reflected {what}, but ordinary sessions lose packets too"
            )));
        }
    }
    t.sheet().broken(requirement, &frames, format!("{ATTEMPTS} sessions {what} were accepted, and nothing was reflected; ordinary sessions between them worked"));
    Ok(())
}

/// A refusal of an unusual session is the server's right.
fn unless_refused(outcome: CaseResult) -> CaseResult {
    match outcome {
        Err(Halt::Refused(why)) => Err(Halt::Skip(why)),
        other => other,
    }
}

async fn measurement(t: &mut Trial) -> CaseResult {
    // Enough padding that a reply has some too, in every mode.
    let plan = Plan { padding: Some(100), ..plan(t) };
    for _ in 0..ATTEMPTS {
        let mut run = Run::start(t, &plan).await?;
        let replies = run.probe(0..10).await?;
        run.stop().await;
        if replies > 0 {
            return Ok(());
        }
    }
    Err(Halt::Undecided(format!(
        "no test packet came back in {ATTEMPTS} sessions; a firewall may be in the way, which a capture at the reflector would show"
    )))
}

async fn every_packet(t: &mut Trial) -> CaseResult {
    let (mut patterns, mut frames) = (Vec::new(), Vec::new());
    for attempt in 0..=ATTEMPTS {
        let mut run = Run::start(t, &plan(t)).await?;
        // At another pace each time, so that a policer cannot drop the same ones.
        run.pace = PACE * (1 + attempt as i64);
        let replies = run.probe(0..10).await?;
        run.stop().await;
        // Replies that cannot be read are another requirement's matter.
        if replies != run.sender.answered.distinct() {
            return Ok(());
        }
        // The first packets may meet a firewall that is still setting up, or come before the Start Time.
        let missing = (0..10)
            .skip_while(|&number| !run.sender.answered.has(number))
            .filter(|&number| !run.sender.answered.has(number));
        patterns.push(missing.collect::<Vec<u32>>());
        frames.extend(run.frames);
        if replies == 10 {
            return Ok(());
        }
    }
    let sessions = ATTEMPTS + 1;
    if patterns.iter().all(|pattern| !pattern.is_empty() && *pattern == patterns[0]) {
        let message = format!(
            "in {sessions} sessions, the same packets of ten got no reply: {}",
            crate::text::list(&patterns[0])
        );
        t.sheet().broken(&REFLECTS, &frames, message);
    } else {
        let message = format!(
            "packets went unanswered in each of {sessions} sessions, as on a lossy path; a capture at the reflector would show whether they reached it"
        );
        t.sheet().doubted(&REFLECTS, &frames, message);
    }
    Ok(())
}

async fn no_padding(t: &mut Trial) -> CaseResult {
    unless_refused(
        reflects(t, &REFLECTS, "without padding", Plan { padding: Some(0), ..plan(t) }, |_| {})
            .await,
    )
}

async fn large_packets(t: &mut Trial) -> CaseResult {
    // Their loss may be the path's MTU, so it is not held against the reflector.
    unless_refused(session(t, &Plan { padding: Some(1_000), ..plan(t) }, |_| {}).await.map(drop))
}

async fn skipped_numbers(t: &mut Trial) -> CaseResult {
    for _ in 0..ATTEMPTS {
        let mut run = Run::start(t, &plan(t)).await?;
        let replies = run.probe([0, 1, 6, 7, 8]).await?;
        run.stop().await;
        if replies >= 5 {
            return Ok(());
        }
    }
    let message = "each session with skipped numbers also lost packets, so copied numbers cannot be told from lost replies";
    t.sheet().doubted(&SEQUENCE, &[], message);
    Ok(())
}

async fn dscp(t: &mut Trial) -> CaseResult {
    let unmark_some = |tamper: &mut Tamper| {
        tamper.on(|probe: &mut Probe, passing| passing.tos *= u8::from(probe.sequence % 2 == 1))
    };
    let outcome = match session(t, &Plan { dscp: Dscp::EF, ..plan(t) }, unmark_some).await {
        Ok((_, 0)) => {
            Err(Halt::Undecided("nothing was reflected in a session with DSCP 46".to_owned()))
        }
        other => unless_refused(other.map(drop)),
    };
    // Replies with DSCP 0 in the other sessions are no proof.
    if let Err(Halt::Undecided(why) | Halt::Skip(why)) = &outcome {
        t.sheet().doubted(&DSCP, &[], why.as_str());
    }
    outcome
}

async fn ttl(t: &mut Trial) -> CaseResult {
    let lower_some = |tamper: &mut Tamper| {
        tamper
            .on(|probe: &mut Probe, passing| passing.ttl -= 55 * u8::from(probe.sequence % 2 == 1))
    };
    session(t, &plan(t), lower_some).await.map(drop)
}

async fn zero_addresses(t: &mut Trial) -> CaseResult {
    match reflects(
        t,
        &ZERO_ADDRESSES,
        "with zero addresses",
        Plan { zero_addresses: true, ..plan(t) },
        |_| {},
    )
    .await
    {
        // A server may refuse any session, but this one is what clients behind a NAT depend on.
        Err(Halt::Refused(why)) => {
            session(t, &plan(t), |_| {}).await?;
            t.io.sleep(SETTLE).await;
            let mut control = connect(t).await?;
            match request_session(&mut control, &Plan { zero_addresses: true, ..plan(t) }).await {
                Err(ControlError::Refused(_, accept)) if !accept.is_shortage() => {
                    t.sheet().suspect(
                        &ZERO_ADDRESSES,
                        &control.frames,
                        format!("with zero addresses, {why}; an ordinary request is accepted"),
                    );
                    Ok(())
                }
                _ => Err(Halt::Refused(why)),
            }
        }
        other => other,
    }
}

async fn dirty_test_packets(t: &mut Trial) -> CaseResult {
    let soil = |tamper: &mut Tamper| {
        tamper.edit(|probe: &mut Probe| {
            probe.error.0 |= ErrorEstimate::Z_BIT;
            probe.mbz.0.fill(0xa5);
            probe.tail.0.fill(0xa5);
        });
    };
    reflects(t, &IGNORES_MBZ, "whose packets have the Z bit and any MBZ field set", plan(t), soil)
        .await
}

async fn two_sessions(t: &mut Trial) -> CaseResult {
    let (mut control, io) = (connect(t).await?, t.io.clone());
    for count in [2, 1] {
        let mut senders = vec![request_session(&mut control, &plan(t)).await?];
        if count == 2 {
            match request_session(
                &mut control,
                &Plan { receiver_port: Some(senders[0].emitter.destination.port()), ..plan(t) },
            )
            .await
            {
                Err(ControlError::Refused(..)) => {}
                second => senders.push(second?),
            }
        }
        control.start_sessions().await?;
        for number in 0..5 {
            senders.iter_mut().for_each(|sender| sender.send(&io, number));
            sender::listen(&io, &mut senders, io.after(PACE), |_| false).await?;
        }
        sender::listen(&io, &mut senders, io.after(REPLY_WAIT), Sender::is_all_answered).await?;
        stop_sessions(&mut control, &senders.iter().map(|sender| sender.sid).collect::<Vec<_>>())
            .await?;
    }
    Ok(())
}

async fn within_timeout(t: &mut Trial) -> CaseResult {
    let (plan, mut frames) = (Plan { timeout: Span::secs(2), ..plan(t) }, Vec::new());
    for _ in 0..ATTEMPTS {
        let mut run = Run::start(t, &plan).await?;
        let before = run.probe(0..5).await?;
        run.stop().await;
        frames.extend(&run.control.frames);
        // So that the server has surely read the command before the packets come.
        t.io.sleep(Span::millis(300)).await;
        run.frames.clear();
        if run.probe(5..10).await? > 0 {
            return Ok(());
        } else if before < 4 {
            return Err(Halt::Undecided("the path loses too many packets to tell".to_owned()));
        }
        frames.extend(run.frames.first());
    }
    let message = format!(
        "in {ATTEMPTS} sessions with a Timeout of 2 s, nothing was reflected from 0.3 s after Stop-Sessions"
    );
    t.sheet().broken(&WITHIN_TIMEOUT, &frames, message);
    Ok(())
}

async fn after_timeout(t: &mut Trial) -> CaseResult {
    let mut run = Run::start(t, &Plan { timeout: Span::secs(1), ..plan(t) }).await?;
    run.probe(0..5).await?;
    run.stop().await;
    t.io.sleep(Span::millis(3_100)).await;
    run.probe(5..10).await.map(drop)
}

async fn bad_test_hmac(t: &mut Trial) -> CaseResult {
    let forge_some = |tamper: &mut Tamper| {
        tamper.on(|probe: &mut Probe, passing| passing.intact = !(1..=3).contains(&probe.sequence))
    };
    session(t, &plan(t), forge_some).await.map(drop)
}
