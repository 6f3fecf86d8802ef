//! The slow cases: SERVWAIT (RFC 5357 §3.1) and REFWAIT (§4.2).

use super::{PACE, Run, extensions, plan};
use crate::conformance::{Case, CaseResult, Extension, Halt, Trial, case};
use crate::time::Span;
use crate::twamp::client::{request_session, start_sessions, stop_sessions};
use crate::twamp::requirements::{reflector::REFWAIT_DEFAULT, server::*};
use crate::wamp::cases::server::connect;

/// Either side of the default of 900 s.
const BEFORE: Span = Span::secs(840);
const AFTER: Span = Span::secs(960);

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "idle-connection", Slow, Once, idle_connection, [SERVWAIT_DEFAULT],
            "Leaves a control connection idle for 960 s."),
        case!(Server "long-session", Slow, Once, long_session, [SERVWAIT_SUSPENDED, SERVWAIT_RESUMES],
            "Keeps a session busy for 1,000 s, stops it, and stays idle.").needing("idle-connection"),
        case!(Server "long-individual-session", Slow, Once, long_individual_session, [SERVWAIT_SUSPENDED, SERVWAIT_RESUMES],
            "The same with Individual Session Control, after stopping a second session.").needing("idle-connection"),
        case!(Server "abandoned-session", Slow, Once, abandoned_session, [REFWAIT_DEFAULT, HAS_REFWAIT, SERVWAIT_AFTER_REFWAIT],
            "Leaves a session idle for 840 s, then for 960 s, and then the connection.").needing("long-session"),
    ]
}

/// Goes on only if the first of these cases has seen SERVWAIT at work.
fn needs_servwait(t: &Trial) -> CaseResult {
    match t.sheet().is_decided(&SERVWAIT_DEFAULT) {
        true => Ok(()),
        false => Err(Halt::Skip(
            "it was not seen to close an idle connection; SERVWAIT is optional".to_owned(),
        )),
    }
}

async fn idle_connection(t: &mut Trial) -> CaseResult {
    let mut control = connect(t).await?;
    let since = t.io.now().instant;
    if control.closes_within(AFTER).await {
        let idle = t.io.now().instant - since;
        t.sheet().check(
            &SERVWAIT_DEFAULT,
            idle >= BEFORE,
            &control.frames,
            format!("it closed a connection that was idle for {idle}"),
        );
    }
    needs_servwait(t)
}

async fn long_session(t: &mut Trial) -> CaseResult {
    let run = Run::start(t, &plan(t)).await?;
    outlast_servwait(t, run).await
}

/// RFC 5938 §3.6: SERVWAIT rests for as long as any session runs.
async fn long_individual_session(t: &mut Trial) -> CaseResult {
    let (mut control, plan) = extensions::connect(t, Extension::IndividualControl.bit()).await?;
    let brief = request_session(&mut control, &plan).await?;
    let sender = request_session(&mut control, &plan).await?;
    start_sessions(&mut control, &[brief.sid, sender.sid]).await?;
    stop_sessions(&mut control, &[brief.sid]).await?;
    outlast_servwait(t, Run { control, sender, frames: Vec::new(), pace: PACE }).await
}

async fn outlast_servwait(t: &mut Trial, mut run: Run) -> CaseResult {
    let since = t.io.now().instant;
    for number in 0..100 {
        let replies = run.probe([number]).await?;
        if run.control.closes_within(Span::secs(10)).await {
            let elapsed = t.io.now().instant - since;
            let message = format!("the control connection was closed {elapsed} into a session");
            // It has to be the timer that closed an idle connection, and not a firewall or another limit.
            let mut sheet = t.sheet();
            let is_servwait = sheet.is_broken(&SERVWAIT_DEFAULT)
                || (sheet.is_decided(&SERVWAIT_DEFAULT) && (BEFORE..AFTER).contains(&elapsed));
            match is_servwait && replies > 0 {
                true => sheet.broken(
                    &SERVWAIT_SUSPENDED,
                    &run.control.frames,
                    format!("{message} that was reflecting, as an idle one is"),
                ),
                false => sheet.doubted(
                    &SERVWAIT_SUSPENDED,
                    &run.control.frames,
                    format!("{message}, perhaps by a firewall or another limit"),
                ),
            }
            return Ok(());
        }
    }
    needs_servwait(t)?;
    t.sheet().met(&SERVWAIT_SUSPENDED, &run.frames);
    run.stop().await;
    let is_closed = run.control.closes_within(AFTER).await;
    let message = format!(
        "it kept the connection for {AFTER} after Stop-Sessions, though it closes one that was always idle"
    );
    t.sheet().check(&SERVWAIT_RESUMES, is_closed, &run.control.frames, message);
    Ok(())
}

async fn abandoned_session(t: &mut Trial) -> CaseResult {
    let mut run = Run::start(t, &plan(t)).await?;
    let cut_short = || {
        Halt::Undecided(
            "the control connection closed, or the path loses too much, to tell".to_owned(),
        )
    };
    if run.probe(0..5).await? < 4
        || (run.control.closes_within(BEFORE).await && t.sheet().is_broken(&SERVWAIT_SUSPENDED))
    {
        return Err(cut_short());
    }
    if run.probe(5..10).await? == 0 {
        t.sheet().broken(
            &REFWAIT_DEFAULT,
            &run.frames,
            format!("it no longer reflected after {BEFORE} without packets"),
        );
    } else if run.control.closes_within(AFTER).await {
        return Err(cut_short());
    } else if run.probe(10..15).await? > 0 {
        needs_servwait(t)?;
        t.sheet().broken(&HAS_REFWAIT, &run.frames, format!("it still reflected after {AFTER} without packets, though it closes idle connections"));
        return Err(Halt::Skip("REFWAIT was not seen to end a session".to_owned()));
    } else {
        t.sheet().met(&REFWAIT_DEFAULT, &run.frames);
    }
    needs_servwait(t)?;
    t.sheet().met(&HAS_REFWAIT, &run.frames);
    let is_closed = run.control.closes_within(AFTER).await;
    let message =
        format!("it kept the connection for {AFTER} after REFWAIT had ended its only session");
    t.sheet().check(
        &SERVWAIT_AFTER_REFWAIT,
        is_closed,
        &[&run.frames[..], &run.control.frames].concat(),
        message,
    );
    Ok(())
}
