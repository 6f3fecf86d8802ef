//! One test with the peer, in which the reference endpoint plays our side under a case's policy.

use super::call::{Call, lenient};
use crate::conformance::{Direction, Halt, Plan, ServerLimits, Trial};
use crate::endpoint::{Event, FrameNumber, Outbox};
use crate::rate::Rate;
use crate::time::{Span, WallTime};
use crate::udpst::policy::Policy;
use crate::udpst::request;
use crate::udpst::seal::Proof;
use crate::udpst::server::Server;
use crate::udpst::transfer::Transfer;
use crate::udpst::wire::*;
use crate::wire::Dscp;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// Some servers take no shorter test.
const LEAST_DURATION_S: u16 = 5;
/// A thousand small packets a second.
const GENTLE_ROW: u16 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    Fixed(u16),
    /// A search from this row.
    From(u16),
    /// As a client asks, or a search from the first row.
    Natural,
}

pub struct Exercise {
    /// Whether the peer sends the load.
    pub peer_sends: bool,
    pub policy: Policy,
    pub pace: Pace,
    /// How long to go on. Without it, the test runs to the end of its shortest duration.
    pub length: Option<Span>,
    pub trial_ms: Option<u16>,
    /// Whether to ask a server for a DSCP and a random payload.
    pub has_options: bool,
    pub has_checksums: bool,
}

impl Exercise {
    pub fn new(peer_sends: bool, length_ms: i64) -> Self {
        let length = Some(Span::millis(length_ms));
        Self {
            peer_sends,
            policy: lenient(),
            pace: Pace::Fixed(GENTLE_ROW),
            length,
            trial_ms: None,
            has_options: false,
            has_checksums: false,
        }
    }

    fn shape(&self, max_rate: Rate) -> impl Fn(&mut Activation) + use<> {
        let (pace, trial_ms, top) =
            (self.pace, self.trial_ms, u16::try_from(max_rate.0 / 1_000_000).unwrap_or(u16::MAX));
        move |terms| {
            terms.trial_ms = trial_ms.unwrap_or(terms.trial_ms);
            match pace {
                Pace::Fixed(row) => {
                    (terms.row, terms.modifiers) = (row.min(top), terms.modifiers & !ROW_IS_START)
                }
                Pace::From(row) => {
                    (terms.row, terms.modifiers) = (row.min(top), terms.modifiers | ROW_IS_START)
                }
                Pace::Natural => {}
            }
        }
    }

    /// Notes what comes from the peer on a test port, and gives our PDUs their checksums.
    fn listen(&mut self) -> Rc<RefCell<Heard>> {
        let heard = Rc::new(RefCell::new(Heard::default()));
        let shared = Rc::clone(&heard);
        self.policy.interposer.events(move |event| {
            if let Event::Received { datagram, arrived, .. } = &event {
                let mut heard = shared.borrow_mut();
                let is_data = matches!(id_of(&datagram.payload), Some(LOAD_ID))
                    || datagram.payload.len() > 150;
                (heard.datagrams, heard.octets) =
                    (heard.datagrams + 1, heard.octets + datagram.payload.len() as u64);
                heard.data = heard
                    .data
                    .map(|[first, last]| [first, if is_data { *arrived } else { last }])
                    .or(is_data.then_some([*arrived; 2]));
            }
            Some(event)
        });
        if self.has_checksums {
            [Kind::Setup, Kind::Activation, Kind::Status].into_iter().for_each(|kind| {
                self.policy.reseal(kind, |sealing| sealing.checksum = Proof::Right)
            });
        }
        heard
    }
}

/// What the peer did on its test port.
#[derive(Default, Clone)]
pub struct Heard {
    pub datagrams: u64,
    octets: u64,
    /// When its first and its last Load or Status came.
    pub data: Option<[WallTime; 2]>,
    /// When we began to confirm the server's stop, and when we were done.
    pub stopped: Option<WallTime>,
    pub ended: WallTime,
    pub round_trip: Span,
    pub duration: Span,
    pub frame: FrameNumber,
}

impl Heard {
    /// How long the peer went on, if it then fell silent while we still listened.
    pub fn fell_silent(&self) -> Option<Span> {
        self.data
            .filter(|[_, last]| self.ended - *last >= Span::millis(900))
            .map(|[first, last]| last - first)
    }

    fn expect_data(self) -> Result<Self, Halt> {
        self.data.map(|_| self).ok_or(Halt::Undecided(
            "the test did not begin: no Load or Status came from the peer".to_owned(),
        ))
    }
}

pub trait Peer {
    async fn exercise(trial: &mut Trial, exercise: Exercise) -> Result<Heard, Halt>;
}

pub struct AServer;
pub struct AClient;

impl Peer for AServer {
    async fn exercise(trial: &mut Trial, mut exercise: Exercise) -> Result<Heard, Halt> {
        let (heard, max_rate) = (exercise.listen(), trial.max_rate);
        let direction = if exercise.peer_sends { Direction::Down } else { Direction::Up };
        exercise.policy.ceiling = Some(max_rate);
        exercise.policy.linger = exercise.policy.linger.max(Span::millis(120));
        hold_at(max_rate, &mut exercise.policy);
        let (mut call, _) = Call::dial(trial, direction, max_rate, &exercise.policy).await?;
        let duration = Span::secs(LEAST_DURATION_S.into())
            .max(exercise.length.map_or(Span::ZERO, |length| length + Span::secs(2)));
        let mut plan =
            Plan { direction: Some(direction), test_time: Some(duration), ..Plan::default() };
        (plan.dscp, plan.capacity.random_payload) = (
            if exercise.has_options { Dscp::from_tos(0x28) } else { Dscp::DEFAULT },
            exercise.has_options,
        );
        (plan.capacity.sub_interval, plan.capacity.error_threshold) =
            (Some(Span::millis(500)), Some(5));
        plan.capacity.high_speed_delta =
            Some(u8::try_from(max_rate.0 / 20_000_000).unwrap_or(u8::MAX).max(1));
        let (table, asked) = (call.table(), trial.io.now().instant);
        let mut request = request::activation(call.link.edition, &plan, table);
        exercise.shape(max_rate)(&mut request);
        let mut terms = call.activate(trial, &request).await;
        // A server may keep fixed and starting rates from its clients (RFC 9946 §4.1).
        if request.row != DEFAULT_ROW
            && terms.as_ref().is_some_and(|terms| terms.code == BAD_PARAMETERS)
        {
            (request.row, request.modifiers) = (DEFAULT_ROW, request.modifiers & !ROW_IS_START);
            call = Call::dial(trial, direction, max_rate, &exercise.policy).await?.0;
            terms = call.activate(trial, &request).await;
        }
        let terms = terms.ok_or(Halt::Undecided("no Activation Response came".to_owned()))?;
        if terms.code != Code::OK.0 || terms.direction != request.direction || terms.trial_ms == 0 {
            return Err(Halt::Refused(format!(
                "the server did not accept the test as asked (cmdResponse {})",
                terms.code
            )));
        }
        let (io, now, duration) = (trial.io.clone(), trial.io.now(), terms.duration());
        let (lease, mut link) = call.into_parts();
        link.checksum = exercise.has_checksums;
        let transfer = Rc::new(RefCell::new(
            io.with_outbox(|out| Transfer::start(now, link, terms, table, None, out)),
        ));
        let mut endpoint = exercise.policy.interposer.wrap(Rc::clone(&transfer));
        let (is_over, stopped) = (|| transfer.borrow().outcome.is_some(), Cell::new(None));
        let is_enough = || {
            stopped.set(stopped.get().or(transfer.borrow().is_stopping().then(|| io.now().wall)));
            // A server that ignores both the bandwidth and the reports is stopped early.
            is_over()
                || Rate::of(
                    heard.borrow().octets,
                    (io.now().instant - now.instant).max(Span::millis(200)),
                )
                .0 > max_rate.0.max(2_000_000) / 2 * 3
        };
        io.drive(
            &mut endpoint,
            io.after(exercise.length.unwrap_or(duration.min(Span::secs(30)) + Span::secs(10))),
            is_enough,
        )
        .await;
        let (ended, stop_time) = (io.now().wall, io.now());
        if !is_over() {
            io.with_outbox(|out: &mut Outbox| transfer.borrow_mut().stop(stop_time, out));
            io.drive(&mut endpoint, io.after(Span::secs(2)), is_over).await;
        }
        let frame = io.flush(lease.handle, trial.patience).await;
        Heard {
            stopped: stopped.get(),
            ended,
            round_trip: now.instant - asked,
            duration,
            frame,
            ..heard.take()
        }
        .expect_data()
    }
}

/// Keeps a server's search at `rate`, by reporting a delay between the two thresholds from there on.
fn hold_at(rate: Rate, policy: &mut Policy) {
    policy.tamper.on(move |status: &mut Status, passing| {
        let found = Rate::of(status.octets.into(), Span::micros(status.trial_time_us.into()));
        if passing.outgoing
            && found > rate.percent(90)
            && status.sequence > 1
            && !(60..NO_DELAY).contains(&status.rtt_variation_ms)
        {
            (status.rtt_variation_ms, status.rtt_min_ms) = (60, status.rtt_min_ms % NO_DELAY);
        }
    });
}

impl AClient {
    /// Serves one test. What the client then does is the caller's to judge.
    pub async fn serve(trial: &mut Trial, mut exercise: Exercise) -> Result<Heard, Halt> {
        let (heard, shape, asked_up) =
            (exercise.listen(), exercise.shape(trial.max_rate), Rc::new(Cell::new(None)));
        let (direction, mut policy) = (Rc::clone(&asked_up), exercise.policy);
        let duration =
            Span::secs(exercise.length.map_or(1, |length| (length + Span::millis(999)).as_secs()));
        // A client that miscounts is to be judged, not shut out.
        (policy.ceiling, policy.challenges) = (Some(trial.max_rate), false);
        policy.answer = |code| {
            Some(if matches!(code, Code::JUMBO | Code::MTU | Code::CONNECTIONS) {
                Code::OK
            } else {
                code
            })
        };
        policy.tamper.on(move |request: &mut Activation, passing| {
            if !passing.outgoing {
                direction.set(Some(request.is_upstream()));
                request.duration_s = duration.as_secs() as u16;
                shape(request);
            }
        });
        let limits = ServerLimits { one_dialect: true, ..ServerLimits::default() };
        let setup = trial.server_setup(limits);
        let server = Server::new(setup, policy);
        let (activity, io) = (Rc::clone(&server.activity), trial.io.clone());
        let mut endpoint = server.wrapped();
        io.drive(&mut endpoint, io.after(trial.wait), || {
            activity.open.get() > 0 || activity.refusal.borrow().is_some()
        })
        .await;
        match activity.refusal.take() {
            _ if activity.open.get() > 0 => {}
            Some((Code::MODE, why)) => {
                return Err(Halt::Skip(format!("the client asked for another mode ({why})")));
            }
            Some((_, why)) => return Err(Halt::Shut(why)),
            None => return Err(Halt::Shut(format!("no Setup Request came in {}", trial.wait))),
        }
        io.drive(&mut endpoint, io.after(duration + Span::secs(12)), || activity.open.get() == 0)
            .await;
        if asked_up.get().is_some_and(|is_up| is_up != exercise.peer_sends) {
            let wanted = if exercise.peer_sends { "upstream" } else { "downstream" };
            return Err(Halt::Skip(format!(
                "it takes a test that goes {wanted}; put {{direction}} or {{d}} in the --exec command"
            )));
        }
        let frame = io.flush(io.with_outbox(Outbox::new_handle), trial.patience).await;
        Ok(Heard { ended: io.now().wall, duration, frame, ..heard.take() })
    }
}

impl Peer for AClient {
    async fn exercise(trial: &mut Trial, exercise: Exercise) -> Result<Heard, Halt> {
        Self::serve(trial, exercise).await?.expect_data()
    }
}
