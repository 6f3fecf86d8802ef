//! What a client asks for: its Setup and Activation Requests, made from a plan.

use super::Edition;
use super::edition::mode_number;
use super::link::{DEFAULT_TTL, Link};
use super::policy::Policy;
use super::rates::{Table, modifiers_of};
use super::seal::Keys;
use super::search::ALGORITHM_C;
use super::wire::*;
use crate::conformance::{Algorithm, Direction, Mode, Plan, Side};
use crate::endpoint::{Handle, Rng};
use crate::keys::Key;
use crate::rate::Rate;
use crate::time::Span;
use std::net::SocketAddr;
use std::rc::Rc;

const DEFAULT_DURATION: Span = Span::secs(10);

pub fn vet(plan: &Plan) -> Result<(), String> {
    let capacity = &plan.capacity;
    let spans = [
        capacity.sub_interval,
        capacity.trial_interval,
        capacity.low_threshold,
        capacity.upper_threshold,
    ];
    let is_whole = |span: Span, unit: Span| {
        (1..=u16::MAX.into()).contains(&(span.as_nanos() / unit.as_nanos()))
            && span.as_nanos() % unit.as_nanos() == 0
    };
    let flaw = if plan.direction == Some(Direction::Both) {
        "a UDPSTP test goes one way; choose up or down"
    } else if plan.test_time.is_some_and(|time| !is_whole(time, Span::secs(1))) {
        "a UDPSTP test lasts a whole number of seconds, from 1 to 65535"
    } else if spans.into_iter().flatten().any(|span| !is_whole(span, Span::millis(1))) {
        "UDPSTP's intervals and thresholds are whole milliseconds, from 1 to 65535"
    } else if connections(plan) > u8::MAX.into() {
        "a UDPSTP test has at most 255 connections"
    } else if capacity.ecn > ECN_BITS {
        "the ECN field is 0 to 3"
    } else if capacity.fixed_rate.is_some() && capacity.start_rate.is_some() {
        "a test has a fixed rate or a starting rate, not both"
    } else if capacity
        .max_bandwidth
        .is_some_and(|rate| share_mbit(rate, plan) >= UPSTREAM_BIT.into())
    {
        "one connection can ask for at most 32767 Mbit/s"
    } else {
        return Ok(());
    };
    Err(flaw.to_owned())
}

/// Every server gets at least one.
pub fn connections(plan: &Plan) -> usize {
    usize::from(plan.sessions).max(plan.more_servers.len() + 1)
}

fn share_mbit(rate: Rate, plan: &Plan) -> u64 {
    rate.0.div_ceil(Rate::mbit(connections(plan) as u64).0)
}

pub fn setup(edition: Edition, plan: &Plan, test_id: u16, index: u8) -> Setup {
    let direction = if plan.direction == Some(Direction::Up) { UPSTREAM_BIT } else { 0 };
    Setup {
        id: PduId(Kind::Setup.id()),
        version: edition.version(),
        index,
        count: connections(plan) as u8,
        test_id,
        command: REQUEST,
        max_bandwidth: plan.capacity.max_bandwidth.map_or(0, |rate| share_mbit(rate, plan) as u16)
            | direction,
        modifiers: modifiers_of(plan.capacity.sizes),
        ..Setup::default()
    }
}

pub fn test_id(rng: &mut Rng) -> u16 {
    u16::from_be_bytes(rng.secret()).max(1)
}

/// With the defaults of RFC 9097 Table 1.
pub fn activation(edition: Edition, plan: &Plan, table: Table) -> Activation {
    let capacity = &plan.capacity;
    let millis =
        |span: Option<Span>, default: u16| span.map_or(default, |span| span.as_millis() as u16);
    let sub_interval_ms = millis(capacity.sub_interval, 1_000);
    Activation {
        id: PduId(Kind::Activation.id()),
        version: edition.version(),
        direction: if plan.direction == Some(Direction::Up) { UPSTREAM } else { DOWNSTREAM },
        low_ms: millis(capacity.low_threshold, 30),
        upper_ms: millis(capacity.upper_threshold, 90),
        trial_ms: millis(capacity.trial_interval, 50),
        duration_s: plan.test_time.unwrap_or(DEFAULT_DURATION).as_secs() as u16,
        sub_interval_s: sub_interval_ms.div_ceil(1_000) as u8,
        sub_interval_ms,
        tos: plan.dscp.tos() | capacity.ecn,
        row: capacity
            .fixed_rate
            .or(capacity.start_rate)
            .map_or(DEFAULT_ROW, |rate| table.row_within(rate)),
        one_way: capacity.one_way_delay.into(),
        fast_step: capacity.high_speed_delta.unwrap_or(10),
        congestion_reports: capacity.congestion_threshold.unwrap_or(3),
        error_threshold: capacity.error_threshold.unwrap_or(10),
        ignores_reordering: (!capacity.count_reordering).into(),
        modifiers: (u8::from(capacity.start_rate.is_some()) * ROW_IS_START)
            | (u8::from(capacity.random_payload) * RANDOM_PAYLOAD),
        algorithm: if capacity.algorithm == Algorithm::C { ALGORITHM_C } else { 0 },
        ..Activation::default()
    }
}

/// Who a client is to a server.
#[derive(Clone)]
pub struct Identity {
    pub edition: Edition,
    mode: u8,
    key: Option<(u8, Key)>,
    pub policy: Rc<Policy>,
}

impl Identity {
    pub fn new(
        edition: Edition,
        mode: Mode,
        key: Option<&Key>,
        policy: Policy,
    ) -> Result<Self, String> {
        let number = |key: &Key| {
            key.number().ok_or_else(|| {
                format!("UDPSTP names its keys by a number from 0 to 255, and `{}` is none", key.id)
            })
        };
        let key = key
            .filter(|_| mode.needs_key())
            .map(|key| number(key).map(|number| (number, key.clone())))
            .transpose()?;
        Ok(Self { edition, mode: mode_number(mode), key, policy: Rc::new(policy) })
    }

    /// The same in another edition, with the one keyed mode that all have. Version 11 would use
    /// the key without the KDF, which RFC 9946 §5.4 forbids, and answers without one.
    pub fn speaking(&self, edition: Edition) -> Self {
        match edition {
            Edition::V11 => Self { edition, mode: 0, key: None, ..self.clone() },
            _ => Self { edition, mode: self.mode.min(1), ..self.clone() },
        }
    }

    /// A link whose Setup Request is to have this authUnixTime.
    pub fn link(&self, socket: Handle, server: SocketAddr, time: u32, rng: Rng) -> Link {
        Link {
            edition: self.edition,
            side: Side::Client,
            socket,
            peer: server,
            mode: self.mode,
            key_id: self.key.as_ref().map_or(0, |&(number, _)| number),
            keys: self.key.as_ref().map(|(_, key)| Keys::derive(self.edition, key.secret(), time)),
            checksum: false,
            ttl: DEFAULT_TTL,
            tos: 0,
            policy: Rc::clone(&self.policy),
            rng,
        }
    }
}

/// What the server changed of a request, in words.
pub fn coercions(asked: &Activation, given: &Activation, edition: Edition) -> Vec<String> {
    use crate::wire::Message;
    let fields = |message: &Activation| {
        let plain =
            Activation { code: 0, rate: Default::default(), checksum: 0, ..message.clone() };
        Activation::SPEC.listing(edition.layout(), &plain.encode(edition.layout()))
    };
    let changed =
        fields(asked).into_iter().zip(fields(given)).filter(|(ours, theirs)| ours != theirs);
    changed.map(|((name, ours), (_, theirs))| format!("{name} from {ours} to {theirs}")).collect()
}
