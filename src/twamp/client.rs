//! The Control-Client (RFC 5357 §3), and the measurement that it ordinarily makes.

use super::extensions::{self, Batch, START_N, STOP_N, Shape};
use super::sender::{self, Sender};
use super::wire::REQUEST_TW_SESSION;
use crate::conformance::Extension;
use crate::conformance::{ClientSetup, Plan};
use crate::endpoint::{Action, Io, Port};
use crate::time::Span;
use crate::wamp::Policy;
use crate::wamp::client::{Connection, ControlError, Dial};
use crate::wamp::sender::{Emitter, Padding};
use crate::wamp::wire::{Accept, AcceptSession, Address, Request, Sid, StopSessions};
use crate::wire::Tamper;
use std::net::SocketAddr;

/// After the last reply, how long duplicates of it are waited for.
const STRAGGLERS: Span = Span::millis(100);

/// A Start Time that has passed also on a server whose clock is somewhat behind ours.
const AT_ONCE: Span = Span::secs(-60);

/// Two different octets, so that their order shows.
const OCTETS_TO_REFLECT: u16 = 0x1a2b;
const REFLECT_LENGTH: u16 = 16;

pub async fn measure(
    io: Io,
    mut setup: ClientSetup,
    mut policy: Policy,
) -> Result<(), ControlError> {
    policy.features = Extension::bits(&setup.plan.two_way.extensions);
    let (mut control, plan) =
        (Connection::open(&io, Dial::new(&setup, policy), &mut setup.rng).await?, setup.plan);
    if let missing @ 1.. = control.dial.policy.features & !control.features {
        setup
            .notices
            .borrow_mut()
            .push(format!("the server does not offer {}", Extension::list(missing)));
    }
    let mut senders = Vec::new();
    for _ in 0..plan.sessions {
        senders.push(request_session(&mut control, &plan).await?);
    }
    let begin = io.after(plan.start_delay);
    let sids: Vec<Sid> = senders.iter().map(|sender| sender.sid).collect();
    start_sessions(&mut control, &sids).await?;
    let begin = begin.max(io.now().instant);
    for sequence in 0..plan.packets {
        sender::listen(&io, &mut senders, begin + plan.interval * sequence.into(), |_| false)
            .await?;
        for sender in &mut senders {
            sender.send(&io, sequence);
            if plan.ends_burst(sequence) {
                io.tick().await;
            }
        }
    }
    let until = io.after(plan.timeout);
    sender::listen(&io, &mut senders, until, Sender::is_all_answered).await?;
    sender::listen(&io, &mut senders, until.min(io.after(STRAGGLERS)), |_| false).await?;
    stop_sessions(&mut control, &sids).await
}

/// The request for one of the plan's sessions, sent from `sender_port`.
pub fn request(control: &Connection, plan: &Plan, sender_port: u16) -> Request {
    let mut blank = Request::default().between(control.ends.local.ip(), control.ends.peer.ip());
    if Extension::ReflectOctets.is_in(control.features) {
        extensions::ask(
            &mut blank,
            [OCTETS_TO_REFLECT, plan.two_way.reflect_length.unwrap_or(REFLECT_LENGTH)],
        );
    }
    let shape = Shape::new(control.features, control.mode.protects_test(), &blank);
    let request = Request {
        command: REQUEST_TW_SESSION,
        sender_port,
        // Not the same as ours, so that a peer which swaps the two is found out.
        receiver_port: plan.receiver_port.unwrap_or(sender_port ^ 1),
        // By default both ways are equally long (RFC 5357 §4.1.2).
        padding: plan.padding.map_or(shape.even_padding() as u32, u32::from),
        start_time: control.io.now().ntp()
            + if plan.start_delay == Span::ZERO { AT_ONCE } else { plan.start_delay },
        timeout: plan.timeout.into(),
        type_p: plan.dscp.into(),
        ..blank
    };
    match plan.zero_addresses {
        true => Request {
            sender_address: Address([0; 16]),
            receiver_address: Address([0; 16]),
            ..request
        },
        false => request,
    }
}

pub async fn request_session(
    control: &mut Connection,
    plan: &Plan,
) -> Result<Sender, ControlError> {
    let bound = control.io.bind(control.ends.local.ip(), Port::Any).await;
    let (socket, local) =
        bound.map_err(|cause| ControlError::Other(format!("cannot open a test port: {cause}")))?;
    let request = request(control, plan, local.port());
    control.farewell = |control| put_stop(control, &control.running.clone());
    let answer @ AcceptSession { accept, port, sid, .. } =
        control.ask(|control| control.channel.put(&request)).await?;
    if !accept.is_ok() {
        return Err(ControlError::Refused("the session", accept));
    } else if port == 0 {
        return Err(ControlError::Other("the server accepted the session with Port 0".to_owned()));
    }
    if plan.is_load {
        control.io.with_outbox(|out| out.push(Action::Tune { socket: socket.handle }));
    }
    let protections = control.protections(sid);
    let shape = Shape::new(control.features, control.mode.protects_test(), &request);
    let (mut head, [_, own]) = (vec![0; shape.sender_zeros()], extensions::granted(&answer));
    head.extend(own.to_be_bytes().into_iter().filter(|_| own != 0 && shape.reflected >= 2));
    let emitter = Emitter {
        socket: socket.handle,
        destination: SocketAddr::new(control.ends.peer.ip(), port),
        protection: protections.send,
        tamper: padded_with(head, control.dial.policy.tamper.clone()),
        padding: Padding::new(plan.zero_padding, &mut control.rng),
        padding_len: request.padding as usize + shape.sender_zeros(),
        ttl: plan.ttl,
        tos: plan.dscp.tos(),
    };
    Ok(Sender::new(sid, socket, emitter, protections.receive))
}

/// Has each packet's padding begin with `head`, before `tamper` sees it.
fn padded_with(head: Vec<u8>, tamper: Tamper) -> Tamper {
    if head.is_empty() {
        return tamper;
    }
    let mut both = Tamper::default();
    both.any(move |passing| {
        if passing.outgoing {
            passing.padding.iter_mut().zip(&head).for_each(|(octet, wanted)| *octet = *wanted);
        }
        tamper.apply(passing);
    });
    both
}

pub async fn start_sessions(control: &mut Connection, sids: &[Sid]) -> Result<(), ControlError> {
    if !Extension::IndividualControl.is_in(control.features) {
        return control.start_sessions().await;
    }
    control.running.extend(sids);
    Batch::put(&mut control.channel, START_N, Accept::OK, sids);
    control.flush().await;
    await_acks(control, START_N, sids, ["Start-N-Ack", "to start the sessions"]).await
}

/// Without Individual Session Control, `sids` are all that run.
pub async fn stop_sessions(control: &mut Connection, sids: &[Sid]) -> Result<(), ControlError> {
    put_stop(control, sids);
    control.flush().await;
    match Extension::IndividualControl.is_in(control.features) {
        true => await_acks(control, STOP_N, sids, ["Stop-N-Ack", "to stop the sessions"]).await,
        false => Ok(()),
    }
}

fn put_stop(control: &mut Connection, sids: &[Sid]) {
    control.running.retain(|sid| !sids.contains(sid));
    match Extension::IndividualControl.is_in(control.features) {
        true => Batch::put(&mut control.channel, STOP_N, Accept::OK, sids),
        false => control.channel.put(&StopSessions::new(Accept::OK, sids.len())),
    }
}

/// Waits until each SID of a command of RFC 5938 has been acknowledged.
async fn await_acks(
    control: &mut Connection,
    command: u8,
    sids: &[Sid],
    [answer, purpose]: [&'static str; 2],
) -> Result<(), ControlError> {
    let mut awaited = sids.to_vec();
    while !awaited.is_empty() {
        let ((ack, named), before) = (control.wait(answer, Batch::take).await?, awaited.len());
        awaited.retain(|sid| !named.contains(sid));
        if !ack.accept.is_ok() {
            return Err(ControlError::Refused(purpose, ack.accept));
        } else if ack.command != command + 1 || awaited.len() == before {
            return Err(ControlError::Other(format!(
                "expected a {answer} for our sessions, and got something else"
            )));
        }
    }
    Ok(())
}
