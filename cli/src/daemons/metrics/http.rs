//! An HTTP server that no client can hold up or make grow.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, LocalSet, spawn_local, yield_now};
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

/// One more closes the oldest. Were it refused instead, stalled clients could keep all others out.
const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// To ask, and to read the answer.
const LIFETIME: Duration = Duration::from_secs(60);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// Answers one request on each connection, and calls `answer` for one at a time.
pub fn serve(
    listener: std::net::TcpListener,
    answer: impl Fn(&Request<Incoming>) -> Response<String> + 'static,
) -> Result<()> {
    listener.set_nonblocking(true)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    LocalSet::new().block_on(&runtime, async {
        let (listener, answer) = (TcpListener::from_std(listener)?, Rc::new(answer));
        let mut open: VecDeque<JoinHandle<()>> = VecDeque::new();
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    open.retain(|task| !task.is_finished());
                    open.push_back(spawn_local(converse(stream, answer.clone())));
                    let surplus = open.len().saturating_sub(MAX_CONNECTIONS);
                    open.drain(..surplus).for_each(|oldest| oldest.abort());
                    // So that a run of new connections does not push out one that has asked.
                    yield_now().await;
                }
                Err(error) => {
                    warn!("cannot accept a connection: {error}");
                    sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
    })
}

async fn converse(stream: TcpStream, answer: Rc<impl Fn(&Request<Incoming>) -> Response<String>>) {
    let service = service_fn(|request| std::future::ready(Ok::<_, Infallible>(answer(&request))));
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    match timeout(LIFETIME, connection).await {
        Ok(Ok(())) => {}
        Ok(Err(error)) => debug!("a connection failed: {error}"),
        Err(_) => debug!("a client was too slow"),
    }
}
