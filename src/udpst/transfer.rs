//! The data phase of one connection, at either end and in either direction: who sends what, the
//! watchdogs, and the stop (RFC 9946 §8 and §9).

use super::challenge::Challenge;
use super::link::Link;
use super::policy::{TERMINATION, WATCHDOG};
use super::rates::{SendingRate, Table};
use super::receiver::Receiver;
use super::search::{Feedback, Search};
use super::sender::Sender;
use super::wire::{Activation, Load, RANDOM_PAYLOAD, STOPPING, Status, TESTING};
use crate::conformance::Side;
use crate::endpoint::{Action, Endpoint, Event, Outbox, earliest};
use crate::time::{Instant, Now, Span, WallTime};
use crate::wire::{Layout, Message};

/// How long a server puts off the stop for the report of the last sub-interval.
const GRACE: Span = Span::millis(500);

enum Role {
    Sending(Sender),
    Receiving(Box<Receiver>),
}

pub struct Transfer {
    pub link: Link,
    /// As the server accepted them.
    pub terms: Activation,
    table: Table,
    role: Role,
    /// A server's.
    search: Option<Search>,
    /// Until it is met, the load stays in the first row.
    challenge: Option<Challenge>,
    time_up: Instant,
    began: Instant,
    /// When the latest valid PDU came.
    heard: Option<Instant>,
    /// Backoffs since then (RFC 9097 §8.1).
    backoffs: i64,
    sub_intervals: u32,
    /// When this end began to send the stop indication.
    stopping: Option<Instant>,
    pub outcome: Option<Result<(), String>>,
}

impl Transfer {
    /// A client is given no search.
    pub fn start(
        now: Now,
        mut link: Link,
        terms: Activation,
        table: Table,
        search: Option<Search>,
        out: &mut Outbox,
    ) -> Self {
        out.push(Action::Tune { socket: link.socket });
        link.tos = terms.tos;
        let role = match terms.is_upstream() == (link.side == Side::Client) {
            true => {
                Role::Sending(Sender::new(table, terms.modifiers & RANDOM_PAYLOAD != 0, &mut link))
            }
            false => Role::Receiving(Box::new(Receiver::new(
                (link.policy.trial)(terms.trial()),
                terms.sub_interval(),
            ))),
        };
        let (began, time_up, first) = (now.instant, now.instant + terms.duration(), terms.rate);
        let is_forgeable = link.side == Side::Server && link.mode == 0 && !terms.is_upstream();
        let challenge = (is_forgeable && link.policy.challenges).then(Challenge::default);
        let mut transfer = Self {
            link,
            terms,
            table,
            role,
            search,
            challenge,
            time_up,
            began,
            heard: None,
            backoffs: 0,
            sub_intervals: 0,
            stopping: None,
            outcome: None,
        };
        transfer.send_at(now.instant, transfer.searched_rate().unwrap_or(first));
        if let Role::Receiving(receiver) = &mut transfer.role
            && !transfer.link.policy.awaits_load
        {
            receiver.begin(now.instant);
        }
        transfer
    }

    /// A client takes up the load that came before the Activation Response.
    pub fn take_over(&mut self, early: Receiver) {
        if let Role::Receiving(receiver) = &mut self.role {
            receiver.take_over(early);
        }
    }

    /// A client ends the test early, as if the server had.
    pub fn stop(&mut self, now: Now, out: &mut Outbox) {
        self.stopping.get_or_insert(now.instant);
        match &mut self.role {
            Role::Sending(sender) => sender.send_stop(now, &mut self.link, out),
            Role::Receiving(_) => self.report(now, out),
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.is_some()
    }

    pub fn receive(&mut self, now: Now, pdu: &[u8], arrived: WallTime, out: &mut Outbox) {
        let action = match &mut self.role {
            Role::Receiving(receiver) => {
                let Ok(load) = self.link.read_load(pdu) else { return };
                if load.action == TESTING {
                    receiver.count(now.instant, &load, arrived);
                }
                load.action
            }
            Role::Sending(sender) => {
                let Ok(status) = self.link.read::<Status>(now, pdu) else { return };
                if sender.hear(now.instant, &status) {
                    self.sub_intervals = status.sub_number;
                    self.challenge.take_if(|challenge| challenge.hear(&status));
                    self.adjust(Feedback::of(&status, &self.terms, self.link.policy.heeds));
                    self.send_at(now.instant, self.searched_rate().unwrap_or(status.rate));
                }
                status.action
            }
        };
        (self.heard, self.backoffs) = (Some(now.instant), 0);
        match self.link.side {
            _ if action == TESTING => {}
            Side::Server => self.outcome = Some(Ok(())),
            Side::Client if self.stopping.is_none() => self.stop(now, out),
            Side::Client => {}
        }
    }

    pub fn wake(&mut self, now: Now, out: &mut Outbox) {
        let is_due = |due: Option<Instant>| due.is_some_and(|due| due <= now.instant);
        if let Some((_, outcome)) = self.endings().into_iter().find(|&(due, _)| is_due(due)) {
            let quiet = self.timeout();
            self.outcome = Some(match outcome {
                _ if self.stopping.is_some() && self.link.side == Side::Client => Ok(()),
                Ending::Silence => Err(format!(
                    "no {} came for {quiet}",
                    if matches!(self.role, Role::Sending(_)) { "Status" } else { "Load" }
                )),
                Ending::Unproven => {
                    Err("its reports did not match the load, so its address may be forged"
                        .to_owned())
                }
                Ending::Overrun => {
                    Err("its time was up, and the stop was not exchanged".to_owned())
                }
            });
            return;
        }
        if is_due(self.stop_due()) {
            self.stopping = Some(now.instant);
        }
        while is_due(self.backoff_due()) {
            self.backoffs += 1;
            self.adjust(Feedback::Impaired);
            self.searched_rate().into_iter().for_each(|rate| self.send_at(now.instant, rate));
        }
        let (action, rx_stopped) = self.indications(now.instant);
        match &mut self.role {
            Role::Sending(sender) => {
                let mut send =
                    |out: &mut Outbox| sender.send(now, action, rx_stopped, &mut self.link, out);
                let Some(challenge) = &mut self.challenge else { return send(out) };
                for sent in out.divert(send) {
                    if let Action::SendTo { datagram, .. } = &sent {
                        challenge.sent(Load::decode(Layout::FULL, &datagram.payload).length);
                    }
                    out.push(sent);
                }
            }
            Role::Receiving(receiver) if is_due(receiver.deadline()) => self.report(now, out),
            Role::Receiving(_) => {}
        }
    }

    fn report(&mut self, now: Now, out: &mut Outbox) {
        let Role::Receiving(receiver) = &mut self.role else { return };
        let mut status = receiver.report(now);
        self.sub_intervals = status.sub_number;
        self.adjust(Feedback::of(&status, &self.terms, self.link.policy.heeds));
        let (action, rx_stopped) = self.indications(now.instant);
        (status.action, status.rx_stopped) = (action, rx_stopped.into());
        status.rate = self.searched_rate().unwrap_or_default();
        self.link.send(now, &status, out);
    }

    /// testAction and rxStopped.
    fn indications(&self, now: Instant) -> (u8, bool) {
        let is_quiet = now - self.heard.unwrap_or(self.began) > WATCHDOG / 2;
        (if self.stopping.is_some() { STOPPING } else { TESTING }, is_quiet)
    }

    fn adjust(&mut self, feedback: Feedback) {
        if let (Some(search), None) = (&mut self.search, &self.challenge) {
            search.adjust(feedback);
        }
    }

    fn searched_rate(&self) -> Option<SendingRate> {
        self.search
            .as_ref()
            .map(|search| self.table.row(if self.challenge.is_some() { 0 } else { search.row }))
    }

    fn send_at(&mut self, now: Instant, mut rate: SendingRate) {
        let Role::Sending(sender) = &mut self.role else { return };
        if let Some(ceiling) =
            self.link.policy.ceiling.filter(|&ceiling| rate.ip_rate(self.table.overhead) > ceiling)
        {
            rate = self.table.row(self.table.row_within(ceiling));
        }
        (self.link.policy.rate)(&mut rate);
        sender.set_rate(now, rate);
    }

    /// The first PDU may be a long round trip away.
    fn timeout(&self) -> Span {
        let policy = &self.link.policy;
        let timeout = if matches!(self.role, Role::Sending(_)) {
            policy.status_timeout
        } else {
            policy.load_timeout
        };
        if self.heard.is_some() { timeout } else { timeout.max(TERMINATION) }
    }

    fn endings(&self) -> [(Option<Instant>, Ending); 4] {
        let policy = &self.link.policy;
        let confirmed = self
            .stopping
            .filter(|_| self.link.side == Side::Client)
            .map(|since| since + policy.linger);
        [
            (
                Some(self.heard.unwrap_or(self.began) + self.timeout())
                    .filter(|_| confirmed.is_none()),
                Ending::Silence,
            ),
            (Some(self.time_up + policy.overrun), Ending::Overrun),
            (confirmed, Ending::Overrun),
            (self.challenge.as_ref().map(|_| self.began + TERMINATION), Ending::Unproven),
        ]
    }

    fn stop_due(&self) -> Option<Instant> {
        let is_ours =
            self.link.side == Side::Server && self.link.policy.stops && self.stopping.is_none();
        is_ours.then(|| {
            let is_reported = self.terms.sub_interval() * (i64::from(self.sub_intervals) + 1)
                > self.terms.duration();
            self.time_up + if is_reported { Span::ZERO } else { GRACE }
        })
    }

    fn backoff_due(&self) -> Option<Instant> {
        let is_ours = self.search.is_some()
            && self.link.policy.heeds.silence
            && matches!(self.role, Role::Sending(_));
        let wait =
            Span::millis(self.terms.upper_ms.into()) + self.terms.trial() * (2 + self.backoffs);
        // The first Status is not overdue on a long path, where a backoff would end the fast search.
        is_ours.then(|| self.heard.unwrap_or(self.began + WATCHDOG) + wait)
    }
}

#[derive(Clone, Copy)]
enum Ending {
    Silence,
    Overrun,
    Unproven,
}

impl Endpoint for Transfer {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        match event {
            _ if self.outcome.is_some() => {}
            Event::Received { socket, datagram, arrived }
                if socket == self.link.socket && datagram.peer == self.link.peer =>
            {
                self.receive(now, &datagram.payload, arrived, out);
            }
            Event::Failed { handle, cause } if handle == self.link.socket => {
                self.outcome = Some(Err(format!("cannot send: {cause}")))
            }
            Event::Wake => self.wake(now, out),
            Event::Interrupt if self.link.side == Side::Client => self.stop(now, out),
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let role = match &self.role {
            Role::Sending(sender) => sender.deadline(),
            Role::Receiving(receiver) => receiver.deadline(),
        };
        let endings = self.endings().map(|(due, _)| due);
        earliest([role, self.stop_due(), self.backoff_due(), earliest(endings)])
            .filter(|_| self.outcome.is_none())
    }

    fn is_done(&self) -> bool {
        self.outcome.is_some()
    }
}
