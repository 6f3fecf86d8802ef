//! The reference server with peers that the suites do not play.

use super::contact::Dial;
use super::line::{FOREVER, Line, Trouble};
use super::policy::{Duty, Policy};
use super::wire::*;
use super::{DIALECTS, PORT, PROTOCOL, handshake, order};
use crate::capture::{Dissector, Tap};
use crate::conformance::{
    Findings, Mode, PATIENCE, Plan, ServerLimits, ServerSetup, Side, Verdict,
};
use crate::endpoint::{Event, Io, Rng, Script, Transport};
use crate::keys::Key;
use crate::sim::{self, Pair};
use crate::time::Span;
use std::cell::RefCell;
use std::rc::Rc;

fn with_server<T: 'static>(
    mode: Mode,
    body: impl AsyncFnOnce(Io, Dial, Rng) -> T + 'static,
) -> (T, Findings) {
    let (keys, addresses) = (Key::simulated().into(), Pair::addresses(false, 0, PORT));
    let tap = Rc::new(RefCell::new(Tap::new(Some(Dissector::new(&[&PROTOCOL], &keys)), None)));
    tap.borrow_mut().begin(Pair::recording(PROTOCOL.name, Side::Client, PATIENCE));
    let mut pair = Pair::new(
        0,
        sim::DEFAULT_START,
        Transport::Tcp,
        addresses,
        Default::default(),
        (Side::Client, Rc::clone(&tap)),
    )
    .unwrap();
    let (limits, rng) = (ServerLimits::default(), Rng::simulated(0, "server"));
    pair.launch(
        Side::Server,
        (PROTOCOL.server)(ServerSetup {
            dialect: &DIALECTS[6],
            modes: vec![mode],
            keys,
            limits,
            zero_padding: false,
            fault: None,
            script: Default::default(),
            rng,
        }),
    );
    let dial = Dial {
        server: addresses.1,
        version: 6,
        modes: vec![mode],
        key: Some(Key::simulated()),
        patience: PATIENCE,
        policy: Policy::default(),
    };
    let (script, outcome) = Script::new(|io| body(io, dial, Rng::simulated(0, "client")));
    pair.launch(Side::Client, Box::new(script));
    pair.run(Side::Client).unwrap();
    (outcome.take().unwrap(), tap.take().dissector.unwrap().finish().0)
}

fn request(io: &Io, line: &Line, tool: Tools, is_b: bool) -> TestRequest {
    let mut request = order::request(&Plan::default(), tool).for_end(is_b);
    let ends = [line.ends.local.ip(), line.ends.peer.ip()];
    request.set_addresses(if is_b { ends } else { [ends[1], ends[0]] });
    TestRequest { requested: io.now().ntp() + Span::secs(5), ..request }
}

#[test]
fn a_client_that_leaves_authenticated_mode_in_clear_is_served_and_not_blamed() {
    let (is_served, findings) = with_server(Mode::Authenticated, async |io, mut dial, mut rng| {
        dial.policy.neglect(Duty::Encrypt);
        dial.open(&io, &mut rng).await.is_ok_and(|contact| contact.now() == io.now().ntp())
    });
    let results = findings.ledger.into_findings();
    assert!(is_served && results.iter().all(|each| each.verdict == Verdict::Pass), "{results:#?}");
    assert!(results.iter().any(|each| each.id == "bwctl.server.answers-time"));
}

#[test]
fn another_tests_sid_does_not_get_a_client_into_its_slot() {
    let (apart, _) = with_server(Mode::Open, async |io, dial, mut rng| {
        let (mut first, mut second) =
            (dial.open(&io, &mut rng).await.unwrap(), dial.open(&io, &mut rng).await.unwrap());
        let held = first.book(&request(&io, &first.line, Tools::IPERF3, true)).await.unwrap();
        let other =
            TestRequest { sid: held.sid, ..request(&io, &second.line, Tools::IPERF, false) };
        second.book(&other).await.unwrap().reserved - held.reserved
    });
    assert!(apart > Span::secs(10), "{apart}");
}

#[test]
fn server_a_runs_nothing_until_b_has_told_its_time() {
    let (results, _) = with_server(Mode::Open, async |io, dial, mut rng| {
        let mut contact = dial.open(&io, &mut rng).await.unwrap();
        contact.book(&request(&io, &contact.line, Tools::PING, false)).await.unwrap();
        let (listener, local) = io.listen(contact.line.ends.local.ip()).await.unwrap();
        contact.start(local.port()).await.unwrap();
        let Some(Event::Called { conn, ends, .. }) = io.next_on(listener.handle, FOREVER).await
        else {
            panic!()
        };
        let mut link = Line::new(&io, (io.lease(conn), ends), 6, Default::default());
        let welcome = handshake::Welcome {
            modes: &[Mode::Open],
            keys: &|_| Vec::new(),
            tools: Tools::PING,
            uptime: io.now().ntp(),
            patience: PATIENCE,
        };
        handshake::accept(&mut link, welcome, &dial.policy, &mut rng).await.unwrap();
        contact.finish(FOREVER, Span::ZERO).await.unwrap()
    });
    let text = String::from_utf8(results.text).unwrap();
    assert!(results.status == Status::FAILED && !text.contains("received"), "{text}");
}

#[test]
fn a_server_that_is_both_ends_keeps_no_port_open_for_the_link() {
    let (is_open, _) = with_server(Mode::Encrypted, async |io, dial, mut rng| {
        let (mut b, mut a) =
            (dial.open(&io, &mut rng).await.unwrap(), dial.open(&io, &mut rng).await.unwrap());
        let mut request = request(&io, &b.line, Tools::PING, true);
        request.set_addresses([dial.server.ip(); 2]);
        let TestAccept { sid, tool_port, .. } = b.book(&request).await.unwrap();
        a.book(&TestRequest { sid, tool_port, ..request.for_end(false) }).await.unwrap();
        let port = b.start(0).await.unwrap();
        io.connect((dial.server.ip(), port).into(), 0, Span::secs(1)).await.is_ok()
    });
    assert!(!is_open);
}

/// How long the server keeps a client that sends `octets` of a message, one after each `gap`.
fn kept_for(is_logged_in: bool, octets: usize, gap: Span) -> Span {
    let body = async move |io: Io, dial: Dial, mut rng: Rng| {
        let mut line = dial.connect(&io).await.unwrap();
        match is_logged_in {
            true => drop(dial.log_in(&mut line, &mut rng).await.unwrap()),
            false => drop(line.read::<ServerGreeting>(PATIENCE).await.unwrap()),
        }
        let (begin, mut left) = (io.now().instant, octets);
        while line.fill(1, io.after(gap), "").await != Err(Trouble::Closed)
            && io.now().instant - begin < Span::secs(3_600)
        {
            line.send_octets(vec![TEST_REQUEST; left.min(1)]);
            left = left.saturating_sub(1);
        }
        io.now().instant - begin
    };
    with_server(Mode::Open, body).0
}

#[test]
fn a_client_that_is_silent_or_drips_its_message_is_closed_in_the_same_time() {
    for (is_logged_in, limit) in [(false, PATIENCE * 4), (true, ServerLimits::default().servwait)] {
        for octets in [0, 60] {
            let kept = kept_for(is_logged_in, octets, limit / 40);
            assert!((kept - limit).abs() < Span::secs(1), "{is_logged_in} {octets}: {kept}");
        }
    }
}
