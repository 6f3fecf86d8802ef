//! The Session-Sender of one test session (RFC 5357 §4.1). It notes only which packets came back;
//! the figures are the observer's.

use super::wire::Reply;
use crate::endpoint::{Event, Io, Lease};
use crate::metrics::Arrivals;
use crate::time::{Instant, NtpTime, Span};
use crate::wamp::Protection;
use crate::wamp::client::ControlError;
use crate::wamp::sender::Emitter;

pub struct Sender {
    pub emitter: Emitter,
    pub sid: crate::wamp::wire::Sid,
    pub sent: u64,
    /// By the Sender Sequence Number: the reflector's own numbers part from ours at the first loss.
    pub answered: Arrivals,
    /// Datagrams of any kind. A reply that is too faulty to read still shows a reflector at work.
    pub heard: u64,
    /// When the first packet was sent, and from when on replies are `heard`.
    began: Option<NtpTime>,
    pub fresh_from: Option<NtpTime>,
    pub socket: Lease,
    replies: Protection,
}

impl Sender {
    pub fn new(
        sid: crate::wamp::wire::Sid,
        socket: Lease,
        emitter: Emitter,
        replies: Protection,
    ) -> Self {
        Self {
            emitter,
            sid,
            sent: 0,
            answered: Arrivals::default(),
            heard: 0,
            began: None,
            fresh_from: None,
            socket,
            replies,
        }
    }

    pub fn send(&mut self, io: &Io, sequence: u32) {
        let now = io.now();
        self.began.get_or_insert(now.ntp());
        io.with_outbox(|out| self.emitter.send(now, sequence, out));
        self.sent += 1;
    }

    /// Whether it is a late or duplicated answer to a packet from before `fresh_from`.
    fn is_stale(&self, reply: &Reply) -> bool {
        let is_after = |time: NtpTime| reply.sender_timestamp - time >= Span::ZERO;
        self.began.is_some_and(is_after) && self.fresh_from.is_some_and(|time| !is_after(time))
    }

    pub fn is_all_answered(&self) -> bool {
        self.answered.distinct() >= self.sent
    }
}

/// Takes in replies until `until`, or until every sender has had `enough`.
pub async fn listen(
    io: &Io,
    senders: &mut [Sender],
    until: Instant,
    enough: impl Fn(&Sender) -> bool,
) -> Result<(), ControlError> {
    let position = |senders: &[Sender], event: &Event| {
        senders.iter().position(|sender| Some(sender.socket.handle) == event.handle())
    };
    while !senders.iter().all(&enough) {
        let Some(event) = io.next(until, |event| position(senders, event).is_some()).await else {
            break;
        };
        let Some(sender) = position(senders, &event).map(|index| &mut senders[index]) else {
            continue;
        };
        match event {
            Event::Received { datagram, .. } => {
                let reply = sender.replies.receive::<Reply>(&datagram, &sender.emitter.tamper);
                let reply = reply.map(|passing| passing.decode::<Reply>());
                sender.heard +=
                    u64::from(!reply.as_ref().is_some_and(|reply| sender.is_stale(reply)));
                reply.map(|reply| sender.answered.add(reply.sender_sequence));
            }
            Event::Failed { cause, .. } => {
                return Err(ControlError::Other(format!(
                    "cannot send to {}: {cause}",
                    sender.emitter.destination
                )));
            }
            _ => {}
        }
    }
    Ok(())
}
