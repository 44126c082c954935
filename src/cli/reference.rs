//! Writes `docs/reference/flags.md` from the commands, and holds that page to them.

use std::fmt::Write;
use std::fs;

use clap::{Arg, CommandFactory};

use super::Command;

const PAGE: &str = "docs/reference/flags.md";
const HEAD: &str = "\
# Commands and flags

<!-- Written from the program by `UPDATE_DOCS=1 cargo test --lib cli::reference`. -->

Every flag of `weir serve` is also a variable: `--store-timeout` is `WEIR_STORE_TIMEOUT`. In a variable, commas
separate the values of a flag that repeats. A switch of `weir serve` also takes `false`, so that a flag can turn off
what a variable has turned on.

A command exits with 0 for success, 1 for a fault in its input or its run, and 2 if it was called wrongly.
";

fn sentence(text: Option<&clap::builder::StyledStr>) -> String {
    let text = text.map(ToString::to_string).unwrap_or_default().replace('\n', " ");
    format!("{}.", text.trim_end_matches('.'))
}

fn row(argument: &Arg) -> String {
    let takes_value = argument.get_action().takes_values();
    let mut words = Vec::from_iter(argument.get_long().map(|long| format!("--{long}")));
    if takes_value {
        let name = argument.get_value_names().and_then(|names| names.first());
        words.push(name.map_or(argument.get_id().as_str().to_uppercase(), ToString::to_string));
    }

    let mut meaning = sentence(argument.get_long_help().or(argument.get_help()));
    if takes_value {
        let mut choices = Vec::new();
        for choice in argument.get_possible_values().iter().filter(|choice| !choice.is_hide_set()) {
            let help = choice.get_help().map(|help| format!(" ({help})")).unwrap_or_default();
            choices.push(format!("`{}`{help}", choice.get_name()));
        }
        if !choices.is_empty() {
            write!(meaning, " It is one of {}.", choices.join(", ")).unwrap();
        }
    }
    let values = argument.get_default_values().iter();
    let default =
        values.map(|value| format!("`{}`", value.display())).collect::<Vec<_>>().join(", ");
    let cells = [format!("`{}`", words.join(" ")), default, meaning];
    format!("| {} |\n", cells.map(|cell| cell.replace('|', "\\|")).join(" | "))
}

fn describe(page: &mut String, name: &str, command: &clap::Command) {
    write!(page, "\n## `{name}`\n\n{}\n", sentence(command.get_about())).unwrap();
    let mut arguments: Vec<_> = command.get_arguments().filter(|arg| !arg.is_hide_set()).collect();
    while let Some(first) = arguments.first() {
        let heading = first.get_help_heading();
        if let Some(heading) = heading {
            write!(page, "\n### {heading}\n").unwrap();
        }
        page.push_str("\n| Argument | Default | Meaning |\n| --- | --- | --- |\n");
        for argument in arguments.extract_if(.., |arg| arg.get_help_heading() == heading) {
            assert!(argument.get_help().is_some(), "{name}: {} has no help", argument.get_id());
            page.push_str(&row(argument));
        }
    }
    for inner in command.get_subcommands() {
        describe(page, &format!("{name} {}", inner.get_name()), inner);
    }
}

#[test]
fn the_page_has_every_flag_as_the_program_has_it() {
    let mut page = HEAD.to_owned();
    for command in Command::command().get_subcommands() {
        describe(&mut page, &format!("weir {}", command.get_name()), command);
    }
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(PAGE, &page).unwrap();
    }
    let is_current = fs::read_to_string(PAGE).unwrap() == page;
    assert!(is_current, "{PAGE} is out of date; run this test with UPDATE_DOCS=1");
}

#[test]
fn the_help_of_serve_starts_with_an_example_that_it_takes() {
    let mut command = Command::command();
    let help = command.find_subcommand_mut("serve").unwrap().render_long_help().to_string();
    let example = help.lines().nth(2).unwrap().replace('\'', "");
    command.try_get_matches_from_mut(example.split_whitespace()).unwrap();
    let serve = command.find_subcommand("serve").unwrap();
    for flag in super::flags::INTRODUCTION.split(' ').filter_map(|word| word.strip_prefix("--")) {
        assert!(serve.get_arguments().any(|arg| arg.get_long() == Some(flag)), "{flag}");
    }
}
