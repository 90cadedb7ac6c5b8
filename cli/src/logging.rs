//! Logs on standard error, as plain lines or as JSON.

use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use tracing::{Event, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::{self, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;
use xtr_model::config::LogFormat;

use crate::output::{printable, printable_json};

/// Logging starts before the configuration is read.
static IS_JSON: AtomicBool = AtomicBool::new(false);

pub fn start() {
    let directives = std::env::var("RUST_LOG").ok().filter(|text| !text.is_empty());
    let colour_refused = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(directives.as_deref().unwrap_or("warn,xtr=info")))
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && !colour_refused)
        // Its report of a failed write would panic when standard error is a closed pipe.
        .log_internal_errors(false)
        .event_format(PlainOrJson)
        .init();
}

pub fn use_format(format: LogFormat) {
    IS_JSON.store(format == LogFormat::Json, Ordering::Relaxed);
}

/// Says why the command failed.
pub fn last_words(error: &anyhow::Error) {
    if IS_JSON.load(Ordering::Relaxed) {
        return tracing::error!("{error:#}");
    }
    let text = format!("xtr: {error:#}");
    let lines: Vec<_> = text.split('\n').map(printable).collect();
    // There is nowhere left to report a failure to write this.
    let _ = writeln!(io::stderr(), "{}", lines.join("\n"));
}

struct PlainOrJson;

impl<S, N> FormatEvent<S, N> for PlainOrJson
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        if !IS_JSON.load(Ordering::Relaxed) {
            return format::format().format_event(context, out, event);
        }
        let json =
            format::json().flatten_event(true).with_current_span(false).with_span_list(false);
        let mut line = String::new();
        json.format_event(context, Writer::new(&mut line), event)?;
        out.write_str(&printable_json(&line))
    }
}
