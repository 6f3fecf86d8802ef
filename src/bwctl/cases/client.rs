//! The client suite. The reference server is both A and B, with one thing changed, and runs no tool.

use super::split;
use crate::bwctl::policy::Policy;
use crate::bwctl::requirements::client::*;
use crate::bwctl::server;
use crate::bwctl::wire::*;
use crate::conformance::{Case, CaseResult, Halt, ServerLimits, Toolbox, Trial, case};
use crate::endpoint::{Event, FrameNumber};
use crate::time::Span;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// Of a client's test, and of its whole visit.
const LONGEST_TEST: Span = Span::secs(120);
const LONGEST_VISIT: Span = Span::secs(300);
/// A client that has closed all its connections for this long is done.
const SETTLING: Span = Span::millis(300);

pub fn cases() -> Vec<Case> {
    vec![
        case!(Client "test", Baseline, EachMode, baseline, [], "An ordinary test. Server A stops first, and the client has to stop B."),
        case!(Client "postponed", Gentle, Once, postponed, [SAME_SLOT], "Server A grants a time 3 s later than B."),
        case!(Client "login-refused", Gentle, Once, login_refused, [STOPS_ON_REFUSAL], "Refuses the connection, and keeps it open."),
        case!(Client "test-refused", Gentle, Once, test_refused, [COMMANDS], "Server A refuses the test."),
        case!(Client "old-server", Gentle, Once, old_server, [KNOWN_FIELDS], "Greets as version 1."),
        case!(Client "split-messages", Gentle, Once, split_messages, [READS_STREAM], "Sends each message in two pieces."),
    ]
}

#[derive(Default)]
struct Visit {
    is_admitted: Cell<bool>,
    has_asked: Cell<bool>,
    has_started: Cell<bool>,
    has_come: Cell<bool>,
    frame: Cell<FrameNumber>,
}

async fn serve(trial: &mut Trial, mut policy: Policy) -> Result<Rc<Visit>, Halt> {
    let (visit, io) = (Rc::new(Visit::default()), trial.io.clone());
    let (by_messages, by_events) = (Rc::clone(&visit), Rc::clone(&visit));
    policy.tamper.any(move |passing| {
        let is_admitted =
            passing.is::<ServerOk>() && passing.decode::<ServerOk>().status == Status::OK;
        by_messages.is_admitted.update(|was| was || is_admitted);
        by_messages.has_asked.update(|was| was || passing.is::<TestRequest>());
        by_messages.has_started.update(|was| was || passing.is::<StartSession>());
    });
    policy.interposer.events(move |event| {
        match event {
            Event::Accepted { .. } => by_events.has_come.set(true),
            Event::Data { frame, .. } | Event::Closed { frame, .. } => by_events.frame.set(frame),
            _ => {}
        }
        Some(event)
    });
    let (toolbox, clock_error, servwait) =
        (Toolbox::Idle, Some(super::our_error().span()), trial.patience + LONGEST_TEST);
    let limits = ServerLimits {
        toolbox,
        clock_error,
        servwait,
        tool_time: LONGEST_TEST,
        ..ServerLimits::unlimited()
    };
    let interposer = policy.interposer.clone();
    let crew = Rc::new(RefCell::new(server::crew(trial.server_setup(limits), policy)));
    let mut endpoint = interposer.wrap(Rc::clone(&crew));
    if !io.drive(&mut endpoint, io.after(trial.wait), || visit.has_come.get()).await {
        return Err(Halt::Shut(format!("no client connected in {}", trial.wait)));
    }
    let (until, is_idle) = (io.after(LONGEST_VISIT), || crew.borrow().is_idle());
    while io.drive(&mut endpoint, until, is_idle).await
        && io.drive(&mut endpoint, io.after(SETTLING), || !is_idle()).await
    {}
    Ok(visit)
}

async fn baseline(trial: &mut Trial) -> CaseResult {
    let visit = serve(trial, Policy::default()).await?;
    match (visit.is_admitted.get(), visit.has_started.get()) {
        (_, true) => Ok(()),
        (true, false) => Err(Halt::Undecided("the client started no test".to_owned())),
        (false, _) => Err(Halt::Skip("the client did not log in in this mode".to_owned())),
    }
}

async fn postponed(trial: &mut Trial) -> CaseResult {
    let (mut policy, mut is_first) = (Policy::default(), true);
    policy.tamper.edit(move |request: &mut TestRequest| {
        if !request.is_for_b() && std::mem::take(&mut is_first) {
            request.requested = request.requested + Span::secs(3);
        }
    });
    serve(trial, policy).await.map(drop)
}

async fn login_refused(trial: &mut Trial) -> CaseResult {
    let mut policy = Policy::default();
    policy.tamper.edit(|answer: &mut ServerOk| answer.status = Status::REJECTED);
    // The server takes itself to have accepted, and so stays; it must not answer, though.
    policy.tamper.on(|_: &mut TimeRequest, passing| passing.fate = crate::wire::Fate::Close);
    serve(trial, policy).await.map(drop)
}

async fn test_refused(trial: &mut Trial) -> CaseResult {
    let mut policy = Policy::default();
    policy.tamper.edit(|request: &mut TestRequest| {
        if !request.is_for_b() {
            request.duration_s = u32::MAX;
        }
    });
    serve(trial, policy).await.map(drop)
}

async fn old_server(trial: &mut Trial) -> CaseResult {
    let mut policy = Policy::default();
    policy.tamper.edit(|greeting: &mut ServerGreeting| greeting.version = greeting.version.min(1));
    serve(trial, policy).await.map(drop)
}

async fn split_messages(trial: &mut Trial) -> CaseResult {
    let mut policy = Policy::default();
    split(&mut policy);
    let visit = serve(trial, policy).await?;
    let message = "with each message in two pieces, it left before its TestRequest. In the baseline it goes on";
    trial.sheet().check(&READS_STREAM, visit.has_asked.get(), &[visit.frame.get()], message);
    Ok(())
}
