//! The `[[event]]` tables: what happens to paths and hosts at a set time.

use super::Link;
use super::file::Paths;
use super::hosts::{self, Host};
use crate::conformance::Direction;
use crate::document::{At, Mistake, deserialize_by_name};
use crate::time::{Instant, Offset, Span};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Happening {
    Partition,
    Repair,
    Change,
    Crash,
    Restart,
    Step,
}

deserialize_by_name!(Happening);

#[derive(serde::Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Event {
    /// From the start of the run.
    pub at: Span,
    #[serde(rename = "do")]
    what: Happening,
    /// The host that it happens to. An event of a path without one happens to all paths.
    host: Option<String>,
    /// Of a partition or repair: forward, reverse or both.
    direction: Option<Direction>,
    /// Of a step: how far the clock jumps.
    by: Option<Offset>,
    /// Of a change: the directions that are replaced, each whole.
    #[serde(default)]
    path: Paths,
}

impl Event {
    pub fn crash(host: &str, at: Span) -> Self {
        let (host, path) = (Some(host.to_owned()), Paths::default());
        Self { at, what: Happening::Crash, host, direction: None, by: None, path }
    }

    pub fn is_of_a_host(&self) -> bool {
        matches!(self.what, Happening::Crash | Happening::Restart | Happening::Step)
    }

    /// Events have to be applied in the order of their times.
    pub fn apply(&self, hosts: &mut [Host], links: &mut [Link]) -> Result<(), Mistake> {
        use Happening::*;
        let (at, changes) = (Instant(0) + self.at, self.path.both()?);
        let has_path = changes.iter().any(Option::is_some);
        Mistake::unless(
            has_path == (self.what == Change),
            "path",
            "a change, and only that, takes `path.forward` or `path.reverse`",
        )?;
        Mistake::unless(
            self.by.is_some() == (self.what == Step),
            "by",
            "a step, and only that, takes `by`",
        )?;
        let is_cut = matches!(self.what, Partition | Repair);
        Mistake::unless(
            is_cut || self.direction.is_none(),
            "direction",
            "only a partition or a repair takes a `direction`",
        )?;
        let host =
            self.host.as_ref().map(|name| hosts::index_of(hosts, name)).transpose().at("host")?;
        if self.is_of_a_host() {
            let host = &mut hosts[host.ok_or("this event needs a `host`".to_owned())?];
            return self.apply_to_host(host, at);
        }
        let (mut was_cut, direction) = (false, self.direction.unwrap_or(Direction::Both));
        for link in
            links.iter_mut().filter(|link| host.is_none_or(|host| link.ends.contains(&host)))
        {
            let is_meant = [direction != Direction::Down, direction != Direction::Up];
            for ((route, change), is_meant) in link.routes.iter_mut().zip(changes).zip(is_meant) {
                match (self.what, change) {
                    (_, Some(path)) => route.change(at, path.clone()),
                    (Partition, _) if is_meant => route.partition(at),
                    (Repair, _) if is_meant => was_cut |= route.repair(at),
                    _ => {}
                }
            }
        }
        Mistake::unless(
            was_cut || self.what != Repair,
            "at",
            "no partition has come before this repair",
        )
    }

    fn apply_to_host(&self, host: &mut Host, at: Instant) -> Result<(), Mistake> {
        if let Some(Offset(by)) = self.by {
            host.clock.steps.push((at, by));
            return Ok(());
        }
        let is_running = host.turns.len() % 2 == 1;
        let is_possible = host.turns[0] <= at && (is_running || self.what == Happening::Restart);
        Mistake::unless(is_possible, "at", format!("`{}` does not run at this time", host.name))?;
        // What runs is ended first.
        host.turns.extend(is_running.then_some(at));
        host.turns.extend((self.what == Happening::Restart).then_some(at));
        Ok(())
    }
}
