//! One test connection, from its Setup Request to the start of the load (RFC 9946 §6 and §7).

use super::flow::{Flow, Test};
use super::loads;
use super::seals::{self, Seals, duties};
use super::verdicts::Verdicts;
use crate::conformance::Ledger;
use crate::conformance::{Findings, Packet, Party, Side};
use crate::endpoint::FrameNumber;
use crate::keys::{Key, Keyring};
use crate::metrics::Session;
use crate::rate::Rate;
use crate::udpst::Edition;
use crate::udpst::policy::LONGEST_INFERENCE;
use crate::udpst::rates::{GIGABIT_ROW, SendingRate, Table, sizes_of};
use crate::udpst::requirements::{client, server};
use crate::udpst::seal::{self, Keys, Opened, Proof, Trailer};
use crate::udpst::wire::*;
use crate::wire::{Message, udp_overhead};
use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;

pub struct Connection {
    pub client: SocketAddr,
    pub control: SocketAddr,
    pub frame: FrameNumber,
    /// The Setup Request as it was sent, by which a repetition is known.
    pub pdu: Vec<u8>,
    /// Unless it is encrypted with an unknown key.
    pub setup: Option<Setup>,
    pub seals: Seals,
    code: Option<Code>,
    activation: Option<(FrameNumber, Activation)>,
    /// The highest number among the Load PDUs that came before the Activation Response.
    early_load: u32,
    flow: Option<Box<Flow>>,
    verdicts: Verdicts,
}

/// The fields that a Setup Response repeats.
pub fn retained(setup: &Setup) -> [(&'static str, u16); 5] {
    [
        ("mcIndex", setup.index.into()),
        ("mcCount", setup.count.into()),
        ("mcIdent", setup.test_id),
        ("maxBandwidth", setup.max_bandwidth),
        ("modifierBitmap", setup.modifiers.into()),
    ]
}

impl Connection {
    pub fn new(
        edition: Edition,
        packet: &Packet<'_>,
        keyring: &Keyring,
        findings: &mut Findings,
    ) -> Self {
        let trailer = Trailer::of(edition, Kind::Setup, packet.payload);
        let derive = |key: &Key| Keys::derive(edition, key.secret(), trailer.time);
        let is_right = |keys: &Keys| {
            seal::open(edition, Kind::Setup, packet.payload, Some(keys), Side::Client).digest
                == Proof::Right
        };
        let (simulated, named) = (Key::simulated(), keyring.numbered(trailer.key_id()));
        let right = keyring
            .all()
            .iter()
            .chain([&simulated])
            .filter(|key| key.number().is_none_or(|number| number == trailer.key_id()))
            .map(derive)
            .find(is_right);
        let is_trusted = right.is_some();
        let mut seals = Seals::new(
            edition,
            &trailer,
            right.or_else(|| named.map(derive).next()),
            packet.seen.time,
        );
        seals.is_trusted = is_trusted;
        let opened = seals.open(Kind::Setup, packet, Side::Client);
        seals::list(edition, Kind::Setup, "Setup Request", packet, &opened, findings);
        let (client, control, frame) = (packet.source, packet.destination, packet.seen.frame);
        let mut connection = Self {
            client,
            control,
            frame,
            pdu: packet.payload.to_vec(),
            setup: None,
            seals,
            code: None,
            activation: None,
            early_load: 0,
            flow: None,
            verdicts: Verdicts::new(),
        };
        if !opened.is_opaque
            && connection.seals.judge_form(
                Kind::Setup,
                packet,
                Side::Client,
                &opened,
                &mut connection.verdicts,
            )
        {
            connection.judge_request(packet, &opened);
        }
        connection
    }

    fn judge_request(&mut self, packet: &Packet<'_>, opened: &Opened) {
        let (request, frames, verdicts) = (
            Setup::decode(self.seals.edition.layout(), &opened.body),
            [self.frame],
            &mut self.verdicts,
        );
        let Setup { index, count, test_id, code, test_port, .. } = request;
        self.seals.judge(Kind::Setup, packet, Side::Client, opened, false, verdicts);
        let mode = self.seals.mode;
        if self.seals.edition == Edition::Rfc {
            verdicts.check(&client::AUTH_MODE, matches!(mode, 1 | 2), &frames, || {
                format!("the Setup Request has authMode {mode}")
            });
        }
        verdicts.check(
            &client::SETUP_FIELDS,
            code == Code::NONE && test_port == 0,
            &frames,
            || format!("the Setup Request has cmdResponse {} and testPort {test_port}", code.0),
        );
        verdicts.check(&client::CONNECTION_FIELDS, index < count && test_id != 0, &frames, || {
            format!("the Setup Request has mcIndex {index}, mcCount {count} and mcIdent {test_id}")
        });
        self.setup = Some(request);
    }

    /// Takes a datagram from the control port, and gives the test port if it accepts the request.
    /// `siblings` are the other requests from the same port, any of which it may answer.
    pub fn setup_response(
        &mut self,
        packet: &Packet<'_>,
        siblings: &[Setup],
        findings: &mut Findings,
    ) -> Option<u16> {
        let (edition, opened) =
            (self.seals.edition, self.seals.open(Kind::Setup, packet, Side::Server));
        seals::list(edition, Kind::Setup, "Setup Response", packet, &opened, findings);
        let (request, response) =
            (self.setup.as_ref()?, Setup::decode(edition.layout(), &opened.body));
        let (frames, verdicts, &Setup { code, test_port, .. }) =
            ([self.frame, packet.seen.frame], &mut self.verdicts, &response);
        if opened.is_opaque || (code == Code::VERSION && packet.len != edition.size(Kind::Setup)) {
            return None;
        } else if opened.digest == Proof::Right
            && !std::mem::replace(&mut self.seals.is_trusted, true)
            && code == Code::OK
        {
            verdicts.broken(&client::DIGEST, &frames, || "the digest of the Setup Request is wrong, though the same shared key verifies the response".to_owned());
        }
        self.code = Some(code).filter(|_| self.code != Some(Code::OK)).or(self.code);
        if self.seals.judge_form(Kind::Setup, packet, Side::Server, &opened, verdicts) {
            let is_foreign = code == Code::VERSION && response.version < edition.version();
            let is_excused = code.is_about_keys()
                || is_foreign
                || (code != Code::OK && !self.seals.is_trusted)
                || !edition.has_mode(self.seals.mode);
            self.seals.judge(Kind::Setup, packet, Side::Server, &opened, is_excused, verdicts);
            verdicts.check(
                &server::PDU_FORMAT,
                response.command == RESPONSE
                    && (response.version == request.version || code == Code::VERSION),
                &frames,
                || {
                    format!(
                        "the Setup Response has cmdRequest {} and protocolVer {}",
                        response.command, response.version
                    )
                },
            );
            let is_usable = code != Code::OK || ![0, self.control.port()].contains(&test_port);
            verdicts.check(&server::SETUP_CODE, code.is_assigned() && is_usable, &frames, || {
                format!("the Setup Response has code {code} and testPort {test_port}")
            });
            let changed = retained(request)
                .into_iter()
                .zip(retained(&response))
                .find(|(asked, given)| asked != given);
            let changed = changed
                .filter(|_| !siblings.iter().any(|other| retained(other) == retained(&response)));
            verdicts.check_none(
                &server::SETUP_RETAINS,
                changed.map(|((name, asked), (_, given))| {
                    format!("{name} is {asked} in the Setup Request and {given} in its response")
                }),
                &frames,
            );
        }
        if code == Code::DIGEST {
            verdicts.broken(&server::SILENT_ON_DIGEST, &frames, || {
                format!("the server answered with code {code}")
            });
        } else if code == Code::OK && edition == Edition::Rfc && self.seals.mode == 0 {
            let message = "the server accepted a request in mode 0, which RFC 9946 does not have; it seems to have no key";
            verdicts.sheet(&server::REJECTS_MODE).suspect(&server::REJECTS_MODE, &frames, message);
        }
        (test_port != 0 && test_port != self.control.port()).then_some(test_port)
    }

    pub fn misdirected_activation(&mut self, packet: &Packet<'_>) {
        if self.code == Some(Code::OK) {
            let message = || {
                format!("the Activation Request went to the control port {}", self.control.port())
            };
            self.verdicts.broken(&client::USES_TEST_PORT, &[packet.seen.frame], message);
        }
    }

    /// Which PDU a datagram is, where it is no Load. An encrypted one is known by its size.
    pub fn kind_of(&self, packet: &Packet<'_>) -> Option<Kind> {
        let (kinds, edition) = ([Kind::Status, Kind::Activation, Kind::Null], self.seals.edition);
        let by_id = kinds.into_iter().find(|kind| id_of(packet.payload) == Some(kind.id()));
        let by_size = kinds.into_iter().find(|&kind| edition.size(kind) == packet.len);
        let is_sealed = |&kind: &Kind| {
            self.seals.mode == 3 && Trailer::of(edition, kind, packet.payload).mode == 3
        };
        by_size
            .filter(is_sealed)
            .or(by_id)
            .or(by_size.filter(|_| self.flow.is_none() && id_of(packet.payload) != Some(LOAD_ID)))
    }

    /// Takes a datagram to or from the test port.
    pub fn datagram(
        &mut self,
        packet: &Packet<'_>,
        from: Side,
        held: &Rc<Cell<usize>>,
        findings: &mut Findings,
    ) {
        let is_load = packet.payload.starts_with(&LOAD_ID.to_be_bytes()) && self.seals.mode != 3;
        let kind = if is_load { None } else { self.kind_of(packet) };
        let kind = match (kind, &mut self.flow) {
            (None, None) if from == Side::Server => {
                let load = loads::decode(packet.payload).filter(|load| load.id.0 == LOAD_ID);
                return self.early_load = self.early_load.max(load.map_or(0, |load| load.sequence));
            }
            (None | Some(Kind::Status), None) => return,
            (None, Some(flow)) if from == self.verdicts.sender => {
                return flow.load(packet, &mut self.verdicts, findings);
            }
            (kind, _) => kind.unwrap_or(Kind::Status),
        };
        if packet.payload.len() < packet.len.min(self.seals.edition.size(kind)) {
            return findings.notice(format!("the capture's snap length cuts off UDPSTP's {}, which is then not judged; capture at least 300 octets", kind.spec().name));
        }
        let (opened, layout) = (self.seals.open(kind, packet, from), self.seals.edition.layout());
        let name = match (kind, from) {
            (Kind::Activation, Side::Client) => "Activation Request",
            (Kind::Activation, Side::Server) => "Activation Response",
            _ => kind.spec().name,
        };
        seals::list(self.seals.edition, kind, name, packet, &opened, findings);
        if opened.is_opaque || (kind == Kind::Status && from == self.verdicts.sender) {
            return;
        }
        // With a few octets too many, the fields are still where they belong.
        if self.seals.judge_form(kind, packet, from, &opened, &mut self.verdicts) {
            self.seals.judge(kind, packet, from, &opened, false, &mut self.verdicts);
        } else if id_of(&opened.body) != Some(kind.id())
            || Edition::of_size(kind, packet.len).is_some()
        {
            return;
        } else if packet.len < self.seals.edition.size(kind) {
            if let (Kind::Status, Some(flow)) = (kind, &mut self.flow) {
                flow.short_status(&Status::decode(layout, &opened.body), &packet.seen);
            }
            return;
        }
        match (kind, from, &mut self.flow) {
            (Kind::Status, _, Some(flow)) => {
                let invalid = self.seals.invalidity(packet, &opened);
                flow.status(
                    packet,
                    &Status::decode(layout, &opened.body),
                    invalid,
                    &mut self.verdicts,
                );
            }
            (Kind::Null, Side::Server, _) => self.null(packet, &Null::decode(layout, &opened.body)),
            (Kind::Activation, Side::Client, None) => {
                self.activation_request(packet, Activation::decode(layout, &opened.body))
            }
            (Kind::Activation, Side::Server, None) => {
                self.activation_response(packet, Activation::decode(layout, &opened.body), held)
            }
            _ => {}
        }
    }

    fn judge_version(&mut self, kind: Kind, from: Side, version: u16, frame: FrameNumber) {
        let agreed = self.setup.as_ref().map_or(version, |setup| setup.version);
        let message = || {
            format!(
                "the {} has protocolVer {version}, and the Setup had {agreed}",
                kind.spec().name
            )
        };
        self.verdicts.check(duties(kind, from).format, version == agreed, &[frame], message);
    }

    fn null(&mut self, packet: &Packet<'_>, null: &Null) {
        let frames = [packet.seen.frame];
        // It is no copy of the request, so it may have the assigned version whatever was asked for.
        if null.version != self.seals.edition.version() {
            self.judge_version(Kind::Null, Side::Server, null.version, packet.seen.frame);
        }
        self.verdicts.met(&server::NULL_REQUEST, &frames);
        let message = || {
            format!(
                "the Null Request has cmdRequest {} and cmdResponse {}",
                null.command, null.code
            )
        };
        self.verdicts.check(
            &server::PDU_FORMAT,
            (null.command, null.code) == (REQUEST, 0),
            &frames,
            message,
        );
    }

    fn activation_request(&mut self, packet: &Packet<'_>, request: Activation) {
        self.judge_version(Kind::Activation, Side::Client, request.version, packet.seen.frame);
        let (frames, verdicts, &Activation { direction, code, tos, .. }) =
            ([packet.seen.frame], &mut self.verdicts, &request);
        let has_rate = request.rate != SendingRate::default();
        verdicts.met(&client::USES_TEST_PORT, &frames);
        verdicts.check(&client::ACTIVATION_FIELDS, matches!(direction, UPSTREAM | DOWNSTREAM) && code == 0 && !has_rate, &frames, || {
            format!("the Activation Request has cmdRequest {direction}, cmdResponse {code} and {} srStruct", if has_rate { "a filled" } else { "an empty" })
        });
        verdicts.check(&client::NOT_ECT, tos & ECN_BITS == 0, &frames, || format!("dscpEcn is {tos:#04x}, whose ECN field is {}; a DSCP belongs in the upper six bits", tos & ECN_BITS));
        if let Some(bandwidth) = self
            .setup
            .as_ref()
            .map(|setup| setup.max_bandwidth)
            .filter(|bandwidth| bandwidth & !UPSTREAM_BIT != 0)
        {
            verdicts.check(
                &client::DIRECTION_BIT,
                (bandwidth & UPSTREAM_BIT != 0) == request.is_upstream(),
                &[self.frame, frames[0]],
                || {
                    format!(
                        "maxBandwidth is {bandwidth:#06x}, and the test is {}",
                        if request.is_upstream() { "upstream" } else { "downstream" }
                    )
                },
            );
        }
        self.activation = Some((frames[0], request));
    }

    fn activation_response(
        &mut self,
        packet: &Packet<'_>,
        terms: Activation,
        held: &Rc<Cell<usize>>,
    ) {
        let frame = packet.seen.frame;
        if let Some((asked_in, request)) = self.activation.clone() {
            if terms.version != request.version {
                self.judge_version(Kind::Activation, Side::Server, terms.version, frame);
            }
            let is_right = terms.code == BAD_PARAMETERS
                || (terms.code == Code::OK.0 && terms.direction == request.direction);
            self.verdicts.check(&server::ACTIVATION_RESPONSE, is_right, &[asked_in, frame], || {
                format!(
                    "a request with cmdRequest {} got cmdRequest {} and cmdResponse {}",
                    request.direction, terms.direction, terms.code
                )
            });
        }
        let Some(setup) = self.setup.clone().filter(|_| {
            terms.code == Code::OK.0 && matches!(terms.direction, UPSTREAM | DOWNSTREAM)
        }) else {
            return;
        };
        let table =
            Table { sizes: sizes_of(setup.modifiers), overhead: udp_overhead(self.control.ip()) };
        self.judge_first_rate(&terms, table, frame);
        if !terms.is_fixed_rate() {
            let wait = terms.trial() * terms.congestion_reports.into();
            self.verdicts.check(
                &server::CONGESTION_TIME,
                wait <= LONGEST_INFERENCE,
                &[frame],
                || format!("it accepts a search that takes {wait} to confirm congestion"),
            );
        }
        self.verdicts.sender = if terms.is_upstream() { Side::Client } else { Side::Server };
        let (client, server) = (packet.destination, packet.source);
        let test = Test {
            edition: self.seals.edition,
            mode: self.seals.mode,
            setup,
            terms,
            table,
            frame: self.frame,
            client,
            server,
            accepted: packet.seen,
        };
        let flow = self.flow.insert(Box::new(Flow::new(test, held, &mut self.verdicts)));
        if self.early_load > 0 && self.verdicts.sender == Side::Server {
            flow.join_after(self.early_load);
        }
    }

    fn judge_first_rate(&mut self, terms: &Activation, table: Table, frame: FrameNumber) {
        // A server may command the sizes for IPv4, and leave it to the client to allow for IPv6.
        let rates = [table.overhead, 28].map(|overhead| terms.rate.ip_rate(overhead));
        let is_right = if terms.is_upstream() {
            rates[0] > Rate(0)
        } else {
            terms.rate == SendingRate::default()
        };
        self.verdicts.check(&server::ACTIVATION_RATE, is_right, &[frame], || {
            match terms.is_upstream() {
                true => "the srStruct of an upstream test's Activation Response sends nothing"
                    .to_owned(),
                false => {
                    "the srStruct of a downstream test's Activation Response is not zero".to_owned()
                }
            }
        });
        let row = if terms.row == DEFAULT_ROW { 0 } else { terms.row };
        if terms.is_upstream() && is_right && row <= GIGABIT_ROW {
            let range =
                if row == 0 { 0.0..=0.55 } else { f64::from(row) * 0.9..=f64::from(row) * 1.1 };
            let holds = rates.iter().any(|rate| range.contains(&rate.as_mbit_f64()));
            self.verdicts.check(&server::RATE_TABLE, holds, &[frame], || {
                format!("row {row} sends {}", rates[0])
            });
        }
    }

    pub fn glance(&self, ledger: &mut Ledger) {
        for ((side, address), sheet) in
            Side::BOTH.into_iter().zip([self.control, self.client]).zip(&self.verdicts.sheets)
        {
            ledger.show(self.seals.edition.dialect(), &Party::new(side, address), sheet);
        }
    }

    pub fn finish(mut self, findings: &mut Findings) {
        let Self { client, control, frame, .. } = self;
        let place = format!("frame {frame}: the UDPSTP request of {client} to {control}");
        let has_wrong_key = self.seals.mode != 0 && !self.seals.is_trusted;
        match self.code {
            _ if !has_wrong_key => {}
            Some(Code::DIGEST) if self.seals.keys.is_some() => findings.notice(format!("{place} has a digest that neither the server nor the key given verifies: the client has a wrong key")),
            _ if self.seals.keys.is_some() => findings.notice(format!("{place} is not verified by the key with id {}, so no digest was judged", self.seals.key_id)),
            _ => findings.notice(format!("UDPSTP digests with key id {} were not judged; give that key with --keys", self.seals.key_id)),
        }
        match (self.flow.take(), self.code) {
            (Some(flow), _) => findings.session(Session {
                control: Some([client, control]),
                ..flow.finish(&mut self.verdicts)
            }),
            (None, _) if self.setup.is_none() => {}
            (None, None) => findings.notice(format!("{place} got no answer")),
            (None, Some(Code::OK)) => {
                findings.notice(format!("{place} was accepted, but no test was activated"))
            }
            (None, Some(code)) => findings.notice(format!("{place} was refused with code {code}")),
        }
        for ((side, address), sheet) in
            Side::BOTH.into_iter().zip([control, client]).zip(self.verdicts.settle())
        {
            findings.ledger.file(self.seals.edition.dialect(), Party::new(side, address), sheet);
        }
    }
}
