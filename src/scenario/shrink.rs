//! Makes a failing scenario smaller: by leaving keys and entries out, and by halving numbers, for as
//! long as it fails in the same way.

use super::Scenario;
use crate::document::Document;
use crate::report::Report;
use crate::text;
use toml::Value;

/// Replays that are spent on one scenario.
const ATTEMPTS: usize = 400;
/// What a smaller scenario has to keep as it is.
const FIXED: [&str; 4] = ["protocol", "seed", "version", "role"];

impl Scenario {
    /// The smallest file found that fails with `seed` as `failed` does. An expectation is easily
    /// failed for another reason, so it has to hold with the seed that `passes`, or else to be
    /// missed by the same value.
    pub fn shrink(
        &self,
        (seed, failed): (u64, &Report),
        passes: Option<u64>,
        replay: impl Fn(&Self, u64) -> Option<Report>,
    ) -> Option<String> {
        let failure = failed.failures().next()?;
        let actual = |report: &Report| {
            report.expectations().find(|each| each.key == failure).map(|each| each.actual.clone())
        };
        let fails = |report: &Report| report.failures().any(|each| each == failure);
        let is_alike = |text: String| {
            let candidate =
                Self::parse(&Document { name: self.name.clone(), text }, self.mode).ok()?;
            let report = replay(&candidate, seed).filter(fails)?;
            Some(match passes {
                Some(other) if actual(failed).is_some() => !fails(&replay(&candidate, other)?),
                _ => actual(&report) == actual(failed),
            })
        };
        let mut table: toml::Table = self.document.parse().ok()?;
        table.remove("name");
        table.insert("seed".to_owned(), i64::try_from(seed).ok()?.into());
        let (mut best, mut next) = (Value::Table(table), 0);
        let mut has_shrunk = false;
        for _ in 0..ATTEMPTS {
            let Some(candidate) = smaller(&best, true, &mut { next }) else {
                if !std::mem::take(&mut has_shrunk) {
                    break;
                }
                next = 0;
                continue;
            };
            match is_alike(toml::to_string(&candidate).ok()?) {
                Some(true) => (best, has_shrunk) = (candidate, true),
                _ => next += 1,
            }
        }
        toml::to_string(&best).ok()
    }
}

/// The variant of `value` that comes after `skip` others. Large cuts come first.
fn smaller(value: &Value, may_change: bool, skip: &mut usize) -> Option<Value> {
    let mut is_due = || {
        let is_due = *skip == 0;
        *skip = skip.saturating_sub(1);
        is_due
    };
    match value {
        Value::Table(table) => {
            let keys = || table.keys().filter(|key| !FIXED.contains(&key.as_str()));
            let (key, replacement) =
                keys().find(|_| is_due()).map(|key| (key, None)).or_else(|| {
                    let inner = |key: &String| {
                        smaller(&table[key], may_change && key != "expect" && key != "step", skip)
                    };
                    let mut inner = inner;
                    keys().find_map(|key| Some((key, Some(inner(key)?))))
                })?;
            let mut table = table.clone();
            match replacement {
                Some(value) => table.insert(key.clone(), value),
                None => table.remove(key),
            };
            Some(table.into())
        }
        Value::Array(all) => {
            let mut all = all.clone();
            if all.len() > 3 && is_due() {
                all.truncate(all.len() / 2);
            } else if let Some(index) = (0..all.len()).rev().find(|_| is_due()) {
                all.remove(index);
            } else {
                let tables =
                    all.iter().enumerate().filter(|(_, each)| each.is_table() && may_change);
                let (index, value) = { tables }
                    .find_map(|(index, each)| Some((index, smaller(each, true, skip)?)))?;
                all[index] = value;
            }
            Some(all.into())
        }
        &Value::Integer(number @ 2..) if may_change && is_due() => Some((number / 2).into()),
        Value::String(quantity) if may_change => {
            let (number, unit) = text::number_and_unit(quantity);
            let number = number.parse::<f64>().ok().filter(|&number| number >= 2.0 && is_due())?;
            Some(format!("{}{unit}", (number / 2.0).floor()).into())
        }
        _ => None,
    }
}
