//! The Control-Client (RFC 5357 §3), and the measurement that it ordinarily makes.

use super::sender::{self, Sender};
use super::wire::{REQUEST_TW_SESSION, Reply};
use crate::conformance::{ClientSetup, Plan};
use crate::endpoint::{Io, Port};
use crate::time::Span;
use crate::wamp::Policy;
use crate::wamp::client::{Connection, ControlError, Dial};
use crate::wamp::sender::{Emitter, Padding};
use crate::wamp::wire::{Accept, AcceptSession, Address, Probe, Request, Sid, StopSessions};
use std::net::SocketAddr;

/// After the last reply, how long duplicates of it are waited for.
const STRAGGLERS: Span = Span::millis(100);

/// A Start Time that has passed also on a server whose clock is somewhat behind ours.
const AT_ONCE: Span = Span::secs(-60);

pub async fn measure(io: Io, mut setup: ClientSetup, policy: Policy) -> Result<(), ControlError> {
    let (mut control, plan) =
        (Connection::open(&io, Dial::new(&setup, policy), &mut setup.rng).await?, setup.plan);
    let mut senders = Vec::new();
    for _ in 0..plan.sessions {
        senders.push(request_session(&mut control, &plan).await?);
    }
    let begin = io.after(plan.start_delay);
    control.start_sessions().await?;
    let begin = begin.max(io.now().instant);
    for sequence in 0..plan.packets {
        sender::listen(&io, &mut senders, begin + plan.interval * sequence.into(), |_| false)
            .await?;
        for sender in &mut senders {
            sender.send(&io, sequence);
            io.tick().await;
        }
    }
    let until = io.after(plan.timeout);
    sender::listen(&io, &mut senders, until, Sender::is_all_answered).await?;
    sender::listen(&io, &mut senders, until.min(io.after(STRAGGLERS)), |_| false).await?;
    stop_sessions(&mut control, senders.len()).await;
    Ok(())
}

/// The request for one of the plan's sessions, sent from `sender_port`.
pub fn request(control: &Connection, plan: &Plan, sender_port: u16) -> Request {
    let sizes = control.protections(Sid::ZERO).receive;
    let request = Request {
        command: REQUEST_TW_SESSION,
        sender_port,
        // Not the same as ours, so that a peer which swaps the two is found out.
        receiver_port: plan.receiver_port.unwrap_or(sender_port ^ 1),
        // By default both ways are equally long (RFC 5357 §4.1.2).
        padding: plan
            .padding
            .map_or((sizes.min_len::<Reply>() - sizes.min_len::<Probe>()) as u32, u32::from),
        start_time: control.io.now().ntp()
            + if plan.start_delay == Span::ZERO { AT_ONCE } else { plan.start_delay },
        timeout: plan.timeout.into(),
        type_p: plan.dscp.into(),
        ..Request::default().between(control.ends.local.ip(), control.ends.peer.ip())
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
    let AcceptSession { accept, port, sid, .. } =
        control.ask(|control| control.channel.put(&request)).await?;
    if !accept.is_ok() {
        return Err(ControlError::Refused("the session", accept));
    } else if port == 0 {
        return Err(ControlError::Other("the server accepted the session with Port 0".to_owned()));
    }
    let protections = control.protections(sid);
    let emitter = Emitter {
        socket: socket.handle,
        destination: SocketAddr::new(control.ends.peer.ip(), port),
        protection: protections.send,
        tamper: control.dial.policy.tamper.clone(),
        padding: Padding::new(plan.zero_padding, &mut control.rng),
        padding_len: request.padding as usize,
        ttl: plan.ttl,
        tos: plan.dscp.tos(),
    };
    Ok(Sender::new(socket, emitter, protections.receive))
}

pub async fn stop_sessions(control: &mut Connection, sessions: usize) {
    control.send(&StopSessions::new(Accept::OK, sessions)).await;
}
