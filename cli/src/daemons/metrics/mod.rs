//! `xtr metrics`: Prometheus metrics and a health check over HTTP.
//!
//! It is a process of its own that only reads views, so nothing sent to it reaches the forwarder.

mod families;

use std::net::TcpListener;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use nix::sys::socket::{setsockopt, sockopt};
use nix::sys::time::TimeVal;
use signal_hook::consts::{SIGINT, SIGTERM};
use tiny_http::{Header, Method, Request, Response, Server};
use tracing::{debug, info};
use xtr_model::channel::View;
use xtr_model::config::Config;
use xtr_model::views::ForwarderStatus;

use crate::node::{RunningNode, is_working};

const EXPOSITION: &str = "text/plain; version=0.0.4; charset=utf-8";
const PLAIN: &str = "text/plain; charset=utf-8";
/// For a client that does not read its answer.
const SEND_TIMEOUT: TimeVal = TimeVal::new(5, 0);

pub fn serve(config: Config) -> Result<()> {
    let address = config.metrics.context(
        "the file has no [metrics]\n  fix: add [metrics] with listen = 9341, for a port on loopback",
    )?;
    let (node, needs_agent) = (RunningNode::new(&config.run_dir), config.mapping.is_some());
    // It holds keys, and perhaps a great many mappings.
    drop(config);
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register_conditional_shutdown(signal, 0, Arc::new(true.into()))?;
    }
    let listener = TcpListener::bind(address).map_err(|error| {
        anyhow!("cannot listen on {address}: {error}\n  fix: change `listen` in [metrics]")
    })?;
    // Each connection inherits it.
    setsockopt(&listener, sockopt::SendTimeout, &SEND_TIMEOUT)?;
    let server = Server::from_listener(listener, None).map_err(|error| anyhow!(error))?;
    info!("serving metrics on http://{address}/metrics");
    loop {
        let request = server.recv().context("cannot accept connections")?;
        let (status, kind, body) = answer(&request, &node, needs_agent)?;
        let kind = Header::from_bytes("Content-Type", kind).expect("the types are ASCII");
        let response = Response::from_data(body).with_status_code(status).with_header(kind);
        if let Err(error) = request.respond(response) {
            debug!("a client did not take its answer: {error}");
        }
    }
}

fn answer(
    request: &Request,
    node: &RunningNode,
    needs_agent: bool,
) -> Result<(u16, &'static str, String)> {
    if !matches!(request.method(), Method::Get | Method::Head) {
        return Ok((405, PLAIN, "use GET\n".into()));
    }
    Ok(match request.url().split('?').next() {
        Some("/metrics") => (200, EXPOSITION, families::text(node)?),
        Some("/health") => match illness(node.forwarder.row(View::Status).ok(), needs_agent) {
            Some(illness) => (503, PLAIN, format!("{illness}\n")),
            None => (200, PLAIN, "ok\n".into()),
        },
        _ => (404, PLAIN, "ask for /metrics or /health\n".into()),
    })
}

/// Only what is wrong with this node: a silent Map-Server would fail every node at once.
fn illness(status: Option<ForwarderStatus>, needs_agent: bool) -> Option<&'static str> {
    let Some(status) = status else { return Some("the forwarder does not answer") };
    if !status.interfaces.iter().any(|link| link.role == "underlay" && is_working(link)) {
        return Some("no underlay interface is up");
    }
    (needs_agent && !status.agent_connected).then_some("no agent is connected")
}
