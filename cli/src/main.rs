//! The `xtr` command.
#![forbid(unsafe_code)]

mod args;
mod check;
mod clear;
mod demo;
mod doctor;
mod lig;
mod logging;
mod manual;
mod metrics;
mod node;
mod observe;
mod output;
mod query;
mod reload;
mod show;
mod supervisor;
mod systemd;
mod top;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use xtr_model::config::MapServerConfig;

use args::{Args, Command, Usage};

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
        Command::Run(file) => return supervisor::run(&file.config),
        Command::Doctor(options) => return doctor::run(&options),
        Command::Demo(options) => return demo::run(&options),
        Command::Forward(part) => {
            systemd::report_on_forwarder(&part)?;
            supervisor::forward(&part)?;
        }
        Command::Agent(part) => {
            systemd::report_on_agent(&part)?;
            supervisor::agent(&part)?;
        }
        Command::Metrics(part) => metrics::serve(supervisor::unprivileged(&part)?)?,
        Command::MapServer(file) => {
            let config = MapServerConfig::load(&file.config)?;
            logging::use_format(config.log_format);
            xtr_map_server::run_reloading(config, &file.config)?;
        }
        Command::Check(file) => check::run(&file.config)?,
        Command::Reload(file) => reload::run(&file.config)?,
        Command::Show(options) => show::run(&options)?,
        Command::Clear(options) => clear::run(&options)?,
        Command::Trace(options) => observe::trace::run(&options)?,
        Command::Capture(options) => observe::capture::run(&options)?,
        Command::Top(options) => top::run(&options)?,
        Command::Lig(options) => lig::run(&options)?,
        Command::Completions { shell } => manual::completions(shell)?,
        Command::ManPages { folder } => manual::write_pages(&folder)?,
    }
    Ok(ExitCode::SUCCESS)
}
