//! A stand-in for the operator's SSH session.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use xtr_lab::{Guest, Namespace};

use super::eventually;

/// One TCP connection to the guest's kernel, which echoes 1,300 bytes ten times a second.
pub struct Login {
    stream: TcpStream,
    progress: Arc<Progress>,
    typist: JoinHandle<()>,
}

#[derive(Default)]
struct Progress {
    turns: AtomicU64,
    longest_milliseconds: AtomicU64,
}

impl Login {
    #[track_caller]
    pub fn open(guest: &Guest, from: &Namespace, address: &str) -> Self {
        static PORTS: AtomicU16 = AtomicU16::new(2200);
        let port = PORTS.fetch_add(1, Relaxed);
        guest.spawn(&format!("nc -l -p {port} -e cat")).unwrap();
        let mut stream = None;
        eventually("the guest to accept a login", || {
            stream = from.enter(|| Ok(TcpStream::connect((address, port))?)).ok();
            stream.is_some()
        });
        let (stream, progress) = (stream.unwrap(), Arc::<Progress>::default());
        let (theirs, shared) = (stream.try_clone().unwrap(), progress.clone());
        let typist = thread::spawn(move || keep_typing(theirs, &shared));
        let login = Self { stream, progress, typist };
        login.assert_alive();
        login
    }

    /// Waits for the echo of something sent after this call.
    #[track_caller]
    pub fn assert_alive(&self) {
        let before = self.progress.turns.load(Relaxed);
        eventually("the login to answer", || {
            assert!(!self.typist.is_finished(), "the login was closed, or its echo was wrong");
            self.progress.turns.load(Relaxed) >= before + 2
        });
    }

    /// The longest wait for an echo since the last call.
    #[track_caller]
    pub fn take_longest_stall(&self) -> Duration {
        self.assert_alive();
        Duration::from_millis(self.progress.longest_milliseconds.swap(0, Relaxed))
    }
}

impl Drop for Login {
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

fn keep_typing(mut stream: TcpStream, progress: &Progress) {
    for turn in 0_usize.. {
        let sent: [u8; 1300] = std::array::from_fn(|index| ((turn + index) % 251) as u8);
        let (mut echo, start) = ([0; 1300], Instant::now());
        let exchanged = stream.write_all(&sent).and_then(|()| stream.read_exact(&mut echo));
        if exchanged.is_err() || echo != sent {
            return;
        }
        progress.longest_milliseconds.fetch_max(start.elapsed().as_millis() as u64, Relaxed);
        progress.turns.fetch_add(1, Relaxed);
        thread::sleep(Duration::from_millis(100));
    }
}
