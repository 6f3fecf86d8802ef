//! The sessions that one side of a control connection runs between Start-Sessions and
//! Stop-Sessions. Client and server do this alike (RFC 4656 §3.8).

use super::commands::Stop;
use super::receiver::Receiver;
use super::sender::Sender;
use crate::endpoint::{Datagram, Handle, Outbox, earliest};
use crate::time::{Instant, Now, Span, WallTime};
use crate::wamp::wire::{Accept, Sid};
use crate::wire::Tamper;

/// Added to the completion time, so that the peer's clock has surely reached it too.
const INCREMENT: Span = Span::millis(100);

#[derive(Default)]
pub struct Batch {
    pub senders: Vec<Sender>,
    pub receivers: Vec<Receiver>,
    /// When to stop, complete or not.
    cut_off: Option<Instant>,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.senders.len() + self.receivers.len()
    }

    pub fn sockets(&self) -> impl Iterator<Item = Handle> {
        self.senders
            .iter()
            .map(|sender| sender.emitter.socket)
            .chain(self.receivers.iter().map(|receiver| receiver.socket))
    }

    pub fn start(&mut self, now: Now, stop_after: Option<Span>) {
        self.senders.iter_mut().for_each(|sender| sender.start(now));
        self.receivers.iter_mut().for_each(|receiver| receiver.start(now));
        let receivers = self.receivers.iter_mut().filter(|_| self.senders.is_empty());
        let asked = stop_after.map(|after| now.instant + after);
        self.cut_off = earliest(receivers.map(Receiver::cut_off).chain([asked]));
    }

    /// The sender whose packet is due first.
    fn next_sender(&mut self) -> Option<&mut Sender> {
        let unfinished = self.senders.iter_mut().filter(|sender| sender.deadline().is_some());
        unfinished.min_by_key(|sender| sender.deadline())
    }

    /// The size of the packet that `send` would send now.
    pub fn bits_due(&mut self, now: Instant) -> Option<u64> {
        let sender = self.next_sender()?;
        (sender.deadline()? <= now).then(|| sender.packet_bits())
    }

    /// Sends at most one packet; `next_send` then says whether another is due.
    pub fn send(&mut self, now: Now, out: &mut Outbox) {
        if let Some(sender) = self.next_sender() {
            sender.wake(now, out);
        }
    }

    pub fn declare_losses(&mut self, now: Now) {
        self.receivers.iter_mut().for_each(|receiver| receiver.wake(now));
    }

    pub fn receive(
        &mut self,
        now: Now,
        socket: Handle,
        datagram: &Datagram,
        arrived: WallTime,
        tamper: &Tamper,
    ) {
        if let Some(receiver) = self.receivers.iter_mut().find(|receiver| receiver.socket == socket)
        {
            receiver.receive(now, datagram, arrived, tamper);
        }
    }

    pub fn next_send(&self) -> Option<Instant> {
        earliest(self.senders.iter().map(Sender::deadline))
    }

    pub fn next_loss(&self) -> Option<Instant> {
        earliest(self.receivers.iter().map(Receiver::deadline))
    }

    /// When to send Stop-Sessions, once that is known.
    pub fn end(&self) -> Option<Instant> {
        let mut completions = self
            .senders
            .iter()
            .map(Sender::completion)
            .chain(self.receivers.iter().map(Receiver::completion));
        let complete =
            completions.try_fold(Instant(i64::MIN), |latest, each| Some(latest.max(each?)));
        earliest(
            [complete.map(|complete| complete + INCREMENT), self.cut_off]
                .into_iter()
                .chain(self.senders.iter().map(Sender::cut_off)),
        )
    }

    /// Stops the senders, and gives our own Stop-Sessions.
    pub fn stop(&mut self) -> Stop {
        Stop {
            accept: Accept::OK,
            descriptions: self.senders.iter_mut().map(Sender::stop).collect(),
        }
    }

    /// Whether the peer's Stop-Sessions describes exactly the sessions that we receive.
    pub fn is_accounted_for(&self, stop: &Stop) -> bool {
        let sorted = |mut sids: Vec<Sid>| {
            sids.sort_unstable();
            sids
        };
        sorted(stop.descriptions.iter().map(|each| each.sid).collect())
            == sorted(self.receivers.iter().map(|each| each.sid).collect())
    }

    /// Ends the receivers by the peer's Stop-Sessions or, without one, as the connection broke.
    pub fn finish(&mut self, now: Now, stop: Option<&Stop>) {
        let is_failure =
            stop.is_some_and(|stop| !stop.accept.is_ok() || !self.is_accounted_for(stop));
        for receiver in &mut self.receivers {
            let description = stop
                .and_then(|stop| stop.descriptions.iter().find(|each| each.sid == receiver.sid));
            receiver.finish(now, description, is_failure);
        }
    }
}
