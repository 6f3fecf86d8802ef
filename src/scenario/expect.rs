//! Compares a scenario's `[expect]` table with its sessions. A key is a path in a session's JSON
//! form, where `_us` may be left out and the value is then a duration.

use super::Scenario;
use crate::conformance::{Finding, Verdict};
use crate::document::{self, At, Mistake};
use crate::metrics::{self, Session};
use crate::report::Expectation;
use crate::text;
use crate::time::{Offset, Span};
use serde_json::Value;
use std::net::{IpAddr, SocketAddr};

const MEASUREMENT: &str = "measurement";
const COMPLETED: &str = "completed";

/// The keys of the table with their values, nested tables made flat.
pub fn flatten(prefix: &str, table: &toml::Table) -> Vec<(String, String)> {
    let entries = |(key, value): (&String, &toml::Value)| match value {
        toml::Value::Table(inner) => flatten(&format!("{prefix}{key}."), inner),
        other => vec![(format!("{prefix}{key}"), document::scalar(other))],
    };
    table.iter().flat_map(entries).collect()
}

impl Scenario {
    /// `sessions` is their number, `total` the sum of a capacity test's connections, `measurement`
    /// how the clients fared, and `verdict` that on a requirement. Anything else is a figure.
    pub(super) fn compare(
        &self,
        measurement: Option<Result<(), String>>,
        sessions: &[Session],
        results: &mut [Finding],
    ) -> Result<Vec<Expectation>, Mistake> {
        let mut wanted = self.expect.clone();
        // A script is expected to upset the measurement.
        let is_implied = self.script.is_none() && wanted.iter().all(|(key, _)| key != MEASUREMENT);
        if matches!(measurement, Some(Err(_))) && is_implied {
            wanted.insert(0, (MEASUREMENT.to_owned(), COMPLETED.to_owned()));
        }
        let measurement = Value::from(measurement.map(|outcome| {
            outcome.map_or_else(|why| format!("not: {why}"), |()| COMPLETED.to_owned())
        }));
        let total = serde_json::json!(metrics::totals(sessions).first());
        let sessions: Vec<Value> = sessions.iter().map(|each| serde_json::json!(each)).collect();
        let judge = |(key, expected): (String, String)| {
            let outcome = match key.split_once('.') {
                _ if key == "sessions" => matches(&expected, &sessions.len().into(), false),
                _ if key == MEASUREMENT => matches(&expected, &measurement, false),
                Some(("total", path)) => figure(&total, path, &expected),
                Some(("verdict", id)) => self.verdict(id, &expected, results),
                _ => self.in_sessions(&key, &expected, &sessions),
            };
            let (actual, met) = outcome
                .map_err(|why| format!("expect.{key}: {why}"))
                .at(&format!("expect.{key}"))?;
            Ok(Expectation::new(key, expected, actual, met))
        };
        wanted.into_iter().map(judge).collect()
    }

    /// The worst that any party got. Blame that is expected does not fail the run.
    fn verdict(&self, id: &str, expected: &str, results: &mut [Finding]) -> Outcome {
        let ids = self.protocol.catalogue().into_iter().map(|each| each.id(self.protocol.name));
        let (ids, expected): (Vec<String>, Verdict) = (ids.collect(), document::named(expected)?);
        if !ids.iter().any(|known| known == id) {
            return Err(format!("there is no such requirement{}", text::suggestion(id, ids)));
        }
        let worst = results.iter().filter(|each| each.id == id).map(|each| each.verdict).min();
        for result in results.iter_mut().filter(|each| each.id == id) {
            if result.verdict == expected && expected <= Verdict::Warn {
                result.known = Some("the scenario expects it".to_owned());
            }
        }
        let actual = worst.unwrap_or(Verdict::Skip);
        Ok((actual.to_string(), actual == expected))
    }

    /// It has to hold in every session, or in those that the key's first words pick.
    fn in_sessions(&self, mut key: &str, expected: &str, sessions: &[Value]) -> Outcome {
        let mut picked: Vec<&Value> = sessions.iter().collect();
        if let Some((name, rest)) = key.strip_prefix("host.").and_then(|rest| rest.split_once('.'))
        {
            let ip = self.hosts[super::hosts::index_of(&self.hosts, name)?].address.ip();
            picked.retain(|session| involves(session, ip));
            key = rest;
        }
        match key.split_once('.') {
            Some((only @ ("up" | "down" | "a" | "b" | "link"), rest)) => {
                picked.retain(|session| session["direction"] == only || session["role"] == only);
                key = rest;
            }
            Some((number, rest)) if let Ok(number) = number.parse::<usize>() => {
                picked = picked.get(number.wrapping_sub(1)).copied().into_iter().collect();
                key = rest;
            }
            _ => {}
        }
        let mut outcome = ("unknown, since there is no session".to_owned(), false);
        for session in picked {
            outcome = figure(session, key, expected)?;
            if !outcome.1 {
                break;
            }
        }
        Ok(outcome)
    }
}

/// The actual value as text and whether it is as expected, or what is wrong with the expectation.
type Outcome = Result<(String, bool), String>;

fn involves(session: &Value, ip: IpAddr) -> bool {
    let address = |end: &str| session[end].as_str()?.parse::<SocketAddr>().ok();
    ["sender", "receiver", "server"].into_iter().filter_map(address).any(|end| end.ip() == ip)
}

fn figure(session: &Value, key: &str, expected: &str) -> Outcome {
    let (actual, is_duration) = look_up(session, key)?;
    matches(expected, actual, is_duration)
}

/// The value, and whether it is in microseconds with the unit left out of the key.
fn look_up<'a>(session: &'a Value, key: &str) -> Result<(&'a Value, bool), String> {
    let (mut value, mut is_duration) = (session, false);
    for part in key.split('.') {
        let names = || {
            value.as_object().into_iter().flatten().map(|(name, _)| name.trim_end_matches("_us"))
        };
        value = match (value.get(part), value.get(format!("{part}_us"))) {
            _ if value.is_null() => break,
            (Some(inner), _) => inner,
            (_, Some(inner)) => {
                is_duration = true;
                inner
            }
            _ => {
                let hint = text::suggestion(part, names());
                return Err(format!("a session has no figure `{part}`{hint}"));
            }
        };
    }
    if let Some(parts) = value.as_object() {
        let names = parts.keys().map(|name| name.trim_end_matches("_us"));
        return Err(format!("it has several figures; add one of {}", text::list(names)));
    }
    Ok((value, is_duration))
}

/// `expected` is a value, or a range `low..high` of which
/// either end may be left out, or `~` and a part of a text.
fn matches(expected: &str, actual: &Value, is_duration: bool) -> Outcome {
    let Some(number) = actual.as_f64() else {
        let shown = if actual.is_null() {
            "unknown".to_owned()
        } else {
            actual.as_str().map_or(actual.to_string(), str::to_owned)
        };
        let is_met = match expected.strip_prefix('~') {
            Some(part) => shown.contains(part.trim()),
            None => shown.eq_ignore_ascii_case(expected.trim()),
        };
        return Ok((shown, is_met));
    };
    let bound = |text: &str, open: f64| -> Result<f64, String> {
        match text.trim() {
            "" if expected.contains("..") => Ok(open),
            text if is_duration => {
                Ok(text.parse::<Offset>().map_err(|error| error.to_string())?.0.as_micros_f64())
            }
            text => text.parse().map_err(|_| format!("`{text}` is not a number")),
        }
    };
    let (low, high) = expected.split_once("..").unwrap_or((expected, expected));
    let is_met = !expected.eq_ignore_ascii_case("unknown")
        && (bound(low, f64::MIN)?..=bound(high, f64::MAX)?).contains(&number);
    Ok((
        if is_duration {
            format!("{:#}", Span::from_micros_f64(number))
        } else {
            actual.to_string()
        },
        is_met,
    ))
}
