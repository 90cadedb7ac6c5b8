//! The `xtr` command.
#![forbid(unsafe_code)]

mod args;
mod check;
mod demo;
mod lig;
mod output;
mod query;
mod show;
mod supervisor;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use tracing_subscriber::EnvFilter;
use xtr_model::config::MapServerConfig;

use args::{Args, Command};

fn main() -> ExitCode {
    let args = Args::parse();
    start_logging();
    run(args.command).unwrap_or_else(|error| {
        if error.is::<output::ReaderGone>() {
            return ExitCode::SUCCESS;
        }
        // There is nowhere left to report a failure to write this.
        let _ = writeln!(io::stderr(), "xtr: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Run(file) => return supervisor::run(&file.config),
        Command::Demo(options) => return demo::run(&options),
        Command::Forward(part) => supervisor::forward(&part)?,
        Command::Agent(part) => supervisor::agent(&part)?,
        Command::MapServer(file) => xtr_map_server::run(MapServerConfig::load(&file.config)?)?,
        Command::Check(file) => check::run(&file.config)?,
        Command::Show(options) => show::run(&options)?,
        Command::Lig(options) => lig::run(&options)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn start_logging() {
    let directives = std::env::var("RUST_LOG").ok().filter(|text| !text.is_empty());
    let colour_refused = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(directives.as_deref().unwrap_or("warn,xtr=info")))
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && !colour_refused)
        // Its report of a failed write would panic when standard error is a closed pipe.
        .log_internal_errors(false)
        .init();
}
