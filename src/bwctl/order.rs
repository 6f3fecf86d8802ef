//! The TestRequest that a plan asks for.

use super::wire::*;
use crate::conformance::{Direction, Plan};
use crate::text;
use crate::time::Span;

const DEFAULT_DURATION: Span = Span::secs(10);
/// What a latency test is given beyond its packets' time, as by BWCTL's own client.
const LATENCY_SPARE_S: u32 = 5;

pub fn vet(plan: &Plan) -> Result<(), String> {
    let (tool, hosts) =
        (&plan.tool, plan.more_servers.len() + usize::from(plan.second_server.is_some()));
    let is_whole = |span: Span, unit: Span, most: i64| {
        span.as_nanos() % unit.as_nanos() == 0 && span.as_nanos() / unit.as_nanos() <= most
    };
    if let Some(name) = tool.name.as_ref().filter(|name| Tools::named(name).is_none()) {
        return Err(format!(
            "`{}` is not a tool; BWCTL has {}",
            text::printable(name),
            Tools(0xff)
        ));
    }
    let flaws = [
        (plan.direction == Some(Direction::Both), "a BWCTL test goes one way; choose up or down"),
        (hosts > 1, "a BWCTL test has at most two hosts"),
        (
            tool.no_endpoint && hosts == 0,
            "a test without an endpoint needs a second host to aim at",
        ),
        (
            plan.test_time.is_some_and(|time| {
                !is_whole(time, Span::secs(1), u32::MAX.into()) || time == Span::ZERO
            }),
            "a BWCTL test lasts a whole number of seconds",
        ),
        (
            tool.omit.is_some_and(|time| !is_whole(time, Span::secs(1), 255)),
            "the omit time is a whole number of seconds, up to 255",
        ),
        (
            tool.report_interval
                .is_some_and(|time| !is_whole(time, Span::millis(1), u32::MAX.into())),
            "the report interval is a whole number of milliseconds",
        ),
        (
            !is_whole(plan.interval, Span::millis(1), u16::MAX.into())
                || plan.interval == Span::ZERO,
            "BWCTL's interval is a whole number of milliseconds, from 1 to 65535",
        ),
        (plan.packets > u16::MAX.into(), "a BWCTL test has at most 65535 packets"),
        (
            [tool.units, tool.output_format]
                .into_iter()
                .flatten()
                .any(|letter| !letter.is_ascii_alphabetic()),
            "units and output formats are one letter from a to z",
        ),
    ];
    flaws.into_iter().find(|flaw| flaw.0).map_or(Ok(()), |flaw| Err(flaw.1.to_owned()))
}

/// The tool that the plan names, or else the first of those that both ends have.
pub fn choose(plan: &Plan, common: Tools) -> Result<Tools, String> {
    match plan.tool.name.as_deref().and_then(Tools::named) {
        Some(tool) if common.has(tool) => Ok(tool),
        Some(tool) => Err(format!("{tool} is not at both ends, which share: {common}")),
        None => common.each().next().ok_or("the two ends have no tool in common".to_owned()),
    }
}

/// Without its addresses and times.
pub fn request(plan: &Plan, tool: Tools) -> TestRequest {
    let (options, size) = (&plan.tool, plan.padding.unwrap_or(0));
    let letter = |letter: Option<char>| letter.map_or(0, |letter| letter as u8);
    let mut request = TestRequest {
        command: TEST_REQUEST,
        tool,
        duration_s: plan.test_time.unwrap_or(DEFAULT_DURATION).as_secs() as u32,
        tos: plan.dscp.tos(),
        verbose: options.verbose_tool.into(),
        reverse: (plan.direction == Some(Direction::Down)).into(),
        no_endpoint: options.no_endpoint.into(),
        format: letter(options.output_format),
        ..TestRequest::default()
    };
    match tool.kind() {
        Some(Kind::Latency) => {
            let (ttl, interval_ms) =
                (if plan.ttl == u8::MAX { 0 } else { plan.ttl }, plan.interval.as_millis() as u16);
            request.set_details(&Latency {
                count: plan.packets as u16,
                size,
                interval_ms,
                ttl,
                real_ttl: ttl,
                ..Latency::default()
            });
            request.duration_s =
                (plan.interval * plan.packets.into()).as_secs() as u32 + LATENCY_SPARE_S;
        }
        Some(Kind::Route) => request.set_details(&Route {
            first_ttl: options.first_ttl.unwrap_or(0),
            last_ttl: options.last_ttl.unwrap_or(0),
            size,
        }),
        _ => {
            let (buffer, window) = (options.buffer.unwrap_or(0), options.window.unwrap_or(0));
            let report_interval = options.report_interval.unwrap_or_default().as_millis() as u32;
            request.set_details(&Bandwidth { bits_per_second: 0, buffer, window, report_interval });
            request.set_bandwidth(options.bandwidth.unwrap_or_default());
            (request.dynamic, request.streams) =
                (options.dynamic_window.into(), options.parallel.unwrap_or(0));
            (request.mss, request.units) = (options.mss.unwrap_or(0), letter(options.units));
            request.omit_s = options.omit.unwrap_or_default().as_secs() as u8;
            if options.udp {
                request.set_udp();
            }
        }
    }
    request
}

/// Where a tool listens if no server started it.
pub fn usual_port(tool: Tools) -> u16 {
    match tool {
        Tools::IPERF3 => 5_201,
        Tools::IPERF | Tools::NUTTCP => 5_001,
        Tools::OWAMP => 861,
        _ => 0,
    }
}
