//! A program of its own, so that the agent does not carry the generators.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser};
use clap_complete::Shell;

#[derive(Parser)]
struct Options {
    /// edge-agent or cloud-ingest
    program: String,
    /// The folder that stands for /usr/share
    share: PathBuf,
}

fn main() -> Result<()> {
    let Options { program, share } = Options::parse();
    let commands = [edge_agent::cli::Cli::command(), cloud_ingest::cli::Cli::command()];
    let command = commands.into_iter().find(|command| command.get_name() == program);
    let mut command = command.with_context(|| format!("there is no program {program}"))?;
    let folder = |name| fs::create_dir_all(share.join(name)).map(|()| share.join(name));

    clap_mangen::generate_to(command.clone(), folder("man/man1")?)?;
    for (shell, file) in [
        (Shell::Bash, folder("bash-completion/completions")?.join(&program)),
        (Shell::Zsh, folder("zsh/vendor-completions")?.join(format!("_{program}"))),
        (Shell::Fish, folder("fish/vendor_completions.d")?.join(format!("{program}.fish"))),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &program, &mut script);
        fs::write(file, script)?;
    }
    Ok(())
}
