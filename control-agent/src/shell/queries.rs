//! The socket on which `xtr show` asks.

use std::cell::RefCell;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use serde::Serialize;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::task::{spawn_blocking, spawn_local, yield_now};
use tokio::time::{sleep, timeout};
use xtr_model::Eid;
use xtr_model::channel::{self, MAX_LINE, Open, Reply, VERSION, View, agent_socket};

use crate::agent::Agent;

const MAX_CLIENTS: usize = 16;
/// How long a client may take to ask, or to read the next rows.
const PATIENCE: Duration = Duration::from_secs(30);
/// Rows made between two turns of the control plane.
const ROWS_PER_TURN: usize = 256;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub struct QuerySocket {
    listener: UnixListener,
    path: PathBuf,
}

impl QuerySocket {
    pub fn bind(run_dir: &Path) -> anyhow::Result<Self> {
        let path = agent_socket(run_dir);
        if std::os::unix::net::UnixStream::connect(&path).is_ok() {
            bail!(
                "another agent answers on {}; stop it, or give this node its own `run-dir`",
                path.display()
            );
        }
        let listener =
            fs::create_dir_all(run_dir).and_then(|()| listen(&path)).with_context(|| {
                format!("cannot listen on {}; `run-dir` must be writable and short", path.display())
            })?;
        Ok(Self { listener, path })
    }

    pub async fn serve(self, agent: Rc<RefCell<Agent>>) {
        let seats = Arc::new(Semaphore::new(MAX_CLIENTS));
        while let Ok(seat) = seats.clone().acquire_owned().await {
            let Ok((stream, _)) = self.listener.accept().await else {
                sleep(ACCEPT_RETRY).await;
                continue;
            };
            let client = Client { stream, agent: agent.clone() };
            spawn_local(async move {
                // A client that leaves early harms nobody but itself.
                let _ = client.answer().await;
                drop(seat);
            });
        }
    }
}

impl Drop for QuerySocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    // What a killed agent left behind. If it stays, binding says why.
    let _ = fs::remove_file(path);
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // Nobody can connect before `listen`, so the socket is never open to others.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.listen(128)?;
    socket.set_nonblocking(true)?;
    UnixListener::from_std(socket.into())
}

struct Client {
    stream: UnixStream,
    agent: Rc<RefCell<Agent>>,
}

impl Client {
    async fn answer(mut self) -> io::Result<()> {
        let mut line = Vec::new();
        let mut reader = BufReader::new((&mut self.stream).take(MAX_LINE as u64));
        timeout(PATIENCE, reader.read_until(b'\n', &mut line)).await??;
        let refusal = match serde_json::from_slice(&line) {
            Ok(Open::Query { version: VERSION, view, .. }) => match view {
                View::Status => return self.one(|agent| agent.status(Instant::now())).await,
                View::Counters => return self.one(Agent::counters).await,
                View::MapCache => {
                    return self.table(Agent::cached_eids, Agent::map_cache_row).await;
                }
                View::Database => return self.table(Agent::local_eids, Agent::database_row).await,
                View::Away => return self.table(Agent::away_eids, Agent::away_row).await,
                _ => "the agent has no such view; ask the forwarder".to_owned(),
            },
            Ok(Open::Query { version, .. }) => {
                format!("the agent speaks version {VERSION}, not {version}")
            }
            Ok(_) => "this is the agent's socket, not the forwarder's".to_owned(),
            Err(error) => format!("the query cannot be read: {error}"),
        };
        self.write([Reply::<()>::Error(refusal)]).await
    }

    async fn one<Row: Serialize>(&mut self, row: impl FnOnce(&Agent) -> Row) -> io::Result<()> {
        let row = row(&self.agent.borrow());
        self.write([Reply::Row(row), Reply::End(1)]).await
    }

    async fn table<Row: Serialize>(
        &mut self,
        keys: fn(&Agent) -> Vec<Eid>,
        row: fn(&Agent, Instant, Eid) -> Option<Row>,
    ) -> io::Result<()> {
        let mut keys = keys(&self.agent.borrow());
        let sorting = spawn_blocking(move || {
            keys.sort_unstable();
            keys
        });
        let mut count = 0;
        for keys in sorting.await?.chunks(ROWS_PER_TURN) {
            let now = Instant::now();
            let rows = keys.iter().filter_map(|&eid| row(&self.agent.borrow(), now, eid));
            let rows: Vec<_> = rows.map(Reply::Row).collect();
            count += rows.len() as u64;
            self.write(rows).await?;
            yield_now().await;
        }
        self.write([Reply::<Row>::End(count)]).await
    }

    async fn write(&mut self, replies: impl IntoIterator<Item: Serialize>) -> io::Result<()> {
        let mut lines = Vec::new();
        replies.into_iter().for_each(|reply| channel::encode(&reply, &mut lines));
        timeout(PATIENCE, self.stream.write_all(&lines)).await?
    }
}
