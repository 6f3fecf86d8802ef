//! Which cases or scenarios a run takes: by patterns, and by shard.

use crate::conformance::{Case, Dialect, Requirement};
use crate::text;
use wildmatch::WildMatch;

/// The `index`th of `count`, from 1.
#[derive(Debug, Clone, Copy)]
pub struct Shard {
    index: usize,
    count: usize,
}

impl std::str::FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text
            .split_once('/')
            .and_then(|(i, n)| i.trim().parse().ok().zip(n.trim().parse().ok()));
        let shard = parts.filter(|&(index, count)| (1..=count).contains(&index));
        shard
            .map(|(index, count)| Self { index, count })
            .ok_or("expected I/N with I from 1 to N, such as 2/4")
    }
}

#[derive(Debug, Clone, Default, clap::Args)]
#[command(next_help_heading = "Selection")]
pub struct Selection {
    /// Run only what this matches: an id or name, a section such as rfc5357:3.5, or a pattern with * and ?; may be repeated
    #[arg(long, value_name = "PATTERN")]
    pub select: Vec<String>,
    /// Leave out what this matches; may be repeated
    #[arg(long, value_name = "PATTERN")]
    pub exclude: Vec<String>,
    /// Run only the Ith of N parts
    #[arg(long, value_name = "I/N")]
    pub shard: Option<Shard>,
}

/// `RFC 5357 §3.5` becomes `rfc5357:3.5`.
fn normal(name: &str) -> String {
    let words = name.to_lowercase().replace("rfc ", "rfc").replace(['§', ':'], " ");
    words.split_whitespace().collect::<Vec<_>>().join(":")
}

fn any_matches(patterns: &[String], names: &[String]) -> bool {
    patterns.iter().any(|pattern| {
        let pattern = WildMatch::new(&normal(pattern));
        names.iter().any(|name| pattern.matches(&normal(name)))
    })
}

/// Its id, its name, and each section that holds it, with and without the specification.
pub fn requirement_names(requirement: &Requirement, dialect: &Dialect) -> Vec<String> {
    let mut names = vec![requirement.id(dialect.protocol), requirement.name.to_owned()];
    for cite in requirement.cites.iter().filter(|cite| dialect.specs.contains(&cite.spec)) {
        names.push(cite.spec.to_owned());
        for section in cite.section.split(',').map(|section| section.trim().trim_start_matches('§'))
        {
            for end in section.match_indices('.').map(|(end, _)| end).chain([section.len()]) {
                names.extend([
                    section[..end].to_owned(),
                    format!("{} {}", cite.spec, &section[..end]),
                ]);
            }
        }
    }
    names
}

pub fn case_names(case: &Case, dialect: &Dialect) -> Vec<String> {
    vec![case.id(dialect.protocol), case.name.to_owned()]
}

impl Selection {
    /// A pattern that matches nothing is a mistake, which would otherwise pass in silence.
    pub fn check(&self, names: &[String], what: &str) -> Result<(), String> {
        let is_idle = |pattern: &&String| !any_matches(std::slice::from_ref(pattern), names);
        match self.select.iter().chain(&self.exclude).find(is_idle) {
            Some(pattern) => {
                Err(format!("`{pattern}` matches no {what}{}", text::suggestion(pattern, names)))
            }
            None => Ok(()),
        }
    }

    pub fn names(&self, names: &[String]) -> bool {
        any_matches(&self.select, names)
    }

    pub fn selects(&self, names: &[String]) -> bool {
        self.select.is_empty() || self.names(names)
    }

    pub fn excludes(&self, names: &[String]) -> bool {
        any_matches(&self.exclude, names)
    }

    /// Whether this shard has the `place`th, from 0, of what is selected.
    pub fn has_place(&self, place: usize) -> bool {
        self.shard.is_none_or(|Shard { index, count }| place % count == index - 1)
    }
}
