//! The tools of the simulator. They send datagrams over its paths, and report what became of them.

use super::has_two_ends;
use super::programs::stream_rate;
use crate::bwctl::line::{FOREVER, Results};
use crate::bwctl::performance::Performance;
use crate::bwctl::wire::{Kind, Latency, Route, Status};
use crate::endpoint::{Action, Datagram, ECHO_PORT, Event, Lease, Port};
use crate::limits;
use crate::rate::Rate;
use crate::time::{Instant, NtpTime, Span};
use crate::wire::{Layout, Message, message, udp_overhead};
use futures_lite::future::or;
use std::net::SocketAddr;

/// There is no TCP to find the bottleneck, so a test that names no rate offers this.
const UNLIMITED_RATE: Rate = Rate::mbit(100);
const STREAM_OCTETS: usize = 1_250;
const USUAL_TTL: u8 = 64;
const ECHO_WAIT: Span = Span::secs(1);
const HOP_WAIT: Span = Span::millis(500);
/// How often A tells B where to send a reverse test.
const CALL_INTERVAL: Span = Span::millis(20);

message! {
    Probe = "simulated probe" {
        number: u32 = "number",
        total: u32 = "total",
        sent: NtpTime = "time",
    }
}

struct Tool<'a> {
    performance: &'a Performance,
    socket: Lease,
    lines: Vec<String>,
}

/// What has come, and how long each took by the clocks at its two ends.
#[derive(Default)]
struct Tally {
    count: u64,
    total: u32,
    octets: u64,
    span: Option<[Instant; 2]>,
    delays: Option<[Span; 2]>,
}

pub async fn run(performance: &Performance) -> Result<Results, String> {
    let request = &performance.terms.request;
    let port = if has_two_ends(request) && request.is_for_b() {
        Port::Exactly(request.tool_port)
    } else {
        Port::Any
    };
    let (socket, _) = performance.io.bind(performance.own, port).await?;
    let (mut tool, mut tally) = (Tool { performance, socket, lines: Vec::new() }, Tally::default());
    let work = async {
        match request.tool.kind() {
            Some(Kind::Route) => tool.trace().await,
            _ if !has_two_ends(request) => tool.ping(&mut tally).await,
            _ if request.sends() => tool.stream().await,
            _ => tool.sink(&mut tally).await,
        }
    };
    or(work, performance.ended()).await;
    let lines =
        [format!("{} (simulated), {} with {}", request.tool, performance.own, performance.other)]
            .into_iter()
            .chain(tool.lines)
            .chain(tally.lines());
    Ok(Results {
        status: Status::OK,
        text: lines.flat_map(|line| (line + "\n").into_bytes()).collect(),
    })
}

impl Tool<'_> {
    fn send(&self, peer: SocketAddr, (number, total): (u32, u32), len: usize, ttl: u8) {
        let io = &self.performance.io;
        let mut payload = Probe { number, total, sent: io.now().ntp() }.encode(Layout::FULL);
        payload.resize(len.clamp(payload.len(), limits::UDP_PAYLOAD_OCTETS), 0);
        let datagram = Datagram {
            peer,
            payload,
            ttl: if ttl == 0 { USUAL_TTL } else { ttl },
            tos: self.performance.terms.request.tos,
        };
        let socket = self.socket.handle;
        io.with_outbox(|out| {
            out.push(if total == 0 {
                Action::Signal { socket, datagram }
            } else {
                Action::SendTo { socket, datagram }
            })
        });
    }

    async fn receive(&self, until: Instant) -> Option<(Probe, Datagram)> {
        loop {
            if let Event::Received { datagram, .. } =
                self.performance.io.next_on(self.socket.handle, until).await?
            {
                return Some((Probe::decode(Layout::FULL, &datagram.payload), datagram));
            }
        }
    }

    /// Tells whether one came.
    async fn count_one(&self, tally: &mut Tally, until: Instant) -> bool {
        let Some((probe, datagram)) = self.receive(until).await else { return false };
        let now = self.performance.io.now();
        let delay = now.ntp() - probe.sent;
        tally.octets += if tally.count == 0 {
            0
        } else {
            (datagram.payload.len() + udp_overhead(datagram.peer.ip())) as u64
        };
        (tally.count, tally.total) = (tally.count + 1, tally.total.max(probe.total));
        tally.span.get_or_insert([now.instant; 2])[1] = now.instant;
        tally.delays = Some(
            tally.delays.map_or([delay; 2], |[least, most]| [least.min(delay), most.max(delay)]),
        );
        true
    }

    async fn ping(&mut self, tally: &mut Tally) {
        let Performance { io, terms, other, .. } = self.performance;
        let latency: Latency = terms.request.details();
        for number in 0..latency.count() {
            self.send(
                SocketAddr::new(*other, ECHO_PORT),
                (number.into(), u32::from(number) + 1),
                latency.size.into(),
                latency.ttl(),
            );
            tally.total = u32::from(number) + 1;
            let until = io.after(if number + 1 == latency.count() {
                ECHO_WAIT
            } else {
                latency.interval()
            });
            while tally.count < latency.count().into() && self.count_one(tally, until).await {}
        }
    }

    /// The simulator's routers drop a packet in silence, so only the last hop has a name.
    async fn trace(&mut self) {
        let Performance { io, terms, other, .. } = self.performance;
        let route: Route = terms.request.details();
        for ttl in route.first_ttl.max(1)..=if route.last_ttl == 0 { 30 } else { route.last_ttl } {
            self.send(SocketAddr::new(*other, ECHO_PORT), (ttl.into(), 1), route.size.into(), ttl);
            match self.receive(io.after(HOP_WAIT)).await {
                Some((probe, _)) => {
                    return self.lines.push(format!(
                        "{:2}  {other}  {}",
                        probe.number,
                        io.now().ntp() - probe.sent
                    ));
                }
                None => self.lines.push(format!("{ttl:2}  *")),
            }
        }
    }

    async fn stream(&mut self) {
        let Performance { io, terms, other, .. } = self.performance;
        let (request, latency): (_, Latency) = (&terms.request, terms.request.details());
        let peer = match request.is_for_b() {
            true => self.receive(FOREVER).await.map(|(_, datagram)| datagram.peer),
            false => None,
        };
        let (peer, began) =
            (peer.unwrap_or(SocketAddr::new(*other, request.tool_port)), io.now().instant);
        let (total, span, len, ttl) = match request.tool.kind() {
            Some(Kind::Latency) => (
                latency.count().into(),
                latency.interval() * latency.count().into(),
                latency.size.into(),
                latency.ttl(),
            ),
            _ => {
                let ceiling = if request.bandwidth().is_some() {
                    terms.ceiling
                } else {
                    terms.ceiling.min(UNLIMITED_RATE)
                };
                let bits = u128::from(stream_rate(request, ceiling).0)
                    * u128::from(request.streams.max(1))
                    * request.length().as_secs().unsigned_abs() as u128;
                let total =
                    (bits / (STREAM_OCTETS as u128 * 8)).clamp(1, limits::SCENARIO_PACKETS.into());
                (total as u32, request.length(), STREAM_OCTETS - udp_overhead(*other), 0)
            }
        };
        self.lines.push(String::new());
        for number in 0..total {
            let due = began
                + Span::nanos(
                    (i128::from(span.as_nanos()) * i128::from(number) / i128::from(total)) as i64,
                );
            while self.receive(due).await.is_some() {}
            self.send(peer, (number, total), len, ttl);
            self.lines[0] = format!("{} sent", number + 1);
        }
    }

    async fn sink(&mut self, tally: &mut Tally) {
        let Performance { io, terms, other, .. } = self.performance;
        while !terms.request.is_for_b() && tally.count == 0 {
            self.send(SocketAddr::new(*other, terms.request.tool_port), (0, 0), 0, 0);
            self.count_one(tally, io.after(CALL_INTERVAL)).await;
        }
        while self.count_one(tally, FOREVER).await {}
    }
}

impl Tally {
    fn lines(&self) -> impl Iterator<Item = String> {
        let counts = (self.total > 0).then(|| {
            format!(
                "{} received, {} lost",
                self.count,
                u64::from(self.total).saturating_sub(self.count)
            )
        });
        let rate = self.span.filter(|[first, last]| first < last).map(|[first, last]| {
            format!("{:.2} Mbit/s", Rate::of(self.octets, last - first).as_mbit_f64())
        });
        [counts, rate, self.delays.map(|[least, most]| format!("delay {least} to {most}"))]
            .into_iter()
            .flatten()
    }
}
