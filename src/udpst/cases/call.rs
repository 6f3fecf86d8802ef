//! A tester's control phase with a server, step by step.

use crate::conformance::{Direction, Halt, Mode, Plan, Side, Trial};
use crate::endpoint::{Datagram, Event, FrameNumber, Lease};
use crate::rate::Rate;
use crate::time::{Instant, Span};
use crate::udpst::Edition;
use crate::udpst::handshake::{refusal, silence};
use crate::udpst::link::{Flaw, Link};
use crate::udpst::policy::Policy;
use crate::udpst::rates::{Table, sizes_of};
use crate::udpst::request::{self, Identity};
use crate::udpst::seal;
use crate::udpst::wire::*;
use crate::wire::{Message, udp_overhead};
use std::rc::Rc;

/// How long a response is awaited before its request is sent again.
pub const REPEAT: Span = Span::millis(400);
pub const SETUP_TRIES: i64 = 10;
const ACTIVATION_TRIES: i64 = 6;

/// A tester reads what it can of the peer's PDUs, and leaves their flaws to the observer.
pub fn lenient() -> Policy {
    Policy {
        overlooks: |kind, flaw| match kind {
            None => flaw == Flaw::Checksum,
            Some(kind) => flaw != Flaw::Id && kind != Kind::Setup,
        },
        ..Policy::default()
    }
}

/// One socket, and the Setup Request that it stands for.
pub struct Call {
    pub link: Link,
    pub setup: Setup,
    lease: Lease,
    pdu: Option<Vec<u8>>,
}

/// A datagram from the control port.
pub struct Answer {
    pub response: Setup,
    pub server_time: u32,
    pub ttl: u8,
    pub frame: FrameNumber,
}

async fn bind(trial: &Trial) -> Result<Lease, Halt> {
    match trial.io.bind_toward(trial.server).await {
        Ok((lease, _)) => Ok(lease),
        Err(cause) => Err(Halt::Shut(format!("cannot reach {}: {cause}", trial.server))),
    }
}

impl Call {
    /// Sends a Setup Request, whose time is `shift_s` from ours.
    pub async fn place(
        trial: &mut Trial,
        setup: &Setup,
        policy: Policy,
        shift_s: i32,
    ) -> Result<Self, Halt> {
        let mode = trial.modes.first().copied().unwrap_or(Mode::Auth0);
        let identity =
            Identity::new(Edition::of(trial.dialect), mode, trial.keys.all().first(), policy)
                .map_err(Halt::Shut)?;
        let lease = bind(trial).await?;
        let time = trial.io.now().wall.unix_seconds().wrapping_add_signed(shift_s);
        let mut link = identity.link(lease.handle, trial.server, time, trial.rng.fork());
        let setup = Setup { test_id: request::test_id(&mut trial.rng), ..setup.clone() };
        let call = Self { pdu: link.seal(time, &setup), link, setup, lease };
        call.repeat(trial);
        Ok(call)
    }

    /// The same request and keys on another socket, from which nothing has been sent yet.
    pub async fn twin(&self, trial: &mut Trial) -> Result<Self, Halt> {
        let lease = bind(trial).await?;
        let link = Link {
            socket: lease.handle,
            peer: trial.server,
            keys: self.link.keys.clone(),
            policy: Rc::clone(&self.link.policy),
            rng: trial.rng.fork(),
            ..self.link
        };
        Ok(Self { link, setup: self.setup.clone(), lease, pdu: self.pdu.clone() })
    }

    /// The Setup Request as it was sent.
    pub fn octets(&self) -> Vec<u8> {
        self.pdu.clone().unwrap_or_default()
    }

    pub fn send_octets(&self, trial: &Trial, pdu: Vec<u8>) {
        trial.io.with_outbox(|out| self.link.send_sealed(pdu, out));
    }

    pub fn repeat(&self, trial: &Trial) {
        self.pdu.iter().for_each(|pdu| self.send_octets(trial, pdu.clone()));
    }

    /// The last frame so far.
    pub async fn frame(&self, trial: &Trial) -> FrameNumber {
        trial.io.flush(self.lease.handle, trial.patience).await
    }

    /// The next datagram that `wanted` picks.
    pub async fn next(
        &self,
        trial: &Trial,
        until: Instant,
        wanted: impl Fn(&Datagram) -> bool,
    ) -> Option<Datagram> {
        let is_wanted = |event: &Event| matches!(event, Event::Received { socket, datagram, .. } if *socket == self.lease.handle && wanted(datagram));
        match trial.io.next(until, is_wanted).await {
            Some(Event::Received { datagram, .. }) => Some(datagram),
            _ => None,
        }
    }

    pub async fn answer(&self, trial: &Trial, wait: Span) -> Option<Answer> {
        let datagram = self
            .next(trial, trial.io.after(wait), |datagram| datagram.peer == trial.server)
            .await?;
        let opened = seal::open(
            self.link.edition,
            Kind::Setup,
            &datagram.payload,
            self.link.keys.as_ref(),
            Side::Server,
        );
        let response = if opened.is_opaque {
            Setup::default()
        } else {
            Setup::decode(self.link.edition.layout(), &opened.body)
        };
        Some(Answer {
            response,
            server_time: opened.trailer.time,
            ttl: datagram.ttl,
            frame: self.frame(trial).await,
        })
    }

    /// Gets a connection, with whichever packet sizes the server insists on. It asks for no more
    /// bandwidth than `rate`, and waits while the server is full.
    pub async fn dial(
        trial: &mut Trial,
        direction: Direction,
        rate: Rate,
        policy: &Policy,
    ) -> Result<(Self, Answer), Halt> {
        let mut plan = Plan { direction: Some(direction), ..Plan::default() };
        plan.capacity.max_bandwidth = Some(rate.min(Rate::mbit((!UPSTREAM_BIT).into())));
        let (edition, until, mut tried) =
            (Edition::of(trial.dialect), trial.io.after(trial.patience), 0);
        let mut setup = request::setup(edition, &plan, 1, 0);
        loop {
            let mut call = Self::place(trial, &setup, policy.clone(), 0).await?;
            let answer = call.insist(trial).await?;
            let why = format!("{}: {}", trial.server, refusal(&answer.response, edition));
            match answer.response.code {
                Code::OK if answer.response.test_port != 0 => {
                    call.link.peer.set_port(answer.response.test_port);
                    return Ok((call, answer));
                }
                Code::JUMBO if tried < 4 => setup.modifiers ^= JUMBO,
                Code::MTU if tried < 4 => setup.modifiers ^= TRADITIONAL_MTU,
                Code::CAPACITY | Code::ALLOCATION if trial.io.now().instant < until => {
                    trial.io.sleep(Span::secs(1)).await
                }
                Code::CAPACITY => return Err(Halt::Refused(format!("{why}; lower --max-rate"))),
                Code::MODE => return Err(Halt::Skip(why)),
                code if code.is_about_keys() || code == Code::VERSION => {
                    return Err(Halt::Shut(why));
                }
                _ => return Err(Halt::Refused(why)),
            }
            tried += 1;
        }
    }

    /// Repeats the request until it is answered.
    pub async fn insist(&self, trial: &Trial) -> Result<Answer, Halt> {
        for tries in 0..SETUP_TRIES {
            if tries > 0 {
                self.repeat(trial);
            }
            if let Some(answer) = self.answer(trial, REPEAT).await {
                return Ok(answer);
            }
        }
        let why = format!(
            "{}: {}, or it speaks another dialect",
            trial.server,
            silence(self.link.mode, REPEAT * SETUP_TRIES)
        );
        // A server need not say that it lacks an optional mode.
        Err(if self.link.mode > 1 { Halt::Skip(why) } else { Halt::Shut(why) })
    }

    pub fn into_parts(self) -> (Lease, Link) {
        (self.lease, self.link)
    }

    pub fn table(&self) -> Table {
        Table { sizes: sizes_of(self.setup.modifiers), overhead: udp_overhead(self.link.peer.ip()) }
    }

    /// An upstream test at the lowest rate, so that nothing is sent if it is abandoned.
    pub fn modest_request(&self) -> Activation {
        let plan = Plan {
            direction: Some(Direction::Up),
            test_time: Some(Span::secs(5)),
            ..Plan::default()
        };
        request::activation(self.link.edition, &plan, self.table())
    }

    pub fn send(&mut self, trial: &Trial, request: &impl Pdu) {
        let now = trial.io.now();
        trial.io.with_outbox(|out| self.link.send(now, request, out));
    }

    /// An Activation Response, whatever its digest.
    pub async fn terms(&self, trial: &Trial, wait: Span) -> Option<Activation> {
        let edition = self.link.edition;
        let decode = |datagram: &Datagram| {
            let opened = seal::open(
                edition,
                Kind::Activation,
                &datagram.payload,
                self.link.keys.as_ref(),
                Side::Server,
            );
            (datagram.peer == self.link.peer && id_of(&opened.body) == Some(Kind::Activation.id()))
                .then(|| Activation::decode(edition.layout(), &opened.body))
        };
        decode(
            &self.next(trial, trial.io.after(wait), |datagram| decode(datagram).is_some()).await?,
        )
    }

    pub async fn activate(&mut self, trial: &Trial, request: &Activation) -> Option<Activation> {
        for _ in 0..ACTIVATION_TRIES {
            self.send(trial, request);
            if let Some(terms) = self.terms(trial, REPEAT).await {
                return Some(terms);
            }
        }
        None
    }
}
