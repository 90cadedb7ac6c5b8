//! The benchmark: xtr against its rivals, on links that it builds itself. See docs/benchmark.md.

mod channel;
mod contenders;
mod cpu;
mod interrupt;
mod null;
mod parts;
mod pipeline;
mod population;
mod report;
mod settings;
mod sys;
mod traffic;
mod xsk;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Args, Parser, Subcommand, ValueEnum};

use contenders::Contender;
use report::{Machine, Outcome, Report};
use settings::{Effort, Settings};
use traffic::{Job, Spread};

/// Measures xtr against a null AF_XDP forwarder, kernel VXLAN and Open vSwitch
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true, args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    tool: Option<Tool>,
    #[command(flatten)]
    options: Options,
}

#[derive(Subcommand)]
enum Tool {
    /// Sends checked traffic through a node that is cabled to two interfaces
    Generate(traffic::command::Options),
    /// Passes frames between two interfaces over AF_XDP, unchanged
    Null(null::Options),
    /// Prints the xtr configuration that `generate` expects
    Config {
        #[arg(long, default_value = "routed")]
        job: Job,
        /// The worker's CPU
        #[arg(long, default_value_t = 1)]
        cpu: usize,
        #[command(flatten)]
        spread: Spread,
    },
}

#[derive(Args)]
struct Options {
    /// Fewer and shorter rounds: under five minutes
    #[arg(long)]
    quick: bool,
    /// Only prove that each part works
    #[arg(long, conflicts_with = "quick")]
    smoke: bool,
    /// Run only these parts
    #[arg(long, value_name = "PART", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(parts::ALL.iter().map(|(name, _)| *name)))]
    only: Vec<String>,
    /// Measure only these contenders
    #[arg(long, value_delimiter = ',')]
    contenders: Vec<Contender>,
    /// Print all results as JSON
    #[arg(long)]
    json: bool,
    /// Write a chart of the `cost` part to this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// The xtr binary [default: the one beside this program]
    #[arg(long, value_name = "FILE")]
    xtr: Option<PathBuf>,
    /// Another xtr binary, such as the last release's, to compare it with
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// The tester's CPU and the contender's [default: the last two]
    #[arg(long, value_name = "TESTER,CONTENDER", value_delimiter = ',')]
    cpus: Vec<usize>,
    /// Arguments for the null forwarder, to try other I/O settings; see `null --help`
    #[arg(long, value_name = "ARGUMENTS", allow_hyphen_values = true)]
    null_options: Option<String>,
    #[command(flatten)]
    spread: Spread,
}

fn main() -> ExitCode {
    sys::configure_libxdp();
    let cli = Cli::parse();
    let outcome = interrupt::catch().and_then(|()| match cli.tool {
        None => benchmark(cli.options),
        Some(Tool::Generate(options)) => traffic::command::run(&options),
        Some(Tool::Null(options)) => null::run(&options),
        Some(Tool::Config { job, cpu, spread }) => {
            ensure!(job != Job::Unchanged, "xtr always routes or bridges; pick another --job");
            print!("{}", contenders::xtr::config(job, spread.destinations, cpu));
            Ok(())
        }
    });
    // After Ctrl-C, whatever failed did so because of it.
    match outcome.map_err(|error| interrupt::check().err().unwrap_or(error)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtr-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn benchmark(options: Options) -> Result<()> {
    let settings = settings(&options)?;
    // Inherited by every contender, so that the machine's other work disturbs them little.
    sys::raise_priority().context("the benchmark needs root; run it with sudo")?;
    let mut outcome = Outcome::default();
    let mut failed = Vec::new();
    for &(name, part) in parts::ALL {
        if !options.only.is_empty() && !options.only.iter().any(|only| only == name) {
            continue;
        }
        eprint!("measuring {name} ... ");
        let start = Instant::now();
        // The other parts' results are worth having even if one fails.
        match part(&settings) {
            Ok(found) => {
                eprintln!("{:.0} s", start.elapsed().as_secs_f64());
                outcome.extend(found);
            }
            Err(error) => {
                interrupt::check()?;
                eprintln!("{error:#}");
                outcome
                    .notes
                    .push(format!("The part `{name}` failed, and its results are missing."));
                failed.push(name);
            }
        }
    }
    let Settings { effort, cores, spread, .. } = settings;
    let report = Report { machine: Machine::this(), effort, cpus: cores, traffic: spread, outcome };
    if options.json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        print!("{report}");
    }
    if let Some((path, svg)) = options.svg.zip(parts::cost::svg(&report)) {
        std::fs::write(&path, svg).with_context(|| format!("cannot write {}", path.display()))?;
        eprintln!("the chart is in {}", path.display());
    }
    ensure!(failed.is_empty(), "these parts failed: {}", failed.join(", "));
    Ok(())
}

fn settings(options: &Options) -> Result<Settings> {
    let Spread { flows, destinations } = options.spread;
    ensure!(flows >= destinations, "{flows} flows cannot reach {destinations} destinations");
    let chosen = |contender: &Contender| match options.contenders.as_slice() {
        [] => options.baseline.is_some() || !contender.is_baseline(),
        named => named.contains(contender),
    };
    Ok(Settings {
        effort: match options {
            Options { smoke: true, .. } => Effort::Smoke,
            Options { quick: true, .. } => Effort::Quick,
            _ => Effort::Full,
        },
        xtr: match &options.xtr {
            Some(path) => path.clone(),
            None => std::env::current_exe()?.with_file_name("xtr"),
        },
        baseline: options.baseline.clone(),
        cores: cpu::Cores::choose(&options.cpus)?,
        contenders: Contender::value_variants().iter().copied().filter(chosen).collect(),
        spread: options.spread,
        null_options: options.null_options.clone().unwrap_or_default(),
    })
}
