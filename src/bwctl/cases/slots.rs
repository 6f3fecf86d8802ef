//! Reservations that are never started. The server is B in each, so nothing would be sent anyway.

use super::{open, request, tool_of};
use crate::bwctl::contact::Contact;
use crate::bwctl::line::Trouble;
use crate::bwctl::requirements::server::*;
use crate::bwctl::wire::*;
use crate::conformance::{Case, CaseResult, Halt, Requirement, Trial, case};
use crate::rate::Rate;
use crate::time::Span;

const LEAD: Span = Span::secs(60);
/// For a server to notice that a client has gone.
const SETTLING: Span = Span::secs(3);

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "move", Gentle, Once, move_it, [MOVES], "Asks for a later time for a reservation."),
        case!(Server "competing-clients", Gentle, Once, compete, [NO_OVERLAP, HONOURS_LATEST], "Asks for a slot that is taken, with and without time to spare."),
        case!(Server "cancel", Gentle, Once, cancel, [CANCELS], "Cancels a reservation, and asks for its slot on another connection."),
        case!(Server "abandon", Gentle, Once, abandon, [FREES_ABANDONED], "Closes a connection that has a reservation, and asks for its slot."),
        case!(Server "unoffered-tool", Gentle, Once, unoffered_tool, [OFFERED_TOOLS], "Asks for a tool that the server does not offer."),
        case!(Server "two-tools", Malformed, Once, two_tools, [OFFERED_TOOLS], "Asks for two tools at once."),
    ]
}

/// A bandwidth test, as it was granted.
async fn reserve(trial: &mut Trial) -> Result<(Contact, TestRequest), Halt> {
    let mut contact = open(trial).await?;
    let request = request(&contact, tool_of(&contact, &[Kind::Bandwidth])?, true, LEAD);
    let answer = contact.book(&request).await?;
    Ok((contact, TestRequest { requested: answer.reserved, sid: answer.sid, ..request }))
}

async fn move_it(trial: &mut Trial) -> CaseResult {
    let (mut contact, request) = reserve(trial).await?;
    let answer = contact
        .ask(&TestRequest { requested: request.requested + Span::secs(30), ..request })
        .await?;
    if answer.status != Status::OK {
        trial.sheet().broken(
            &MOVES,
            &[contact.line.frame],
            format!("it refused a time 30 s later with status {}", answer.status),
        );
    }
    Ok(())
}

async fn compete(trial: &mut Trial) -> CaseResult {
    let (_holder, request) = reserve(trial).await?;
    for latest in [request.requested + Span::secs(1), request.latest] {
        open(trial)
            .await?
            .ask(&TestRequest { sid: Sid::default(), latest, ..request.clone() })
            .await?;
    }
    Ok(())
}

async fn expect_free(
    trial: &mut Trial,
    rule: &'static Requirement,
    request: TestRequest,
    what: &str,
) -> CaseResult {
    let mut contact = open(trial).await?;
    let answer = contact.book(&TestRequest { sid: Sid::default(), ..request }).await?;
    let later = answer.reserved - request.requested;
    let message = format!("after {what}, the next test was still put off by {later}");
    trial.sheet().check(rule, later < request.length(), &[contact.line.frame], message);
    Ok(())
}

async fn cancel(trial: &mut Trial) -> CaseResult {
    let (mut contact, request) = reserve(trial).await?;
    contact.cancel(&request).await?;
    // A server may answer first, and free the slot a moment later.
    trial.io.sleep(Span::millis(200)).await;
    expect_free(trial, &CANCELS, request, "a reservation was cancelled").await
}

async fn abandon(trial: &mut Trial) -> CaseResult {
    let (_, request) = reserve(trial).await?;
    trial.io.sleep(SETTLING).await;
    expect_free(trial, &FREES_ABANDONED, request, "a client with a reservation had gone").await
}

/// The observer judges an answer. No answer is no grant either.
async fn ask_for(trial: &mut Trial, tools: fn(Tools) -> Tools) -> CaseResult {
    let mut contact = open(trial).await?;
    if contact.line.version == 0 {
        return Err(Halt::Skip("version 0 names no tools".to_owned()));
    }
    let mut request =
        TestRequest { tool: tools(contact.tools), ..request(&contact, Tools::IPERF3, true, LEAD) };
    // Not every tool can limit TCP, which would be a second reason to refuse. The test never starts.
    request.set_bandwidth(Rate::default());
    match contact.ask(&request).await {
        Err(Trouble::Closed | Trouble::Silent(_)) => {
            trial.sheet().met(&OFFERED_TOOLS, &[contact.line.frame])
        }
        Err(trouble) => return Err(trouble.into()),
        Ok(_) => {}
    }
    Ok(())
}

async fn unoffered_tool(trial: &mut Trial) -> CaseResult {
    ask_for(trial, |offered| Tools(!offered.0).lowest()).await
}

async fn two_tools(trial: &mut Trial) -> CaseResult {
    ask_for(trial, |_| Tools(Tools::IPERF3.0 | Tools::PING.0)).await
}
