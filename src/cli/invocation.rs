//! The command line as it was given, to be repeated with changes.

use clap::parser::ValueSource;
use clap::{ArgMatches, Command};

/// What says how a run is shown, and not what it does.
const PRESENTATION: [&str; 8] =
    ["format", "junit", "html", "verbose", "quiet", "write_baseline", "target", "jobs"];

#[derive(Debug, Clone, Default)]
pub struct Invocation {
    subcommand: String,
    /// Each argument's id and words.
    arguments: Vec<(String, Vec<String>)>,
}

impl Invocation {
    pub fn new(command: &Command, matches: &ArgMatches) -> Self {
        let Some((name, matches)) = matches.subcommand() else { return Self::default() };
        let mut arguments = Vec::new();
        for argument in command.find_subcommand(name).into_iter().flat_map(Command::get_arguments) {
            let id = argument.get_id().as_str();
            if matches.value_source(id) != Some(ValueSource::CommandLine)
                || PRESENTATION.contains(&id)
            {
                continue;
            }
            let flag = argument.get_long().map(|long| format!("--{long}"));
            let values = matches
                .get_raw(id)
                .into_iter()
                .flatten()
                .map(|value| value.to_string_lossy().into_owned());
            let words = match argument.get_action().takes_values() {
                true => values.flat_map(|value| flag.clone().into_iter().chain([value])).collect(),
                false => Vec::from_iter(flag),
            };
            arguments.push((id.to_owned(), words));
        }
        Self { subcommand: name.to_owned(), arguments }
    }

    /// For a shell, without the arguments that have these ids and with more words.
    pub fn repeat(&self, without: &[&str], more: &[&str]) -> String {
        let kept = self.arguments.iter().filter(|(id, _)| !without.contains(&id.as_str()));
        let words = kept.flat_map(|(_, words)| words.iter().map(String::as_str));
        let words =
            ["ippmspec", &self.subcommand].into_iter().chain(words).chain(more.iter().copied());
        shlex::try_join(words).unwrap_or_default()
    }
}
