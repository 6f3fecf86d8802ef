//! The observer and the reference reflector, on packets that the suites do not make.

use super::observer::FlowObserver;
use super::tlv::*;
use super::wire::*;
use super::{Flavour, PORT, STAMP};
use crate::conformance::{
    Findings, Mode, Observer, PATIENCE, Packet, Seen, ServerLimits, ServerSetup, Side, Vantage,
    Verdict,
};
use crate::endpoint::{Action, Datagram, Event, Outbox, Rng};
use crate::keys::Keyring;
use crate::sim::DEFAULT_START;
use crate::suite::{SimOptions, Subject, Suite, simulate};
use crate::time::{ErrorEstimate, Now, NtpTime, Span};
use crate::wamp::wire::OPEN;
use crate::wire::Message;
use std::net::SocketAddr;

/// What a sender records of open sessions, with a frame every 10 ms.
struct Record {
    observer: FlowObserver,
    findings: Findings,
    frame: u64,
    port: u16,
    /// Of the next packets, and of the next replies.
    tlvs: [Vec<Tlv>; 2],
}

impl Record {
    fn new() -> Self {
        let (observer, findings) =
            (FlowObserver::new(Flavour::Stamp, Keyring::default()), Findings::default());
        Self { observer, findings, frame: 0, port: 40_000, tlvs: Default::default() }
    }

    fn now(&self) -> crate::time::WallTime {
        DEFAULT_START + Span::millis(10) * self.frame as i64
    }

    fn see(&mut self, from: Side, payload: &[u8]) {
        let mut ends =
            [SocketAddr::from(([192, 0, 2, 1], self.port)), ([192, 0, 2, 2], PORT).into()];
        ends.rotate_left(usize::from(from == Side::Server));
        let vantage = Vantage { side: Some(Side::Client), ..Vantage::unknown(PATIENCE) };
        let seen = Seen { frame: self.frame + 1, time: self.now(), vantage, ttl: 255, tos: 0 };
        let packet =
            Packet { seen, source: ends[0], destination: ends[1], payload, len: payload.len() };
        self.observer.datagram(&packet, &mut self.findings);
        self.frame += 1;
    }

    fn see_with_tlvs(&mut self, from: Side, message: &impl Message) {
        let tlvs = Tlvs::of(self.tlvs[usize::from(from == Side::Server)].clone());
        self.see(from, &[message.encode(OPEN), tlvs.encode()].concat());
    }

    /// A packet, and a reply with each of the reflector's `numbers`.
    fn exchange(&mut self, sequence: u32, numbers: &[u32]) {
        let (sent, error) = (self.now().into(), ErrorEstimate::new(true, Span::millis(1)));
        self.see_with_tlvs(
            Side::Client,
            &Probe { sequence, timestamp: sent, error, ..Probe::default() },
        );
        for &number in numbers {
            let timestamp = self.now().into();
            let (sender_sequence, sender_timestamp, sender_error) = (sequence, sent, error);
            let reply = Reply {
                sequence: number,
                timestamp,
                error,
                receive_timestamp: timestamp,
                sender_sequence,
                sender_timestamp,
                sender_error,
                sender_ttl: 255,
                ..Reply::default()
            };
            self.see_with_tlvs(Side::Server, &reply);
        }
    }

    /// The requirements of one role that fail or warn.
    fn blamed(mut self, role: &str) -> Vec<String> {
        self.observer.finish(&mut self.findings);
        let results = self.findings.ledger.into_findings().into_iter();
        let ids = results.filter(|each| each.verdict <= Verdict::Warn).map(|each| each.id);
        ids.filter_map(|id| Some(id.strip_prefix(&format!("stamp.{role}."))?.to_owned())).collect()
    }
}

fn blamed_for_tlvs(role: &str, asked: Tlv, returned: Tlv) -> Vec<String> {
    let mut record = Record { tlvs: [vec![asked], vec![returned]], ..Record::new() };
    (0..3).for_each(|number| record.exchange(number, &[number]));
    record.blamed(role)
}

#[test]
fn gaps_in_a_count_are_not_blamed_where_another_session_shows_duplication() {
    let blamed = |other_session: &[u32]| {
        let mut record = Record::new();
        (0..10).for_each(|number| record.exchange(number, &[2 * number + 1]));
        record.port += 1;
        record.exchange(0, other_session);
        record.blamed("reflector")
    };
    assert_eq!(blamed(&[0]), ["count-starts-at-zero", "sequence-numbers"]);
    assert_eq!(blamed(&[0, 1]), [""; 0]);
}

#[test]
fn a_reflector_may_answer_runts_and_count_them() {
    let mut record = Record::new();
    record.exchange(0, &[0]);
    for number in 1..5_u32 {
        record.see(Side::Client, &number.to_be_bytes());
        record.see(Side::Server, &number.to_be_bytes());
        record.exchange(number, &[2 * number]);
    }
    assert_eq!(record.blamed("reflector"), [""; 0]);
}

#[test]
fn a_reflector_may_demand_an_hmac_tlv_in_open_mode() {
    let asked = Tlv::new(TIMESTAMP_INFO, vec![0; 4]);
    let returned = Tlv { flags: UNRECOGNISED | INTEGRITY, ..asked.clone() };
    assert_eq!(blamed_for_tlvs("reflector", asked, returned), [""; 0]);
}

#[test]
fn only_an_invalid_access_report_may_be_discarded() {
    let blamed = |id: u8| {
        blamed_for_tlvs(
            "reflector",
            Tlv::new(ACCESS, vec![id << 4, 1, 0, 0]),
            Tlv::new(PADDING, vec![0; 4]),
        )
    };
    assert_eq!([blamed(3), blamed(2)], [vec![], vec!["returns-tlvs"]]);
}

#[test]
fn a_follow_up_is_not_compared_with_a_reply_from_before_a_restart() {
    let mut record = Record::new();
    (0..3).for_each(|number| record.exchange(number, &[number]));
    record.frame += 500;
    let lost = NtpTime::from(record.now());
    record.exchange(3, &[]);
    let value = [&[0; 4][..], &lost.0.to_be_bytes(), &[2, 0, 0, 0]].concat();
    record.tlvs = [
        vec![Tlv::new(FOLLOW_UP, vec![0; 16])],
        vec![Tlv { flags: 0, ..Tlv::new(FOLLOW_UP, value) }],
    ];
    record.exchange(4, &[1]);
    assert_eq!(record.blamed("reflector"), [""; 0]);
}

#[test]
fn a_private_tlv_needs_room_for_an_enterprise_number() {
    let blamed =
        |len| blamed_for_tlvs("sender", Tlv::new(252, vec![1; len]), Tlv::new(252, vec![1; len]));
    assert_eq!([blamed(4), blamed(3)], [vec![], vec!["tlv-format"]]);
}

/// What a fresh reflector in open mode sends back for a datagram from this port.
fn reflected(flavour: Flavour, port: u16, payload: Vec<u8>) -> Option<Vec<u8>> {
    let mut reflector = (STAMP.server)(ServerSetup {
        dialect: flavour.dialect(),
        modes: vec![Mode::Open],
        keys: Keyring::default(),
        limits: ServerLimits::default(),
        zero_padding: false,
        fault: None,
        script: Default::default(),
        rng: Rng::simulated(0, "server"),
    });
    let (now, mut out) = (Now { wall: DEFAULT_START, ..Now::default() }, Outbox::default());
    let datagram = Datagram { peer: ([192, 0, 2, 1], port).into(), payload, ttl: 64, tos: 0 };
    let (socket, local) = (out.new_handle(), ([192, 0, 2, 2], PORT).into());
    reflector.handle(now, Event::Offered { socket, local, datagram, arrived: now.wall }, &mut out);
    std::iter::from_fn(|| out.pop()).find_map(|action| match action {
        Action::SendTo { datagram, .. } => Some(datagram.payload),
        _ => None,
    })
}

#[test]
fn a_reflector_cannot_be_set_looping_with_a_careless_one_or_with_chargen() {
    for flavour in [Flavour::Light, Flavour::Stamp] {
        let ours = reflected(flavour, PORT, vec![0; BASE_OCTETS]).unwrap();
        // A reflector that answers anything, and stamps nothing.
        let Probe { sequence, timestamp, .. } = Probe::decode(OPEN, &ours);
        let theirs =
            Reply { sender_sequence: sequence, sender_timestamp: timestamp, ..Reply::default() };
        assert_eq!(reflected(flavour, PORT, theirs.encode(OPEN)), None);
        let text = || (b' '..b'h').collect();
        assert!(reflected(flavour, 20, text()).is_some());
        assert_eq!(reflected(flavour, 19, text()), None);
    }
}

proptest::proptest! {
    #[test]
    fn no_tlvs_make_a_reply_longer_than_its_packet(
        tlvs in proptest::collection::vec((0..10_u8, proptest::collection::vec(0..10_u8, 0..30)), 0..5),
        cut in 0..20_usize,
    ) {
        let mut rest = Tlvs::of(tlvs.into_iter().map(|(kind, value)| Tlv::new(kind, value)).collect()).encode();
        rest.truncate(rest.len().saturating_sub(cut));
        let packet = [vec![0; BASE_OCTETS], rest].concat();
        let reply = reflected(Flavour::Stamp, PORT, packet.clone());
        proptest::prop_assert_eq!(reply.map(|reply| reply.len()), Some(packet.len()));
    }
}

#[test]
fn a_reflector_that_stops_is_blamed_only_on_a_path_that_lost_nothing() {
    let verdict = |path: &str| {
        let suite = Suite::new(&STAMP, STAMP.dialects[0], Side::Server, Keyring::default());
        let suite = Suite {
            passes: vec![vec![Mode::Open]],
            only: vec!["truncated-packets".to_owned()],
            ..suite
        };
        let fault = (STAMP.faults)().into_iter().find(|each| each.name == "reflector-dies-on-runt");
        let options = SimOptions {
            fault,
            paths: [(); 2].map(|()| path.parse().unwrap()),
            ..SimOptions::default()
        };
        let report = simulate(&[suite], &options, None, Subject::default()).unwrap();
        report.results.iter().find(|each| each.id.ends_with("survives-truncated")).unwrap().verdict
    };
    assert_eq!(
        ["delay=5ms", "delay=5ms,loss=30%"].map(verdict),
        [Verdict::Warn, Verdict::Inconclusive]
    );
}
