//! One step: runs its clients, watches how this host copes, and says whether the server held.

use super::Tester;
use super::guard::Guard;
use super::watch::{BURST_PACKETS, Sending, Watch, kept_pace};
use crate::capture::{Dissector, Recording, Tap};
use crate::conformance::{ClientSetup, PATIENCE, Plan, Setting, Side, Toolbox};
use crate::endpoint::{Crew, Script};
use crate::keys::Keyring;
use crate::live::{self, Ended, Strain};
use crate::metrics::{self, Session};
use crate::path::Probability;
use crate::rate::Rate;
use crate::report::load::Step;
use crate::time::Span;
use crate::{limits, text};
use anyhow::Result;
use std::rc::Rc;

/// An overloaded server must not hold up the search for long.
const STEP_PATIENCE: Span = Span::secs(3);
/// The share of a rate that has to be reached.
const KEPT_PACE: f64 = 0.98;
/// The share of its time at which this thread has nothing to spare.
const BUSY: f64 = 0.9;
/// A stall this long bunches the packets of any session, and may outlast their Timeout.
const STALL: Span = Span::millis(200);

/// Clients that start one `gap` after another.
pub struct Crowd {
    pub plans: Vec<Plan>,
    pub gap: Span,
}

impl Crowd {
    pub fn one(plan: Plan) -> Self {
        Self { plans: vec![plan], gap: Span::ZERO }
    }
}

pub struct Run {
    pub sessions: Vec<Session>,
    /// Of the clients that could not make their measurement.
    pub errors: Vec<String>,
    pub ip_octets: usize,
    /// The ceiling, if the server sent more and was stopped.
    passed: Option<Rate>,
    sendings: Vec<Sending>,
    strain: Strain,
    /// The most by which a client was started late.
    start_slip: Span,
}

impl Tester<'_> {
    pub(super) fn run(&mut self, crowd: &Crowd) -> Result<Run> {
        let (protocol, server, interval) = (self.protocol, self.server, crowd.plans[0].interval);
        let dissector =
            Dissector::new(&[protocol], &self.key.clone().map(Keyring::from).unwrap_or_default());
        self.host.tap = Tap::new(Some(dissector), None);
        self.host.tap.begin(Recording::of_sockets(
            protocol.name,
            Side::Client,
            PATIENCE,
            live::clock_error(),
        ));
        if crowd.plans.len() > 1 {
            // With thousands of sessions, judging would take a third of this thread's time.
            self.host.tap.postpone(limits::POSTPONED_OCTETS);
        }
        let (mut scripts, mut outcomes) = (Vec::new(), Vec::new());
        for (index, plan) in (0..).zip(&crowd.plans) {
            let setup = ClientSetup {
                dialect: self.dialect,
                server,
                modes: self.modes.clone(),
                key: self.key.clone(),
                max_count: limits::PBKDF2_COUNT,
                patience: if crowd.plans.len() > 1 { STEP_PATIENCE } else { PATIENCE },
                plan: plan.clone(),
                toolbox: Toolbox::Idle,
                notices: Rc::default(),
                fault: None,
                script: Default::default(),
                rng: self.rng.fork(),
            };
            let (client, outcome) = (protocol.client)(setup);
            outcomes.push(outcome);
            scripts.push((crowd.gap * index, client));
        }
        let mut watch = Watch {
            clients: Crew::of(scripts),
            interval,
            by_socket: Default::default(),
            ip_octets: 0,
            guard: protocol
                .settings
                .contains(&Setting::Capacity)
                .then(|| Guard::new(self.bounds.bit_rate)),
            is_cut_short: false,
        };
        self.is_interrupted |= self.host.run(&mut watch, |_| false) == Ended::Interrupted;
        let strain = self.host.take_strain();
        let sessions = self.host.tap.finish()?.sessions;
        if !self.is_interrupted {
            let lingering = self.plan.timeout.min(super::TIMEOUT * 10);
            let (mut pause, _) = Script::new(|io| async move { io.sleep(lingering).await });
            self.is_interrupted = self.host.run(&mut pause, |_| false) == Ended::Interrupted;
        }
        let Watch { clients, by_socket, ip_octets, is_cut_short, .. } = watch;
        Ok(Run {
            sessions,
            errors: outcomes.iter().filter_map(|outcome| outcome.take()?.err()).collect(),
            ip_octets,
            passed: is_cut_short.then_some(self.bounds.bit_rate),
            sendings: by_socket.into_values().collect(),
            strain,
            start_slip: clients.slip,
        })
    }
}

impl Run {
    /// The packets sent and lost in all sessions.
    fn counts(&self) -> (u64, u64) {
        let sum = |count: fn(&Session) -> Option<u64>| self.sessions.iter().filter_map(count).sum();
        (sum(|session| session.sent), sum(|session| session.lost))
    }

    fn step(
        &self,
        offered: u64,
        achieved: f64,
        peers: Option<String>,
        ours: Option<String>,
    ) -> Step {
        let (sent, lost) = self.counts();
        // Of many sessions, the worst.
        let delays = self.sessions.iter().filter_map(|session| session.path.delays.delay_us);
        Step {
            offered,
            achieved,
            held: peers.is_none(),
            sent,
            lost,
            delay_us: delays.max_by(|a, b| a.p99.total_cmp(&b.p99)),
            own_drops: self.strain.drops,
            slip_us: self.start_slip.as_micros_f64(),
            is_ours: peers.is_some() && ours.is_some(),
            reason: peers.map(|why| ours.unwrap_or(why)),
        }
    }

    fn refusal(&self) -> Option<String> {
        let more = if self.errors.len() > 1 {
            format!(" ({} clients)", self.errors.len())
        } else {
            String::new()
        };
        self.errors.first().map(|why| format!("{why}{more}"))
    }

    fn loss(&self, limit: Probability) -> Option<String> {
        let (sent, lost) = self.counts();
        let is_unknown = sent == 0
            || self.sessions.iter().any(|session| session.sent.is_some() && session.lost.is_none());
        match is_unknown {
            true => Some("the packets could not be counted".to_owned()),
            false => (lost as f64 > sent as f64 * limit.share())
                .then(|| format!("{lost} of {sent} packets were lost")),
        }
    }

    fn own_trouble(&self) -> Option<String> {
        let Strain { drops, shortage, stall, .. } = &self.strain;
        let dropped = (*drops > 0)
            .then(|| format!("our own sockets dropped {}", text::count(*drops, "packet")));
        let short = shortage.as_ref().map(|why| format!("we could open no more sockets: {why}"));
        let stalled = (*stall > STALL).then(|| format!("our thread was held up for {stall}"));
        dropped.or(short).or(stalled)
    }

    pub fn judge_rate(&self, offered: u64, interval: Span, limit: Probability) -> Step {
        let (slip, achieved) = self.sendings.first().map_or((Span::ZERO, 0.0), |sending| {
            (
                sending.slip,
                sending.count as f64
                    / (sending.last - sending.first + interval).to_std().as_secs_f64(),
            )
        });
        let too_slow = (self.errors.is_empty() && achieved < offered as f64 * KEPT_PACE)
            .then(|| format!("we sent only {achieved:.0} packets a second"));
        let overdue: u64 = self.sendings.iter().map(|sending| sending.overdue).sum();
        let (_, lost) = self.counts();
        // A burst accounts for its own packets, the tail that ends it included, and for no others.
        let burst = (overdue > 0 && lost <= 2 * overdue + BURST_PACKETS as u64)
            .then(|| format!("our schedule slipped by {slip}, which made a burst"));
        let ours = self.own_trouble().or(too_slow.clone()).or(burst);
        let step = self.step(
            offered,
            achieved.round(),
            self.refusal().or(self.loss(limit)).or(too_slow),
            ours,
        );
        Step { slip_us: slip.as_micros_f64(), ..step }
    }

    /// `interval` is that of each session's packets, where we choose it.
    pub fn judge_sessions(&self, offered: u64, interval: Option<Span>, limit: Probability) -> Step {
        // Those that still ran when the last one began.
        let latest = self.sendings.iter().map(|sending| sending.first).max().unwrap_or_default();
        let together = self
            .sendings
            .iter()
            .filter(|sending| sending.last >= latest)
            .count()
            .min(self.sessions.len());
        let mute = self
            .sessions
            .iter()
            .filter(|session| session.sent > Some(0) && session.lost == session.sent)
            .count();
        let mute_ones =
            (mute > 0).then(|| format!("{} got no packet through", text::count(mute, "session")));
        let peers = self.refusal().or(mute_ones).or(self.loss(limit));
        // That says how long we let them last, and nothing about how many the server holds.
        let too_short = (self.errors.is_empty() && (together as u64) < offered)
            .then(|| format!("only {together} still ran when the last had been set up"));
        let too_slow = interval
            .map(|interval| kept_pace(&self.sendings, interval))
            .filter(|&share| share < KEPT_PACE)
            .map(|share| format!("we sent at only {:.0}% of the rate", share * 100.0));
        let unproven = self.overrun().or(too_short).or(too_slow);
        let ours = unproven.clone().or(self.own_trouble()).or(self.exhaustion());
        let step =
            self.step(offered, together.saturating_sub(mute) as f64, peers.or(unproven), ours);
        let slips = self.sendings.iter().filter(|_| interval.is_some()).map(|each| each.slip);
        Step { slip_us: slips.fold(self.start_slip, Span::max).as_micros_f64(), ..step }
    }

    /// From the first packet of the first session to that of the last.
    pub fn gathering(&self) -> Span {
        let times = || self.sendings.iter().map(|sending| sending.first);
        times().max().unwrap_or_default() - times().min().unwrap_or_default()
    }

    fn overrun(&self) -> Option<String> {
        self.passed.map(|ceiling| format!("the server sent more than {ceiling}, so we stopped it"))
    }

    fn exhaustion(&self) -> Option<String> {
        let share = self.strain.busiest;
        (share > BUSY).then(|| format!("our thread was busy {:.0}% of the time", share * 100.0))
    }

    /// A set-up is over when its packet is sent. A server that keeps up does so at the pace of the starts.
    pub fn judge_set_ups(&self, offered: u64, gap: Span) -> Step {
        let time = self.gathering() + gap;
        let achieved = self.sendings.len() as f64 / time.to_std().as_secs_f64();
        let too_slow = (achieved < offered as f64 * 0.9)
            .then(|| format!("only {achieved:.0} a second were completed"));
        let late = (self.start_slip > time / 20)
            .then(|| format!("we began some {} late", self.start_slip));
        self.step(
            offered,
            achieved.round(),
            self.refusal().or(too_slow),
            self.own_trouble().or(late).or(self.exhaustion()),
        )
    }

    pub fn judge_capacity(&self, connections: u16) -> Step {
        let achieved =
            metrics::totals(&self.sessions).first().and_then(|total| total.figures.max_ip_mbps);
        let achieved = self.passed.map(Rate::as_mbit_f64).or(achieved);
        let ours = self.overrun().or(self.own_trouble()).or(self.exhaustion());
        let step =
            self.step(connections.into(), achieved.unwrap_or(0.0), self.refusal(), ours.clone());
        Step { is_ours: ours.is_some(), reason: step.reason.clone().or(ours), ..step }
    }
}
