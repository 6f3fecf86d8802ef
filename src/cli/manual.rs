//! `ippmspec completions` and `ippmspec man`, both made from the definitions of the options.

use super::{Status, console};
use crate::output::OutputFile;
use anyhow::{Context, Result};
use clap::Command;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(after_help = "Example:
  ippmspec completions bash > ~/.local/share/bash-completion/completions/ippmspec")]
pub struct CompletionsArguments {
    /// The shell
    #[arg(ignore_case = true)]
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  ippmspec man ~/.local/share/man/man1")]
pub struct ManArguments {
    /// Where to put ippmspec.1 and a page for each command
    folder: PathBuf,
}

pub fn completions(arguments: CompletionsArguments, mut command: Command) -> Result<Status> {
    let (name, mut script) = (command.get_name().to_owned(), Vec::new());
    clap_complete::generate(arguments.shell, &mut command, name, &mut script);
    console::print(&String::from_utf8_lossy(&script)).map(|()| Status::Passed)
}

pub fn man(ManArguments { folder }: ManArguments, command: Command) -> Result<Status> {
    std::fs::create_dir_all(&folder)
        .with_context(|| format!("cannot make {}", folder.display()))?;
    let mut command = command.disable_help_subcommand(true);
    command.build();
    for each in command.get_subcommands().chain([&command]) {
        write_page(each.clone(), &folder)?;
    }
    Ok(Status::Passed)
}

fn write_page(command: Command, folder: &Path) -> Result<()> {
    let (page, mut roff) = (clap_mangen::Man::new(command), Vec::new());
    page.render(&mut roff)?;
    let mut file = OutputFile::create(&folder.join(page.get_filename()))?;
    file.append(&roff);
    Ok(file.commit()?)
}
