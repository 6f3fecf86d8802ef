//! The command line.

mod address;
mod catalogue;
mod check;
mod console;
mod credentials;
mod diff;
mod dissect;
mod interrupt;
mod invocation;
mod load;
mod manual;
mod matrix;
mod measure;
mod options;
mod publish;
mod records;
mod run;
mod scope;
mod serve;
mod sources;
mod sweep;
mod target;
mod vectors;

use crate::document::Located;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use invocation::Invocation;
use std::process::ExitCode;

/// Conformance harness and deterministic simulator for the IP measurement protocols.
///
/// Exit status: 0 if no requirement failed, 1 if a requirement or expectation failed, and 2 if the
/// job could not be done.
#[derive(Parser)]
#[command(name = "ippmspec", version, max_term_width = 100)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the conformance suite against a server, a client, or the simulator
    Check(Box<check::Arguments>),
    /// Replay scenarios, in the simulator or against a real peer
    Run(Box<run::Arguments>),
    /// Decode, decrypt, measure and judge captures
    Dissect(Box<dissect::Arguments>),
    /// Make one measurement against a server
    Measure(Box<measure::Arguments>),
    /// Find the packet rate, session count or bit rate that a server holds
    Load(Box<load::Arguments>),
    /// Be the reference server
    Serve(Box<serve::Arguments>),
    /// Compare two JSON reports
    Diff(diff::Arguments),
    /// Put JSON reports side by side, one column for each implementation
    Matrix(matrix::Arguments),
    /// Print the JSON Schema of scenario files
    #[command(after_help = "Example:\n  ippmspec schema > scenario.schema.json")]
    Schema,
    /// Check the test vectors
    Vectors(vectors::Arguments),
    /// List the requirements, cases or faults
    List(catalogue::ListArguments),
    /// Describe a requirement, case or fault
    Explain(catalogue::ExplainArguments),
    /// Print the completions for a shell
    Completions(manual::CompletionsArguments),
    /// Write the man pages
    Man(manual::ManArguments),
}

/// How a job ended that could be done.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Status {
    Passed,
    Failed,
}

/// Runs the `ippmspec` command with the process's arguments.
pub fn main() -> ExitCode {
    match dispatch() {
        Ok(Status::Passed) => ExitCode::SUCCESS,
        Ok(Status::Failed) => ExitCode::from(1),
        Err(error) => {
            console::note(&format!("ippmspec: {}", crate::text::printable(&format!("{error:#}"))));
            let excerpt =
                error.downcast_ref::<Located>().and_then(|mistake| mistake.excerpt.as_ref());
            excerpt
                .into_iter()
                .flat_map(|excerpt| excerpt.lines())
                .for_each(|line| console::note(&crate::text::printable(line)));
            ExitCode::from(2)
        }
    }
}

fn dispatch() -> anyhow::Result<Status> {
    let command = Arguments::command();
    let words = target::complete(&command, std::env::args_os().collect())?;
    let matches = command.clone().get_matches_from(words);
    let invocation = Invocation::new(&command, &matches);
    match Arguments::from_arg_matches(&matches)?.command {
        Command::Check(arguments) => check::run(*arguments, &invocation),
        Command::Run(arguments) => run::run(*arguments, &invocation),
        Command::Dissect(arguments) => dissect::run(*arguments, &invocation),
        Command::Measure(arguments) => measure::run(*arguments, &invocation),
        Command::Load(arguments) => load::run(*arguments, &invocation),
        Command::Serve(arguments) => serve::run(*arguments),
        Command::Diff(arguments) => diff::run(arguments),
        Command::Matrix(arguments) => matrix::run(arguments),
        Command::Schema => console::print_json(&crate::scenario::schema()).map(|()| Status::Passed),
        Command::Vectors(arguments) => vectors::run(arguments),
        Command::List(arguments) => catalogue::list(arguments),
        Command::Explain(arguments) => catalogue::explain(arguments),
        Command::Completions(arguments) => manual::completions(arguments, command),
        Command::Man(arguments) => manual::man(arguments, command),
    }
}
