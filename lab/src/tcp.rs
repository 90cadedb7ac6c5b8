//! A checked TCP transfer between two namespaces.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, TcpListener, TcpStream};
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::Namespace;

/// The stream repeats this noise. Its length is prime, so that no lost or repeated segment of a
/// usual size leaves the rest in step.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let step = |state: &u32| Some(state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223));
    std::iter::successors(Some(1), step).map(|state| (state >> 24) as u8).take(262_139).collect()
});

/// A transfer in which every byte arrived intact.
#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    pub bytes: u64,
    /// From the end of the handshake to the last byte.
    pub elapsed: Duration,
}

impl Transfer {
    pub fn gigabits_per_second(&self) -> f64 {
        self.bytes as f64 * 8e-9 / self.elapsed.as_secs_f64()
    }
}

/// Sends `bytes` from `from` to `address` in `to`, and compares each byte received with the one
/// sent. `timeout` bounds the whole, handshake included.
pub fn tcp_transfer(
    from: &Namespace,
    to: &Namespace,
    address: &str,
    bytes: u64,
    timeout: Duration,
) -> Result<Transfer> {
    let transfer = || {
        let deadline = Instant::now() + timeout;
        let address: IpAddr = address.parse()?;
        let listener = to.enter(|| TcpListener::bind((address, 0)).context("cannot listen"))?;
        let server = listener.local_addr()?;
        let sender =
            from.enter(|| TcpStream::connect_timeout(&server, timeout).context("cannot connect"))?;
        let start = Instant::now();
        thread::scope(|scope| {
            let sending = scope.spawn(|| send(&sender, bytes));
            let received = receive(&listener, bytes, deadline);
            let elapsed = start.elapsed();
            // Frees a sender that is blocked on a dead path.
            let _ = sender.shutdown(Shutdown::Both);
            let sent = sending.join().expect("sending does not panic");
            received.and(sent).map(|()| Transfer { bytes, elapsed })
        })
    };
    transfer().with_context(|| format!("TCP from {} to {address} in {}", from.name(), to.name()))
}

/// The bytes that belong at `offset`, up to the pattern's end or the stream's.
fn expected(offset: u64, total: u64) -> &'static [u8] {
    let rest = &PATTERN[(offset % PATTERN.len() as u64) as usize..];
    &rest[..(total - offset).min(rest.len() as u64) as usize]
}

fn send(mut stream: &TcpStream, total: u64) -> Result<()> {
    let mut offset = 0;
    while offset < total {
        let part = expected(offset, total);
        stream.write_all(part).context("cannot send")?;
        offset += part.len() as u64;
    }
    Ok(())
}

fn receive(listener: &TcpListener, total: u64, deadline: Instant) -> Result<()> {
    let left = || deadline.checked_duration_since(Instant::now()).context("timed out");
    listener.set_nonblocking(true)?;
    let accepted = || Ok(listener.accept().ok());
    let (mut stream, _) = crate::wait_for("the connection", left()?, accepted)?;
    let mut buffer = vec![0; PATTERN.len()];
    let mut offset = 0;
    while offset < total {
        let wanted = expected(offset, total);
        let mut read = || {
            loop {
                stream.set_read_timeout(Some(left()?))?;
                match stream.read(&mut buffer[..wanted.len()]) {
                    // With a timeout set, any signal interrupts a read.
                    Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                    outcome => return anyhow::Ok(outcome?),
                }
            }
        };
        let count = read().with_context(|| format!("stalled at byte {offset} of {total}"))?;
        ensure!(count > 0, "closed at byte {offset} of {total}");
        ensure!(buffer[..count] == wanted[..count], "wrong data in {count} bytes from {offset}");
        offset += count as u64;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn receive_these(bytes: &[u8], total: u64) -> Result<()> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        TcpStream::connect(listener.local_addr()?)?.write_all(bytes)?;
        receive(&listener, total, Instant::now() + Duration::from_secs(10))
    }

    #[test]
    fn a_changed_or_missing_byte_fails_the_transfer() {
        let mut bytes = PATTERN[..1000].to_vec();
        receive_these(&bytes, 1000).unwrap();
        let short = receive_these(&bytes[..999], 1000).unwrap_err();
        assert_eq!(short.to_string(), "closed at byte 999 of 1000");
        bytes[500] ^= 1;
        assert!(receive_these(&bytes, 1000).unwrap_err().to_string().starts_with("wrong data"));
    }
}
