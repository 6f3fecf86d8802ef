//! Compares a scenario's `[expect]` table with its sessions. A key is a path in a session's JSON
//! form, where `_us` may be left out and the value is then a duration.

use crate::metrics::{self, Session};
use crate::report::Expectation;
use crate::text;
use crate::time::Span;
use anyhow::{Context, Result, bail};
use serde_json::Value;

const MEASUREMENT: &str = "measurement";
const COMPLETED: &str = "completed";

/// Each expectation has to hold in every session, or in those that its first word picks. `sessions` is
/// their number, `total` the sum of a capacity test's connections, and `measurement` how the client fared.
pub fn compare(
    expect: &toml::Table,
    measurement: Result<(), String>,
    sessions: &[Session],
) -> Result<Vec<Expectation>> {
    let mut wanted = Vec::new();
    if measurement.is_err() && !expect.contains_key(MEASUREMENT) {
        wanted.push((MEASUREMENT.to_owned(), COMPLETED.to_owned()));
    }
    flatten("", expect, &mut wanted);
    let measurement = Value::from(
        measurement.map_or_else(|why| format!("not: {why}"), |()| COMPLETED.to_owned()),
    );
    let total = serde_json::to_value(metrics::totals(sessions).first())?;
    let sessions: Vec<Value> =
        sessions.iter().map(serde_json::to_value).collect::<Result<_, _>>()?;
    let judge = |(key, expected): (String, String)| {
        let mut outcome = ("unknown, since there is no session".to_owned(), false);
        if key == "sessions" {
            outcome = matches(&expected, &sessions.len().into(), false)?;
        }
        if key == MEASUREMENT {
            let (actual, met) = matches(&expected, &measurement, false)?;
            return Ok(Expectation { key, expected, actual, met });
        } else if let Some(path) = key.strip_prefix("total.") {
            let (actual, is_duration) = look_up(&total, path)?;
            let (actual, met) =
                matches(&expected, actual, is_duration).with_context(|| format!("expect.{key}"))?;
            return Ok(Expectation { key, expected, actual, met });
        }
        let is_selector = |word: &str| {
            matches!(word, "up" | "down" | "a" | "b" | "link") || word.parse::<usize>().is_ok()
        };
        let (selector, path) = key.split_once('.').filter(|(head, _)| is_selector(head)).unzip();
        let is_picked = |&(number, session): &(usize, &Value)| {
            selector.is_none_or(|only| {
                session["direction"] == only
                    || session["role"] == only
                    || only.parse() == Ok(number)
            })
        };
        for (_, session) in (1..).zip(&sessions).filter(|each| key != "sessions" && is_picked(each))
        {
            let (actual, is_duration) = look_up(session, path.unwrap_or(&key))?;
            outcome =
                matches(&expected, actual, is_duration).with_context(|| format!("expect.{key}"))?;
            if !outcome.1 {
                break;
            }
        }
        Ok(Expectation { key, expected, actual: outcome.0, met: outcome.1 })
    };
    wanted.into_iter().map(judge).collect()
}

fn flatten(prefix: &str, table: &toml::Table, wanted: &mut Vec<(String, String)>) {
    for (key, value) in table {
        match value {
            toml::Value::Table(inner) => flatten(&format!("{prefix}{key}."), inner, wanted),
            toml::Value::String(text) => wanted.push((format!("{prefix}{key}"), text.clone())),
            other => wanted.push((format!("{prefix}{key}"), other.to_string())),
        }
    }
}

/// The value, and whether it is in microseconds with the unit left out of the key.
fn look_up<'a>(session: &'a Value, key: &str) -> Result<(&'a Value, bool)> {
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
            _ => bail!(
                "expect.{}: a session has no figure `{}`{}",
                text::printable(key),
                text::printable(part),
                text::suggestion(part, names())
            ),
        };
    }
    if let Some(parts) = value.as_object() {
        bail!(
            "expect.{key} has several figures; add one of {}",
            text::list(parts.keys().map(|name| name.trim_end_matches("_us")))
        );
    }
    Ok((value, is_duration))
}

/// The actual value as text, and whether it is `expected`: a value, or a range `low..high` of which
/// either end may be left out, or `~` and a part of a text.
fn matches(expected: &str, actual: &Value, is_duration: bool) -> Result<(String, bool)> {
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
    let bound = |text: &str, open: f64| -> Result<f64> {
        match text.trim() {
            "" if expected.contains("..") => Ok(open),
            text if is_duration => {
                let (sign, size) = text.strip_prefix('-').map_or((1.0, text), |size| (-1.0, size));
                Ok(sign * size.parse::<Span>()?.as_micros_f64())
            }
            text => text
                .parse()
                .ok()
                .with_context(|| format!("`{}` is not a number", text::printable(text))),
        }
    };
    let (low, high) = expected.split_once("..").unwrap_or((expected, expected));
    let is_met = !expected.eq_ignore_ascii_case("unknown")
        && (bound(low, f64::MIN)?..=bound(high, f64::MAX)?).contains(&number);
    Ok((
        if is_duration {
            format!("{:#}", Span::nanos((number * 1e3).round() as i64))
        } else {
            actual.to_string()
        },
        is_met,
    ))
}
