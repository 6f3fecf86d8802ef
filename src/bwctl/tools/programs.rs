//! The command line of each tool. Every word is a constant, a number, an address or a vetted letter.

use crate::bwctl::wire::{Bandwidth, Latency, Route, TestRequest, Tools};
use crate::rate::Rate;
use std::net::{IpAddr, SocketAddr};

/// BWCTL 1.6.7 has nuttcp's control connection on this port, whatever the Tool Port.
const NUTTCP_CONTROL_PORT: u16 = 5_000;
const UDP_RATE: Rate = Rate::mbit(1);

pub fn name(tool: Tools) -> Option<&'static str> {
    match tool {
        Tools::OWAMP => Some(env!("CARGO_PKG_NAME")),
        Tools::THRULAY => None,
        _ => Tools::KNOWN.into_iter().find(|each| each.0 == tool).map(|each| each.1),
    }
}

#[derive(Default)]
struct Words(Vec<String>);

impl Words {
    fn word(&mut self, word: impl ToString) -> &mut Self {
        self.0.push(word.to_string());
        self
    }

    fn flag(&mut self, flag: &str, is_set: bool) -> &mut Self {
        if is_set { self.word(flag) } else { self }
    }

    fn pair(&mut self, flag: &str, value: impl ToString) -> &mut Self {
        self.word(flag).word(value)
    }

    /// Left out if the value is zero.
    fn option<T: ToString + Default + PartialEq>(&mut self, flag: &str, value: T) -> &mut Self {
        if value == T::default() { self } else { self.pair(flag, value) }
    }
}

/// The rate of each stream. A test that names none gets the server's limit.
pub fn stream_rate(request: &TestRequest, ceiling: Rate) -> Rate {
    let share = Rate((ceiling.0 / u64::from(request.streams.max(1))).max(1));
    request.bandwidth().unwrap_or(if request.is_udp() { UDP_RATE } else { share }).min(share)
}

pub fn arguments(request: &TestRequest, [own, other]: [IpAddr; 2], ceiling: Rate) -> Vec<String> {
    let (mut words, is_b, port) = (Words::default(), request.is_for_b(), request.tool_port);
    let (bandwidth, latency, route): (Bandwidth, Latency, Route) =
        (request.details(), request.details(), request.details());
    let (rate, is_reverse, units) =
        (stream_rate(request, ceiling), request.reverse != 0, char::from(request.units));
    let report_s = f64::from(bandwidth.report_interval) / 1e3;
    match request.tool {
        Tools::IPERF3 | Tools::IPERF => {
            let is_3 = request.tool == Tools::IPERF3;
            // A usual write would be a burst far above such a rate, and iperf 2 refuses it.
            let is_slow = !request.is_udp() && bandwidth.buffer == 0 && rate < Rate::mbit(10);
            let buffer = if is_slow { (rate.0 / 80).max(128) } else { bandwidth.buffer.into() };
            words.pair("-B", own).pair("-p", port).option("-i", report_s).option("-f", units);
            words
                .flag("-J", request.format == b'J')
                .flag("-yc", request.format == b'c')
                .flag("-V", !is_3 && own.is_ipv6());
            if !is_b || !is_3 {
                words
                    .flag("-u", request.is_udp())
                    .option("-l", buffer)
                    .option("-w", bandwidth.window);
            }
            if is_b {
                // Whoever connects tells our iperf3 which way to send, and how fast.
                let limit =
                    if is_3 { format!("{}/1", ceiling.percent(120).0) } else { String::new() };
                words.word("-s").flag("-1", is_3).option("--server-bitrate-limit", limit);
            } else {
                words
                    .pair("-c", other)
                    .pair("-t", request.duration_s.max(1))
                    .pair("-b", rate.0)
                    .flag("-R", is_reverse);
                words
                    .option("-P", request.streams)
                    .option("-M", request.mss)
                    .option("-O", request.omit_s)
                    .option("-S", request.tos);
            }
        }
        Tools::NUTTCP => {
            words.pair("-p", port).pair("-P", NUTTCP_CONTROL_PORT).flag("-6", own.is_ipv6());
            if is_b {
                words.word("--no3rdparty").word("--nofork").word("-1");
            } else {
                words
                    .word(if is_reverse { "-r" } else { "-t" })
                    .pair("-T", request.duration_s.max(1))
                    .pair("-R", rate.0.div_ceil(1_000));
                words
                    .flag("-u", request.is_udp())
                    .option("-l", bandwidth.buffer)
                    .option("-w", bandwidth.window.div_ceil(1_024));
                words
                    .option("-N", request.streams)
                    .option("-M", request.mss)
                    .option("-i", report_s)
                    .option("-c", request.tos >> 2)
                    .word(other);
            }
        }
        Tools::OWAMP if is_b => {
            words
                .word("serve")
                .word("owamp")
                .word("--quiet")
                .pair("--listen", SocketAddr::new(own, port));
        }
        Tools::OWAMP => {
            words
                .word("measure")
                .word("owamp")
                .word(SocketAddr::new(other, port))
                .pair("--source", own);
            words
                .pair("--direction", if is_reverse { "down" } else { "up" })
                .pair("--timeout", "1s");
            words
                .pair("-c", latency.count())
                .pair("-i", format!("{}ms", latency.interval().as_millis()));
            words
                .option("-s", latency.size)
                .option("--ttl", latency.ttl())
                .option("--dscp", request.tos >> 2);
        }
        Tools::PING => {
            words
                .word("-n")
                .pair("-W", 1)
                .pair("-I", own)
                .pair("-c", latency.count())
                .pair("-i", latency.interval().as_millis() as f64 / 1e3);
            words
                .option("-s", latency.size)
                .option("-t", latency.ttl())
                .option("-Q", request.tos)
                .word(other);
        }
        Tools::TRACEROUTE => {
            words
                .word("-n")
                .pair("-s", own)
                .option("-f", route.first_ttl)
                .option("-m", route.last_ttl)
                .option("-t", request.tos);
            words.word(other).flag(&route.size.to_string(), route.size != 0);
        }
        _ => {
            words.word("-n").option("-l", route.size).option("-m", route.last_ttl).word(other);
        }
    }
    words.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_test_without_a_rate_is_held_to_the_limit() {
        let request = TestRequest {
            tool: Tools::IPERF3,
            conf_a: 1,
            duration_s: 5,
            tool_port: 5_201,
            streams: 4,
            ..TestRequest::default()
        };
        let ends = ["192.0.2.1", "192.0.2.2"].map(|ip| ip.parse().unwrap());
        let line = |request: &TestRequest| arguments(request, ends, Rate::mbit(100)).join(" ");
        assert_eq!(line(&request), "-B 192.0.2.1 -p 5201 -c 192.0.2.2 -t 5 -b 25000000 -P 4");
        let reverse = TestRequest { reverse: 1, ..request.for_end(true) };
        assert_eq!(line(&reverse), "-B 192.0.2.1 -p 5201 -s -1 --server-bitrate-limit 120000000/1");
    }
}
