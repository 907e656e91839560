//! Writes the man pages and shell completions of both programs below a `share` directory.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

fn main() -> io::Result<()> {
    let share =
        env::args_os().nth(1).ok_or_else(|| io::Error::other("usage: manuals DIRECTORY"))?;
    let share = PathBuf::from(share);
    for (command, section) in [(rtsched_client::command(), "1"), (rtsched_daemon::command(), "8")] {
        write_completions(command.clone(), &share)?;
        let mut command = command.disable_help_subcommand(true);
        command.build();
        write_pages(&command, section, &directory(&share, &format!("man/man{section}"))?)?;
    }
    Ok(())
}

fn directory(share: &Path, name: &str) -> io::Result<PathBuf> {
    let path = share.join(name);
    fs::create_dir_all(&path).map(|()| path)
}

/// One page for the command, and one for each subcommand.
fn write_pages(command: &Command, section: &str, directory: &Path) -> io::Result<()> {
    let source = concat!("rtsched ", env!("CARGO_PKG_VERSION"));
    Man::new(command.clone()).section(section).source(source).generate_to(directory)?;
    command.get_subcommands().try_for_each(|command| write_pages(command, section, directory))
}

fn write_completions(mut command: Command, share: &Path) -> io::Result<()> {
    let name = command.get_name().to_owned();
    for (shell, place, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
    ] {
        let mut file = fs::File::create(directory(share, place)?.join(file))?;
        clap_complete::generate(shell, &mut command, &name, &mut file);
    }
    Ok(())
}
