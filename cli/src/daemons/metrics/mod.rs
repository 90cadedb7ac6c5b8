//! `xtr metrics`: Prometheus metrics and a health check over HTTP.
//!
//! It is a process of its own that only reads views, so nothing sent to it reaches the forwarder.

mod families;
mod http;

use std::net::TcpListener;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};
use signal_hook::consts::{SIGINT, SIGTERM};
use tracing::info;
use xtr_model::channel::View;
use xtr_model::config::Config;
use xtr_model::views::ForwarderStatus;

use crate::node::{RunningNode, is_working};

const EXPOSITION: &str = "text/plain; version=0.0.4; charset=utf-8";
const PLAIN: &str = "text/plain; charset=utf-8";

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
    info!("serving metrics on http://{address}/metrics");
    http::serve(listener, move |request| {
        let (status, kind, body) = answer(request, &node, needs_agent);
        let mut response = Response::new(body);
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
        response
    })
}

fn answer<Body>(
    request: &Request<Body>,
    node: &RunningNode,
    needs_agent: bool,
) -> (StatusCode, &'static str, String) {
    let line = |status, text| (status, PLAIN, format!("{text}\n"));
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        return line(StatusCode::METHOD_NOT_ALLOWED, "use GET");
    }
    match request.uri().path() {
        "/metrics" => match families::text(node) {
            Ok(text) => (StatusCode::OK, EXPOSITION, text),
            Err(_) => line(StatusCode::INTERNAL_SERVER_ERROR, "the metrics cannot be encoded"),
        },
        "/health" => match illness(node.forwarder.row(View::Status).ok(), needs_agent) {
            Some(illness) => line(StatusCode::SERVICE_UNAVAILABLE, illness),
            None => line(StatusCode::OK, "ok"),
        },
        _ => line(StatusCode::NOT_FOUND, "ask for /metrics or /health"),
    }
}

/// Only what is wrong with this node: a silent Map-Server would fail every node at once.
fn illness(status: Option<ForwarderStatus>, needs_agent: bool) -> Option<&'static str> {
    let Some(status) = status else { return Some("the forwarder does not answer") };
    if !status.interfaces.iter().any(|link| link.role == "underlay" && is_working(link)) {
        return Some("no underlay interface is up");
    }
    (needs_agent && !status.agent_connected).then_some("no agent is connected")
}
