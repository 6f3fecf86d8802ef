//! The `[[step]]` tables. A script rides on a reference endpoint, which goes through the protocol as
//! usual and does its cryptography: the steps name only the messages that matter.

mod director;
mod fields;
mod progress;

pub use progress::Performance;

use super::file::File;
use crate::conformance::{PATIENCE, Protocol, Side};
use crate::document::{At, Mistake, deserialize_by_name};
use crate::time::Span;
use crate::wire::MessageSpec;
use crate::{limits, text};
use fields::Fields;
use std::collections::BTreeMap;
use std::num::NonZeroU32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Carrier {
    /// The latest connection.
    Control,
    /// The latest UDP flow.
    Test,
}

deserialize_by_name!(Carrier);

/// One of `send`, `skip`, `raw`, `wait`, `close` and `expect`, with what goes with it.
#[derive(Default, serde::Deserialize, schemars::JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct StepTable {
    /// The next message of this name that the role sends.
    send: Option<String>,
    /// The same, but it is not sent.
    skip: Option<String>,
    /// Hexadecimal octets, sent at once and as they are.
    raw: Option<String>,
    /// The role stands still for this long.
    wait: Option<Span>,
    /// Closes the control connection.
    close: bool,
    /// A message's name, or "silence", "close" or "anything".
    expect: Option<String>,
    /// The values to send, or to expect.
    #[schemars(with = "Option<BTreeMap<String, serde_json::Value>>")]
    fields: Option<toml::Table>,
    /// Only a message with these values is meant.
    #[schemars(with = "Option<BTreeMap<String, serde_json::Value>>")]
    when: Option<toml::Table>,
    /// How many such messages are meant.
    times: Option<NonZeroU32>,
    /// Hexadecimal octets in place of the message, protected as it would have been.
    plain: Option<String>,
    /// Spoils the message's HMAC, digest or zero padding.
    bad_hmac: bool,
    /// Sends only this many octets, counted on the wire.
    truncate: Option<u16>,
    /// Where raw octets go.
    on: Option<Carrier>,
    /// The most time from the step before to what is expected.
    within: Option<Span>,
    /// The exact time, give or take the tolerance.
    after: Option<Span>,
    tolerance: Option<Span>,
    /// How long silence has to last.
    #[serde(rename = "for")]
    lasting: Option<Span>,
}

/// The messages that a step is about.
#[derive(Clone)]
struct Pick {
    spec: &'static MessageSpec,
    when: Fields,
    fields: Fields,
    times: u32,
}

#[derive(Clone, Default)]
struct Edit {
    is_skipped: bool,
    plain: Option<Vec<u8>>,
    spoils_seal: bool,
    truncate: Option<u16>,
}

#[derive(Clone)]
enum Awaited {
    Message(Pick),
    Close,
    Anything,
}

#[derive(Clone)]
enum Step {
    Send(Pick, Edit),
    Raw(Vec<u8>, Option<Carrier>),
    Wait(Span),
    Close,
    Silence(Span),
    /// With the earliest and the latest time.
    Expect(Awaited, [Span; 2]),
}

impl Step {
    /// Whether it is the director's to carry out, with nothing from the endpoint.
    fn is_interlude(&self) -> bool {
        matches!(self, Self::Raw(..) | Self::Wait(_) | Self::Close | Self::Silence(_))
    }

    fn describe(&self) -> String {
        match self {
            Self::Send(pick, edit) if edit.is_skipped => {
                format!("a {} to leave out", pick.spec.name)
            }
            Self::Send(pick, _) => format!("a {} to send", pick.spec.name),
            Self::Raw(octets, _) => {
                format!("a way to send {}", text::count(octets.len(), "raw octet"))
            }
            Self::Wait(span) => format!("a wait of {span}"),
            Self::Close => "a connection to close".to_owned(),
            Self::Silence(span) => format!("silence for {span}"),
            Self::Expect(awaited, [earliest, latest]) => {
                let what = match awaited {
                    Awaited::Message(pick) => {
                        format!("{}{}", pick.spec.name, pick.fields.describe())
                    }
                    Awaited::Close => "a close".to_owned(),
                    Awaited::Anything => "anything".to_owned(),
                };
                match *earliest > Span::ZERO {
                    true => format!("{what} after {earliest} to {latest}"),
                    false => format!("{what} within {latest}"),
                }
            }
        }
    }
}

pub struct Script {
    pub side: Side,
    steps: Vec<Step>,
}

impl Script {
    pub fn read(file: &File, protocol: &Protocol) -> Result<Option<Self>, Mistake> {
        if file.step.is_empty() {
            return Mistake::unless(
                file.role.is_none(),
                "role",
                "`role` says who plays the [[step]] tables, and there are none",
            )
            .map(|()| None);
        }
        let read =
            |(index, table): (usize, &StepTable)| table.read(protocol).at(&format!("step.{index}"));
        let steps: Vec<Step> = file.step.iter().enumerate().map(read).collect::<Result<_, _>>()?;
        let side = file.role.unwrap_or(Side::Client);
        let is_idle = side == Side::Client && matches!(steps[0], Step::Silence(_));
        Mistake::unless(
            !is_idle,
            "step.0",
            "a client has to send something before it expects silence",
        )?;
        Ok(Some(Self { side, steps }))
    }

    /// A client has to outlast what its steps wait for.
    pub fn patience(&self) -> Span {
        let limit = |step: &Step| {
            if let Step::Expect(_, [_, latest]) = step { *latest } else { Span::ZERO }
        };
        self.steps.iter().map(limit).fold(PATIENCE, Span::max) + Span::secs(1)
    }
}

impl StepTable {
    fn read(&self, protocol: &Protocol) -> Result<Step, Mistake> {
        const PICKS: &[&str] = &["when", "times"];
        const TIMES: &[&str] = &["within", "after", "tolerance"];
        let expect = self.expect.as_deref().map(|name| (name, fields::plain_name(name)));
        let (step, takes): (Step, &[&[&str]]) =
            match (&self.send, &self.skip, &self.raw, self.wait, self.close, expect) {
                (Some(name), None, None, None, false, None) => {
                    let plain = self.plain.as_deref().map(octets).transpose().at("plain")?;
                    let edit = Edit {
                        is_skipped: false,
                        plain,
                        spoils_seal: self.bad_hmac,
                        truncate: self.truncate,
                    };
                    let pick = self.pick(protocol, "send", name)?;
                    pick.fields.check_settable().at("fields")?;
                    (Step::Send(pick, edit), &[PICKS, &["fields", "plain", "bad_hmac", "truncate"]])
                }
                (None, Some(name), None, None, false, None) => (
                    Step::Send(
                        self.pick(protocol, "skip", name)?,
                        Edit { is_skipped: true, ..Edit::default() },
                    ),
                    &[PICKS],
                ),
                (None, None, Some(digits), None, false, None) => {
                    (Step::Raw(octets(digits).at("raw")?, self.on), &[&["on"]])
                }
                (None, None, None, Some(span), false, None) => (Step::Wait(span), &[]),
                (None, None, None, None, true, None) => (Step::Close, &[]),
                (None, None, None, None, false, Some((name, plain))) => match plain.as_str() {
                    "silence" => {
                        let span = self
                            .lasting
                            .or(self.within)
                            .ok_or("say how long, with `for`".to_owned())
                            .at("expect")?;
                        (Step::Silence(span), &[&["for", "within"]])
                    }
                    "close" => (Step::Expect(Awaited::Close, self.window()?), &[TIMES]),
                    "anything" => (Step::Expect(Awaited::Anything, self.window()?), &[TIMES]),
                    _ => (
                        Step::Expect(
                            Awaited::Message(self.pick(protocol, "expect", name)?),
                            self.window()?,
                        ),
                        &[PICKS, TIMES, &["fields"]],
                    ),
                },
                _ => {
                    return Err(
                        "a step takes exactly one of send, skip, raw, wait, close and expect"
                            .to_owned()
                            .into(),
                    );
                }
            };
        let given = [
            ("fields", self.fields.is_some()),
            ("when", self.when.is_some()),
            ("times", self.times.is_some()),
            ("plain", self.plain.is_some()),
            ("bad_hmac", self.bad_hmac),
            ("truncate", self.truncate.is_some()),
            ("on", self.on.is_some()),
            ("within", self.within.is_some()),
            ("after", self.after.is_some()),
            ("tolerance", self.tolerance.is_some()),
            ("for", self.lasting.is_some()),
        ];
        match given.into_iter().find(|(key, is_given)| *is_given && !takes.concat().contains(key)) {
            Some((key, _)) => {
                Err(Mistake::at(key, format!("this kind of step has no use for `{key}`")))
            }
            None => Ok(step),
        }
    }

    fn window(&self) -> Result<[Span; 2], Mistake> {
        match (self.within, self.after, self.tolerance) {
            (within, None, None) => Ok([Span::ZERO, within.unwrap_or(PATIENCE)]),
            (None, Some(after), Some(tolerance)) => Ok([after - tolerance, after + tolerance]),
            _ => Err("give either `within`, or `after` with its `tolerance`".to_owned().into()),
        }
    }

    fn pick(&self, protocol: &Protocol, key: &str, name: &str) -> Result<Pick, Mistake> {
        let known = protocol.messages.concat();
        // TWAMP's own name for the request that it shares with OWAMP.
        let plain = fields::plain_name(name).replace("requesttwsession", "requestsession");
        let spec =
            known.iter().find(|spec| fields::plain_name(spec.name) == plain).ok_or_else(|| {
                let names = known.iter().map(|spec| spec.name);
                Mistake::at(
                    key,
                    format!(
                        "{} has no message `{name}`{}",
                        protocol.name,
                        text::suggestion_or_list(name, names)
                    ),
                )
            })?;
        Ok(Pick {
            spec,
            when: Fields::read(spec, self.when.as_ref()).at("when")?,
            fields: Fields::read(spec, self.fields.as_ref()).at("fields")?,
            times: self.times.map_or(1, u32::from),
        })
    }
}

fn octets(digits: &str) -> Result<Vec<u8>, String> {
    let digits: String = digits
        .trim()
        .trim_start_matches("0x")
        .split(|c: char| c.is_whitespace() || c == ':')
        .collect();
    match hex::decode(digits) {
        Ok(octets) if octets.len() <= limits::UDP_PAYLOAD_OCTETS => Ok(octets),
        Ok(_) => Err(format!("there may be at most {} octets", limits::UDP_PAYLOAD_OCTETS)),
        Err(_) => Err("expected pairs of hexadecimal digits, such as \"05 04 00\"".to_owned()),
    }
}
