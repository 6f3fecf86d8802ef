//! What makes the server safe to leave running.

use super::*;
use crate::endpoint::{Action, Datagram, Endpoint, Event, Outbox};
use crate::time::Now;
use crate::udpst::request::{self, Identity};
use crate::udpst::wire::*;
use crate::wire::Fate;
use std::cell::Cell;
use std::net::SocketAddr;

/// What a server has done with its sockets.
#[derive(Default, Clone, Copy)]
struct Use {
    open: usize,
    most_open: usize,
    load_octets: usize,
}

fn watch(mut lab: Lab) -> (Use, Seen) {
    let total = Rc::new(Cell::new(Use::default()));
    let shared = Rc::clone(&total);
    lab.server.interposer.actions(move |action, _| {
        let mut used = shared.get();
        match &action {
            Action::Bind { .. } => used.open += 1,
            Action::Close { .. } => used.open -= 1,
            Action::SendTo { datagram, .. } => used.load_octets += datagram.payload.len(),
            _ => {}
        }
        shared.set(Use { most_open: used.most_open.max(used.open), ..used });
        vec![(Span::ZERO, action)]
    });
    let seen = lab.run();
    (total.get(), seen)
}

#[test]
fn a_client_that_falls_silent_at_any_point_costs_no_socket() {
    for direction in [Direction::Up, Direction::Down] {
        for pdus in [1, 2, 10] {
            let (mut lab, mut sent) = (Lab::new(direction, Side::Server), 0);
            lab.plan.test_time = Some(Span::secs(600));
            lab.client.tamper.any(move |passing| {
                sent += i32::from(passing.outgoing);
                if sent > pdus {
                    passing.fate = Fate::Drop
                }
            });
            let (used, _) = watch(lab);
            assert_eq!((used.most_open, used.open), (1, 0), "{direction:?} after {pdus}");
        }
    }
}

#[test]
fn abandoned_set_ups_hold_no_more_sockets_than_the_limit() {
    let mut lab = Lab::new(Direction::Up, Side::Server);
    (lab.plan.sessions, lab.limits.connections) = (20, 5);
    lab.client.tamper.doom(Fate::Drop, |_: &Activation| true);
    let (used, _) = watch(lab);
    assert_eq!((used.most_open, used.open), (5, 0));
}

/// Offers one authentic request by each pair of source and destination, and tells which of them
/// made the server take a socket or send anything.
fn heeded<const N: usize>(ends: [(&str, &str); N]) -> [bool; N] {
    let setup = server_setup(Edition::Rfc, Mode::Auth1, ServerLimits::default());
    let (mut server, mut out) = (Server::new(setup, Policy::default()), Outbox::default());
    let (now, socket) = (Now { wall: DEFAULT_START, ..Now::default() }, out.new_handle());
    let address = |ip: &str| SocketAddr::new(ip.parse().unwrap(), 24_601);
    let time = now.wall.unix_seconds();
    let identity =
        Identity::new(Edition::Rfc, Mode::Auth1, Some(&Key::simulated()), Policy::default());
    let mut link =
        identity.unwrap().link(socket, address(ends[0].1), time, Rng::simulated(1, "client"));
    let pdu = link.seal(time, &request::setup(Edition::Rfc, &Plan::default(), 1, 0)).unwrap();
    ends.map(|(source, destination)| {
        let datagram = Datagram { peer: address(source), payload: pdu.clone(), ttl: 64, tos: 0 };
        let event =
            Event::Offered { socket, local: address(destination), datagram, arrived: now.wall };
        let actions = out.divert(|out| server.handle(now, event, out));
        actions.iter().any(|action| action.handle().is_some())
    })
}

#[test]
fn a_request_from_or_to_a_group_is_dropped() {
    let (client, server) = ("192.0.2.1", "192.0.2.2");
    let ends = [
        ("224.0.0.1", server),
        ("255.255.255.255", server),
        (client, "224.0.0.1"),
        ("ff02::1", "2001:db8::2"),
        (client, server),
    ];
    assert_eq!(heeded(ends), [false, false, false, false, true]);
}

#[test]
fn a_copy_of_a_request_is_not_served_at_another_address() {
    let (client, victim, server) = ("192.0.2.1", "192.0.2.3", "192.0.2.2");
    assert_eq!(
        heeded([(client, server), (victim, server), (victim, server)]),
        [true, false, false]
    );
}

fn keyless(edition: Edition) -> Lab {
    let mut lab = Lab { edition, mode: Mode::Auth0, ..Lab::new(Direction::Down, Side::Server) };
    lab.plan.capacity.fixed_rate = Some(Rate::mbit(10));
    lab
}

#[test]
fn a_keyless_client_that_cannot_see_the_load_gets_only_a_trickle() {
    for edition in Edition::ALL {
        for reports in [Fate::Drop, Fate::Pass] {
            let mut lab = keyless(edition);
            lab.plan.test_time = Some(Span::secs(20));
            lab.client.tamper.sending(move |status: &mut Status, passing| {
                (status.datagrams, status.octets, passing.fate) = (1, 600, reports);
            });
            let (used, _) = watch(lab);
            assert!((1..75_000).contains(&used.load_octets), "{edition:?}: {}", used.load_octets);
            assert_eq!(used.open, 0);
        }
    }
}

#[test]
fn a_keyless_client_that_reports_the_load_gets_its_rate() {
    let mut lab = keyless(Edition::V11);
    lab.client.tamper.doom(Fate::Drop, |status: &Status| status.sequence == 2);
    let (used, seen) = watch(lab);
    seen.assert_blames(&[]);
    assert!(used.load_octets > 2_000_000, "{}", used.load_octets);
}
