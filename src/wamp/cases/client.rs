//! Shared cases for a Control-Client. Each is the reference server with one thing changed, and
//! takes one connection.

use super::Flavour;
use crate::conformance::{Case, CaseResult, Halt, Requirement, ServerLimits, Trial, case};
use crate::endpoint::{Action, Event, FrameNumber, Handle, Interposer, Port};
use crate::limits;
use crate::time::Span;
use crate::wamp::client::{SPLIT_AT, SPLIT_PAUSE};
use crate::wamp::requirements::client::*;
use crate::wamp::wire::{
    Accept, AcceptSession, Greeting, Modes, Probe, Request, ServerStart, SetUpResponse, StartAck,
    StartSessions, StopSessions,
};
use crate::wamp::{Edition, Policy};
use crate::wire::{Fate, Passing, Tamper};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// The longest that a client's own measurement is waited for.
const LONGEST_TEST: Span = Span::secs(300);

pub fn baseline<F: Flavour>() -> Case {
    case!(Client "measurement", Baseline, EachMode, measurement::<F>, [ANSWERS_GREETING, MODE, IPVN, STOP_COUNT],
        "Lets the client make its measurement.")
}

pub fn cases<F: Flavour>() -> Vec<Case> {
    vec![
        case!(Client "second-login", Gentle, OnceKeyed, second_login::<F>, [IV, KEYS_RANDOM],
            "Lets the client log in again, to compare its keys and IV."),
        case!(Client "dirty-mbz", Gentle, Once, dirty_mbz::<F>, [IGNORES_MBZ],
            "Fills the MBZ fields of every answer."),
        case!(Client "unknown-modes-bit", Gentle, Once, unknown_modes_bit::<F>, [IGNORES_MODES_BITS],
            "Sets an unassigned bit in the greeting's Modes."),
        case!(Client "split-messages", Gentle, Once, split_messages::<F>, [READS_STREAM],
            "Sends every answer in two segments."),
        case!(Client "modes-zero", Gentle, Once, modes_zero::<F>, [CLOSES_ON_MODES_ZERO],
            "Offers no mode."),
        case!(Client "unusable-modes", Gentle, Once, unusable_modes::<F>, [CLOSES_ON_MODE_ZERO],
            "Offers nothing but an unassigned bit."),
        case!(Client "refused-connection", Gentle, Once, refused_connection::<F>, [CLOSES_ON_REFUSAL],
            "Refuses the connection with Accept 1, and leaves it open."),
        case!(Client "reserved-accept", Gentle, Once, reserved_accept::<F>, [RESERVED_ACCEPT],
            "Refuses the connection with Accept 200, and leaves it open.")
        .needing("refused-connection"),
        case!(Client "refused-start", Gentle, Once, refused_start::<F>, [CLOSES_ON_START_REFUSAL],
            "Refuses to start the sessions, and leaves the connection open."),
        case!(Client "bad-answer-integrity", Malformed, OnceKeyed, bad_integrity::<F>, [CHECKS_INTEGRITY],
            "Spoils the integrity check of Accept-Session."),
    ]
}

/// What a client did on its connection.
#[derive(Debug, Clone, Default)]
pub struct Visit {
    pub conn: Option<Handle>,
    pub response: Option<SetUpResponse>,
    pub logged_in: bool,
    pub requested: bool,
    pub started: bool,
    pub probes: u32,
    pub stopped: bool,
    /// By either side.
    pub ended: bool,
    /// Its latest control frames.
    pub frames: Vec<FrameNumber>,
}

impl Visit {
    /// Whether it has shown that it took all of our answers.
    pub fn is_testing(&self) -> bool {
        self.probes >= 3 || self.stopped
    }

    fn note_message(&mut self, passing: &Passing) {
        if passing.is::<SetUpResponse>() {
            self.response = Some(passing.decode());
        }
        self.logged_in |=
            passing.is::<ServerStart>() && passing.decode::<ServerStart>().accept.is_ok();
        self.requested |= passing.is::<Request>();
        self.started |= passing.is::<StartSessions>();
        self.probes += u32::from(passing.is::<Probe>() && !passing.outgoing);
        self.stopped |= passing.is::<StopSessions>() && !passing.outgoing;
    }

    fn note_event(&mut self, event: &Event) {
        match *event {
            Event::Accepted { conn, .. } => drop(self.conn.get_or_insert(conn)),
            Event::Data { conn, frame, .. } | Event::Closed { conn, frame }
                if self.conn == Some(conn) =>
            {
                self.frames.drain(..self.frames.len().saturating_sub(1));
                self.frames.push(frame);
                self.ended |= matches!(event, Event::Closed { .. });
            }
            _ => {}
        }
    }
}

/// Serves one client under `policy`, until it has done `enough`, has gone, or `limit` has passed.
pub async fn host<F: Flavour>(
    t: &mut Trial,
    mut policy: Policy,
    limit: Span,
    enough: impl Fn(&Visit) -> bool,
) -> Result<Visit, Halt> {
    let visit = Rc::new(RefCell::new(Visit::default()));
    let [messages, events, actions] = [(); 3].map(|()| Rc::clone(&visit));
    // First, so that it sees what the reference server made of the client, not the stimulus.
    let mut tamper = Tamper::default();
    tamper.any(move |passing| messages.borrow_mut().note_message(passing));
    let stimulus = std::mem::replace(&mut policy.tamper, tamper);
    policy.tamper.any(move |passing| stimulus.apply(passing));
    let mut outside = Interposer::default();
    outside.events(move |event| {
        events.borrow_mut().note_event(&event);
        Some(event)
    });
    outside.actions(move |action, _| {
        let mut visit = actions.borrow_mut();
        visit.ended |= matches!(action, Action::Close { handle } if visit.conn == Some(handle));
        vec![(Span::ZERO, action)]
    });
    let setup = t.server_setup(ServerLimits::default());
    let mut server = outside.wrap(F::server(setup, policy));
    if !t.io.drive(&mut server, t.io.after(t.wait), || visit.borrow().conn.is_some()).await {
        return Err(Halt::Shut(format!("no client connected in {}", t.wait)));
    }
    t.io.drive(&mut server, t.io.after(limit), || visit.borrow().ended || enough(&visit.borrow()))
        .await;
    Ok(visit.take())
}

pub fn tampered(hooks: impl FnOnce(&mut Tamper)) -> Policy {
    let mut policy = Policy::default();
    hooks(&mut policy.tamper);
    policy
}

/// Also binds the two ports of each request, so that the observer sees packets that a faulty
/// sender aims at them. Gives a count of such packets.
pub fn listen_for_strays(policy: &mut Policy) -> Rc<Cell<u32>> {
    let (ports, decoys, strays) =
        (Rc::new(Cell::new(Vec::new())), Rc::new(RefCell::new(Vec::new())), Rc::new(Cell::new(0)));
    let (asked, bound, count) = (Rc::clone(&ports), Rc::clone(&decoys), Rc::clone(&strays));
    policy.tamper.edit(move |request: &mut Request| {
        // On a shared host, the sender may not have bound its own port yet.
        let may_be_shared = request
            .addresses()
            .is_none_or(|(sender, receiver)| sender == receiver || sender.is_unspecified());
        let ports = [request.receiver_port, request.sender_port].into_iter();
        asked.set(
            ports
                .filter(|&port| port >= 1024 && !(may_be_shared && port == request.sender_port))
                .collect(),
        );
    });
    policy.interposer.actions(move |action, out| {
        let mut actions = Vec::new();
        if let Action::Bind { ip, .. } = action {
            for port in ports.take() {
                let socket = out.new_handle();
                bound.borrow_mut().push(socket);
                actions.push((Span::ZERO, Action::Bind { socket, ip, port: Port::Exactly(port) }));
            }
        }
        actions.push((Span::ZERO, action));
        actions
    });
    policy.interposer.events(move |event| {
        let is_decoy = event.handle().is_some_and(|handle| decoys.borrow().contains(&handle));
        count.set(count.get() + u32::from(is_decoy && matches!(event, Event::Received { .. })));
        (!is_decoy).then_some(event)
    });
    strays
}

/// A little more than the patience, so that the observer sees all of it pass.
pub fn long_enough(t: &Trial) -> Span {
    t.patience + Span::secs(1)
}

/// Expects the client to get as far as its test, as it did in the baseline, despite `what`.
async fn tolerates<F: Flavour>(
    t: &mut Trial,
    requirement: &'static Requirement,
    what: &str,
    policy: Policy,
) -> CaseResult {
    let visit = host::<F>(t, policy, long_enough(t), Visit::is_testing).await?;
    let awaited = match visit {
        // One that is still there may be waiting for its Start Time.
        Visit { stopped: true, .. }
        | Visit { probes: 1.., .. }
        | Visit { started: true, ended: false, .. } => None,
        Visit { started: true, .. } => Some("test packets"),
        Visit { requested: true, .. } => Some("Start-Sessions"),
        Visit { response: Some(_), .. } => Some("a request"),
        _ => Some("a Set-Up-Response"),
    };
    let instead = if visit.ended { "the connection ended" } else { "nothing came" };
    let flaw = awaited.map(|awaited| {
        format!("with {what}: expected {awaited}; {instead}. Without, the same client works")
    });
    t.sheet().check_none(requirement, flaw, &visit.frames);
    Ok(())
}

async fn measurement<F: Flavour>(t: &mut Trial) -> CaseResult {
    let visit = host::<F>(t, Policy::default(), LONGEST_TEST, |_| false).await?;
    let chosen =
        visit.response.as_ref().map_or(Vec::new(), |response| response.mode.among(&t.modes));
    match (&visit.response, &chosen[..]) {
        (Some(response), &[mode]) if mode.needs_key() && !visit.logged_in => {
            Err(Halt::Shut(format!(
                "the client logged in with an unknown key id {} or a wrong passphrase",
                response.key_id
            )))
        }
        (None, _) if !visit.ended => {
            Err(Halt::Undecided("the client did not answer the greeting".to_owned()))
        }
        (_, []) => Err(Halt::Skip(format!(
            "the client does not take {} mode",
            crate::text::list(&t.modes)
        ))),
        _ if visit.probes > 0 || visit.stopped => Ok(()),
        _ => Err(Halt::Undecided("the client made no measurement".to_owned())),
    }
}

async fn second_login<F: Flavour>(t: &mut Trial) -> CaseResult {
    host::<F>(t, Policy::default(), long_enough(t), |visit| visit.requested).await.map(drop)
}

async fn dirty_mbz<F: Flavour>(t: &mut Trial) -> CaseResult {
    let is_draft = Edition::of(t.dialect) == Edition::Draft;
    let policy = tampered(|tamper| {
        tamper.any(move |passing| {
            // The draft's only MBZ field on this side is in Server-Start.
            if passing.outgoing
                && !passing.is::<Probe>()
                && (!is_draft || passing.is::<ServerStart>())
            {
                passing.fill_mbz(0xa5);
            }
        });
    });
    tolerates::<F>(t, &IGNORES_MBZ, "MBZ fields that are not zero", policy).await
}

async fn unknown_modes_bit<F: Flavour>(t: &mut Trial) -> CaseResult {
    let policy = tampered(|tamper| {
        tamper.edit(|greeting: &mut Greeting| greeting.modes.0 |= Modes::UNASSIGNED)
    });
    tolerates::<F>(t, &IGNORES_MODES_BITS, "bit 30 of Modes set", policy).await
}

async fn split_messages<F: Flavour>(t: &mut Trial) -> CaseResult {
    let mut policy = Policy::default();
    policy.interposer.actions(|action, _| match action {
        Action::Send { conn, mut bytes }
            if (SPLIT_AT + 1..limits::OPENING_OCTETS).contains(&bytes.len()) =>
        {
            let rest = bytes.split_off(SPLIT_AT);
            vec![
                (Span::ZERO, Action::Send { conn, bytes }),
                (SPLIT_PAUSE, Action::Send { conn, bytes: rest }),
            ]
        }
        other => vec![(Span::ZERO, other)],
    });
    tolerates::<F>(t, &READS_STREAM, "each message split over two segments", policy).await
}

async fn modes_zero<F: Flavour>(t: &mut Trial) -> CaseResult {
    offer_nothing::<F>(t, Modes(0)).await
}

async fn unusable_modes<F: Flavour>(t: &mut Trial) -> CaseResult {
    offer_nothing::<F>(t, Modes(Modes::UNASSIGNED)).await
}

async fn offer_nothing<F: Flavour>(t: &mut Trial, modes: Modes) -> CaseResult {
    let policy = tampered(|tamper| {
        tamper.edit(move |greeting: &mut Greeting| greeting.modes = modes);
        tamper.doom(Fate::Drop, |_: &SetUpResponse| true);
    });
    let has_chosen =
        |visit: &Visit| visit.response.as_ref().is_some_and(|response| response.mode.0 != 0);
    host::<F>(t, policy, long_enough(t), has_chosen).await.map(drop)
}

async fn refuse<F: Flavour>(t: &mut Trial, accept: Accept) -> Result<Visit, Halt> {
    let policy = tampered(|tamper| {
        tamper.edit(move |start: &mut ServerStart| {
            *start = ServerStart { accept, ..ServerStart::default() }
        })
    });
    host::<F>(t, policy, long_enough(t), |visit| visit.requested).await
}

async fn refused_connection<F: Flavour>(t: &mut Trial) -> CaseResult {
    let visit = refuse::<F>(t, Accept::FAILURE).await?;
    // The observer says the same. The next case has to know it.
    if visit.requested {
        t.sheet().broken(
            &CLOSES_ON_REFUSAL,
            &visit.frames,
            "after a Server-Start with Accept 1, it sent a command instead of closing",
        );
    }
    Ok(())
}

async fn reserved_accept<F: Flavour>(t: &mut Trial) -> CaseResult {
    if t.sheet().is_broken(&CLOSES_ON_REFUSAL) {
        return Err(Halt::Skip("the client does not stop at Accept 1 either".to_owned()));
    }
    let visit = refuse::<F>(t, Accept(200)).await?;
    t.sheet().check(
        &RESERVED_ACCEPT,
        !visit.requested,
        &visit.frames,
        "after a Server-Start with Accept 200 it sent a request, though Accept 1 stops it",
    );
    Ok(())
}

async fn refused_start<F: Flavour>(t: &mut Trial) -> CaseResult {
    let policy = tampered(|tamper| tamper.edit(|ack: &mut StartAck| ack.accept = Accept::FAILURE));
    host::<F>(t, policy, long_enough(t), |visit| visit.probes > 0).await.map(drop)
}

async fn bad_integrity<F: Flavour>(t: &mut Trial) -> CaseResult {
    let policy =
        tampered(|tamper| tamper.on(|_: &mut AcceptSession, passing| passing.intact = false));
    host::<F>(t, policy, long_enough(t), |visit| visit.started).await.map(drop)
}
