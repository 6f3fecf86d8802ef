//! What the server makes of a Setup Request (RFC 9946 §6.2) and of an Activation Request (§7.2).

use crate::conformance::{Mode, ServerLimits};
use crate::keys::Keyring;
use crate::rate::Rate;
use crate::time::{Now, Span};
use crate::udpst::Edition;
use crate::udpst::edition::MODES;
use crate::udpst::link::{Flaw, Link};
use crate::udpst::policy::LONGEST_INFERENCE;
use crate::udpst::rates::{LAST_ROW, Table, sizes_of};
use crate::udpst::seal::{self, Keys, Proof, Trailer};
use crate::udpst::search::ALGORITHM_C;
use crate::udpst::wire::*;
use crate::wire::Message;

/// Connections in one test. A client may count up to 255, and a server may allow fewer.
const MOST_CONNECTIONS: u8 = 128;

/// A Setup Request, as far as it could be read.
pub struct Application {
    pub request: Setup,
    pub code: Code,
    /// Whether it came from a holder of the key.
    pub is_authentic: bool,
}

/// Gives `link` the request's mode and keys. A request that earns no code at all is an error.
pub fn authenticate(
    now: Now,
    pdu: &[u8],
    link: &mut Link,
    keyring: &Keyring,
    modes: &[Mode],
) -> Result<Application, Flaw> {
    let (edition, from) = (link.edition, link.side.other());
    let trailer = Trailer::of(edition, Kind::Setup, pdu);
    (link.mode, link.key_id) = (trailer.mode, trailer.key_id());
    let candidates = keyring.numbered(link.key_id).filter(|key| key.accept.holds(now.wall));
    let mut derived: Vec<Keys> =
        candidates.map(|key| Keys::derive(edition, key.secret(), trailer.time)).collect();
    let right = derived.iter().position(|keys| {
        seal::open(edition, Kind::Setup, pdu, Some(keys), from).digest == Proof::Right
    });
    link.keys = (!derived.is_empty()).then(|| derived.swap_remove(right.unwrap_or(0)));
    let opened = seal::open(edition, Kind::Setup, pdu, link.keys.as_ref(), from);
    link.checksum = opened.checksum != Proof::Absent;
    let is_offered = edition.has_mode(link.mode)
        && MODES.get(usize::from(link.mode)).is_some_and(|mode| modes.contains(mode));
    let unread = || match id_of(&opened.body) == Some(Kind::Setup.id()) {
        true => Ok(Setup::decode(edition.layout(), &opened.body)),
        false => Err(Flaw::Id),
    };
    let (request, code) = match link.read::<Setup>(now, pdu) {
        Ok(request) if is_offered => (request, Code::OK),
        Ok(request) if link.mode == 0 => (request, Code::KEY_NEEDED),
        Ok(request) => (request, Code::MODE),
        Err(Flaw::Digest) if modes == [Mode::Auth0] => (unread()?, Code::NO_KEYS),
        Err(Flaw::Digest) => (unread()?, Code::DIGEST),
        Err(Flaw::Time) => (unread()?, Code::TIME),
        Err(flaw) => return Err(flaw),
    };
    match request.command {
        REQUEST => Ok(Application { request, code, is_authentic: right.is_some() }),
        _ => Err(Flaw::Unwanted),
    }
}

/// The bandwidth that a request states.
pub fn bandwidth_of(request: &Setup) -> Option<Rate> {
    Some(Rate::mbit((request.max_bandwidth & !UPSTREAM_BIT).into())).filter(|&rate| rate > Rate(0))
}

/// `granted` is what other tests hold in the direction of this one.
pub fn judge(
    request: &Setup,
    edition: Edition,
    limits: &ServerLimits,
    granted: Rate,
    connections: usize,
) -> Code {
    let sizes = sizes_of(request.modifiers);
    match (limits.capacity, bandwidth_of(request)) {
        _ if request.version != edition.version() => Code::VERSION,
        _ if request.index >= request.count || request.count > MOST_CONNECTIONS => {
            Code::CONNECTIONS
        }
        _ if sizes.no_jumbo != limits.sizes.no_jumbo => Code::JUMBO,
        _ if sizes.traditional_mtu != limits.sizes.traditional_mtu => Code::MTU,
        (Some(_), None) => Code::BANDWIDTH_NEEDED,
        (Some(Rate(all)), Some(Rate(asked))) if granted.0 + asked > all => Code::CAPACITY,
        _ if connections >= limits.connections => Code::ALLOCATION,
        _ => Code::OK,
    }
}

/// The response to an Activation Request, and the highest row that its test may reach.
pub fn coerce(
    request: &Activation,
    setup: &Setup,
    link: &Link,
    table: Table,
    limits: &ServerLimits,
) -> (Activation, u16) {
    let within = |rate: Option<Rate>| rate.map_or(LAST_ROW, |rate| table.row_within(rate));
    let top = within(bandwidth_of(setup)).min(within(link.policy.ceiling));
    let is_as_admitted = limits.capacity.is_none()
        || request.is_upstream() == (setup.max_bandwidth & UPSTREAM_BIT != 0);
    if !matches!(request.direction, UPSTREAM | DOWNSTREAM)
        || request.version != setup.version
        || !is_as_admitted
    {
        return (Activation { code: BAD_PARAMETERS, ..request.clone() }, 0);
    }
    let longest_s = limits.duration.as_secs().clamp(1, u16::MAX.into()) as u16;
    let mut terms = Activation {
        code: Code::OK.0,
        low_ms: request.low_ms.max(1),
        upper_ms: request.upper_ms.max(request.low_ms).max(1),
        // Two reports have to fit in the time after which traffic counts as stopped.
        trial_ms: request.trial_ms.clamp(5, 250),
        duration_s: request.duration_s.clamp(1, longest_s),
        tos: if link.edition == Edition::Rfc { request.tos & !ECN_BITS } else { request.tos },
        row: if request.row == DEFAULT_ROW {
            DEFAULT_ROW
        } else {
            request.row.min(top).min(within(limits.fixed_rate))
        },
        one_way: request.one_way.min(1),
        fast_step: request.fast_step.max(1),
        congestion_reports: request.congestion_reports.max(1),
        ignores_reordering: request.ignores_reordering.min(1),
        algorithm: if request.algorithm == ALGORITHM_C { ALGORITHM_C } else { 0 },
        ..request.clone()
    };
    let most_reports = LONGEST_INFERENCE.as_millis() as u16 / terms.trial_ms;
    terms.congestion_reports = terms.congestion_reports.min(most_reports);
    let least = if link.edition == Edition::V11 {
        Span::secs(1)
    } else {
        terms.trial().max(Span::millis(100))
    };
    let sub_interval = request.sub_interval().min(terms.duration()).clamp(least, Span::secs(10));
    (terms.sub_interval_s, terms.sub_interval_ms) =
        (sub_interval.as_secs() as u8, sub_interval.as_millis() as u16);
    terms.rate = match terms.row {
        _ if !terms.is_upstream() => Default::default(),
        DEFAULT_ROW => table.row(0),
        row => table.row(row),
    };
    (terms, top)
}
