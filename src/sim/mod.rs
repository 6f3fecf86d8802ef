//! The deterministic driver.
//!
//! turmoil runs the hosts and carries their packets, at zero latency. Its clock ticks in
//! milliseconds and its links know no direction, TTL or true loss, so time and the path are ours:
//! a packet is stamped with its arrival time as it leaves. One turmoil step covers one window of
//! our clock, from the earliest pending event for the smallest one-way delay. Nothing sent in a
//! window can arrive within it, so order is exact, and idle time costs nothing.

mod clock;
mod envelope;
mod gateway;
mod host;
mod interface;
mod pair;
mod truth;

pub use clock::{CLOCK_ERROR, Clock};
pub use gateway::Gateway;
pub use pair::Pair;
pub use truth::{Flow, LOAD_STEP, Tally};

use crate::capture::Tap;
use crate::endpoint::{Endpoint, Rng, Transport, earliest};
use crate::path::{Link, Path, Route};
use crate::time::{Instant, Span, WallTime};
use host::Host;
use std::cell::{Cell, RefCell};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;
use tokio::sync::Notify;
use truth::Truth;

/// 2026-01-01T00:00:00Z.
pub const DEFAULT_START: WallTime = WallTime(1_767_225_600_000_000_000);

/// The turmoil socket that is a host's network interface.
const INTERFACE_PORT: u16 = 1;

#[derive(Debug, thiserror::Error)]
#[error("the simulator failed: {0}")]
pub struct SimError(String);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HostId(usize);

impl HostId {
    /// Its address in turmoil's own network, which knows only one IP version.
    fn interface(self) -> SocketAddr {
        SocketAddr::new(Ipv4Addr::from_bits(0xc0a8_0001 + self.0 as u32).into(), INTERFACE_PORT)
    }
}

pub struct Machine {
    pub ip: IpAddr,
    /// The port on which its endpoints take clients.
    pub listen: Option<(Transport, u16)>,
    pub clock: Clock,
    pub gateway: Option<Gateway>,
    /// Takes the packets that cross its sockets.
    pub tap: Rc<RefCell<Tap>>,
}

struct Node {
    host: RefCell<Host>,
    /// The earliest arrival among the packets that turmoil still holds for it.
    in_transit: Cell<Option<Instant>>,
    turn: Notify,
}

#[derive(Default)]
struct Network {
    nodes: RefCell<Vec<Rc<Node>>>,
    window_end: Cell<Instant>,
}

pub struct World {
    sim: turmoil::Sim<'static>,
    network: Rc<Network>,
    seed: u64,
    truth: Rc<RefCell<Truth>>,
    now: Instant,
    least_delay: Option<Span>,
}

impl World {
    /// The truth counts a test packet as late after `timeout`.
    pub fn new(seed: u64, timeout: Span) -> Self {
        let sim = turmoil::Builder::new()
            .min_message_latency(Duration::ZERO)
            .max_message_latency(Duration::ZERO)
            .simulation_duration(Duration::MAX)
            .udp_capacity(1 << 28)
            .rng_seed(seed)
            .build();
        let truth = Rc::new(RefCell::new(Truth::new(timeout)));
        Self { sim, network: Rc::default(), seed, truth, now: Instant(0), least_delay: None }
    }

    pub fn add_host(&mut self, machine: Machine) -> Result<HostId, SimError> {
        let id = HostId(self.network.nodes.borrow().len());
        let host = RefCell::new(Host::new(id, machine, Rc::clone(&self.truth)));
        let node = Rc::new(Node { host, in_transit: Cell::new(None), turn: Notify::new() });
        self.network.nodes.borrow_mut().push(Rc::clone(&node));
        let network = Rc::clone(&self.network);
        self.sim.host(id.interface().ip(), move || run_node(Rc::clone(&node), Rc::clone(&network)));
        // Lets it bind its interface before anything is sent to it.
        self.step()?;
        Ok(id)
    }

    /// Lays the path of one direction.
    pub fn connect(&mut self, from: HostId, to: HostId, route: Route) {
        self.least_delay = route.paths().map(Path::least_delay).chain(self.least_delay).min();
        let (source, destination) = (self.node(from), self.node(to).host.borrow().public_ip());
        let rng = Rng::simulated(self.seed, &format!("link {} to {}", from.0, to.0));
        source.host.borrow_mut().interface.add_link(destination, to, Link::new(route, rng));
    }

    /// Plans to end what runs on a host and to start `endpoint`. Calls are in the order of time.
    pub fn plan(&mut self, id: HostId, at: Instant, endpoint: Option<Box<dyn Endpoint>>) {
        self.node(id).host.borrow_mut().agenda.push_back((at, endpoint));
    }

    /// Starts an endpoint on a host. The one that ran there is ended, and its sockets closed.
    pub fn launch(&mut self, id: HostId, endpoint: Box<dyn Endpoint>) {
        self.node(id).host.borrow_mut().launch(endpoint, self.now);
    }

    /// Runs until the endpoints on these hosts are done and nothing is `awaited`, or nothing more
    /// can happen.
    pub fn run(&mut self, watched: &[HostId], awaited: &dyn Fn() -> bool) -> Result<(), SimError> {
        let nodes = self.network.nodes.borrow().clone();
        let next_event =
            |node: &Rc<Node>| earliest([node.host.borrow().next_event(), node.in_transit.get()]);
        while watched.iter().any(|id| nodes[id.0].host.borrow().is_busy()) || awaited() {
            let Some(start) = earliest(nodes.iter().map(next_event)) else { break };
            let end = start + self.least_delay.unwrap_or_default().max(Span::nanos(1));
            self.network.window_end.set(end);
            for node in nodes.iter().filter(|node| next_event(node).is_some_and(|due| due < end)) {
                node.turn.notify_one();
            }
            self.step()?;
        }
        self.now = nodes.iter().map(|node| node.host.borrow().clock).fold(self.now, Instant::max);
        Ok(())
    }

    pub fn elapsed(&self) -> Span {
        self.now - Instant(0)
    }

    /// What became of every flow of test packets.
    pub fn into_flows(self) -> Vec<Flow> {
        self.truth.take().flows
    }

    fn node(&self, id: HostId) -> Rc<Node> {
        Rc::clone(&self.network.nodes.borrow()[id.0])
    }

    fn step(&mut self) -> Result<(), SimError> {
        self.sim.step().map(drop).map_err(|error| SimError(error.to_string()))
    }
}

/// The software of a turmoil host: on each turn, take in, work through the window, and send.
async fn run_node(node: Rc<Node>, network: Rc<Network>) -> turmoil::Result {
    let interface = turmoil::net::UdpSocket::bind((Ipv4Addr::UNSPECIFIED, INTERFACE_PORT)).await?;
    let mut buffer = vec![0; envelope::MAX_OCTETS];
    loop {
        node.turn.notified().await;
        let mut host = node.host.borrow_mut();
        while let Ok((len, _)) = interface.try_recv_from(&mut buffer) {
            host.interface.take_in(&buffer[..len]);
        }
        node.in_transit.set(None);
        for (to, envelope) in host.work_until(network.window_end.get()) {
            interface.try_send_to(&envelope.encode(), to.interface())?;
            let in_transit = &network.nodes.borrow()[to.0].in_transit;
            in_transit.set(earliest([in_transit.get(), Some(envelope.arrival)]));
        }
    }
}
