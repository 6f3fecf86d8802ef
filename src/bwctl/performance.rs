//! One end of a test that has been started: it meets the other end, compares clocks, runs the tool
//! in its slot, and exchanges results.

use super::handshake::{self, Login, Welcome};
use super::line::{Command, FOREVER, Line, Results, Trouble};
use super::policy::{Duty, Policy};
use super::tools;
use super::wire::*;
use crate::conformance::{Mode, Toolbox};
use crate::endpoint::{Event, Io, Lease, Rng};
use crate::rate::Rate;
use crate::time::{ErrorEstimate, Instant, Span};
use futures_lite::future::or;
use std::cell::{Cell, RefCell};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;

/// How long a tool may go on after the other end has finished.
const GRACE: Span = Span::secs(1);

/// How much earlier than its time a slot is held, and how much longer. A clock that is not
/// synchronised claims an error of 16 s, which would leave the calendar mostly margins.
pub fn margin(one: ErrorEstimate, other: ErrorEstimate) -> Span {
    Span::millis(1_500) + (one.span() + other.span()).min(Span::secs(2))
}

pub struct Terms {
    /// For this end, with the SID, the port and the time that were granted.
    pub request: TestRequest,
    pub version: u8,
    /// That of the control connection. The link is at least as well protected.
    pub mode: Mode,
    pub toolbox: Toolbox,
    pub ceiling: Rate,
    pub error: ErrorEstimate,
    pub patience: Span,
}

pub enum Meeting {
    None,
    Listen(Lease),
    Dial(u16),
}

pub struct Performance {
    pub io: Io,
    pub terms: Terms,
    policy: Rc<Policy>,
    pub own: IpAddr,
    pub other: IpAddr,
    pub start: Instant,
    pub margin: Span,
    /// When the tool has to end, and why, if the test is thereby broken off.
    end: Cell<Instant>,
    aborted: RefCell<Option<String>>,
    /// Whether the link came about.
    pub has_met: Cell<bool>,
    /// Whether the other end closed it without a StopSession.
    pub was_left: Cell<bool>,
}

impl Performance {
    pub fn new(io: &Io, terms: Terms, policy: Rc<Policy>) -> Self {
        let (start, margin) = (
            io.now().instant_of(terms.request.requested),
            margin(terms.request.error, terms.error),
        );
        let [own, other] =
            terms.request.own_and_other().unwrap_or([Ipv4Addr::UNSPECIFIED.into(); 2]);
        let end = Cell::new(start + (terms.request.length() + margin));
        Self {
            io: io.clone(),
            terms,
            policy,
            own,
            other,
            start,
            margin,
            end,
            aborted: RefCell::default(),
            has_met: Cell::new(false),
            was_left: Cell::new(false),
        }
    }

    /// Returns when the tool has to end.
    pub async fn ended(&self) {
        self.io.reach(|| self.end.get()).await;
    }

    fn end_within(&self, span: Span) {
        self.end.set(self.end.get().min(self.io.after(span)));
        self.io.nudge();
    }

    pub fn abort(&self, why: &str) {
        self.aborted.borrow_mut().get_or_insert_with(|| why.to_owned());
        self.end_within(Span::ZERO);
    }

    /// The client has asked for the results. A tool whose time is about up may finish.
    pub fn wind_up(&self) {
        if self.end.get() - self.io.now().instant > self.margin * 2 {
            self.end_within(Span::ZERO);
        }
    }

    pub async fn listen(&self) -> Result<(Lease, u16), String> {
        self.io.listen(self.own).await.map(|(listener, local)| (listener, local.port()))
    }

    pub async fn run(&self, meeting: Meeting, rng: &mut Rng) -> Results {
        let late = async {
            self.io.reach(|| self.end.get().min(self.start + self.margin)).await;
            Err(Trouble::Other(
                "it had not come and told its time when the test was to begin".to_owned(),
            ))
        };
        let mut link = match or(self.meet(meeting, rng), late).await {
            Ok(Some(link)) => link,
            Ok(None) => return self.conclude(tools::run(self).await),
            Err(trouble) => {
                self.abort(&format!("no link with the other server, {}: {trouble}", self.other));
                return self.conclude(Results::EMPTY);
            }
        };
        let mut is_answered = false;
        let results = or(tools::run(self), async {
            self.attend(&mut link).await;
            is_answered = true;
            link.hold().await
        })
        .await;
        let results = self.conclude(results);
        link.send_stop(&results);
        if !is_answered {
            // The other end keeps to its slot, though we may have finished early.
            let until = (self.start + self.terms.request.length()).max(self.io.now().instant)
                + self.terms.patience;
            let until =
                if results.status == Status::OK { until } else { self.io.after(self.margin) };
            let _ = self.await_stop(&mut link, until).await;
        }
        results
    }

    fn conclude(&self, results: Results) -> Results {
        match self.aborted.borrow().as_deref() {
            Some(why) => results.failing(why),
            None => results,
        }
    }

    async fn meet(&self, meeting: Meeting, rng: &mut Rng) -> Result<Option<Line>, Trouble> {
        let Terms { version, mode, patience, toolbox, ref request, .. } = self.terms;
        let (io, tamper) = (&self.io, self.policy.link_tamper.clone());
        let modes: Vec<Mode> = Modes::ALL.into_iter().filter(|&each| each >= mode).collect();
        match meeting {
            Meeting::None => Ok(None),
            Meeting::Dial(_) if !self.policy.keeps(Duty::Dial) => Ok(None),
            Meeting::Listen(_) if !self.policy.keeps(Duty::Listen) => Ok(None),
            Meeting::Dial(port) => {
                let connected = io
                    .connect_from(Some(self.own), SocketAddr::new(self.other, port), 0, patience)
                    .await;
                let mut link = Line::new(io, connected.map_err(Trouble::Other)?, version, tamper);
                let login = Login { modes: &modes, user: Some((LINK_USER, request.sid)), patience };
                handshake::open(&mut link, login, &Policy::default(), rng).await?;
                self.has_met.set(true);
                self.compare_clocks(&mut link).await;
                Ok(Some(link))
            }
            Meeting::Listen(listener) => {
                let connected = loop {
                    if let Some(Event::Called { conn, ends, .. }) =
                        io.next_on(listener.handle, FOREVER).await
                    {
                        let lease = io.lease(conn);
                        if ends.peer.ip() == self.other {
                            break (lease, ends);
                        }
                    }
                };
                drop(listener);
                let mut link = Line::new(io, connected, version, tamper);
                let (tools, uptime) = (tools::available(toolbox), io.now().ntp());
                let welcome = Welcome {
                    modes: &modes,
                    keys: &|_| vec![request.sid],
                    tools,
                    uptime,
                    patience,
                };
                handshake::accept(&mut link, welcome, &Policy::default(), rng).await?;
                self.has_met.set(true);
                Ok(Some(link))
            }
        }
    }

    async fn compare_clocks(&self, link: &mut Line) {
        if self.policy.keeps(Duty::AskTime) {
            let asked = self.io.now().ntp();
            match link.ask_time(self.terms.patience).await {
                Ok(theirs) if self.policy.keeps(Duty::HeedTime) => {
                    let apart = (asked - theirs.time).max(theirs.time - self.io.now().ntp());
                    let allowed = theirs.error.span() + self.terms.error.span();
                    if apart > allowed {
                        self.abort(&format!("the servers' clocks are at least {apart} apart, and their errors allow {allowed}"));
                    }
                }
                Ok(_) => {}
                Err(trouble) => {
                    self.abort(&format!("the other server did not tell its time: {trouble}"))
                }
            }
        }
    }

    /// Returns when the other end has stopped, or is gone.
    async fn attend(&self, link: &mut Line) {
        let stop = self.await_stop(link, FOREVER).await;
        self.was_left.set(matches!(stop, Err(Trouble::Closed)));
        match stop {
            Ok(stop) if stop.status == Status::OK => self.end_within(GRACE),
            Ok(stop) => {
                self.abort(&format!("the other server ended the test with status {}", stop.status))
            }
            Err(trouble) => self.abort(&format!("the other server is gone: {trouble}")),
        }
    }

    async fn await_stop(&self, link: &mut Line, until: Instant) -> Result<Results, Trouble> {
        loop {
            match link.command(until).await? {
                Command::Stop(results) => return Ok(results),
                Command::Time => link.tell_time(self.terms.error),
                _ => return Err(Trouble::Other("it sent a client's command".to_owned())),
            }
        }
    }
}
