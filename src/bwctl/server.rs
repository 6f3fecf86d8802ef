//! The reference server's side of a control connection: reservations, the start and the stop.

use super::admission::{self, Refusal};
use super::calendar::{Calendar, Slot};
use super::handshake::{self, Welcome};
use super::line::{Command, FOREVER, Line, Results, Trouble};
use super::performance::{Meeting, Performance, Terms, margin};
use super::policy::{Duty, Policy};
use super::wire::*;
use super::{tools, version_of};
use crate::conformance::{PATIENCE, ServerSetup};
use crate::endpoint::{Crew, Ends, Handle, Io, Port, Rng, Script};
use crate::limits;
use crate::time::{ErrorEstimate, NtpTime, Span};
use futures_lite::future::or;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

/// The results that a client may send, which has none.
const CLIENT_RESULT_OCTETS: usize = 65_536;

struct Server {
    setup: ServerSetup,
    policy: Rc<Policy>,
    tools: Tools,
    /// When its first client came.
    uptime: OnceCell<NtpTime>,
    calendar: RefCell<Calendar>,
}

pub fn crew(mut setup: ServerSetup, policy: Policy) -> Crew {
    let (mut rng, tools) = (setup.rng.fork(), tools::available(setup.limits.toolbox));
    let server = Rc::new(Server {
        setup,
        policy: Rc::new(policy),
        tools,
        uptime: OnceCell::new(),
        calendar: RefCell::default(),
    });
    Crew::new(move |conn, ends, others| {
        let (server, rng) = (Rc::clone(&server), rng.fork());
        Script::new(move |io| serve(io, server, (conn, ends), others, rng)).0
    })
}

async fn serve(io: Io, server: Rc<Server>, (conn, ends): (Handle, Ends), others: usize, rng: Rng) {
    let mut line = Line::new(
        &io,
        (io.lease(conn), ends),
        version_of(server.setup.dialect),
        server.policy.tamper.clone(),
    );
    line.most_results = CLIENT_RESULT_OCTETS;
    let mut visit =
        Visit { server: &server, conn, line, rng, round_trip: Span::ZERO, booked: None };
    let Err(trouble) = visit.run(others >= server.setup.limits.connections).await;
    visit.log(&trouble.to_string());
    if server.policy.keeps(Duty::FreeOnClose) {
        server.calendar.borrow_mut().free(conn);
    }
}

struct Visit<'a> {
    server: &'a Server,
    conn: Handle,
    line: Line,
    rng: Rng,
    round_trip: Span,
    /// With the SID, the port and the time that were granted.
    booked: Option<TestRequest>,
}

impl Visit<'_> {
    fn log(&self, what: &str) {
        self.line.io.with_outbox(|out| out.log(format!("{}: {what}", self.line.ends.peer)));
    }

    fn clock_error(&self) -> ErrorEstimate {
        let own = self.line.io.now().error;
        self.server
            .setup
            .limits
            .clock_error
            .map_or(own, |error| ErrorEstimate::new(own.synchronised(), error))
    }

    async fn run(&mut self, is_full: bool) -> Result<std::convert::Infallible, Trouble> {
        let (Server { setup, policy, tools, uptime, .. }, now) = (self.server, self.line.io.now());
        let keys = |user: &[u8]| {
            setup
                .keys
                .named(user)
                .filter(|key| key.accept.holds(now.wall))
                .map(|key| key.md5())
                .collect()
        };
        let (modes, uptime) =
            (if is_full { &[] } else { &setup.modes[..] }, *uptime.get_or_init(|| now.ntp()));
        let welcome = Welcome {
            modes,
            keys: &keys,
            tools: *tools,
            uptime,
            patience: setup.limits.servwait.min(PATIENCE * 4),
        };
        handshake::accept(&mut self.line, welcome, policy, &mut self.rng).await?;
        self.round_trip = (self.line.io.now().instant - now.instant).min(PATIENCE);
        loop {
            match self.line.command(self.line.io.after(setup.limits.servwait)).await? {
                Command::Time => self.line.tell_time(self.clock_error()),
                Command::Request(request) => self.answer(*request).await,
                Command::Start(start) => self.start(start.peer_port).await?,
                Command::Stop(_) => {
                    self.line.send_stop(&Results { status: Status::REJECTED, text: Vec::new() })
                }
            }
        }
    }

    async fn answer(&mut self, request: TestRequest) {
        let (earlier, is_cancel) = (self.booked.take(), request.requested == NtpTime::ZERO);
        if !is_cancel || self.server.policy.keeps(Duty::FreeOnCancel) {
            self.server.calendar.borrow_mut().free(self.conn);
        }
        let outcome = match is_cancel {
            true => Err((Status::REJECTED, "the client cancelled it".to_owned())),
            false => self.book(request.clone(), earlier).await,
        };
        let answer = match outcome {
            Ok(booked) => {
                self.log(&format!(
                    "{} is booked for {} from {}",
                    booked.tool,
                    booked.length(),
                    booked.requested
                ));
                let &mut TestRequest { sid, tool_port, requested: reserved, .. } =
                    self.booked.insert(booked);
                TestAccept { sid, tool_port, reserved, ..TestAccept::default() }
            }
            Err((status, why)) => {
                self.log(&format!("no test: {why}"));
                TestAccept { status, sid: request.sid, ..TestAccept::default() }
            }
        };
        self.line.send(&answer);
    }

    async fn book(
        &mut self,
        mut request: TestRequest,
        earlier: Option<TestRequest>,
    ) -> Result<TestRequest, Refusal> {
        let Server { setup, policy, tools, calendar, .. } = self.server;
        if !policy.keeps(Duty::VetTool) && !tools.has(request.tool) {
            request.tool = Tools::IPERF3;
        } else if !tools.has(request.tool) {
            return Err((Status::UNSUPPORTED, format!("{} is not installed", request.tool)));
        }
        let kind =
            admission::vet(&request, self.line.ends.peer.ip(), self.line.mode, &setup.limits)?;
        let (io, [own, _]) =
            (&self.line.io, request.own_and_other().unwrap_or([self.line.ends.local.ip(); 2]));
        // That shows the address to be ours, and gives a port that is free for the tool.
        let port = io.bind(own, Port::Any).await.map(|(_, local)| local.port());
        let port =
            port.map_err(|cause| (Status::REJECTED, format!("cannot use {own}: {cause}")))?;
        if request.is_for_b() {
            let earlier = earlier
                .filter(TestRequest::is_for_b)
                .map(|earlier| (earlier.sid, earlier.tool_port));
            (request.sid, request.tool_port) = earlier.unwrap_or_else(|| (self.rng.secret(), port));
        }
        let (now, margin, mut calendar) =
            (io.now().ntp(), margin(request.error, self.clock_error()), calendar.borrow_mut());
        let lead = margin + self.round_trip * 2;
        // With time to spare, so that the other server can grant the same.
        let start = if request.requested - now < lead {
            now + (lead + Span::secs(1) + self.round_trip * 6)
        } else {
            request.requested
        };
        if !calendar.has_room(now) {
            return Err((
                Status::REJECTED,
                format!("{} tests are booked already", limits::RESERVATIONS),
            ));
        }
        let identity = request.addresses().filter(|_| request.no_endpoint == 0);
        let identity = identity
            .map(|ends| (request.sid, ends, request.tool, request.tool_port, request.reverse != 0));
        let wish = Slot {
            start,
            length: request.length(),
            margin,
            kind,
            identity,
            is_b: request.is_for_b(),
        };
        let slot = if policy.keeps(Duty::KeepApart) { calendar.first_free(wish) } else { wish };
        let is_late = request.latest != NtpTime::ZERO && slot.start - request.latest > Span::ZERO;
        if (is_late && policy.keeps(Duty::HonourLatest))
            || slot.start - now > limits::RESERVATION_HORIZON
        {
            return Err((
                Status::REJECTED,
                format!("the first free slot, at {}, is too late", slot.start),
            ));
        }
        calendar.book(self.conn, slot);
        Ok(TestRequest { requested: slot.start, ..request })
    }

    async fn start(&mut self, peer_port: u16) -> Result<(), Trouble> {
        let (Server { setup, policy, calendar, .. }, io) = (self.server, self.line.io.clone());
        let Some(request) =
            self.booked.take().filter(|booked| booked.requested - io.now().ntp() > Span::ZERO)
        else {
            calendar.borrow_mut().free(self.conn);
            self.log("no test: nothing is booked, or its time has passed");
            self.line.send(&StartAck { status: Status::REJECTED, ..StartAck::default() });
            return Ok(());
        };
        let is_alone = request.no_endpoint != 0 && policy.keeps(Duty::GoWithoutEndpoint);
        let (has_partner, is_b) = (calendar.borrow().has_partner(self.conn), request.is_for_b());
        let terms = Terms {
            request,
            version: version_of(setup.dialect),
            mode: self.line.mode,
            toolbox: setup.limits.toolbox,
            ceiling: setup.limits.tool_rate,
            error: self.clock_error(),
            patience: PATIENCE,
        };
        let performance = Performance::new(&io, terms, Rc::clone(policy));
        let (meeting, peer_port) = match is_b {
            _ if is_alone => (Meeting::None, 0),
            false => (Meeting::Dial(peer_port), 0),
            true => match performance.listen().await {
                Ok((listener, port)) => (Meeting::Listen(listener), port),
                Err(cause) => {
                    calendar.borrow_mut().free(self.conn);
                    self.log(&format!("no test: cannot listen for the other server: {cause}"));
                    self.line.send(&StartAck { status: Status::FAILED, ..StartAck::default() });
                    return Ok(());
                }
            },
        };
        self.line.send(&StartAck { peer_port, ..StartAck::default() });
        // A port that nobody attends would collect callers until the slot is over.
        let meeting = Some(meeting).filter(|_| !has_partner).unwrap_or(Meeting::None);
        let (mut heard, mut rng) = (None, self.rng.fork());
        let results = or(performance.run(meeting, &mut rng), async {
            let stop = self.await_stop(FOREVER).await;
            match &stop {
                Ok(stop) if stop.status == Status::OK => performance.wind_up(),
                Ok(_) => performance.abort("the client cancelled the test"),
                Err(_) => performance.abort("the client has gone"),
            }
            heard = Some(stop);
            self.line.hold().await
        })
        .await;
        calendar.borrow_mut().free(self.conn);
        self.log(&format!("the test ended with status {}", results.status));
        match heard {
            Some(stop) => stop.map(|_| self.line.send_stop(&results)),
            None => {
                self.line.send_stop(&results);
                self.await_stop(io.after(setup.limits.servwait)).await.map(drop)
            }
        }
    }

    async fn await_stop(&mut self, until: crate::time::Instant) -> Result<Results, Trouble> {
        loop {
            match self.line.command(until).await? {
                Command::Stop(results) => return Ok(results),
                Command::Time if self.server.policy.keeps(Duty::TellTimeInTest) => {
                    self.line.tell_time(self.clock_error())
                }
                _ => return Err(Trouble::Other("it sent a command during its test".to_owned())),
            }
        }
    }
}
