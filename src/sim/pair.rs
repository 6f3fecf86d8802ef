//! The usual world: a client, a server, and a path each way.

use super::{HostId, Machine, SimError, World};
use crate::capture::{Recording, Tap};
use crate::conformance::Side;
use crate::endpoint::{Endpoint, Transport};
use crate::path::Path;
use crate::time::{Span, WallTime};
use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

pub struct Pair {
    pub world: World,
    pub server: SocketAddr,
    client_host: HostId,
    server_host: HostId,
}

impl Pair {
    /// Describes what a tap at one side of a pair records.
    pub fn recording(protocol: &str, side: Side, patience: Span) -> Recording {
        Recording {
            protocol: protocol.to_owned(),
            side,
            simulated: true,
            patience,
            clock: super::CLOCK_ERROR,
            meddling: Default::default(),
        }
    }

    /// The client's and the server's address in the `index`th pair, from the documentation ranges.
    pub fn addresses(ipv6: bool, index: u8, port: u16) -> (IpAddr, SocketAddr) {
        let (client, server): (IpAddr, IpAddr) = match ipv6 {
            false => ([192, 0, 2, 10 + index].into(), [198, 51, 100, 20 + index].into()),
            true => {
                let host = |subnet: u16, last: u16| {
                    [0x2001, 0xdb8, subnet, 0, 0, 0, 0, last + u16::from(index)].into()
                };
                (host(1, 0x10), host(2, 0x20))
            }
        };
        (client, SocketAddr::new(server, port))
    }

    /// `paths` are forward, which is from the client, and reverse. `tap` records at one side.
    pub fn new(
        seed: u64,
        start: WallTime,
        transport: Transport,
        (client, server): (IpAddr, SocketAddr),
        [forward, reverse]: [Path; 2],
        (tapped, tap): (Side, Rc<RefCell<Tap>>),
    ) -> Result<Self, SimError> {
        let mut world = World::new(seed, Span::ZERO);
        let mut add = |side: Side, ip: IpAddr, listen: Option<(Transport, u16)>| {
            let tap = if side == tapped { Rc::clone(&tap) } else { Rc::default() };
            world.add_host(Machine { ip, listen, clock: start.into(), gateway: None, tap })
        };
        let client_host = add(Side::Client, client, None)?;
        let server_host = add(Side::Server, server.ip(), Some((transport, server.port())))?;
        world.connect(client_host, server_host, forward.into());
        world.connect(server_host, client_host, reverse.into());
        Ok(Self { world, server, client_host, server_host })
    }

    pub fn launch(&mut self, side: Side, endpoint: Box<dyn Endpoint>) {
        self.world.launch(self.host(side), endpoint);
    }

    /// Runs until the endpoint of `side` is done.
    pub fn run(&mut self, side: Side) -> Result<(), SimError> {
        self.world.run(&[self.host(side)], &|| false)
    }

    fn host(&self, side: Side) -> HostId {
        if side == Side::Client { self.client_host } else { self.server_host }
    }
}
