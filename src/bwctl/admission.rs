//! Which tests a server grants.

use super::wire::{Bandwidth, Kind, Latency, Status, TestRequest, Tools};
use crate::conformance::{Mode, ServerLimits};
use crate::rate::Rate;
use crate::time::Span;
use std::net::IpAddr;

/// Without privilege, ping goes no faster.
const LEAST_INTERVAL: Span = Span::millis(2);

/// iperf 2 holds several buffers for each stream.
const MOST_BUFFER_OCTETS: u32 = 1 << 20;
const MOST_WINDOW_OCTETS: u32 = 256 << 20;

/// The status to answer with, and why.
pub type Refusal = (Status, String);

pub fn vet(
    request: &TestRequest,
    client: IpAddr,
    mode: Mode,
    limits: &ServerLimits,
) -> Result<Kind, Refusal> {
    let rejected = |why: String| Err((Status::REJECTED, why));
    let Some(kind) = request.tool.kind() else {
        return Err((Status::UNSUPPORTED, format!("the tool is {}", request.tool)));
    };
    let Some([own, other]) = request.own_and_other() else {
        return Err((Status::UNSUPPORTED, "the IP version is neither 4 nor 6".to_owned()));
    };
    if let Some(option) = unsupported_option(request, kind) {
        return Err((Status::UNSUPPORTED, format!("{} cannot be run {option}", request.tool)));
    }
    // B waits to be called, unless it is to send.
    let is_aimed = !request.is_for_b() || request.sends();
    // What listens on our loopback is not a stranger's to reach.
    let is_allowed = mode.needs_key()
        || (other.is_loopback() && client.is_loopback())
        || other == client
        || limits.targets.iter().any(|net| net.contains(&other));
    let rate = rate_of(request, kind);
    if (request.conf_a == 0) == (request.conf_b == 0) {
        rejected("the server must be exactly one end of the test".to_owned())
    } else if let Some(ip) = [own, other].into_iter().find(|&ip| !is_unicast(ip)) {
        rejected(format!("{ip} is not the address of one host"))
    } else if is_aimed && !is_allowed {
        rejected(format!("in open mode, {other} may not be aimed at; see --allow-target"))
    } else if request.length() == Span::ZERO || request.length() > limits.tool_time {
        rejected(format!(
            "it takes {}, and --max-duration is {}",
            request.length(),
            limits.tool_time
        ))
    } else if rate > limits.tool_rate {
        rejected(format!("it sends {rate}, and --max-bandwidth is {}", limits.tool_rate))
    } else {
        Ok(kind)
    }
}

fn is_unicast(ip: IpAddr) -> bool {
    !ip.is_unspecified() && !ip.is_multicast() && ip != IpAddr::from([255; 4])
}

fn rate_of(request: &TestRequest, kind: Kind) -> Rate {
    match kind {
        Kind::Bandwidth => {
            // The first write of each stream is not paced.
            let burst = u64::from(request.details::<Bandwidth>().buffer) * 8;
            Rate(
                request
                    .bandwidth()
                    .unwrap_or_default()
                    .0
                    .max(burst)
                    .saturating_mul(request.streams.max(1).into()),
            )
        }
        Kind::Latency => {
            let latency: Latency = request.details();
            Rate::of(u64::from(latency.size) + 48, latency.interval())
        }
        Kind::Route => Rate(0),
    }
}

fn unsupported_option(request: &TestRequest, kind: Kind) -> Option<&'static str> {
    let (tool, is_bandwidth) = (request.tool, kind == Kind::Bandwidth);
    let has_format =
        matches!((tool, request.format), (_, 0) | (Tools::IPERF3, b'J') | (Tools::IPERF, b'c'));
    let Bandwidth { buffer, window, .. } = request.details();
    let flaws = [
        (
            is_bandwidth && (buffer > MOST_BUFFER_OCTETS || window > MOST_WINDOW_OCTETS),
            "with so large a buffer or window",
        ),
        (!has_format, "with that output format"),
        (is_bandwidth && !b"\0kmgKMGaAbB".contains(&request.units), "with those units"),
        (is_bandwidth && request.omit_s != 0 && tool != Tools::IPERF3, "with an omit time"),
        (tool == Tools::IPERF && request.reverse != 0, "in reverse"),
        (
            request.no_endpoint != 0
                && !is_bandwidth
                && tool != Tools::OWAMP
                && !request.sends()
                && !request.is_for_b(),
            "in reverse without an endpoint",
        ),
        (
            kind == Kind::Latency && request.details::<Latency>().interval() < LEAST_INTERVAL,
            "at so short an interval",
        ),
    ];
    flaws.into_iter().find(|flaw| flaw.0).map(|flaw| flaw.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn aimed_at(target: &str, mode: Mode, change: fn(&mut TestRequest)) -> Result<Kind, Status> {
        let mut request =
            TestRequest { tool: Tools::IPERF3, conf_a: 1, duration_s: 5, ..TestRequest::default() };
        request.set_addresses(["192.0.2.1".parse().unwrap(), target.parse().unwrap()]);
        change(&mut request);
        let limits = ServerLimits {
            targets: vec!["203.0.113.0/25".parse().unwrap()],
            ..ServerLimits::default()
        };
        vet(&request, "192.0.2.10".parse().unwrap(), mode, &limits).map_err(|refusal| refusal.0)
    }

    #[test]
    fn open_mode_aims_only_at_the_client_and_what_is_allowed() {
        let is_granted = |target| aimed_at(target, Mode::Open, |_| {}).is_ok();
        assert!(["192.0.2.10", "203.0.113.127"].into_iter().all(is_granted));
        assert!(!["127.0.0.9", "192.0.2.11", "203.0.113.128"].into_iter().any(is_granted));
        assert!(aimed_at("192.0.2.11", Mode::Encrypted, |_| {}).is_ok());
        assert!(aimed_at("224.0.0.1", Mode::Encrypted, |_| {}).is_err());
        let as_b_in_reverse = |request: &mut TestRequest| {
            (request.conf_a, request.conf_b, request.reverse) = (0, 1, 1)
        };
        assert_eq!(aimed_at("192.0.2.11", Mode::Open, as_b_in_reverse), Err(Status::REJECTED));
    }

    #[test]
    fn time_rate_and_letters_are_limited() {
        let status = |change| aimed_at("192.0.2.10", Mode::Open, change).unwrap_err();
        assert_eq!(status(|request| request.omit_s = 56), Status::REJECTED);
        assert_eq!(
            status(|request| (request.set_bandwidth(Rate::mbit(600)), request.streams = 2).1),
            Status::REJECTED
        );
        fn with_buffers(request: &mut TestRequest, buffer: u32, streams: u8) {
            request.set_details(&Bandwidth { buffer, ..Bandwidth::default() });
            request.streams = streams;
        }
        assert_eq!(status(|request| with_buffers(request, 1 << 20, 200)), Status::REJECTED);
        assert_eq!(status(|request| with_buffers(request, 1 << 21, 1)), Status::UNSUPPORTED);
        assert_eq!(status(|request| request.units = b';'), Status::UNSUPPORTED);
    }
}
