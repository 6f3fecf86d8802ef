//! The reference sender. It notes only which packets came back; the figures are the observer's.

use super::tlv::{ACCESS, HMAC, PADDING, RESERVED_FLAGS, Tlv, Tlvs};
use super::wire::*;
use super::{Flavour, Policy};
use crate::conformance::{ClientOutcome, ClientSetup, Plan, TlvChoice};
use crate::endpoint::{Action, Datagram, Endpoint, Event, Io, Lease, Rng, Script};
use crate::keys::Key;
use crate::metrics::Arrivals;
use crate::time::{Instant, NtpTime, Span};
use crate::wamp::sender::Padding;
use crate::wire::{Message, Passing};
use std::net::SocketAddr;

/// After the last reply, how long duplicates of it are waited for.
const STRAGGLERS: Span = Span::millis(100);
/// RFC 8972 §4.6.
const REPORT_TIMER: Span = Span::secs(3);
const REPORT_REPEATS: u32 = 4;

pub struct Sender {
    pub io: Io,
    pub socket: Lease,
    pub reflector: SocketAddr,
    pub flavour: Flavour,
    pub plan: Plan,
    pub policy: Policy,
    pub key: Option<Key>,
    pub is_authenticated: bool,
    pub ssid: u16,
    /// In the place of those that the plan asks for.
    pub tlvs: Option<Tlvs>,
    pub sent: u32,
    /// By the Sender Sequence Number.
    pub answered: Arrivals,
    /// Datagrams of any kind, and those among them that are replies in the other mode.
    pub heard: u64,
    pub heard_in_open_mode: u64,
    pub returns_ssid: bool,
    /// Whether the first of `tlvs` has come back as processed.
    pub is_understood: bool,
    is_report_pending: bool,
    padding: Padding,
}

impl Sender {
    pub async fn open(
        io: &Io,
        reflector: SocketAddr,
        flavour: Flavour,
        plan: &Plan,
        rng: &mut Rng,
    ) -> Result<Self, String> {
        let (socket, _) = io
            .bind_toward(reflector)
            .await
            .map_err(|cause| format!("cannot reach {reflector}: {cause}"))?;
        if plan.is_load {
            io.with_outbox(|out| out.push(Action::Tune { socket: socket.handle }));
        }
        Ok(Self {
            io: io.clone(),
            socket,
            reflector,
            flavour,
            plan: plan.clone(),
            policy: Policy::default(),
            key: None,
            is_authenticated: false,
            ssid: plan.two_way.ssid.unwrap_or(u16::from_be_bytes(rng.secret()).max(1)),
            tlvs: None,
            sent: 0,
            answered: Arrivals::default(),
            heard: 0,
            heard_in_open_mode: 0,
            returns_ssid: false,
            is_understood: false,
            is_report_pending: flavour == Flavour::Stamp
                && plan.two_way.tlvs.contains(&TlvChoice::AccessReport),
            padding: Padding::new(plan.zero_padding, rng),
        })
    }

    fn planned_tlvs(&mut self) -> Tlvs {
        let is_due = |choice: &TlvChoice| {
            *choice != TlvChoice::Hmac
                && (*choice != TlvChoice::AccessReport || self.is_report_pending)
        };
        let choices = self.plan.two_way.tlvs.iter().copied().filter(is_due);
        let mut tlvs = Tlvs::of(
            choices.map(|choice| Tlv::request(choice, self.plan.dscp, self.sent + 1)).collect(),
        );
        if (self.is_authenticated && tlvs.need_hmac())
            || self.plan.two_way.tlvs.contains(&TlvChoice::Hmac)
        {
            tlvs.all.push(Tlv::new(HMAC, vec![0; 16]));
        }
        tlvs.all.extend(
            self.plan
                .padding
                .filter(|&len| len > 0)
                .map(|len| Tlv::new(PADDING, self.padding.take(len.into()))),
        );
        tlvs
    }

    pub fn send(&mut self, sequence: u32) {
        if let Some(datagram) = self.compose(sequence) {
            self.emit(datagram);
        }
    }

    pub fn emit(&self, datagram: Datagram) {
        self.io
            .with_outbox(|out| out.push(Action::SendTo { socket: self.socket.handle, datagram }));
    }

    /// Makes a packet, which counts as sent. None if the tamper has dropped it.
    pub fn compose(&mut self, sequence: u32) -> Option<Datagram> {
        let (now, is_ptp) = (self.io.now(), self.plan.two_way.ptp);
        let probe = Probe {
            sequence,
            timestamp: NtpTime::stamp(now.wall, is_ptp),
            error: now.error_for(is_ptp),
            ssid: self.ssid,
            ..Probe::default()
        };
        let mut passing = Passing {
            ttl: self.plan.ttl,
            tos: self.plan.dscp.tos(),
            ..Passing::outgoing(layout(self.is_authenticated), &probe)
        };
        let tlvs = (self.flavour == Flavour::Stamp)
            .then(|| self.tlvs.clone().unwrap_or_else(|| self.planned_tlvs()));
        if tlvs.is_none() {
            passing.bytes.truncate(LIGHT_PROBE_OCTETS);
            passing.padding = self.padding.take(
                self.plan.padding.map_or(LIGHT_REPLY_OCTETS - LIGHT_PROBE_OCTETS, usize::from),
            );
        }
        let keys = [
            self.key.as_ref().filter(|_| self.is_authenticated),
            self.key.as_ref().filter(|_| tlvs.is_some()),
        ];
        self.sent += 1;
        self.policy.release(passing, tlvs, keys, self.reflector)
    }

    fn take(&mut self, datagram: &Datagram) {
        let bytes = &datagram.payload;
        self.heard += 1;
        self.heard_in_open_mode +=
            u64::from(self.is_authenticated && is_open_reply_to_authenticated(bytes));
        let is_genuine = self
            .key
            .as_ref()
            .filter(|_| self.is_authenticated)
            .is_none_or(|key| verifies(key, bytes));
        let passing =
            received::<Reply>(datagram, self.is_authenticated, is_genuine, &self.policy.tamper);
        if bytes.len() >= WITHOUT_TTL_OCTETS && passing.is_some() {
            let reply = Reply::decode(layout(self.is_authenticated), bytes);
            self.answered.add(reply.sender_sequence);
            self.returns_ssid |= self.flavour == Flavour::Stamp && reply.ssid == self.ssid;
            let tlvs =
                || Tlvs::parse(bytes.get(base_len(self.is_authenticated)..).unwrap_or_default());
            let is_processed = |tlv: &Tlv| tlv.flags & !RESERVED_FLAGS == 0;
            self.is_understood |=
                self.tlvs.is_some() && tlvs().all.first().is_some_and(is_processed);
            self.is_report_pending =
                self.is_report_pending && tlvs().all.iter().all(|tlv| tlv.kind != ACCESS);
        }
    }

    pub fn is_all_answered(&self) -> bool {
        self.answered.distinct() >= self.sent.into()
    }
}

/// Takes in replies until `until`, or until every sender has had `enough`.
pub async fn listen(
    io: &Io,
    senders: &mut [Sender],
    until: Instant,
    enough: impl Fn(&Sender) -> bool,
) -> Result<(), String> {
    let position = |senders: &[Sender], event: &Event| {
        senders.iter().position(|sender| Some(sender.socket.handle) == event.handle())
    };
    while !senders.iter().all(&enough) {
        let Some(event) = io.next(until, |event| position(senders, event).is_some()).await else {
            break;
        };
        match (position(senders, &event).map(|index| &mut senders[index]), event) {
            (Some(sender), Event::Received { datagram, .. }) => sender.take(&datagram),
            (Some(sender), Event::Failed { cause, .. }) => {
                return Err(format!("cannot send to {}: {cause}", sender.reflector));
            }
            _ => {}
        }
    }
    Ok(())
}

pub fn endpoint(setup: ClientSetup) -> (Box<dyn Endpoint>, ClientOutcome) {
    let mut policy = Policy::with_fault(setup.fault);
    policy.tamper.append(&setup.script);
    let (interposer, (script, outcome)) =
        (policy.interposer.clone(), Script::new(|io| measure(io, setup, policy)));
    (interposer.wrap(script), outcome)
}

async fn measure(io: Io, mut setup: ClientSetup, policy: Policy) -> Result<(), String> {
    let (plan, mut senders) = (&setup.plan, Vec::new());
    if plan.two_way.tlvs.contains(&TlvChoice::Hmac) && setup.key.is_none() {
        return Err("the HMAC TLV needs a key; give --keys FILE".to_owned());
    }
    for index in 0..plan.sessions {
        let sender =
            Sender::open(&io, setup.server, Flavour::of(setup.dialect), plan, &mut setup.rng)
                .await?;
        let ssid = plan.two_way.ssid.map_or(sender.ssid, |first| {
            if first == 0 { 0 } else { first.wrapping_add(index).max(1) }
        });
        let is_authenticated = setup.modes.first().is_some_and(|mode| mode.needs_key());
        senders.push(Sender {
            ssid,
            policy: policy.clone(),
            key: setup.key.clone(),
            is_authenticated,
            ..sender
        });
    }
    let begin = io.now().instant;
    for sequence in 0..plan.packets {
        listen(&io, &mut senders, begin + plan.interval * sequence.into(), |_| false).await?;
        for sender in &mut senders {
            sender.send(sequence);
            if plan.ends_burst(sequence) {
                io.tick().await;
            }
        }
    }
    for _ in 0..REPORT_REPEATS {
        listen(&io, &mut senders, io.after(REPORT_TIMER), |sender| !sender.is_report_pending)
            .await?;
        senders
            .iter_mut()
            .filter(|sender| sender.is_report_pending)
            .for_each(|sender| sender.send(sender.sent));
    }
    let until = io.after(plan.timeout);
    listen(&io, &mut senders, until, Sender::is_all_answered).await?;
    listen(&io, &mut senders, until.min(io.after(STRAGGLERS)), |_| false).await?;
    match senders.iter().all(|sender| sender.heard_in_open_mode == 0) {
        true if senders.iter().any(|sender| sender.heard > 0) => Ok(()),
        true => Err(format!(
            "no reply came from {}; a reflector is also silent if the mode or the key is not its own",
            setup.server
        )),
        false => Err(format!("{} reflects in open mode; add --mode open", setup.server)),
    }
}
