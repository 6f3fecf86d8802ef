//! Runs the tool of one end of a test.

mod programs;
mod simulated;

use super::line::{FOREVER, Results};
use super::performance::Performance;
use super::wire::{Kind, TestRequest, Tools};
use crate::conformance::Toolbox;
use crate::endpoint::{Action, Event, Outbox};
use crate::time::Span;
use futures_lite::future::or;
use std::path::PathBuf;

/// How long an interrupted program has to print its results.
const LAST_WORDS: Span = Span::secs(1);

pub fn available(toolbox: Toolbox) -> Tools {
    let is_there = |&tool: &Tools| match (toolbox, programs::name(tool)) {
        (_, None) => false,
        (Toolbox::Installed(find), Some(name)) => find(name).is_some(),
        _ => true,
    };
    Tools(Tools(u32::MAX).each().filter(is_there).map(|tool| tool.0).sum())
}

/// Whether it takes a program at each end, of which B's waits for A's.
pub fn has_two_ends(request: &TestRequest) -> bool {
    request.tool.kind() == Some(Kind::Bandwidth) || request.tool == Tools::OWAMP
}

pub async fn run(performance: &Performance) -> Results {
    let Performance { io, terms, start, margin, .. } = performance;
    let is_listener = has_two_ends(&terms.request) && terms.request.is_for_b();
    let begins = async {
        io.reach(|| if is_listener { *start + -*margin } else { *start }).await;
        true
    };
    if !or(
        async {
            performance.ended().await;
            false
        },
        begins,
    )
    .await
    {
        return Results::EMPTY.noting("the test was stopped before it began");
    }
    let is_passive = !has_two_ends(&terms.request) && !terms.request.sends();
    match terms.toolbox {
        Toolbox::Idle if !terms.request.is_for_b() => {
            Results::EMPTY.noting("this is a conformance test; no tool was run")
        }
        Toolbox::Installed(find) if !is_passive => {
            match programs::name(terms.request.tool).and_then(find) {
                Some(program) => run_program(performance, program).await,
                None => Results::EMPTY.failing(&format!("{} is not installed", terms.request.tool)),
            }
        }
        Toolbox::Simulated if !is_passive => {
            simulated::run(performance).await.unwrap_or_else(|cause| Results::EMPTY.failing(&cause))
        }
        _ => {
            performance.ended().await;
            Results::EMPTY.noting("this end has no tool to run")
        }
    }
}

async fn run_program(performance: &Performance, program: PathBuf) -> Results {
    let Performance { io, terms, own, other, .. } = performance;
    let arguments = programs::arguments(&terms.request, [*own, *other], terms.ceiling);
    let mut results = match terms.request.verbose {
        0 => Results::EMPTY,
        _ => Results::EMPTY.noting(&format!(
            "{} {}",
            programs::name(terms.request.tool).unwrap_or_default(),
            arguments.join(" ")
        )),
    };
    let lease = io.lease(io.with_outbox(Outbox::new_handle));
    let job = lease.handle;
    io.with_outbox(|out| out.push(Action::Run { job, program, arguments }));
    let mut event = or(io.next_on(job, FOREVER), async {
        performance.ended().await;
        None
    })
    .await;
    let is_interrupted = event.is_none();
    if is_interrupted {
        io.with_outbox(|out| out.push(Action::Interrupt { job }));
        event = io.next_on(job, io.after(LAST_WORDS)).await;
    }
    match event {
        Some(Event::Exited { output, failure, .. }) => {
            results.text.extend(output);
            // A ping that is not answered has still measured the path.
            match failure.filter(|why| {
                !(is_interrupted || terms.request.tool == Tools::PING && why.ends_with(": 1"))
            }) {
                Some(why) => results.failing(&format!("{} failed: {why}", terms.request.tool)),
                None => results,
            }
        }
        Some(Event::Failed { cause, .. }) => {
            results.failing(&format!("cannot run {}: {cause}", terms.request.tool))
        }
        _ => results.failing(&format!("{} did not end when it was told to", terms.request.tool)),
    }
}
