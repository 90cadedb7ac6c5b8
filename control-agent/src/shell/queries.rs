//! The socket on which `xtr show`, `xtr clear` and `xtr reload` ask.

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
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::task::{spawn_blocking, spawn_local, yield_now};
use tokio::time::{sleep, timeout};
use xtr_model::channel::{self, Filter, Lines, Open, Reply, VERSION, View, agent_socket};

use super::Shared;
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

    pub(super) async fn serve(self, shared: Rc<Shared>) {
        let seats = Arc::new(Semaphore::new(MAX_CLIENTS));
        while let Ok(seat) = seats.clone().acquire_owned().await {
            let Ok((stream, _)) = self.listener.accept().await else {
                sleep(ACCEPT_RETRY).await;
                continue;
            };
            let client = Client { stream, shared: shared.clone() };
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
    shared: Rc<Shared>,
}

impl Client {
    async fn answer(mut self) -> io::Result<()> {
        let outcome = match timeout(PATIENCE, self.request()).await?? {
            Ok(Open::Query { version: VERSION, view, filter }) => {
                return self.show(view, filter).await;
            }
            Ok(Open::Clear { version: VERSION, view, filter }) => self.clear(view, filter),
            Ok(Open::Reload { version: VERSION }) => {
                self.shared.reload().await.map(|()| 0).map_err(|error| error.to_string())
            }
            Ok(
                Open::Hello { .. }
                | Open::Trace { .. }
                | Open::LiveTrace { .. }
                | Open::Capture { .. }
                | Open::SetGroup { .. },
            ) => Err("this is the agent's socket, not the forwarder's".into()),
            Ok(
                Open::Query { version, .. }
                | Open::Clear { version, .. }
                | Open::Reload { version },
            ) => Err(format!("the agent speaks version {VERSION}, not {version}")),
            Err(error) => Err(format!("the query cannot be read: {error}")),
        };
        self.write([outcome.map_or_else(Reply::<()>::Error, |count| Reply::End(count as u64))])
            .await
    }

    async fn request(&mut self) -> io::Result<Result<Open, String>> {
        let (mut lines, mut chunk, mut has_ended) = (Lines::default(), [0; 1024], false);
        loop {
            match lines.pop() {
                Ok(Some(line)) => return Ok(channel::decode(line).map_err(|it| it.to_string())),
                Ok(None) if has_ended => return Ok(Err("it is empty".to_owned())),
                Ok(None) => {}
                Err(error) => return Ok(Err(error.to_string())),
            }
            let length = self.stream.read(&mut chunk).await?;
            has_ended = length == 0;
            lines.push(if has_ended { b"\n" } else { &chunk[..length] });
        }
    }

    async fn show(&mut self, view: View, filter: Filter) -> io::Result<()> {
        match view {
            View::Status => self.rows(|agent| vec![agent.status(Instant::now())]).await,
            View::Counters => self.rows(|agent| vec![agent.counters()]).await,
            View::Servers => self.rows(|agent| agent.server_rows(Instant::now())).await,
            View::MapCache => self.table(filter, Agent::cached_eids, Agent::map_cache_row).await,
            View::Database => self.table(filter, Agent::local_eids, Agent::database_row).await,
            View::Away => self.table(filter, Agent::away_eids, Agent::away_row).await,
            View::Locators => self.table(filter, Agent::locators, Agent::locator_row).await,
            _ => {
                let refusal = "the agent has no such view; ask the forwarder";
                self.write([Reply::<()>::Error(refusal.to_owned())]).await
            }
        }
    }

    fn clear(&self, view: View, filter: Filter) -> Result<usize, String> {
        self.shared.change(|agent| match view {
            View::MapCache => Ok(agent.clear_cache(Instant::now(), filter)),
            View::Away => Ok(agent.clear_away(filter)),
            View::Duplicates => Ok(agent.lift_holds(filter)),
            View::Counters => Ok(agent.clear_counters()),
            _ => {
                Err("the agent can clear only map-cache, away, duplicates and counters".to_owned())
            }
        })
    }

    async fn rows<Row: Serialize>(&mut self, rows: fn(&Agent) -> Vec<Row>) -> io::Result<()> {
        let rows = rows(&self.shared.agent.borrow());
        let end = Reply::End(rows.len() as u64);
        self.write(rows.into_iter().map(Reply::Row).chain([end])).await
    }

    async fn table<Key: Copy + Ord + Send + 'static, Row: Serialize>(
        &mut self,
        filter: Filter,
        keys: fn(&Agent, Filter) -> Vec<Key>,
        row: fn(&Agent, Instant, Key) -> Option<Row>,
    ) -> io::Result<()> {
        let mut keys = keys(&self.shared.agent.borrow(), filter);
        let sorting = spawn_blocking(move || {
            keys.sort_unstable();
            keys
        });
        let mut count = 0;
        for keys in sorting.await?.chunks(ROWS_PER_TURN) {
            let now = Instant::now();
            let rows = keys.iter().filter_map(|&key| row(&self.shared.agent.borrow(), now, key));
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
