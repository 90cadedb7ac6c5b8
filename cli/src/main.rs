//! The `xtr` command.
#![forbid(unsafe_code)]

mod args;
mod commands;
mod daemons;
mod logging;
mod node;
mod output;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use args::{Args, Command, Usage};
use commands::{check, clear, demo, doctor, group, lig, manual, observe, reload, show, top};

fn main() -> ExitCode {
    let args = Args::parse();
    logging::start();
    run(args.command).unwrap_or_else(|error| {
        if error.is::<output::ReaderGone>() {
            return ExitCode::SUCCESS;
        }
        logging::last_words(&error);
        if error.is::<Usage>() { Usage::EXIT_STATUS.into() } else { ExitCode::FAILURE }
    })
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Run(file) => return daemons::supervisor::run(&file.config),
        Command::Doctor(options) => return doctor::run(&options),
        Command::Demo(options) => return demo::run(&options),
        Command::Forward(part) => daemons::forward(&part)?,
        Command::Agent(part) => daemons::agent(&part)?,
        Command::Metrics(part) => daemons::metrics(&part)?,
        Command::MapServer(file) => daemons::map_server(&file.config)?,
        Command::Check(file) => check::run(&file.config)?,
        Command::Reload(file) => reload::run(&file.config)?,
        Command::Show(options) => show::run(&options)?,
        Command::Clear(options) => clear::run(&options)?,
        Command::Group(options) => group::run(&options)?,
        Command::Trace(options) => observe::trace::run(&options)?,
        Command::Capture(options) => observe::capture::run(&options)?,
        Command::Top(options) => top::run(&options)?,
        Command::Lig(options) => lig::run(&options)?,
        Command::Completions { shell } => manual::completions(shell)?,
        Command::ManPages { folder } => manual::write_pages(&folder)?,
    }
    Ok(ExitCode::SUCCESS)
}
