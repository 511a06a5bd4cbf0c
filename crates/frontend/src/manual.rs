//! Shell completions and man pages, made from each program's own flags.

use std::io::{self, Write};

use clap::Command;
pub use clap_complete::Shell;

/// Writes the script that completes `command` in `shell`.
pub fn completions(mut command: Command, shell: Shell, out: &mut dyn Write) -> io::Result<()> {
    // The generator panics if its writer fails, as a closed pipe does.
    let mut script = Vec::new();
    let name = command.get_name().to_owned();
    clap_complete::generate(shell, &mut command, name, &mut script);
    out.write_all(&script)
}

/// Writes one page, in roff, for `command` and all of its subcommands.
pub fn man(command: Command, out: &mut dyn Write) -> io::Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let page = clap_mangen::Man::new(command.clone());
    if !command.has_subcommands() {
        return page.render(out);
    }
    // The usual list of subcommands refers to a page for each.
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    page.render_description_section(out)?;
    page.render_options_section(out)?;
    subcommand_sections(&command, out)?;
    page.render_extra_section(out)
}

fn subcommand_sections(parent: &Command, out: &mut dyn Write) -> io::Result<()> {
    for command in parent.get_subcommands().filter(|sub| !sub.is_hide_set()) {
        // Flags that every subcommand shares are described once, at the top.
        let shared = |argument: &clap::Arg| argument.is_global_set() || argument.get_id() == "help";
        let own = command.get_arguments().filter(|argument| !shared(argument));
        let mut section = Command::new("section").disable_help_flag(true);
        section = section.args(own.map(|argument| argument.clone().help_heading(None)));
        let mut roff = Vec::new();
        clap_mangen::Man::new(command.clone()).render_description_section(&mut roff)?;
        clap_mangen::Man::new(section).render_options_section(&mut roff)?;

        let name = command.get_bin_name().unwrap_or(command.get_name());
        writeln!(out, ".SH \"{}\"", name.to_uppercase())?;
        for line in String::from_utf8_lossy(&roff).lines() {
            if !line.starts_with(".SH") {
                writeln!(out, "{line}")?;
            }
        }
        subcommand_sections(command, out)?;
    }
    Ok(())
}
