//! Every flag is also a variable: `--scrub-every` is `ROTA_SCRUB_EVERY`. The flag wins, an empty
//! variable counts as unset, and a flag that can be repeated takes a list with commas.

use std::collections::BTreeSet;
use std::env;
use std::ffi::OsString;

use clap::builder::BoolishValueParser;
use clap::{Arg, ArgAction, CommandFactory, FromArgMatches};

use super::Command;

const PREFIX: &str = "ROTA_";

fn variable(flag: &Arg) -> Option<String> {
    Some(format!("{PREFIX}{}", flag.get_long()?.to_ascii_uppercase().replace('-', "_")))
}

fn with_variables(command: clap::Command) -> clap::Command {
    let adapt = |flag: Arg| {
        let Some(name) = variable(&flag) else { return flag };
        let flag = match flag.get_action() {
            ArgAction::Append => flag.value_delimiter(','),
            ArgAction::SetTrue => flag.value_parser(BoolishValueParser::new()),
            _ => flag,
        };
        let is_empty = env::var_os(&name).is_some_and(|value| value.is_empty());
        if is_empty { flag } else { flag.env(name).hide_env(true) }
    };
    command.mut_args(adapt).mut_subcommands(with_variables)
}

/// Exits if the command line is bad.
pub fn parse() -> Command {
    let matches = with_variables(Command::command()).get_matches();
    Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

/// Those that are set and look like ours.
pub fn variables() -> impl Iterator<Item = OsString> {
    env::vars_os()
        .map(|(name, _)| name)
        .filter(|name| name.as_encoded_bytes().starts_with(PREFIX.as_bytes()))
}

/// Those that stand for no flag of any command.
pub fn unknown_variables() -> Vec<OsString> {
    let (mut known, root) = (BTreeSet::new(), Command::command());
    let mut commands = vec![&root];
    while let Some(command) = commands.pop() {
        known.extend(command.get_arguments().filter_map(variable).map(OsString::from));
        commands.extend(command.get_subcommands());
    }
    variables().filter(|name| !known.contains(name)).collect()
}
