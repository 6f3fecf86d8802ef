//! The reference client: brings both ends of a test to one slot, starts them, and collects the results.

use super::contact::{Contact, Dial};
use super::line::{Results, Trouble};
use super::performance::{Meeting, Performance, Terms, margin};
use super::policy::{Duty, Policy};
use super::wire::*;
use super::{order, tools, version_of};
use crate::conformance::{ClientOutcome, ClientSetup, Plan, Toolbox};
use crate::endpoint::{Endpoint, Io, Rng, Script};
use crate::rate::Rate;
use crate::text;
use crate::time::{ErrorEstimate, Span};
use futures_lite::future::zip;
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;

const DEFAULT_LATEST: Span = Span::secs(600);
/// Of asking B and then A, before two servers are taken never to agree.
const ROUNDS: usize = 100;
/// What a client that is itself server A sends at most.
const OWN_CEILING: Rate = Rate::mbit(100_000);

type Outcome = Result<(), String>;

/// The plan's sessions are so many clients at once.
pub fn endpoint(mut setup: ClientSetup, policy: Policy) -> (Box<dyn Endpoint>, ClientOutcome) {
    let (interposer, mut rng) = (policy.interposer.clone(), setup.rng.fork());
    let ClientSetup { server, modes, key, patience, plan, toolbox, .. } = setup;
    let dial = Dial { server, version: version_of(setup.dialect), modes, key, patience, policy };
    let (script, outcome) = Script::new(move |io| async move {
        let mut all: Pin<Box<dyn Future<Output = Outcome>>> = Box::pin(async { Ok(()) });
        for _ in 0..plan.sessions {
            let one = measure(&io, &dial, &plan, toolbox, rng.fork());
            all = Box::pin(async {
                let (earlier, this) = zip(all, one).await;
                earlier.and(this)
            });
        }
        all.await
    });
    (interposer.wrap(script), outcome)
}

/// A server, and the request that it last granted.
struct End {
    address: SocketAddr,
    contact: Contact,
    booked: Option<TestRequest>,
}

fn blame(address: SocketAddr) -> impl Fn(Trouble) -> String {
    move |trouble| match trouble {
        Trouble::Unreachable(why) if why.contains(&address.to_string()) => why,
        _ => format!("{address}: {trouble}"),
    }
}

impl End {
    async fn open(
        io: &Io,
        dial: &Dial,
        address: Option<SocketAddr>,
        rng: &mut Rng,
    ) -> Result<Option<Self>, String> {
        let Some(address) = address else { return Ok(None) };
        let contact =
            Dial { server: address, ..dial.clone() }.open(io, rng).await.map_err(blame(address))?;
        Ok(Some(Self { address, contact, booked: None }))
    }

    /// Moves `request` to what the server grants.
    async fn book(&mut self, request: &mut TestRequest, asked: TestRequest) -> Outcome {
        self.booked = None;
        let answer = self.contact.book(&asked).await.map_err(|trouble| match trouble {
            Trouble::Refused(_, Status::REJECTED) => format!(
                "{}; it may be busy until the latest time, or not allow such a test or so large a clock error",
                blame(self.address)(trouble)
            ),
            _ => blame(self.address)(trouble),
        })?;
        if asked.is_for_b() {
            (request.sid, request.tool_port) = (answer.sid, answer.tool_port);
        }
        request.requested = answer.reserved;
        self.booked = Some(TestRequest { requested: answer.reserved, sid: request.sid, ..asked });
        match answer.reserved - request.latest > Span::ZERO {
            true => Err(format!("{}: its first free slot is after the latest time", self.address)),
            false => Ok(()),
        }
    }

    async fn finish(&mut self, plan: &Plan) -> Outcome {
        let Some(request) = &self.booked else { return Ok(()) };
        let (start, errors) = (
            self.contact.instant_of(request.requested),
            request.error.span() + self.contact.error.span(),
        );
        let due = start
            + plan
                .stop_after
                .unwrap_or(request.length() + margin(request.error, self.contact.error));
        let results = self
            .contact
            .finish(due, errors.min(Span::secs(60)))
            .await
            .map_err(blame(self.address))?;
        judge(&self.address.to_string(), &results)?;
        let has_results =
            if tools::has_two_ends(request) { !request.is_for_b() } else { request.sends() };
        match results.text.is_empty() && has_results && plan.stop_after.is_none() {
            true => Err(format!("{} ended the test without any results", self.address)),
            false => Ok(()),
        }
    }
}

fn judge(who: &str, results: &Results) -> Outcome {
    let text = String::from_utf8_lossy(&results.text);
    match (results.status, text.lines().rfind(|line| !line.trim().is_empty())) {
        (Status::OK, _) => Ok(()),
        (status, said) => {
            let said = said.map_or(String::new(), |said| {
                format!(": {}", text::printable(said.trim_start_matches("ippmspec: ")))
            });
            Err(format!("{who} ended the test with status {status}{said}"))
        }
    }
}

/// With one host, that is B and we are A.
async fn measure(io: &Io, dial: &Dial, plan: &Plan, toolbox: Toolbox, mut rng: Rng) -> Outcome {
    let second = plan.second_server.or(plan.more_servers.first().copied());
    let target = second.unwrap_or(dial.server);
    if target.is_ipv4() != dial.server.is_ipv4() {
        return Err("the two hosts must have the same IP version".to_owned());
    }
    let mut b =
        End::open(io, dial, Some(target).filter(|_| !plan.tool.no_endpoint), &mut rng).await?;
    let mut a = End::open(io, dial, second.map(|_| dial.server), &mut rng).await?;
    let offered = |end: &Option<End>, otherwise: Tools| {
        end.as_ref().map_or(otherwise, |end| end.contact.tools).0
    };
    let tool = order::choose(
        plan,
        Tools(offered(&a, tools::available(toolbox)) & offered(&b, Tools(u32::MAX))),
    )?;
    let own = b.as_ref().map(|b| b.contact.line.ends.local.ip()).filter(|_| a.is_none());
    let own_error = plan
        .tool
        .clock_error
        .map_or(io.now().error, |error| ErrorEstimate::new(io.now().error.synchronised(), error));
    let mut request = order::request(plan, tool);
    request.set_addresses([own.unwrap_or(dial.server.ip()), target.ip()]);
    request.tool_port =
        plan.receiver_port.unwrap_or(if b.is_none() { order::usual_port(tool) } else { 0 });
    let trips =
        [&a, &b].into_iter().flatten().fold(Span::ZERO, |sum, end| sum + end.contact.round_trip);
    request.requested = io.now().ntp() + plan.start_delay.max(Span::millis(250) + trips * 7);
    request.latest = request.requested + plan.tool.latest.unwrap_or(DEFAULT_LATEST);
    if let Err(why) = agree(own_error, &mut request, &mut a, &mut b, &dial.policy).await {
        for end in [a, b].iter_mut().flatten() {
            if let Some(booked) = end.booked.take() {
                let _ = end.contact.cancel(&booked).await;
            }
        }
        return Err(why);
    }
    let mut peer_port = 0;
    if let Some(b) = &mut b {
        peer_port = b.contact.start(0).await.map_err(blame(b.address))?;
    }
    if let Some(a) = &mut a
        && let Err(trouble) = a.contact.start(peer_port).await
    {
        if let Some(b) = &mut b {
            let _ = b.contact.stop(Status::REJECTED, Span::ZERO).await;
        }
        return Err(blame(a.address)(trouble));
    }
    let far_end = b.as_ref().map(|b| (b.contact.line.mode, b.contact.error));
    let at_a = async {
        match (&mut a, far_end) {
            (Some(a), _) => a.finish(plan).await,
            (None, None) => Ok(()),
            (None, Some((mode, error))) => {
                let (request, &Dial { version, patience, .. }) =
                    (TestRequest { error, ..request.for_end(false) }, dial);
                let terms = Terms {
                    request,
                    version,
                    mode,
                    toolbox,
                    ceiling: OWN_CEILING,
                    error: own_error,
                    patience,
                };
                judge(
                    "this host",
                    &Performance::new(io, terms, Rc::default())
                        .run(Meeting::Dial(peer_port), &mut rng)
                        .await,
                )
            }
        }
    };
    let at_b = async {
        match &mut b {
            Some(b) => b.finish(plan).await,
            None => Ok(()),
        }
    };
    match zip(at_a, at_b).await {
        (Err(one), Err(other)) => Err(format!("{one}; {other}")),
        (one, other) => one.and(other),
    }
}

/// B makes the SID and chooses the tool's port. Each is asked for the other's time until they agree.
async fn agree(
    own_error: ErrorEstimate,
    request: &mut TestRequest,
    a: &mut Option<End>,
    b: &mut Option<End>,
    policy: &Policy,
) -> Outcome {
    let error = |end: &Option<End>| end.as_ref().map_or(own_error, |end| end.contact.error);
    let errors = [error(a), error(b)];
    for _ in 0..ROUNDS {
        for (end, is_b) in [(&mut *b, true), (&mut *a, false)] {
            let has_time = |end: &End| {
                end.booked.as_ref().is_some_and(|booked| booked.requested == request.requested)
            };
            if let Some(end) = end.as_mut().filter(|end| !has_time(end)) {
                let asked =
                    TestRequest { error: errors[usize::from(!is_b)], ..request.for_end(is_b) };
                end.book(request, asked).await?;
            }
        }
        let b_time = b.as_ref().and_then(|b| b.booked.as_ref()).map(|booked| booked.requested);
        if b_time.is_none_or(|time| time == request.requested) || !policy.keeps(Duty::AgreeOnSlot) {
            return Ok(());
        }
    }
    Err(format!("the servers did not agree on a slot in {ROUNDS} rounds"))
}
