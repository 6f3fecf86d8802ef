//! The usual world: a client, a server, and a path each way.

use super::{HostId, Path, SimError, World};
use crate::capture::{Recording, Tap};
use crate::conformance::Side;
use crate::endpoint::{Endpoint, Transport};
use crate::time::{Span, WallTime};
use std::cell::RefCell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

pub struct Pair {
    pub world: World,
    pub server: SocketAddr,
    transport: Transport,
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
        let mut world = World::new(seed, start);
        let tap_of = |side: Side| if side == tapped { Rc::clone(&tap) } else { Rc::default() };
        let client_host = world.add_host(client, None, tap_of(Side::Client))?;
        let server_host =
            world.add_host(server.ip(), Some((transport, server.port())), tap_of(Side::Server))?;
        world.connect(client_host, server_host, forward);
        world.connect(server_host, client_host, reverse);
        Ok(Self { world, server, transport, client_host, server_host })
    }

    /// Starts a second server, which the client and the first server both reach over these paths.
    pub fn add_server(
        &mut self,
        address: SocketAddr,
        [forward, reverse]: [Path; 2],
        server: Box<dyn Endpoint>,
    ) -> Result<HostId, SimError> {
        let host = self.world.add_host(
            address.ip(),
            Some((self.transport, address.port())),
            Rc::default(),
        )?;
        for other in [self.client_host, self.server_host] {
            self.world.connect(other, host, forward.clone());
            self.world.connect(host, other, reverse.clone());
        }
        self.world.launch(host, server);
        Ok(host)
    }

    pub fn launch(&mut self, side: Side, endpoint: Box<dyn Endpoint>) {
        self.world.launch(self.host(side), endpoint);
    }

    /// Runs until the endpoint of `side` is done.
    pub fn run(&mut self, side: Side) -> Result<(), SimError> {
        self.world.run(self.host(side))
    }

    pub fn host(&self, side: Side) -> HostId {
        if side == Side::Client { self.client_host } else { self.server_host }
    }
}
